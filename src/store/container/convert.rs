//! Turns a plain file into a stored one, in place, so that it keeps its inode.
//!
//! The records go after the plain bytes, behind a mark that hides them until the header takes
//! over. Each step needs the one before it on the disk, so many files can share the syncs between.
//! Any change by a program removes the mark first, and that ends the conversion.

use super::{Container, Encoder, Form, SMALL};
use crate::error::{Errno, Result};
use crate::store::body::HEAD;
use crate::store::header::State;
use crate::store::index::ENTRY_LEN;
use crate::store::probe::{self, MARK_LEN};
use crate::store::stored::Stored;
use crate::store::{BLOCK, ChunkNo, ChunkSize, FILE_OVERHEAD, Flush, Seek, is_zero};

const ID_LEN: usize = 8;

pub(super) struct Conversion {
    stored: Box<Stored>,
    /// Lies just before the mark, and tells this conversion from another daemon's.
    id: u64,
    signed: bool,
    mark_at: u64,
    /// Set once the index is written.
    state: Option<State>,
}

fn stored_blocks(body_bytes: u64) -> u64 {
    (body_bytes + FILE_OVERHEAD as u64).max(HEAD as u64).div_ceil(BLOCK)
}

impl Container {
    /// Whether a new small file of `size` would take no fewer blocks with records of `record_bytes`.
    pub fn is_smaller_plain(&self, size: u64, record_bytes: usize) -> bool {
        matches!(self.form, Form::Plain { size: 0, .. })
            && size <= SMALL
            && size.div_ceil(BLOCK) <= stored_blocks((record_bytes + ENTRY_LEN) as u64)
    }

    /// Gives up on converting a file that has plain bytes. False for any other file.
    pub fn leave_plain(&mut self) -> bool {
        self.young = false;
        matches!(self.form, Form::Plain { size: 1.., .. })
    }

    /// Ends a conversion, this process's or one that was cut short. Comes before every change.
    pub fn remove_mark(&mut self) -> Result<()> {
        self.drop_conversion(false)?;
        if self.turning && !self.backing.is_synced() {
            self.sync(Flush::Data)?;
        }
        self.turning = false;
        Ok(())
    }

    /// Cuts a conversion's work off, and waits for no disk. `for_good` if the file is better off plain.
    pub fn drop_conversion(&mut self, for_good: bool) -> Result<()> {
        self.keep_appended()?;
        self.young &= !(self.conversion.take().is_some() && for_good);
        if let Form::Plain { size, marked: marked @ true } = &mut self.form {
            self.backing.set_size(*size)?;
            (*marked, self.turning) = (false, true);
        }
        Ok(())
    }

    /// A program that had the file open before the mount may append after the mark. Its bytes go to
    /// the end of the plain ones, and the conversion ends.
    pub(super) fn keep_appended(&mut self) -> Result<()> {
        let (Some(conversion), Form::Plain { size, .. }) = (&self.conversion, &self.form) else {
            return Ok(());
        };
        let (disk, mut size, mark_at) = (self.backing.disk(), *size, conversion.mark_at);
        let (mut from, mut mark) = (mark_at + MARK_LEN as u64, [0; MARK_LEN]);
        if disk.size()? <= from
            || disk.read_at(&mut mark, mark_at).map(|_| mark)? != probe::mark(size, mark_at)
        {
            return Ok(());
        }
        let mut bytes = vec![0; 1 << 16];
        while let count @ 1.. = disk.read_at(&mut bytes, from)? {
            self.backing.write_at(&bytes[..count], size)?;
            (from, size) = (from + count as u64, size + count as u64);
        }
        self.backing.set_size(size)?;
        (self.form, self.conversion, self.turning) =
            (Form::Plain { size, marked: false }, None, true);
        Ok(())
    }

    pub(super) fn is_conversion_intact(&self) -> Result<bool> {
        let Some(conversion) = &self.conversion else { return Ok(false) };
        let mut id = [0; ID_LEN];
        self.backing.disk().read_at(&mut id, conversion.mark_at - ID_LEN as u64)?;
        Ok(!conversion.signed || u64::from_le_bytes(id) == conversion.id)
    }

    /// The second step, once the mark is on the disk. Before it the conversion has written nothing
    /// that another could spoil.
    pub fn sign_conversion(&mut self) -> Result<()> {
        let ready = self.backing.is_synced();
        let Some(conversion) = self.conversion.as_mut().filter(|_| ready) else { return Ok(()) };
        let mut found = [0; MARK_LEN + ID_LEN];
        let count = self.backing.disk().read_at(&mut found, conversion.mark_at - ID_LEN as u64)?;
        if count == found.len() && is_zero(&found[..ID_LEN]) {
            self.backing
                .write_at(&conversion.id.to_le_bytes(), conversion.mark_at - ID_LEN as u64)?;
            conversion.signed = true;
        }
        Ok(())
    }

    /// The first step. The mark means nothing unless it ends the file, so an earlier truncation
    /// must be on the disk.
    pub fn begin_conversion(&mut self, chunk_size: ChunkSize) -> Result<()> {
        self.remove_mark()?;
        let (Form::Plain { size, .. }, true) = (&self.form, self.backing.is_synced()) else {
            return Ok(());
        };
        // Records that are no smaller than the plain bytes must fit in their place later.
        let (size, most_stored) = (*size, size + size / 64 + 4 * BLOCK);
        let mark_at = (2 * most_stored).next_multiple_of(BLOCK);
        let id = fastrand::u64(..);
        self.backing
            .write_at(&probe::mark(size, mark_at), mark_at)
            .inspect_err(|_| _ = self.reload())?;
        self.form = Form::Plain { size, marked: true };
        let length = mark_at + MARK_LEN as u64;
        let (backing, cache) = (self.backing.clone(), self.cache.clone());
        let stored = Stored::unwritten(
            backing,
            cache,
            chunk_size,
            most_stored..mark_at - ID_LEN as u64,
            length,
        );
        self.conversion =
            Some(Conversion { stored: Box::new(stored), mark_at, id, signed: false, state: None });
        Ok(())
    }

    /// The stored file that records go to: the file itself, or the one that it is turning into.
    pub fn target(&mut self) -> Option<&mut Stored> {
        match (&mut self.form, &mut self.conversion) {
            (Form::Stored(stored), _)
            | (_, Some(Conversion { stored, signed: true, state: None, .. })) => Some(stored),
            _ => None,
        }
    }

    /// Tells the conversion that is under way from any other.
    pub fn conversion(&self) -> Option<u64> {
        self.conversion.as_ref().filter(|it| it.signed).map(|it| it.id)
    }

    /// The first chunk of the plain file from `from` on that is not a hole, with its bytes.
    pub fn next_plain(
        &mut self,
        from: ChunkNo,
        size: ChunkSize,
    ) -> Result<Option<(ChunkNo, Vec<u8>)>> {
        let Some(data) = self.seek(size.start(from), Seek::Data)? else { return Ok(None) };
        let (chunk, span) = (size.chunk_at(data), size.span(size.chunk_at(data)));
        let mut bytes = vec![0; (span.end.min(self.size()?) - span.start) as usize];
        match self.backing.disk().read_at(&mut bytes, span.start)? == bytes.len() {
            true => Ok(Some((chunk, bytes))),
            false => Err(Errno::IO.into()),
        }
    }

    /// The step after every chunk has been put. Says whether the file would take fewer blocks.
    pub fn index_conversion(&mut self) -> Result<bool> {
        let size = self.size()?;
        let Some(conversion) = &mut self.conversion else { return Ok(false) };
        conversion.stored.set_size(size, None)?;
        let state = *conversion.state.insert(conversion.stored.write_index()?);
        Ok(size > SMALL || stored_blocks(state.live) < size.div_ceil(BLOCK))
    }

    /// The last step. The first header to land turns the whole file over. No record may grow the
    /// file before that is on the disk.
    pub fn finish_conversion(&mut self) -> Result<()> {
        let ready = self.conversion.take_if(|it| it.state.is_some() && self.backing.is_synced());
        let Some(Conversion { mut stored, state: Some(state), .. }) = ready else { return Ok(()) };
        (stored.times, self.turning) = (self.times, true);
        stored.publish_synced(state).inspect_err(|_| _ = self.reload())?;
        self.form = Form::Stored(stored);
        Ok(())
    }

    /// The stored file, ready for changes, after converting a plain one.
    pub fn make_stored(&mut self, encoder: &dyn Encoder) -> Result<&mut Stored> {
        self.remove_mark()?;
        let converted = match self.form {
            Form::Plain { size: 0, .. } => {
                Stored::create(self.backing.clone(), self.cache.clone(), encoder.chunk_size())
                    .map(|stored| self.form = Form::Stored(Box::new(stored)))
            }
            Form::Plain { .. } => self.convert(encoder),
            _ => Ok(()),
        };
        if let Err(error) = converted {
            self.conversion = None;
            self.reload();
            // Best effort: the next change to the file does the same.
            let _ = self.remove_mark();
            return Err(error);
        }
        self.show_times(self.times);
        let stored = self.stored()?.ok_or(Errno::IO)?;
        stored.take_over().map(|()| stored)
    }

    /// All the steps at once.
    fn convert(&mut self, encoder: &dyn Encoder) -> Result<()> {
        let chunk_size = encoder.chunk_size();
        self.sync(Flush::Data)?;
        self.begin_conversion(chunk_size)?;
        self.backing.sync(Flush::Data)?;
        self.sign_conversion()?;
        let mut from = ChunkNo(0);
        while let Some((chunk, bytes)) = self.next_plain(from, chunk_size)? {
            let piece = encoder.encode(chunk_size.start(chunk), &bytes);
            self.target().ok_or(Errno::IO)?.put(chunk, None, &mut [piece])?;
            from = chunk.next();
        }
        self.index_conversion()?;
        self.backing.sync(Flush::Data)?;
        self.finish_conversion()?;
        self.remove_mark()
    }
}

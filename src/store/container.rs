//! One file of the store, plain or stored, and the moves between the two.
//!
//! Small files stay plain, because a header would cost them a block. So do large files that were
//! there before the mount. A small file that grows is converted in place, so it keeps its inode.

use std::ops::Range;
use std::sync::Arc;

use super::header::{self, HEAD, MARK_LEN, Probe};
use super::index::ENTRY_LEN;
use super::record::Piece;
use super::stored::{CommitError, Stored};
use super::{BLOCK, ChunkNo, ChunkSize, Disk, FILE_OVERHEAD, Flush, MAX_FILE_SIZE, Seek};
use crate::error::{Errno, Error, Result};

/// A file that grows beyond this becomes a stored file. One that is plain and larger stays plain.
const SMALL: u64 = 64 << 10;
/// Up to this size, compression cannot save enough to pay for the syncs of a stored file.
pub const TINY: u64 = 16 << 10;

/// What the store needs from the layer above to rewrite bytes by itself.
pub trait Encoder {
    /// The chunk size for a file that becomes stored.
    fn chunk_size(&self) -> ChunkSize;
    /// Compresses the bytes that belong at `offset`.
    fn encode(&self, offset: u64, bytes: &[u8]) -> Piece;
}

pub enum Form {
    /// `marked`: the backing file goes on after `size`, with the leavings of a conversion.
    Plain {
        size: u64,
        marked: bool,
    },
    Stored(Box<Stored>),
    /// Nothing works but cutting it to length zero.
    Unreadable(Error),
}

pub struct Container {
    disk: Arc<dyn Disk>,
    form: Form,
    /// Set when uncommitted changes had to be given up.
    lost: Option<Error>,
}

impl Container {
    /// Never fails: a file that cannot be read reports why at every use.
    pub fn open(disk: Arc<dyn Disk>) -> Self {
        let mut container = Self { disk, form: Form::Unreadable(Errno::IO.into()), lost: None };
        container.reload();
        container
    }

    /// Drops uncommitted changes, and sees what others have committed.
    pub fn reload(&mut self) {
        self.form = match header::probe(&*self.disk) {
            Ok(Probe::Plain { size, marked }) => Form::Plain { size, marked },
            Ok(Probe::Stored { header, .. }) => match &self.form {
                Form::Stored(known) if !known.is_changed() && *known.header() == header => return,
                _ => Form::Stored(Box::new(Stored::open(self.disk.clone(), header))),
            },
            Err(error) => Form::Unreadable(error),
        };
    }

    /// Drops uncommitted changes, and gives back the space that they took where it can.
    pub fn abandon(&mut self) {
        self.form = Form::Unreadable(Errno::IO.into());
        self.reload();
        // Best effort: the next change to the file does the same.
        let _ = match &mut self.form {
            Form::Stored(stored) => stored.release_space(),
            _ => self.remove_mark(),
        };
    }

    pub fn form(&mut self) -> &mut Form {
        &mut self.form
    }

    /// The stored file, or `None` for a plain one.
    pub fn stored(&mut self) -> Result<Option<&mut Stored>> {
        match &mut self.form {
            Form::Plain { .. } => Ok(None),
            Form::Stored(stored) => Ok(Some(stored)),
            Form::Unreadable(error) => Err(*error),
        }
    }

    pub fn size(&self) -> Result<u64> {
        match &self.form {
            Form::Plain { size, .. } => Ok(*size),
            Form::Stored(stored) => Ok(stored.size()),
            Form::Unreadable(error) => Err(*error),
        }
    }

    pub fn is_changed(&self) -> bool {
        matches!(&self.form, Form::Stored(stored) if stored.is_changed())
    }

    /// Why changes were given up since the last call, if any were.
    pub fn take_loss(&mut self) -> Option<Error> {
        self.lost.take()
    }

    /// The size up to which the file can grow with its bytes written as they are.
    pub fn plain_limit(&self) -> u64 {
        match self.form {
            Form::Plain { size: 0, .. } => TINY,
            Form::Plain { size: ..=SMALL, .. } => SMALL,
            Form::Plain { .. } => MAX_FILE_SIZE,
            _ => 0,
        }
    }

    /// Whether a new small file of `size` would take no fewer blocks with records of `record_bytes`.
    pub fn is_smaller_plain(&self, size: u64, record_bytes: usize) -> bool {
        let stored = (record_bytes + FILE_OVERHEAD + ENTRY_LEN).max(HEAD) as u64;
        matches!(self.form, Form::Plain { size: 0, .. })
            && size <= SMALL
            && size.div_ceil(BLOCK) <= stored.div_ceil(BLOCK)
    }

    fn remove_mark(&mut self) -> Result<()> {
        if let Form::Plain { size, marked: marked @ true } = &mut self.form {
            self.disk.set_size(*size)?;
            self.disk.sync(Flush::Data)?;
            *marked = false;
        }
        Ok(())
    }

    /// Makes a plain file at least `min_size` long, or exactly `min_size` if there are no `bytes`.
    /// Does nothing, and says so, if the file is not plain or would then pass for a stored one.
    fn change_plain(&mut self, min_size: u64, offset: u64, bytes: &[u8]) -> Result<bool> {
        self.remove_mark()?;
        let Form::Plain { size: old, .. } = self.form else { return Ok(false) };
        let size = if bytes.is_empty() { min_size } else { old.max(min_size) };
        if header::would_mislead(&*self.disk, old, size, offset, bytes)? {
            return Ok(false);
        }
        if bytes.is_empty() { self.disk.set_size(size) } else { self.disk.write_at(bytes, offset) }
            .inspect_err(|_| self.reload())?;
        self.form = Form::Plain { size, marked: false };
        Ok(true)
    }

    /// Writes to a plain file. False if the file must be stored to hold these bytes.
    pub fn write_plain(&mut self, offset: u64, bytes: &[u8]) -> Result<bool> {
        self.change_plain(offset + bytes.len() as u64, offset, bytes)
    }

    /// The stored file, after converting a plain one.
    pub fn make_stored(&mut self, encoder: &dyn Encoder) -> Result<&mut Stored> {
        self.remove_mark()?;
        if let Form::Plain { size, .. } = self.form {
            let converted = match size {
                0 => Stored::create(self.disk.clone(), encoder.chunk_size()),
                _ => self.convert(size, encoder),
            };
            self.form = Form::Stored(Box::new(converted.inspect_err(|_| self.abandon())?));
        }
        Ok(self.stored()?.expect("just converted"))
    }

    /// Writes the records after the plain bytes, behind a mark that hides them until the header
    /// takes over.
    fn convert(&mut self, size: u64, encoder: &dyn Encoder) -> Result<Stored> {
        let chunk_size = encoder.chunk_size();
        let most_stored = size + size / 256 + 4 * BLOCK;
        let mark_at = (size + most_stored).next_multiple_of(BLOCK);
        // The mark means nothing unless it ends the file, so an earlier truncation must hold.
        self.disk.sync(Flush::Data)?;
        self.disk.write_at(&header::mark(size, mark_at), mark_at)?;
        self.disk.sync(Flush::Data)?;

        let mut stored = Stored::unwritten(self.disk.clone(), chunk_size, size);
        stored.note_reach(mark_at + MARK_LEN as u64);
        let mut bytes = vec![0; chunk_size.bytes().min(size as usize)];
        let mut from = 0;
        while let Some(data) = self.seek(from, Seek::Data)? {
            let chunk = chunk_size.chunk_at(data);
            let start = chunk_size.start(chunk);
            from = size.min(start + chunk_size.bytes() as u64);
            let bytes = &mut bytes[..(from - start) as usize];
            if self.disk.read_at(bytes, start)? < bytes.len() {
                return Err(Errno::IO.into());
            }
            stored.put(chunk, None, &mut [encoder.encode(start, bytes)])?;
        }
        stored.set_size(size)?;
        stored.commit().map_err(|(CommitError::Retry(error) | CommitError::Lost(error))| error)?;
        stored.release_space()?;
        Ok(stored)
    }

    pub fn set_size(&mut self, size: u64, encoder: &dyn Encoder) -> Result<()> {
        if size > MAX_FILE_SIZE {
            return Err(Error::TooLarge);
        }
        if size == 0 && !matches!(self.form, Form::Plain { .. }) {
            // Needs no space, so it works on a full disk. The first sync keeps records in flight
            // from landing in the emptied file; if it fails, they are gone anyway. The second, in
            // `remove_mark`, keeps later plain bytes from landing on the old header.
            let _ = self.disk.sync(Flush::Data);
            self.disk.set_size(0)?;
            self.form = Form::Plain { size: 0, marked: true };
            return self.remove_mark();
        }
        let old = self.size()?;
        let plain = size <= SMALL.max(self.plain_limit());
        if size == old || plain && self.change_plain(size, 0, &[])? {
            return Ok(());
        }
        let stored = self.make_stored(encoder)?;
        let chunk_size = stored.chunk_size();
        if size < old {
            let (last, kept) = (chunk_size.chunk_at(size), size as usize % chunk_size.bytes());
            if kept > 0
                && let Some(source) = stored.source(last)?
                && source.records()?.iter().any(|record| record.part.end > kept)
            {
                let mut bytes = vec![0; chunk_size.bytes()];
                source.decode(&mut bytes)?;
                stored.put(
                    last,
                    None,
                    &mut [encoder.encode(chunk_size.start(last), &bytes[..kept])],
                )?;
            }
            let cleared = stored.clear(chunk_size.chunk_from(size)..ChunkNo(u64::MAX));
            // Half a truncation would show as zeros.
            cleared.inspect_err(|error| self.give_up(*error))?;
        }
        self.make_stored(encoder)?.set_size(size)
    }

    /// Zeroes as much of `range` as can become a hole, and gives the parts that remain.
    pub fn punch(&mut self, range: Range<u64>) -> Result<Vec<Range<u64>>> {
        let size = self.size()?;
        let Some(stored) = self.stored()? else {
            // The sectors where a header or a mark would be go through the check on writes.
            let inner =
                range.start.max(2 * BLOCK)..range.end.min(size.saturating_sub(1) / BLOCK * BLOCK);
            return match (!inner.is_empty()).then(|| self.disk.punch(inner.clone())) {
                Some(Ok(())) => Ok(vec![range.start..inner.start, inner.end..range.end]),
                None | Some(Err(Error::Os(Errno::OPNOTSUPP))) => Ok(vec![range]),
                Some(Err(error)) => Err(error),
            };
        };
        let chunk_size = stored.chunk_size();
        let end = if range.end >= size {
            chunk_size.chunk_from(size)
        } else {
            chunk_size.chunk_at(range.end)
        };
        let whole = chunk_size.chunk_from(range.start)..end;
        if whole.is_empty() {
            return Ok(vec![range]);
        }
        stored.clear(whole.clone())?;
        Ok(vec![range.start..chunk_size.start(whole.start), chunk_size.start(whole.end)..range.end])
    }

    /// The next data or hole at or after `offset`. The end of the file counts as a hole.
    pub fn seek(&mut self, offset: u64, to: Seek) -> Result<Option<u64>> {
        let size = self.size()?;
        if offset >= size {
            return Ok(None);
        }
        let found = match self.stored()? {
            None => match self.disk.seek(offset, to) {
                Err(Error::Os(Errno::OPNOTSUPP)) => (to == Seek::Data).then_some(offset),
                found => found?,
            },
            Some(stored) => {
                let chunk_size = stored.chunk_size();
                let mut chunk = chunk_size.chunk_at(offset);
                let mut next = stored.next_chunks(chunk)?;
                while let Some(run) =
                    next.as_ref().filter(|run| to == Seek::Hole && run.start == chunk)
                {
                    chunk = run.end;
                    next = stored.next_chunks(chunk)?;
                }
                let found = if to == Seek::Data { next.map(|run| run.start) } else { Some(chunk) };
                found.map(|chunk| chunk_size.start(chunk).max(offset))
            }
        };
        Ok(found.filter(|found| *found < size).or((to == Seek::Hole).then_some(size)))
    }

    /// Drops uncommitted changes because of `error`, which [`Self::take_loss`] then reports.
    pub fn give_up(&mut self, error: Error) {
        self.lost = Some(error);
        self.abandon();
    }

    /// After this the changes survive the process being killed.
    pub fn commit(&mut self) -> Result<()> {
        let Form::Stored(stored) = &mut self.form else { return Ok(()) };
        match stored.commit() {
            Ok(()) if stored.has_space_to_release() => stored.release_space(),
            Ok(()) => Ok(()),
            Err(CommitError::Retry(error)) => Err(error),
            Err(CommitError::Lost(error)) => {
                self.give_up(error);
                Err(error)
            }
        }
    }

    /// After this what was committed survives power loss.
    pub fn sync(&mut self, what: Flush) -> Result<()> {
        match &mut self.form {
            Form::Stored(stored) if stored.is_unsettled() => stored.settle(what),
            _ => self.disk.sync(what),
        }
        // The kernel drops pages that it could not write, so a second sync would prove nothing.
        .inspect_err(|error| self.lost = Some(*error))
    }

    /// Reads a plain file. Bytes beyond its end are zeros.
    pub fn read_plain(&self, buf: &mut [u8], offset: u64) -> Result<()> {
        let present = self.size()?.saturating_sub(offset).min(buf.len() as u64) as usize;
        let count = self.disk.read_at(&mut buf[..present], offset)?;
        buf[count..].fill(0);
        Ok(())
    }
}

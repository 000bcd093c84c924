//! One file of the store, plain or stored, and its way to the disk.
//!
//! A small file stays plain unless storing it saves a block. So does a large file that was there
//! before the mount.

mod convert;
mod edit;

use std::ops::Range;
use std::sync::Arc;

use super::backing::Backing;
use super::cache::{Cache, FileCache};
use super::probe::{self, Probe};
use super::record::Piece;
use super::stored::Stored;
use super::times::{HeaderTimestamps, Times};
use super::{BLOCK, ChunkSize, Disk, Flush, MAX_FILE_SIZE};
use crate::error::{Error, Result};

/// Up to this size a file takes one block either way.
pub const TINY: u64 = BLOCK;
/// Up to this size a file is stored only if that saves a block. A larger one that was found plain
/// stays plain.
pub const SMALL: u64 = 64 << 10;

/// What the store needs from the layer above to rewrite bytes by itself.
pub trait Encoder {
    /// The chunk size for a file that becomes stored.
    fn chunk_size(&self) -> ChunkSize;
    /// Whether space may be spent now to save time, and be won back later.
    fn may_rush(&self) -> bool;
    /// Compresses the bytes that belong at `offset`.
    fn encode(&self, offset: u64, bytes: &[u8]) -> Piece;
}

pub enum Form {
    /// `marked`: the backing file goes on after `size`, with the work of a conversion.
    Plain {
        size: u64,
        marked: bool,
    },
    Stored(Box<Stored>),
    /// Nothing works but cutting it to length zero.
    Unreadable(Error),
}

pub struct Container {
    backing: Backing,
    cache: FileCache,
    form: Form,
    times: Option<Times>,
    /// Set when changes that programs made had to be given up.
    lost: Option<Error>,
}

/// The size that a file shows through a mount, and the timestamps in its header. Reads no records,
/// unless the last commit is tentative.
pub fn logical_size(disk: Arc<dyn Disk>) -> Result<(u64, Option<HeaderTimestamps>)> {
    let container = Container::open(disk, Cache::new(0).for_file(0));
    Ok((container.size()?, container.timestamps()))
}

impl Container {
    /// For a file that has just been made. Nothing is read until it is [reloaded](Self::reload).
    pub fn new(disk: Arc<dyn Disk>, cache: FileCache) -> Self {
        let (backing, form) = (Backing::new(disk), Form::Plain { size: 0, marked: false });
        Self { backing, cache, form, times: None, lost: None }
    }

    /// Never fails: a file that cannot be read reports why at every use.
    pub fn open(disk: Arc<dyn Disk>, cache: FileCache) -> Self {
        let mut container = Self::new(disk, cache);
        container.reload();
        container
    }

    /// Drops uncommitted changes, and sees what others have committed. False if nothing is new.
    pub fn reload(&mut self) -> bool {
        self.try_reload().inspect_err(|error| self.form = Form::Unreadable(*error)) != Ok(false)
    }

    /// Like [`Self::reload`], but a failure leaves the container as it was.
    pub fn try_reload(&mut self) -> Result<bool> {
        let Some(form) = self.look()? else { return Ok(false) };
        self.form = form;
        self.show_times(self.times);
        Ok(true)
    }

    /// `None` if nothing is new.
    fn look(&self) -> Result<Option<Form>> {
        self.backing.disk().revalidate()?;
        if let Some(known) = self.as_stored().filter(|known| !known.is_changed())
            && let Some(header) = probe::first_header(self.backing.disk())?
            && known.is_current(&header)?
        {
            return Ok(None);
        }
        let mut unexpected: Option<Box<Stored>> = None;
        let mut trusted = false;
        loop {
            let header = match (probe::probe_revalidated(self.backing.disk())?, &self.form) {
                (
                    Probe::Plain { size, marked: false },
                    Form::Plain { size: known, marked: false },
                ) if size == *known => {
                    return Ok(None);
                }
                (Probe::Plain { size, marked }, _) => {
                    return Ok(Some(Form::Plain { size, marked }));
                }
                (Probe::Stored { header, .. }, Form::Stored(known))
                    if !known.is_changed() && known.is_current(&header)? =>
                {
                    return Ok(None);
                }
                (Probe::Stored { header, .. }, _) => *header,
            };
            match unexpected.take() {
                Some(stored) if stored.header().stamp == header.stamp => {
                    return stored.check_tail().map(|()| Some(Form::Stored(stored)));
                }
                // A writer is at work, so there has been no crash since its last commit.
                Some(_) => trusted = true,
                None => {}
            }
            // No crash has come between the last look and a header that is newer.
            let is_news = self.as_stored().is_some_and(|known| known.header().stamp < header.stamp);
            let mut stored =
                Stored::open(self.backing.clone(), self.cache.clone(), header, trusted)?;
            stored.needs_rewrite &= !is_news || self.backing.has_failed();
            if !stored.is_unexpected() {
                return Ok(Some(Form::Stored(Box::new(stored))));
            }
            unexpected = Some(Box::new(stored));
            self.backing.disk().revalidate()?;
        }
    }

    pub fn form(&self) -> &Form {
        &self.form
    }

    pub fn backing(&self) -> &Backing {
        &self.backing
    }

    /// The stored file, or `None` for a plain one.
    pub fn stored(&mut self) -> Result<Option<&mut Stored>> {
        match &mut self.form {
            Form::Plain { .. } => Ok(None),
            Form::Stored(stored) => Ok(Some(stored)),
            Form::Unreadable(error) => Err(*error),
        }
    }

    pub fn as_stored(&self) -> Option<&Stored> {
        if let Form::Stored(stored) = &self.form { Some(stored) } else { None }
    }

    pub fn size(&self) -> Result<u64> {
        match &self.form {
            Form::Plain { size, .. } => Ok(*size),
            Form::Stored(stored) => Ok(stored.size()),
            Form::Unreadable(error) => Err(*error),
        }
    }

    pub fn is_changed(&self) -> bool {
        self.as_stored().is_some_and(Stored::is_changed)
    }

    /// Whether syncs have nothing left to do for the file.
    pub fn is_settled(&self) -> bool {
        self.as_stored().map_or(self.backing.is_synced(), Stored::is_settled)
    }

    /// Whether the file is a plain file with no bytes.
    pub fn is_empty(&self) -> bool {
        matches!(self.form, Form::Plain { size: 0, .. })
    }

    /// About how many logical bytes wait to be compressed well.
    pub fn backlog(&self) -> u64 {
        self.as_stored().map_or(0, Stored::rushed_bytes)
    }

    pub fn timestamps(&self) -> Option<HeaderTimestamps> {
        let stored = self.as_stored()?;
        Some(HeaderTimestamps {
            timestamps: stored.header().timestamps?,
            is_tentative: stored.is_tentative(),
        })
    }

    /// The times that the backing file says it should show.
    pub fn recorded_times(&self) -> Result<Times> {
        self.backing.disk().times(self.timestamps())
    }

    /// The times to write into the next headers.
    pub fn show_times(&mut self, times: Option<Times>) {
        self.times = times;
        if let Form::Stored(stored) = &mut self.form {
            stored.times = times;
        }
    }

    /// Has the next commit write a header if its time is new, even though no record is.
    pub fn note_new_time(&mut self) -> Result<()> {
        let (old, new) = (self.timestamps(), self.times);
        match &mut self.form {
            Form::Stored(stored)
                if old.zip(new).is_some_and(|(old, new)| old.modified() != new.modified) =>
            {
                stored.begin()
            }
            _ => Ok(()),
        }
    }

    /// Why changes were given up since the last call, if any were.
    pub fn take_loss(&mut self) -> Option<Error> {
        let in_stored = self.stored().ok().flatten().and_then(|stored| stored.loss.take());
        self.lost.take().or(in_stored)
    }

    /// The size up to which the file can grow with its bytes written as they are.
    pub fn plain_limit(&self) -> u64 {
        match self.form {
            Form::Plain { .. } if self.backing.disk().stays_plain() => MAX_FILE_SIZE,
            Form::Plain { size: 0, .. } => TINY,
            Form::Plain { size: ..=SMALL, .. } => SMALL,
            Form::Plain { .. } => MAX_FILE_SIZE,
            _ => 0,
        }
    }

    /// Drops uncommitted changes because of `error`, which [`Self::take_loss`] then reports.
    pub fn give_up(&mut self, error: Error) {
        self.fall_back(error, false);
    }

    fn fall_back(&mut self, error: Error, unsynced: bool) {
        match &mut self.form {
            Form::Stored(stored) if unsynced => stored.distrust_disk(error),
            Form::Stored(stored) if stored.is_changed() => stored.fall_back(error, false),
            Form::Stored(_) => {}
            _ => self.lost = self.lost.or(Some(error)),
        }
    }

    /// Runs a step after whose failure the disk may lack anything since the last sync. The kernel
    /// drops pages that it could not write, so a second try would prove nothing.
    fn or_fall_back(&mut self, step: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        step(self).inspect_err(|error| self.fall_back(*error, true))
    }

    /// Makes ranges read as lost. Programs have written them, and their bytes are given up.
    pub fn lose(&mut self, ranges: &[Range<u64>], encoder: &dyn Encoder) -> Result<()> {
        if self.plain_limit() == MAX_FILE_SIZE {
            return Err(crate::error::Errno::OPNOTSUPP.into());
        }
        let stored = self.make_stored(encoder)?;
        ranges.iter().try_for_each(|range| stored.lose(range.clone()))
    }

    /// After this the changes survive the process being killed.
    pub fn commit(&mut self) -> Result<()> {
        let Some(stored) = self.stored().ok().flatten().filter(|it| it.is_changed()) else {
            return Ok(());
        };
        let is_repairing = stored.is_repairing();
        let state = stored.write_index()?;
        match is_repairing {
            true => stored.publish_durably(state, Flush::Data),
            false => stored.publish(state),
        }
        .inspect_err(|error| self.fall_back(*error, true))
    }

    /// After this what was committed survives power loss. The caller may write to the file. With
    /// `finish` it also gives space back and seals the length, which a file that is synced again
    /// and again is spared.
    pub fn sync(&mut self, what: Flush, finish: bool) -> Result<()> {
        if let Some(stored) = self.stored().ok().flatten().filter(|it| it.is_tentative()) {
            stored.take_over()?;
        }
        self.or_fall_back(|it| match &mut it.form {
            Form::Stored(stored) => stored.sync(what, finish),
            _ => it.backing.sync(what),
        })
    }

    /// Brings what has been written to the disk, and confirms no commit.
    pub fn sync_records(&mut self, what: Flush) -> Result<()> {
        self.or_fall_back(|it| it.backing.sync(what))
    }

    /// Comes before [`Backing::sync_together`]. Neither needs the file's lock.
    pub fn before_sync(&mut self) {
        if let Some(stored) = self.stored().ok().flatten().filter(|it| !it.is_settled()) {
            stored.before_sync();
        }
    }

    /// Comes after that sync, and writes nothing to a plain file.
    pub fn after_sync(&mut self) -> Result<()> {
        self.or_fall_back(|it| it.backing.take_failure().map_or(Ok(()), Err))?;
        match self.stored().ok().flatten() {
            Some(stored) if stored.is_syncing() => stored.after_sync(true),
            // Another mount has committed meanwhile, and may go on doing so.
            Some(stored) if !stored.is_settled() => {
                stored.take_over()?;
                self.sync(Flush::Data, true)
            }
            _ => Ok(()),
        }
    }
}

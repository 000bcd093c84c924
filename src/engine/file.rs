//! An open file, and the calls that change it.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use parking_lot::{Condvar, Mutex};

use super::dirty::Dirty;
use super::edit::Edit;
use super::stats::{self, Trouble};
use super::{Core, Engine};
use crate::error::{Errno, Error, Result};
use crate::select::FileMemory;
use crate::store::{Access, ChunkNo, ChunkSize, Container, Disk, Flush, Form, MAX_FILE_SIZE, Seek};

pub struct File {
    pub(super) core: Arc<Core>,
    /// Names the file in the cache, also between one open and the next.
    pub(super) id: u64,
    pub(super) disk: Arc<dyn Disk>,
    /// Guards the backing file. Held for a transaction, and briefly to look a chunk up.
    pub(super) container: Mutex<Container>,
    /// Guards what is not stored yet. Never held while compressing.
    pub(super) state: Mutex<State>,
    /// Signalled when the queue moves.
    pub(super) progress: Condvar,
    pub(super) memory: Mutex<FileMemory>,
    /// For log lines.
    pub(super) name: Mutex<PathBuf>,
}

pub(super) struct State {
    /// The size that programs see.
    pub size: Result<u64>,
    /// The span of dirty chunks. It follows the stored file's chunk size whenever none is dirty.
    pub unit: ChunkSize,
    pub plain_limit: u64,
    pub unsealed: BTreeMap<ChunkNo, Dirty>,
    pub queue: VecDeque<Slot>,
    /// The end of what is stored or in the queue.
    pub sealed_end: u64,
    /// The ticket of the queue's first slot. Tickets count up.
    pub front: u64,
    /// A larger size that the next commit must record.
    pub grow_to: u64,
    /// Whether a thread is storing from the queue.
    pub storing: bool,
    /// Why the queue's first slot could not be stored. Its bytes are kept for another try.
    pub stalled: Option<Error>,
    /// How often accepted bytes were lost, and the last cause.
    pub losses: (u64, Option<Error>),
    /// The time to show. Storing moves the backing file's, so it is put back after each commit.
    pub mtime: Option<SystemTime>,
    pub uncommitted: bool,
    pub timer_set: bool,
    /// Threads that wait for the queue to empty.
    pub draining: usize,
}

/// A sealed chunk on its way to the store.
pub(super) struct Slot {
    /// `None` once a truncation has made it moot.
    pub dirty: Option<Arc<Dirty>>,
    /// `None` while a worker has it.
    pub edits: Option<Vec<Edit>>,
}

impl State {
    /// Everything unstored that may lie in `range`, oldest first.
    pub fn dirty_in(&self, range: Range<u64>) -> impl Iterator<Item = &Dirty> {
        let chunks = self.unit.chunk_at(range.start)..=self.unit.chunk_at(range.end);
        self.sealed().chain(self.unsealed.range(chunks).map(|(_, dirty)| dirty))
    }

    fn sealed(&self) -> impl Iterator<Item = &Dirty> {
        self.queue.iter().filter_map(|slot| slot.dirty.as_deref())
    }

    pub fn is_clean(&self) -> bool {
        self.unsealed.is_empty() && self.queue.is_empty() && self.grow_to == 0
    }

    /// Catches up with a container that has changed.
    pub fn follow(&mut self, container: &mut Container, new_unit: ChunkSize) {
        let unstored = self.dirty_in(0..MAX_FILE_SIZE).map(Dirty::end).fold(self.grow_to, u64::max);
        self.size = container.size().map(|size| size.max(unstored));
        let stored = container.size().unwrap_or(0);
        self.sealed_end = self.sealed().map(Dirty::end).fold(stored, u64::max);
        self.plain_limit = container.plain_limit();
        if self.unsealed.is_empty() && self.queue.is_empty() {
            self.unit = match container.form() {
                Form::Stored(stored) => stored.chunk_size(),
                _ => new_unit,
            };
        }
    }
}

impl Engine {
    /// `id` must differ between files that exist at the same time.
    pub fn open(&self, disk: Arc<dyn Disk>, id: u64, name: PathBuf) -> Arc<File> {
        let mut container = Container::open(disk.clone());
        let unit = self.core.config.chunk_size;
        let mut state = State {
            size: Ok(0),
            unit,
            plain_limit: 0,
            unsealed: BTreeMap::new(),
            queue: VecDeque::new(),
            sealed_end: 0,
            front: 0,
            grow_to: 0,
            storing: false,
            stalled: None,
            losses: (0, None),
            mtime: None,
            uncommitted: false,
            timer_set: false,
            draining: 0,
        };
        state.follow(&mut container, unit);
        Arc::new(File {
            core: self.core.clone(),
            id,
            disk,
            container: Mutex::new(container),
            state: Mutex::new(state),
            progress: Condvar::new(),
            memory: Mutex::default(),
            name: Mutex::new(name),
        })
    }
}

impl File {
    pub fn size(&self) -> Result<u64> {
        self.state.lock().size
    }

    pub fn set_name(&self, name: PathBuf) {
        *self.name.lock() = name;
    }

    pub(super) fn is_shared(&self) -> bool {
        self.core.config.access == Access::Shared
    }

    /// Logs and counts trouble with this file.
    pub(super) fn report(&self, kind: Trouble, what: impl std::fmt::Display) {
        self.core.stats.note(kind, format!("{:?}: {what}", self.name.lock()));
    }

    /// Logs and counts a refusal to open this file, and hands `error` back.
    pub fn report_unreadable(&self, error: Error) -> Error {
        self.report(Trouble::FailedRead, format_args!("cannot read any of its bytes: {error}"));
        error
    }

    /// Notes that bytes which a program was told were written will never be stored.
    pub(super) fn lose(&self, error: Error) {
        let mut state = self.state.lock();
        let repeated = state.losses.1 == Some(error);
        state.losses = (state.losses.0 + 1, Some(error));
        drop(state);
        if !repeated {
            self.report(Trouble::FailedWrite, format_args!("a write failed: {error}"));
        }
    }

    /// A mark for [`Self::check_losses`].
    pub fn losses(&self) -> u64 {
        self.state.lock().losses.0
    }

    /// Fails if written bytes have been lost since `mark`.
    pub fn check_losses(&self, mark: u64) -> Result<()> {
        match self.state.lock().losses {
            (count, Some(error)) if count > mark => Err(error),
            _ => Ok(()),
        }
    }

    /// Bytes that are not stored yet, at most.
    pub fn unstored_bytes(&self) -> u64 {
        let state = self.state.lock();
        state
            .dirty_in(0..MAX_FILE_SIZE)
            .map(|dirty| dirty.end().saturating_sub(dirty.span().start))
            .sum()
    }

    /// The modification time, where the backing file's may be wrong.
    pub fn mtime(&self) -> Option<SystemTime> {
        self.state.lock().mtime
    }

    /// Notes that the content is changing now.
    pub fn touch(&self) {
        self.state.lock().mtime = Some(SystemTime::now());
    }

    /// Runs `set`, which gives the backing file this time, and keeps later work from moving it.
    pub fn set_mtime(&self, time: SystemTime, set: impl FnOnce() -> Result<()>) -> Result<()> {
        let mut state = self.state.lock();
        set()?;
        state.mtime = (state.uncommitted || !self.is_shared()).then_some(time);
        Ok(())
    }

    /// Sees what other mounts have committed.
    pub fn refresh(&self) {
        let mut container = self.container.lock();
        if !container.is_changed() {
            container.reload();
            if container.size().is_err() {
                // It may have been caught between two of another mount's steps.
                let _ = self.with_others_held_off(&mut container, |_| Ok(()));
            }
            self.state.lock().follow(&mut container, self.core.config.chunk_size);
        }
    }

    pub fn write(self: &Arc<Self>, offset: u64, bytes: &[u8]) -> Result<()> {
        let end = offset.checked_add(bytes.len() as u64).filter(|end| *end <= MAX_FILE_SIZE);
        let end = end.ok_or(Error::TooLarge)?;
        if self.state.lock().stalled.is_some() {
            self.drain()?;
        }
        let mut at = offset;
        let mut spare = None;
        while at < end {
            let mut state = self.state.lock();
            let (size, unit) = (state.size?, state.unit);
            let chunk = unit.chunk_at(at);
            if !state.unsealed.contains_key(&chunk) {
                let Some((_, charge)) = spare.take().filter(|(charged, _)| *charged == unit) else {
                    drop(state);
                    spare = Some((unit, self.core.budget.charge(&self.core, unit)));
                    continue;
                };
                let dirty = Dirty::new(unit.start(chunk), self.core.buffers.take(unit), charge);
                dirty.charge.mark_unsealed(Arc::downgrade(self), chunk);
                state.unsealed.insert(chunk, dirty);
            }
            let dirty = state.unsealed.get_mut(&chunk).expect("just inserted");
            let to = end.min(dirty.span().end);
            dirty.write(at, &bytes[(at - offset) as usize..(to - offset) as usize]);
            state.size = Ok(size.max(to));
            self.mark_uncommitted(&mut state);
            drop(state);
            spare = None;
            self.seal_completed(chunk);
            at = to;
        }
        stats::add(&self.core.stats.bytes_written, bytes.len());
        Ok(())
    }

    /// Like [`Self::write`], for bytes from the kernel's cache, whose writer has already gone on.
    pub fn write_back(self: &Arc<Self>, offset: u64, bytes: &[u8]) -> Result<()> {
        self.write(offset, bytes).inspect_err(|error| self.lose(*error))
    }

    pub(super) fn mark_uncommitted(self: &Arc<Self>, state: &mut State) {
        state.uncommitted = true;
        if !std::mem::replace(&mut state.timer_set, true) {
            self.core.timer.add(Arc::downgrade(self));
        }
    }

    /// Makes the file at least `size` long.
    pub fn grow(self: &Arc<Self>, size: u64) -> Result<()> {
        if size > MAX_FILE_SIZE {
            return Err(Error::TooLarge);
        }
        let mut state = self.state.lock();
        if size > state.size? {
            (state.size, state.grow_to) = (Ok(size), size);
            self.mark_uncommitted(&mut state);
        }
        Ok(())
    }

    pub fn set_size(self: &Arc<Self>, size: u64) -> Result<()> {
        let mut state = self.state.lock();
        if !self.is_shared() && state.size.is_ok_and(|old| size >= old) {
            drop(state);
            return self.grow(size);
        }
        // What is cut off need not be stored first, so this works on a full disk.
        state.grow_to = state.grow_to.min(size);
        state.unsealed.retain(|_, dirty| {
            dirty.cut(size);
            dirty.end() > 0
        });
        for slot in &mut state.queue {
            slot.dirty.take_if(|dirty| dirty.span().start >= size);
        }
        drop(state);
        self.drain()?;
        self.commit(None, |container| container.set_size(size, &self.encoder()))
    }

    /// Makes a range read as zeros, and frees the chunks that it covers.
    pub fn punch(self: &Arc<Self>, range: Range<u64>) -> Result<()> {
        static ZEROS: [u8; 1 << 16] = [0; 1 << 16];
        self.drain()?;
        let rest = self.transaction(|container| {
            let stored_size = container.size()?;
            let rest = container.punch(range.start..range.end.min(stored_size))?;
            Ok(rest.into_iter().map(move |part| part.start..part.end.min(stored_size)))
        })?;
        for part in rest {
            for at in part.clone().step_by(ZEROS.len()) {
                self.write(at, &ZEROS[..(part.end - at).min(ZEROS.len() as u64) as usize])?;
            }
        }
        Ok(())
    }

    /// The next data or hole. `ENXIO` if there is none.
    pub fn seek(self: &Arc<Self>, offset: u64, to: Seek) -> Result<u64> {
        if !self.state.lock().is_clean() {
            self.flush()?;
        }
        let found = self.with_others_held_off(&mut self.container.lock(), |container| {
            container.seek(offset, to)
        })?;
        found.ok_or(Errno::NXIO.into())
    }

    /// Stores and commits everything written so far: it then survives the process being killed.
    pub fn flush(self: &Arc<Self>) -> Result<()> {
        self.drain_patiently()?;
        if !self.state.lock().uncommitted {
            return Ok(());
        }
        self.commit(None, |_| Ok(()))
    }

    /// Like [`Self::flush`], and it then survives power loss too.
    pub fn sync(self: &Arc<Self>, what: Flush) -> Result<()> {
        self.drain_patiently()?;
        self.commit(Some(what), |_| Ok(()))
    }

    /// The kernel lets go of a deleted file a moment after `rm` returns, so a full disk gets a
    /// second chance.
    fn drain_patiently(self: &Arc<Self>) -> Result<()> {
        match self.drain() {
            Err(Error::Os(Errno::NOSPC | Errno::DQUOT)) if self.core.config.workers > 0 => {
                std::thread::sleep(Duration::from_millis(50));
                self.drain()
            }
            other => other,
        }
    }

    /// The last flush. What the disk still refuses is given up, and what came before it is kept.
    pub fn close(self: &Arc<Self>) -> Result<()> {
        let Err(error) = self.flush() else { return Ok(()) };
        self.lose(error);
        let mut state = self.state.lock();
        state.grow_to = 0;
        state.unsealed.clear();
        state.queue.iter_mut().for_each(|slot| slot.dirty = None);
        drop(state);
        if self.flush().is_err() {
            let mut container = self.container.lock();
            let mut state = self.state.lock();
            state.front += state.queue.len() as u64;
            state.queue.clear();
            (state.stalled, state.uncommitted) = (None, false);
            if container.is_changed() {
                container.abandon();
            }
            state.follow(&mut container, self.core.config.chunk_size);
        }
        Err(error)
    }
}

//! An open file, and the calls that change it.

use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::{Condvar, Mutex};

use super::dirty::Dirty;
use super::lease::Lease;
use super::state::State;
use super::stats::{self, Trouble};
use super::{Core, Engine};
use crate::error::{Errno, Error, Result};
use crate::select::{FileHints, Pace};
use crate::store::{Access, Container, Disk, MAX_FILE_SIZE, Seek};

pub struct File {
    pub(super) core: Arc<Core>,
    /// Names the file in the cache, also between one open and the next.
    pub(super) id: u64,
    pub(super) disk: Arc<dyn Disk>,
    /// Guards the backing file. Held for a transaction, and to read a plain file.
    pub(super) container: Mutex<Container>,
    pub(super) lease: Mutex<Lease>,
    /// Held by an append or a truncation, and by whoever ends the lease that it needs.
    pub(super) order: Mutex<()>,
    /// Held from finding that a commit is needed until it is made.
    pub(super) committing: Mutex<()>,
    /// Guards what is not stored yet. Never held while compressing.
    pub(super) state: Mutex<State>,
    /// Signalled when the queue moves.
    pub(super) progress: Condvar,
    /// One for each pace.
    memories: [Mutex<FileHints>; 2],
    /// For log lines.
    pub(super) name: Mutex<PathBuf>,
}

impl Engine {
    /// `id` must differ between files that exist at the same time.
    pub fn open(&self, disk: Arc<dyn Disk>, id: u64, name: PathBuf) -> Arc<File> {
        self.assemble(Container::open(disk.clone(), self.core.cache.for_file(id)), disk, id, name)
    }

    /// Like [`Self::open`], for a file that has just been made.
    pub fn create(&self, disk: Arc<dyn Disk>, id: u64, name: PathBuf) -> Arc<File> {
        self.assemble(Container::new(disk.clone(), self.core.cache.for_file(id)), disk, id, name)
    }

    fn assemble(
        &self,
        container: Container,
        disk: Arc<dyn Disk>,
        id: u64,
        name: PathBuf,
    ) -> Arc<File> {
        debug_assert_eq!(disk.access(), self.core.config.access);
        let file = Arc::new(File {
            core: self.core.clone(),
            id,
            disk,
            container: Mutex::new(container),
            lease: Mutex::default(),
            order: Mutex::new(()),
            committing: Mutex::new(()),
            state: Mutex::new(State::new(self.core.config.chunk_size)),
            progress: Condvar::new(),
            memories: Default::default(),
            name: Mutex::new(name),
        });
        file.follow(&mut file.container.lock(), true);
        file
    }
}

impl File {
    pub fn size(&self) -> Result<u64> {
        self.state.lock().size
    }

    pub fn set_name(&self, name: PathBuf) {
        *self.name.lock() = name;
    }

    pub(super) fn access(&self) -> Access {
        self.core.config.access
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

    pub(super) fn memory(&self, pace: Pace) -> &Mutex<FileHints> {
        &self.memories[usize::from(pace == Pace::Quick)]
    }

    /// Catches up with a container that has changed. An empty plain file keeps the chunk size that
    /// a copy has chosen for it, until it is `committed`.
    pub(super) fn follow(&self, container: &mut Container, committed: bool) {
        container.take_loss().inspect(|error| self.lose(*error, []));
        let mut state = self.state.lock();
        let unstored =
            state.dirty_in(0..MAX_FILE_SIZE).map(Dirty::end).fold(state.grow_to, u64::max);
        let lost_end = state.lost.last().map_or(0, |last| last.end);
        state.size = container.size().map(|size| size.max(unstored).max(lost_end));
        state.sealed_end =
            state.sealed().map(Dirty::end).fold(container.size().unwrap_or(0), u64::max);
        state.view = container.as_stored().map(|stored| stored.view().clone());
        state.plain_limit = container.plain_limit();
        (state.backlog, state.header_timestamps) = (container.backlog(), container.timestamps());
        if state.unsealed.is_empty() && state.queue.is_empty() {
            let plain = if committed { self.core.config.chunk_size } else { state.unit };
            state.unit = state.view.as_ref().map_or(plain, |view| view.chunk_size);
        }
    }

    /// About how many logical bytes wait to be compressed well.
    pub fn backlog(&self) -> u64 {
        self.state.lock().backlog
    }

    /// Whether more is rushed than the last few chunks, which further writes may yet complete.
    pub fn is_far_behind(&self) -> bool {
        let state = self.state.lock();
        state.backlog > super::pace::FEW_RUSHED * state.unit.bytes() as u64
    }

    pub fn is_stored(&self) -> bool {
        self.state.lock().view.is_some()
    }

    /// The length of the backing file, unless that is plain.
    pub fn stored_length(&self) -> Option<u64> {
        self.is_stored().then(|| self.disk.size().unwrap_or(0))
    }

    /// Whether its last commit has not been confirmed, so that each reader must check it.
    pub fn is_tentative(&self) -> bool {
        self.container.lock().as_stored().is_some_and(|stored| stored.is_tentative())
    }

    /// Whether that is so because its writer has died.
    pub fn is_abandoned(&self) -> bool {
        self.container.lock().as_stored().is_some_and(|stored| stored.is_abandoned())
    }

    /// When a program last changed it, if one has since it was opened.
    pub fn changed_at(&self) -> Option<Instant> {
        self.state.lock().changed_at
    }

    /// Notes that bytes which a program was told were written will never be stored.
    pub(super) fn lose(&self, error: Error, ranges: impl IntoIterator<Item = Range<u64>>) {
        let mut state = self.state.lock();
        let repeated = state.losses.1 == Some(error);
        state.losses = (state.losses.0 + 1, Some(error));
        for range in ranges.into_iter().filter(|range| !range.is_empty()) {
            state.size = state.size.map(|size| size.max(range.end));
            state.lost.insert(range);
        }
        drop(state);
        if !repeated {
            self.report(Trouble::FailedWrite, format_args!("a write failed: {error}"));
        }
    }

    /// For bytes from the kernel's cache that cannot be taken. Their writer has already gone on.
    pub fn refuse(self: &Arc<Self>, range: Range<u64>, error: Error) {
        self.lose(error, Some(range).filter(|range| range.end <= MAX_FILE_SIZE));
        self.mark_uncommitted(&mut self.state.lock());
    }

    /// Whether any of it reads as lost.
    pub fn has_lost_bytes(&self) -> bool {
        let state = self.state.lock();
        let size = state.size.unwrap_or(0).max(1);
        !state.lost.is_empty()
            || state.view.as_ref().is_some_and(|view| view.lost.overlaps(&(0..size)))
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

    /// Writes at the true end of the file, whatever other mounts do.
    pub fn append(self: &Arc<Self>, bytes: &[u8]) -> Result<()> {
        self.in_order(|| self.write(self.size()?, bytes))
    }

    /// Whether a write would only fill a chunk that is dirty already, and so needs no more memory.
    pub fn has_buffer_for(&self, offset: u64, len: usize) -> bool {
        let state = self.state.lock();
        let dirty = state.unsealed.get(&state.unit.chunk_at(offset));
        dirty.is_some_and(|dirty| offset + len as u64 <= dirty.span().end)
            && state.stalled.is_none()
    }

    pub fn write(self: &Arc<Self>, offset: u64, bytes: &[u8]) -> Result<()> {
        let end = offset.checked_add(bytes.len() as u64).filter(|end| *end <= MAX_FILE_SIZE);
        let end = end.ok_or(Error::TooLarge)?;
        let stalled = self.state.lock().stalled;
        match stalled {
            Some(Error::WouldBlock) if self.core.budget.used() < self.core.budget.limit() / 2 => {}
            Some(_) => self.retry()?,
            None => {}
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
            state.lost.remove(at..to);
            self.mark_uncommitted(&mut state);
            spare = None;
            self.seal_completed(state, chunk);
            at = to;
        }
        stats::add(&self.core.stats.bytes_written, bytes.len());
        Ok(())
    }

    pub(super) fn mark_uncommitted(self: &Arc<Self>, state: &mut State) {
        (state.uncommitted, state.closed, state.in_other_hands) = (true, false, false);
        let now = Instant::now();
        state.changed_at = Some(now);
        self.wake_at(state, now + self.core.config.commit_after);
    }

    /// Has the flusher look after it.
    pub(super) fn watch(self: &Arc<Self>, state: &mut State) {
        if !std::mem::replace(&mut state.watched, true) {
            self.core.flusher.add(self);
        }
    }

    /// Makes the file at least `size` long.
    pub fn grow(self: &Arc<Self>, size: u64) -> Result<()> {
        if size > MAX_FILE_SIZE {
            return Err(Error::TooLarge);
        }
        self.catch_up();
        let mut state = self.state.lock();
        if size > state.size? {
            (state.size, state.grow_to) = (Ok(size), size);
            self.mark_uncommitted(&mut state);
        }
        Ok(())
    }

    pub fn set_size(self: &Arc<Self>, size: u64) -> Result<()> {
        if size > MAX_FILE_SIZE {
            return Err(Error::TooLarge);
        }
        self.catch_up();
        let mut state = self.state.lock();
        if state.size.is_ok_and(|old| size >= old) {
            if state.size != Ok(size) {
                (state.size, state.grow_to) = (Ok(size), size);
                self.mark_uncommitted(&mut state);
            }
            return Ok(());
        }
        drop(state);
        self.in_order(|| self.cut(size))
    }

    fn cut(self: &Arc<Self>, size: u64) -> Result<()> {
        let mut state = self.state.lock();
        if state.size.is_ok() && state.sealed_end <= size {
            state.drop_from(size);
            (state.size, state.grow_to) = (Ok(size), size);
            self.mark_uncommitted(&mut state);
            return Ok(());
        }
        drop(state);
        // What is cut off need not be stored, so this works on a full disk.
        let dropped = self.drain().err().map(|_| self.state.lock().drop_from(size));
        self.core.frames.forget(self.id);
        let cut = |container: &mut Container| {
            container.set_size(size, &self.encoder())?;
            self.state.lock().drop_from(size);
            Ok(())
        };
        let done = self.drain().and_then(|()| self.transaction(cut));
        done.inspect_err(|error| _ = dropped.map(|ranges| self.lose(*error, ranges)))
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
}

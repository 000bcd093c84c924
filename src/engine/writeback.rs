//! The way from a sealed chunk to the store: the queue, and transactions.
//!
//! Chunks are stored in the order that they were sealed. The kernel's requests overtake each other
//! on their way here, so a full chunk past the end is sealed only after those before it, unless the
//! budget or a flush forces it. So a file that is written from front to back lies in order on the
//! disk, and is a prefix of itself if the disk fills up.

use std::sync::Arc;

use super::File;
use super::dirty::Dirty;
use super::edit::Edit;
use super::file::Slot;
use super::workers::Task;
use crate::error::{Error, Result, contain};
use crate::store::{ChunkNo, Container, Flush};
use crate::sys::LockKind;

/// The most chunks in one transaction. A shared file waits for this many, since each of its
/// transactions costs locks and syncs over the network.
const BATCH: usize = 16;

impl File {
    /// Seals the chunks that a write to `written` has completed, or has stopped from waiting.
    pub(super) fn seal_completed(self: &Arc<Self>, written: ChunkNo) {
        let state = self.state.lock();
        let full = state.unsealed.get(&written).is_some_and(Dirty::is_full);
        // In a shared file, the gap may be another node's to fill.
        let due = full && (self.is_shared() || state.unit.start(written) <= state.sealed_end);
        drop(state);
        if due {
            self.seal(written);
        }
        while let Some(chunk) = self.next_in_line() {
            self.seal(chunk);
        }
    }

    fn next_in_line(&self) -> Option<ChunkNo> {
        let state = self.state.lock();
        let chunk = state.unit.chunk_at(state.sealed_end);
        state.unsealed.get(&chunk)?.is_full_from(state.sealed_end).then_some(chunk)
    }

    /// Moves a chunk to the queue. Later writes to it start a new dirty chunk.
    pub(super) fn seal(self: &Arc<Self>, chunk: ChunkNo) {
        let mut state = self.state.lock();
        let Some(dirty) = state.unsealed.remove(&chunk) else { return };
        dirty.charge.mark_sealed();
        state.sealed_end = state.sealed_end.max(dirty.end());
        let dirty = Arc::new(dirty);
        let ticket = state.front + state.queue.len() as u64;
        let plain = state.size.is_ok_and(|size| size <= state.plain_limit);
        state.queue.push_back(Slot { dirty: Some(dirty.clone()), edits: plain.then(Vec::new) });
        drop(state);
        if plain {
            self.store_ready(false);
        } else {
            let busy = self.core.budget.busy();
            self.core
                .tasks
                .push(&self.core, Task::Compress { file: self.clone(), ticket, dirty, busy });
        }
    }

    /// Takes a worker's result, and stores whatever is ready by now.
    pub(super) fn deliver(self: &Arc<Self>, ticket: u64, edits: Vec<Edit>) {
        let mut state = self.state.lock();
        if let Some(at) = ticket.checked_sub(state.front) {
            state.queue[at as usize].edits = Some(edits);
        }
        drop(state);
        self.store_ready(false);
    }

    /// Stores the compressed chunks at the front of the queue, unless another thread is at it.
    pub(super) fn store_ready(self: &Arc<Self>, urgent: bool) {
        loop {
            let mut state = self.state.lock();
            let ready =
                state.queue.iter().take(BATCH).take_while(|slot| slot.edits.is_some()).count();
            let hurried = urgent || state.draining > 0 || ready == BATCH;
            // Writers that wait for the budget cannot fill the batch.
            let starved = || ready == state.queue.len() && self.core.budget.has_waiters();
            if ready == 0
                || state.storing
                || state.stalled.is_some()
                || self.is_shared() && !hurried && !starved()
            {
                return;
            }
            state.storing = true;
            let _busy = self.core.budget.busy();
            drop(state);
            let stored = self
                .transaction(|container| (0..ready).try_for_each(|_| self.store_front(container)));
            let mut state = self.state.lock();
            state.storing = false;
            state.stalled = stored.err().filter(|_| !state.queue.is_empty());
            self.progress.notify_all();
        }
    }

    fn store_front(&self, container: &mut Container) -> Result<()> {
        let mut state = self.state.lock();
        let Some(slot) = state.queue.front_mut() else { return Ok(()) };
        let (dirty, mut edits) =
            (slot.dirty.clone(), slot.edits.replace(Vec::new()).unwrap_or_default());
        drop(state);
        match dirty.map_or(Ok(()), |dirty| contain(|| self.apply(container, &dirty, &mut edits))) {
            Ok(()) => {}
            Err(error @ Error::Os(_)) => return Err(error),
            // Trying again cannot help, and would hold up the rest of the file.
            Err(error @ Error::Panicked) => container.give_up(error),
            Err(error) => self.lose(error),
        }
        let mut state = self.state.lock();
        state.queue.pop_front();
        state.front += 1;
        Ok(())
    }

    /// Returns once everything written so far is in the container.
    pub(super) fn drain(self: &Arc<Self>) -> Result<()> {
        let mut state = self.state.lock();
        let chunks: Vec<_> = state.unsealed.keys().copied().collect();
        state.stalled = None;
        state.draining += 1;
        drop(state);
        chunks.into_iter().for_each(|chunk| self.seal(chunk));

        let mut state = self.state.lock();
        let goal = state.front + state.queue.len() as u64;
        let result = loop {
            // A transaction can still fail after it has emptied the queue.
            if state.front >= goal && !(state.storing && self.is_shared()) {
                break Ok(());
            } else if let Some(error) = state.stalled {
                break if state.front >= goal { Ok(()) } else { Err(error) };
            } else if !state.storing && state.queue.front().is_some_and(|slot| slot.edits.is_some())
            {
                parking_lot::MutexGuard::unlocked(&mut state, || self.store_ready(true));
            } else {
                self.progress.wait(&mut state);
            }
        };
        state.draining -= 1;
        result
    }

    /// Changes the container. On a shared file the change is committed at once; otherwise it
    /// waits for a flush, unless that would bloat the file.
    pub(super) fn transaction<T>(
        self: &Arc<Self>,
        change: impl FnOnce(&mut Container) -> Result<T>,
    ) -> Result<T> {
        self.transact(false, None, change)
    }

    /// Changes the container and commits.
    pub(super) fn commit(
        self: &Arc<Self>,
        sync: Option<Flush>,
        change: impl FnOnce(&mut Container) -> Result<()>,
    ) -> Result<()> {
        self.transact(true, sync, change)
    }

    fn transact<T>(
        self: &Arc<Self>,
        commit: bool,
        sync: Option<Flush>,
        change: impl FnOnce(&mut Container) -> Result<T>,
    ) -> Result<T> {
        let mut container = self.container.lock();
        let mut state = self.state.lock();
        // An fsync with nothing to store may come from a reader, who cannot take the lock.
        if let Some(what) = sync.filter(|_| !state.uncommitted) {
            drop(state);
            let synced = container.sync(what);
            container.take_loss().inspect(|error| self.lose(*error));
            return synced.and_then(|()| change(&mut container));
        }
        self.mark_uncommitted(&mut state);
        if state.mtime.is_none() {
            state.mtime = Some(self.disk.mtime()?);
        }
        drop(state);

        let shared = self.is_shared();
        if shared {
            self.disk.lock(LockKind::Write)?;
            container.reload();
        }
        let changed = contain(|| change(&mut container));
        if matches!(changed, Err(Error::Panicked)) {
            container.give_up(Error::Panicked);
        }
        let bloated = matches!(container.stored(), Ok(Some(stored)) if stored.wants_commit());
        let mut committed = Ok(());
        if shared || bloated || commit && changed.is_ok() {
            // Other nodes must find the header on the server once the lock is free.
            let sync = sync.or(shared.then_some(Flush::Data));
            committed = contain(|| self.finish(&mut container, commit, sync));
        }
        if shared {
            if let Err(error) = committed {
                container.give_up(error);
            }
            committed = committed.and(self.disk.lock(LockKind::None));
        }
        if let Some(error) = container.take_loss() {
            self.lose(error);
        }
        let mut state = self.state.lock();
        let unit = if commit { self.core.config.chunk_size } else { state.unit };
        state.follow(&mut container, unit);
        committed.and(changed)
    }

    fn finish(&self, container: &mut Container, grow: bool, sync: Option<Flush>) -> Result<()> {
        let grow_to = self.state.lock().grow_to;
        if grow && grow_to > 0 {
            if grow_to > container.size()? {
                container.set_size(grow_to, &self.encoder())?;
            }
            let mut state = self.state.lock();
            if state.grow_to == grow_to {
                state.grow_to = 0;
            }
        }
        container.commit()?;
        self.restore_mtime();
        if let Some(what) = sync {
            container.sync(what)?;
        }
        let mut state = self.state.lock();
        state.uncommitted = !state.is_clean();
        if self.is_shared() && !state.uncommitted {
            state.mtime = None;
        }
        Ok(())
    }

    fn restore_mtime(&self) {
        if let Some(time) = self.state.lock().mtime {
            // Only a file's owner may set its time; other writers leave the time of the commit.
            let _ = self.disk.set_mtime(time);
        }
    }

    /// Runs `look` on the latest committed state, while no other mount can change it.
    pub(super) fn with_others_held_off<T>(
        &self,
        container: &mut Container,
        look: impl FnOnce(&mut Container) -> Result<T>,
    ) -> Result<T> {
        if !self.is_shared() {
            return look(container);
        }
        self.disk.lock(LockKind::Read)?;
        container.reload();
        let seen = contain(|| look(container));
        self.disk.lock(LockKind::None).and(seen)
    }
}

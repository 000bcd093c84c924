//! The two ways to change a container: for a program, and behind its back.

use std::ops::Range;
use std::sync::Arc;

use super::File;
use crate::error::{Error, Result, contain};
use crate::store::times::Stage;
use crate::store::{Container, Flush};
use crate::sys::LockKind;

impl File {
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
        let shared = self.is_shared();
        if shared {
            self.disk.lock(LockKind::Write)?;
            container.reload();
        }
        let changed = self
            .keep_times_from_now(&mut container)
            .and_then(|()| contain(|| change(&mut container)));
        if matches!(changed, Err(Error::Panicked)) {
            container.give_up(Error::Panicked);
        }
        let bloated = container.as_stored().is_some_and(|stored| stored.wants_commit());
        let mut committed = Ok(());
        if shared || bloated || commit && changed.is_ok() {
            committed = contain(|| self.finish(&mut container, commit, sync));
        }
        if shared {
            if let Err(error) = committed {
                container.give_up(error);
                // The thread that hears of it may be a worker, whose bytes have left the queue.
                if changed.is_ok() {
                    self.lose(error, []);
                }
            }
            committed = committed.and(self.disk.lock(LockKind::None));
        }
        self.follow(&mut container, commit);
        committed.and(changed)
    }

    /// Storing moves the backing file's times, so they are remembered until the commit.
    fn keep_times_from_now(self: &Arc<Self>, container: &mut Container) -> Result<()> {
        let mut state = self.state.lock();
        self.mark_uncommitted(&mut state);
        if state.times.is_none() {
            drop(state);
            let times = container.noted_times()?;
            self.state.lock().times.get_or_insert(times);
        }
        Ok(())
    }

    fn finish(&self, container: &mut Container, grow: bool, sync: Option<Flush>) -> Result<()> {
        let state = self.state.lock();
        // Older bytes that are still on their way would pass for the lost ones, and mend the range.
        let is_final = |&lost: &&Range<u64>| {
            state.dirty_in(lost.clone()).all(|it| it.runs(lost.clone()).next().is_none())
        };
        let (grow_to, lost) =
            (state.grow_to, state.lost.iter().filter(is_final).cloned().collect::<Vec<_>>());
        let losses = state.losses.0;
        container.show_times(state.times);
        drop(state);
        if grow && grow_to > 0 {
            if grow_to > container.size()? {
                container.set_size(grow_to, &self.encoder())?;
            }
            let mut state = self.state.lock();
            if state.grow_to == grow_to {
                state.grow_to = 0;
            }
        }
        if grow && !lost.is_empty() && container.lose(&lost, &self.encoder()).is_ok() {
            let mut state = self.state.lock();
            lost.into_iter().for_each(|range| state.lost.remove(range));
            state.view = container.as_stored().map(|stored| stored.view().clone());
        }
        // Other nodes must find the header on the server once the lock is free.
        let durably =
            self.is_shared() && (container.as_stored().is_some() || !self.disk.is_coherent());
        container.commit(durably.then(|| sync.unwrap_or(Flush::Data)))?;
        if let Some(what) = sync.filter(|_| !durably) {
            let times = self.state.lock().times.filter(|_| what == Flush::All);
            times.inspect(|times| self.disk.keep_times(*times, Stage::Committed));
            container.sync(what)?;
        }
        let mut state = self.state.lock();
        // Without another commit, a range that was lost would read as a hole.
        let has_untold_loss = !state.lost.is_empty() && (!grow || state.losses.0 != losses);
        state.uncommitted = !state.is_clean() || has_untold_loss;
        let times = state.times;
        drop(state);
        let stage = if self.is_shared() { Stage::Paused } else { Stage::Committed };
        times.inspect(|times| self.disk.keep_times(*times, stage));
        let mut state = self.state.lock();
        state.times = state.times.filter(|_| state.uncommitted);
        Ok(())
    }

    /// Changes the container in a way that no program can see, and commits. Fails if another
    /// mount's writer is in the way.
    pub(super) fn step<T>(&self, work: impl FnOnce(&mut Container) -> Result<T>) -> Result<T> {
        let mut container = self.container.lock();
        if !self.disk.hold(self.core.config.access) {
            return Err(Error::InUse);
        }
        let lock = |kind| if self.is_shared() { self.disk.lock(kind) } else { Ok(()) };
        let done = lock(LockKind::Write).and_then(|()| {
            let done = contain(|| self.step_held(&mut container, work));
            if let Err(error) = done
                && container.is_changed()
                && (error == Error::Panicked || self.is_shared() || !self.state.lock().uncommitted)
            {
                container.give_up(error);
            }
            lock(LockKind::None).and(done)
        });
        self.disk.let_go();
        self.follow(&mut container, false);
        done
    }

    fn step_held<T>(
        &self,
        container: &mut Container,
        work: impl FnOnce(&mut Container) -> Result<T>,
    ) -> Result<T> {
        if !container.is_changed() {
            self.reload(container);
        }
        let pending = self.state.lock().times;
        let times = pending.map_or_else(|| container.noted_times(), Ok)?;
        container.show_times(Some(times));
        self.disk.keep_times(times, Stage::Working);
        let done = work(container);
        let committed = match container.is_changed() {
            true => container.commit(self.is_shared().then_some(Flush::Data)),
            false => Ok(()),
        };
        let size = container.size().ok().filter(|_| pending.is_none() && container.is_settled());
        self.disk.keep_times(times, size.map_or(Stage::Paused, Stage::Settled));
        committed.and(done)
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

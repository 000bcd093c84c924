//! The two ways to change a container under its lease: for a program, and behind its back.

use std::ops::Range;
use std::sync::Arc;

use super::File;
use crate::error::{Error, Result, contain};
use crate::store::times::{Stage, Times};
use crate::store::{Access, Container, Flush};

impl File {
    /// Changes the container for a program. The commit waits for a flush or the end of the lease,
    /// unless that would bloat the file.
    pub(super) fn transaction<T>(
        self: &Arc<Self>,
        change: impl FnOnce(&mut Container) -> Result<T>,
    ) -> Result<T> {
        let container = &mut *self.container.lock();
        self.take_lease(container)?;
        self.mark_uncommitted(&mut self.state.lock());
        let mut changed =
            self.keep_times_from_now(container).and_then(|()| contain(|| change(container)));
        if matches!(changed, Err(Error::Panicked)) {
            container.give_up(Error::Panicked);
        }
        if container.as_stored().is_some_and(|stored| stored.wants_commit()) {
            changed = contain(|| self.commit_records(container, None)).and(changed);
        }
        self.follow(container, false);
        self.leave_lease(container).and(changed)
    }

    /// Commits what is in the container, and the size.
    pub(super) fn commit(self: &Arc<Self>, sync: Option<Flush>) -> Result<()> {
        self.transaction(|container| self.commit_all(container, sync))
    }

    /// Storing moves the backing file's times, so they are remembered until the lease ends.
    fn keep_times_from_now(&self, container: &mut Container) -> Result<()> {
        let pending = self.state.lock().times;
        let times = pending.map_or_else(|| container.recorded_times(), Ok)?;
        let mut state = self.state.lock();
        state.times.get_or_insert(times);
        container.show_times(self.times_to_commit(&mut state));
        Ok(())
    }

    /// For the end of a lease, which no program waits for.
    pub(super) fn commit_in_background(&self, container: &mut Container) -> Result<()> {
        if self.state.lock().uncommitted {
            self.keep_times_from_now(container)?;
            // Readers on other nodes would have to check all of a tentative commit's records.
            if self.access() == Access::Shared && container.is_changed() {
                container.sync_records(Flush::Data)?;
            }
            self.commit_all(container, None)?;
        }
        Ok(())
    }

    fn commit_all(&self, container: &mut Container, sync: Option<Flush>) -> Result<()> {
        let mut state = self.state.lock();
        let committed_times = self.times_to_commit(&mut state);
        // Older bytes that are still on their way would pass for the lost ones, and repair the range.
        let is_final = |&lost: &&Range<u64>| {
            state.dirty_in(lost.clone()).all(|it| it.runs(lost.clone()).next().is_none())
        };
        let (grow_to, lost) =
            (state.grow_to, state.lost.iter().filter(is_final).cloned().collect::<Vec<_>>());
        let (losses, times) = (state.losses.0, state.times);
        drop(state);
        container.show_times(committed_times);
        if grow_to > 0 {
            if grow_to > container.size()? {
                container.set_size(grow_to, &self.encoder())?;
            }
            let mut state = self.state.lock();
            if state.grow_to == grow_to {
                state.grow_to = 0;
            }
        }
        if !lost.is_empty() && container.lose(&lost, &self.encoder()).is_ok() {
            let mut state = self.state.lock();
            lost.into_iter().for_each(|range| state.lost.remove(range));
            state.view = container.as_stored().map(|stored| stored.view().clone());
        }
        self.commit_with_times(container, committed_times, sync)?;
        let mut state = self.state.lock();
        // Without another commit, a range that was lost would read as a hole.
        let has_untold_loss = !state.lost.is_empty() && state.losses.0 != losses;
        state.uncommitted = !state.is_clean() || has_untold_loss || state.times != times;
        drop(state);
        self.follow(container, true);
        Ok(())
    }

    /// Other mounts see the new times once they can see the content, and no sooner.
    fn commit_with_times(
        &self,
        container: &mut Container,
        times: Option<Times>,
        sync: Option<Flush>,
    ) -> Result<()> {
        let keep = |stage| times.inspect(|times| self.disk.keep_times(*times, stage));
        let (has_peers, is_plain) =
            (self.access() != Access::Exclusive, container.as_stored().is_none());
        // On a shared store a tentative commit is confirmed at once, by a header with these times.
        let is_confirmed = self.access() == Access::Shared
            && container.as_stored().is_some_and(|it| it.is_tentative());
        if has_peers && !is_confirmed {
            container.note_new_time()?;
        }
        // No header is going to say what they are.
        if is_plain || sync == Some(Flush::All) && !container.is_changed() {
            keep(Stage::Committed);
        }
        self.commit_records(container, sync)?;
        // The timestamp xattr of background work would hide them until the lease ends.
        if has_peers && !is_plain && self.has_worked() {
            keep(Stage::Working);
        }
        Ok(())
    }

    /// On a shared store the commit outlives this node, and other nodes can read it.
    fn commit_records(&self, container: &mut Container, sync: Option<Flush>) -> Result<()> {
        container.commit()?;
        let is_shared = self.access() == Access::Shared;
        let is_needed = is_shared
            && container.as_stored().map_or(!self.disk.is_coherent(), |it| it.is_tentative());
        match sync.or(is_needed.then_some(Flush::Data)) {
            Some(what) => container.sync(what, is_shared),
            None => Ok(()),
        }
    }

    /// Changes the container in a way that no program can see, and commits.
    pub(super) fn step<T>(
        self: &Arc<Self>,
        work: impl FnOnce(&mut Container) -> Result<T>,
    ) -> Result<T> {
        let container = &mut *self.container.lock();
        if !self.disk.allows_background_writes() {
            return Err(Error::InUse);
        }
        self.take_lease(container)?;
        let done = contain(|| {
            self.keep_times_from_now(container)?;
            let times = self.times_to_commit(&mut self.state.lock());
            let times = times.filter(|_| self.note_work());
            times.inspect(|times| self.disk.keep_times(*times, Stage::Working));
            let done = work(container);
            self.commit_records(container, None).and(done)
        });
        if let Err(error) = done
            && container.is_changed()
            && (error == Error::Panicked || !self.state.lock().uncommitted)
        {
            container.give_up(error);
        }
        self.follow(container, false);
        self.leave_lease(container).and(done)
    }

    /// Like [`Self::step`], for work that moves records. A copy of the backing file that is being
    /// made would miss them.
    pub(super) fn moving_step<T>(
        self: &Arc<Self>,
        work: impl FnOnce(&mut Container) -> Result<T>,
    ) -> Result<T> {
        let mut work = Some(work);
        super::retry_while_busy(super::BACKGROUND_TIMEOUT, || {
            if self.is_being_copied() {
                return Err(Error::InUse);
            }
            self.step(|container| work.take().ok_or(Error::InUse)?(container))
        })
    }

    /// Whether it is closed, and something else on this node has the backing file open.
    pub fn is_being_copied(&self) -> bool {
        let is_closed = self.state.lock().closed;
        is_closed && self.disk.is_open_elsewhere()
    }
}

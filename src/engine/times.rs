//! A file's times. Kernels keep its pages for as long as its size and times stay, so where there are
//! other mounts, times that have stood for one content are never given to a later one.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use super::File;
use super::state::State;
use crate::error::Result;
use crate::store::Access;
use crate::store::times::{Stage, Times};

impl File {
    /// The times to show. The content that is read after this is no older.
    pub fn times(&self) -> Result<Times> {
        let state = self.state.lock();
        let (pending, in_header, shown) = (state.times, state.header_timestamps, state.shown);
        drop(state);
        let times = pending.map_or_else(|| self.disk.times(in_header), Ok)?;
        let is_known = pending.is_some() || shown == Some(times.modified);
        if !is_known && in_header.is_some_and(|it| it.modified() != times.modified) {
            // Another mount may have committed since the header was read.
            self.catch_up();
        }
        self.state.lock().shown = Some(times.modified);
        Ok(times)
    }

    /// Notes that the content has changed.
    pub fn touch(self: &Arc<Self>) {
        let mut state = self.state.lock();
        self.advance_times(&mut state);
        self.mark_uncommitted(&mut state);
    }

    /// Runs a change of the content, whose first time may be shown or committed before it is done.
    pub fn touching<T>(self: &Arc<Self>, change: impl FnOnce() -> Result<T>) -> Result<T> {
        self.touch();
        change().inspect(|_| self.touch())
    }

    fn advance_times(&self, state: &mut State) {
        let clock = &self.core.clock;
        let mut now = state.shown.take().map_or_else(|| clock.now(), |shown| clock.after(shown));
        if self.access() != Access::Exclusive && state.sealed_end > 0 {
            // Until the commit, other mounts show the old content with the time of a backing write.
            now = clock.off_tick();
        }
        state.times = Some(Times { modified: now, changed: now });
    }

    /// For another mount's change with this time. What is still to be committed here comes after it.
    pub(super) fn order_after(&self, theirs: SystemTime) {
        self.core.clock.after(theirs);
        let mut state = self.state.lock();
        // A time that a program has set stays.
        if state.uncommitted && state.times.is_some_and(|it| it.modified == it.changed) {
            self.advance_times(&mut state);
        }
    }

    /// The times for a commit now. One that leaves dirty bytes behind is a nanosecond early.
    pub(super) fn times_to_commit(&self, state: &mut State) -> Option<Times> {
        let times = state.times?;
        if self.access() == Access::Exclusive {
            return Some(times);
        }
        state.shown = Some(times.modified);
        let early = Duration::from_nanos(state.has_dirty().into());
        Some(Times { modified: times.modified - early, changed: times.changed - early })
    }

    /// Runs `change`, which changes the backing file's attributes, and shows these times from then on.
    pub fn set_times(
        self: &Arc<Self>,
        modified: Option<SystemTime>,
        changed: SystemTime,
        change: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        let container = &mut *self.container.lock();
        // Another mount would put the old time back at the end of its lease.
        let needs_lease = modified.is_some() && self.access() != Access::Exclusive;
        if needs_lease && self.disk.allows_background_writes() {
            self.take_lease(container)?;
            self.leave_lease(container)?;
        }
        let pending = self.state.lock().times;
        let before =
            || pending.map_or_else(|| container.recorded_times(), Ok).map(|it| it.modified);
        let times = Times { modified: modified.map_or_else(before, Ok)?, changed };
        change()?;
        let mut state = self.state.lock();
        if state.uncommitted || state.times.is_some() {
            state.times = Some(times);
        }
        // The end of the lease sets the timestamp xattr, but a new mtime must show on other mounts at once.
        if self.has_lease() && state.times.is_some() && modified.is_none() {
            self.note_work();
        } else if !state.uncommitted {
            drop(state);
            let size = container.size().ok().filter(|_| container.is_settled());
            self.disk.keep_times(times, size.map_or(Stage::Paused, Stage::Settled));
        }
        Ok(())
    }
}

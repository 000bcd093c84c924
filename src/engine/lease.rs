//! The lock that a mount holds on a backing file while it changes it.
//!
//! Every mount goes the same way: lock, take in what others have committed, add records, commit,
//! unlock. A lease is kept for a moment in case more follows, and ends behind the program's back.
//! No thread ever waits for one. A call that is refused gives [`Error::WouldBlock`], and its caller
//! makes it again.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::File;
use crate::error::{Error, Result, contain};
use crate::store::times::Stage;
use crate::store::{Access, Container, Flush};
use crate::sys::LockKind;

/// How long a lease is kept with nothing to commit, or when other mounts want it too.
const BRIEFLY: Duration = Duration::from_millis(5);
/// How long other mounts get to take a lease that has run out.
const GAP: Duration = Duration::from_millis(2);
/// How long an exclusive mount waits for another to close a file.
const CLAIM_TIMEOUT: Duration = Duration::from_secs(3);

/// It changes only under the container's lock.
#[derive(Default)]
pub struct Lease {
    term: Option<Term>,
    /// An exclusive mount keeps the lock between terms, while it has the file open for writing.
    is_claimed: bool,
    /// When another mount was first in the way, since the file was last closed.
    refused_at: Option<Instant>,
    not_before: Option<Instant>,
}

#[derive(Clone, Copy)]
struct Term {
    since: Instant,
    used_at: Instant,
    /// Whether what is dirty has its place by an append or a truncation under this lease.
    is_ordering: bool,
    /// Whether background work has moved the backing file's times.
    has_worked: bool,
}

/// When to try again what has been refused for so long.
pub fn retry_after(waited: Duration) -> Duration {
    (waited / 8).clamp(Duration::from_micros(200), Duration::from_millis(10))
}

/// For a thread that has nothing else to do. Another mount's lock cannot be waited for with a limit.
pub fn retry_while_busy<T>(limit: Duration, mut call: impl FnMut() -> Result<T>) -> Result<T> {
    let start = Instant::now();
    loop {
        match call() {
            Err(Error::WouldBlock) if start.elapsed() < limit => {
                std::thread::sleep(retry_after(start.elapsed()));
            }
            done => return done,
        }
    }
}

impl File {
    pub(super) fn has_lease(&self) -> bool {
        self.lease.lock().term.is_some()
    }

    fn change_term(&self, change: impl FnOnce(&mut Term)) {
        if let Some(term) = &mut self.lease.lock().term {
            change(term);
        }
    }

    fn lock_backing(&self) -> Result<()> {
        let lease = self.lease.lock();
        if lease.term.is_some() || lease.is_claimed {
            return Ok(());
        } else if lease.not_before.is_some_and(|time| Instant::now() < time) {
            return Err(Error::WouldBlock);
        }
        drop(lease);
        let locked = self.disk.lock(LockKind::Write);
        if locked == Err(Error::WouldBlock) {
            self.lease.lock().refused_at.get_or_insert_with(Instant::now);
        }
        locked
    }

    /// Each success needs a [`Self::leave_lease`].
    pub(super) fn take_lease(&self, container: &mut Container) -> Result<()> {
        if !self.has_lease() {
            self.lock_backing()?;
            // A lease ends with a commit, unless even the header that tells of a loss cannot be written.
            let is_ahead = container.is_changed() && self.access() == Access::Exclusive;
            if !is_ahead {
                self.reload(container);
            }
            let now = Instant::now();
            self.lease.lock().term =
                Some(Term { since: now, used_at: now, is_ordering: false, has_worked: false });
        }
        Ok(())
    }

    pub(super) fn has_worked(&self) -> bool {
        self.lease.lock().term.is_some_and(|term| term.has_worked)
    }

    /// Says whether this is the first background work under the lease.
    pub(super) fn note_work(&self) -> bool {
        let term = &mut self.lease.lock().term;
        term.as_mut().is_some_and(|term| !std::mem::replace(&mut term.has_worked, true))
    }

    pub(super) fn leave_lease(self: &Arc<Self>, container: &mut Container) -> Result<()> {
        self.change_term(|term| term.used_at = Instant::now());
        if self.core.config.workers > 0 {
            self.lease_due().inspect(|due| self.wake_at(&mut self.state.lock(), *due));
            return Ok(());
        }
        let is_kept = container.is_changed() && self.access() == Access::Exclusive;
        if is_kept || self.has_ordered_writes() { Ok(()) } else { self.finish_lease(container) }
    }

    fn has_ordered_writes(&self) -> bool {
        let is_ordering = self.lease.lock().term.is_some_and(|term| term.is_ordering);
        is_ordering && self.state.lock().has_dirty()
    }

    pub(super) fn lease_due(&self) -> Option<Instant> {
        let uncommitted = self.state.lock().uncommitted;
        let lease = self.lease.lock();
        let term = lease.term?;
        let end = term.since + self.core.config.longest_lease();
        Some(match lease.refused_at {
            Some(_) => term.since + BRIEFLY,
            None if uncommitted => end,
            None => end.min(term.used_at + BRIEFLY),
        })
    }

    /// Runs `change`, which needs the file's true end, so that no other mount's change comes between it
    /// and the commit of what it leaves dirty.
    pub(super) fn in_order<T>(self: &Arc<Self>, change: impl FnOnce() -> Result<T>) -> Result<T> {
        if self.access() == Access::Exclusive {
            return change();
        }
        let order = self.order.lock();
        if !self.lease.lock().term.is_some_and(|term| term.is_ordering) {
            let mut container = self.container.lock();
            self.take_lease(&mut container)?;
            self.change_term(|term| term.is_ordering = true);
            self.lease_due().inspect(|due| self.wake_at(&mut self.state.lock(), *due));
        }
        let changed = change();
        self.change_term(|term| term.used_at = Instant::now());
        parking_lot::MutexGuard::unlock_fair(order);
        changed.and_then(|it| {
            if self.core.config.workers == 0 { self.end_lease().map(|()| it) } else { Ok(it) }
        })
    }

    /// Commits, and lets other mounts in. If ordered writes cannot be stored, it is kept with them.
    pub fn end_lease(self: &Arc<Self>) -> Result<()> {
        // An append may hold it while it waits for the budget, which this thread may be needed to free.
        let _order = self.order.try_lock_for(BRIEFLY).ok_or(Error::WouldBlock)?;
        if self.has_ordered_writes() {
            self.drain()?;
        }
        self.finish_lease(&mut self.container.lock())
    }

    fn finish_lease(&self, container: &mut Container) -> Result<()> {
        let Some(term) = self.lease.lock().term else { return Ok(()) };
        let committed = contain(|| self.commit_in_background(container));
        match committed {
            // The last close gives up, if there is still no space by then.
            Err(error) if error.is_no_space() && container.is_changed() => return committed,
            Err(error) if container.is_changed() || error == Error::Panicked => {
                container.give_up(error)
            }
            _ => {}
        }
        self.follow(container, false);
        self.put_times_back(container, term.has_worked);
        // A client's cache must not write an old header over the next mount's.
        if !self.disk.is_coherent()
            && self.access() == Access::Shared
            && !container.backing().is_synced()
        {
            let _ = container.sync_records(Flush::Data);
        }
        let mut lease = self.lease.lock();
        let has_run_out =
            lease.refused_at.is_some() || term.since.elapsed() >= self.core.config.longest_lease();
        let is_common = self.access() != Access::Exclusive && self.core.config.workers > 0;
        let (is_claimed, is_busy) =
            (lease.is_claimed, term.used_at.elapsed() < BRIEFLY || term.is_ordering);
        lease.term = None;
        drop(lease);
        if !is_claimed {
            // Closing the file drops the lock too, so a failure only delays other mounts.
            let _ = self.disk.lock(LockKind::None);
        }
        self.lease.lock().not_before =
            (has_run_out && is_common && is_busy).then(|| Instant::now() + GAP);
        committed
    }

    fn put_times_back(&self, container: &Container, has_worked: bool) {
        let mut state = self.state.lock();
        let Some(times) = self.times_to_commit(&mut state) else { return };
        let uncommitted = state.uncommitted;
        drop(state);
        let is_stored = container.as_stored().is_some();
        let stage = match container.size() {
            _ if is_stored && !has_worked => Stage::Committed,
            Ok(size) if !uncommitted && (!is_stored || container.is_settled()) => {
                Stage::Settled(size)
            }
            _ => Stage::Paused,
        };
        self.disk.keep_times(times, stage);
        let mut state = self.state.lock();
        if !state.uncommitted {
            state.times.take_if(|it| *it == times);
        }
    }

    /// Runs `change`, which may put another file with the same content behind the disk. Everything is
    /// committed first, and what is written meanwhile stays dirty.
    pub fn change_backing<T>(self: &Arc<Self>, change: impl FnOnce() -> T) -> Result<T> {
        self.flush()?;
        let _order = self.order.lock();
        if self.has_ordered_writes() {
            self.drain()?;
        }
        let container = &mut *self.container.lock();
        self.finish_lease(container)?;
        let (before, changed) = (self.disk.inode()?, change());
        if self.disk.inode() != Ok(before) {
            *container = Container::open(self.disk.clone(), self.core.cache.for_file(self.id));
            self.core.frames.forget(self.id);
            self.follow(container, true);
        }
        let is_claimed = self.lease.lock().is_claimed;
        self.lease.lock().is_claimed = is_claimed && self.disk.lock(LockKind::Write).is_ok();
        Ok(changed)
    }

    /// For the first writer. An exclusive mount fails if another keeps the file open for writing.
    pub fn claim(&self) -> Result<()> {
        if self.access() != Access::Exclusive {
            return Ok(());
        }
        let _container = self.container.lock();
        let locked = self.lock_backing();
        let mut lease = self.lease.lock();
        lease.is_claimed = locked.is_ok();
        match lease.refused_at.take_if(|at| locked.is_ok() || at.elapsed() > CLAIM_TIMEOUT) {
            Some(_) if locked == Err(Error::WouldBlock) => Err(Error::InUse),
            _ => locked,
        }
    }

    /// After the last writer.
    pub(super) fn unclaim(&self) {
        let _container = self.container.lock();
        let mut lease = self.lease.lock();
        lease.refused_at = None;
        if std::mem::take(&mut lease.is_claimed) && lease.term.is_none() {
            drop(lease);
            let _ = self.disk.lock(LockKind::None);
        }
    }

    /// Runs `look` on the latest committed state, while no other mount can change it.
    pub(super) fn with_others_held_off<T>(
        &self,
        container: &mut Container,
        look: impl FnOnce(&mut Container) -> Result<T>,
    ) -> Result<T> {
        if self.has_lease() || self.access() == Access::Exclusive {
            return look(container);
        }
        self.disk.lock(LockKind::Read)?;
        self.reload(container);
        let seen = contain(|| look(container));
        self.disk.lock(LockKind::None).and(seen)
    }
}

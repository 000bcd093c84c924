//! Brings what programs have written to the disk, with flushes that many files share.
//!
//! It holds each changed file until that is done, open or not. It also commits files that stay
//! open, so that a crash costs seconds of output and not the run. With no file, it sleeps.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::{Core, File};
use crate::error::{Error, Result, contain};
use crate::store::{Backing, Container};

const ROUND: Duration = Duration::from_secs(5);
/// A commit is confirmed, its space is given back, its length is sealed, and that is synced.
const SYNCS_TO_SETTLE: usize = 5;
/// The records of a file of more chunks than this leave the page cache once they are on the disk.
const LARGE: u64 = 16;

#[derive(Default)]
pub struct Flusher {
    schedule: Mutex<Schedule>,
    changed: Condvar,
    /// Held from before a shared sync until each file has heard of it.
    syncing: Mutex<()>,
    /// Held for a round.
    going_round: Mutex<()>,
    /// How many files have been closed that no round has finished with.
    closed: AtomicUsize,
}

#[derive(Default)]
struct Schedule {
    /// By address.
    files: HashMap<usize, Arc<File>>,
    due: Option<Instant>,
    stopped: bool,
}

impl Flusher {
    pub fn add(&self, file: &Arc<File>) {
        let mut schedule = self.schedule.lock();
        schedule.files.insert(Arc::as_ptr(file).addr(), file.clone());
        if schedule.due.is_none() {
            schedule.due = Some(Instant::now() + ROUND);
            self.changed.notify_one();
        }
    }

    pub fn remove(&self, file: &Arc<File>) {
        self.schedule.lock().files.remove(&Arc::as_ptr(file).addr());
    }

    pub fn files(&self) -> Vec<Arc<File>> {
        self.schedule.lock().files.values().cloned().collect()
    }

    /// For a file that it keeps open after the last writer.
    pub fn note_closed(&self) {
        self.closed.fetch_add(1, Relaxed);
    }

    /// Each of those holds a descriptor, so at half of `limit` a round starts early. Says whether
    /// the limit is reached.
    pub fn is_crowded(&self, limit: usize) -> bool {
        let closed = self.closed.load(Relaxed);
        if closed > limit / 2 {
            self.schedule.lock().due = Some(Instant::now());
            self.changed.notify_one();
        }
        closed >= limit
    }

    pub fn stop(&self) {
        let mut schedule = self.schedule.lock();
        let dropped_after_unlocking = std::mem::take(&mut schedule.files);
        schedule.stopped = true;
        drop(schedule);
        drop(dropped_after_unlocking);
        self.changed.notify_one();
    }

    /// One sync for all these files. A failure is kept in its file, for its writer to hear of.
    pub fn sync(&self, files: &[Arc<File>]) {
        let _syncing = self.syncing.lock();
        let backings: Vec<_> = files.iter().map(|file| file.before_sync()).collect();
        Backing::sync_together(&backings);
        files.iter().for_each(|file| file.after_sync());
    }

    /// Syncs until nothing is left to do. A file that programs go on changing is synced once.
    pub fn settle(&self, files: &[Arc<File>]) {
        let mut left: Vec<_> = files.iter().filter(|file| file.needs_sync()).cloned().collect();
        for _ in 0..SYNCS_TO_SETTLE {
            let changes: Vec<_> = left.iter().map(|file| file.state.lock().changed_at).collect();
            self.sync(&left);
            let mut changes = changes.into_iter();
            left.retain(|file| {
                let state = file.state.lock();
                let is_quiet = changes.next() == Some(state.changed_at) && !state.uncommitted;
                drop(state);
                is_quiet && file.needs_sync()
            });
        }
        files.iter().for_each(|file| self.release(file));
    }

    /// Lets go of a file that needs nothing more.
    pub fn release(&self, file: &Arc<File>) {
        let container = file.container.lock();
        let mut state = file.state.lock();
        let is_done = container.is_settled() || state.in_other_hands;
        if is_done && !state.uncommitted && state.lost.is_empty() {
            state.watched = false;
            self.remove(file);
        }
    }
}

impl File {
    fn needs_sync(&self) -> bool {
        let container = self.container.lock();
        !container.backing().is_synced()
            || !container.is_settled() && !self.state.lock().in_other_hands
    }

    fn before_sync(&self) -> Backing {
        let container = self.container.lock();
        let (backing, is_stored) = (container.backing().clone(), container.as_stored().is_some());
        drop(container);
        if is_stored {
            let _ = self.step(Container::before_sync);
        }
        backing
    }

    fn after_sync(&self) {
        let confirmed = self.step(Container::after_sync);
        if confirmed == Err(Error::InUse) {
            // The mount that writes to it now confirms it, but will not hear of a failure.
            let failure = self.container.lock().backing().take_failure();
            failure.inspect(|error| self.lose(*error, []));
        }
        let mut state = self.state.lock();
        state.in_other_hands = confirmed.is_err();
        let is_large = state
            .view
            .as_ref()
            .is_some_and(|view| state.size.unwrap_or(0) > LARGE * view.chunk_size.bytes() as u64);
        let is_done = is_large && state.backlog == 0;
        drop(state);
        if is_done {
            // The kernel has the decoded bytes, and needs no second copy.
            self.disk.done_with(0..i64::MAX as u64);
        }
    }

    /// Commits what is stored, and waits for nothing that is not.
    fn commit_for_now(self: &Arc<Self>) -> Result<()> {
        if !self.state.lock().uncommitted {
            return Ok(());
        }
        self.push_out();
        self.commit_if_needed()
    }
}

pub fn round(core: &Core) {
    let _going_round = core.flusher.going_round.lock();
    let (closed, files) = (core.flusher.closed.load(Relaxed), core.flusher.files());
    for file in &files {
        file.state.lock().lingers = false;
        // A failure is kept in the file, for its writer to hear of.
        let _ = contain(|| file.commit_for_now());
    }
    core.flusher.settle(&files);
    core.flusher.closed.fetch_sub(closed, Relaxed);
}

pub fn run(core: &Core) {
    let flusher = &core.flusher;
    let mut schedule = flusher.schedule.lock();
    while !schedule.stopped {
        match schedule.due {
            None => flusher.changed.wait(&mut schedule),
            Some(due) if due > Instant::now() => _ = flusher.changed.wait_until(&mut schedule, due),
            Some(_) => {
                let next = Instant::now() + ROUND;
                MutexGuard::unlocked(&mut schedule, || {
                    round(core);
                    if core.budget.used() == 0 {
                        core.buffers.clear();
                        crate::sys::trim_allocator();
                    }
                });
                schedule.due = (!schedule.files.is_empty()).then_some(next);
            }
        }
    }
}

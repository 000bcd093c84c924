//! Commits files that stay open, so that a crash costs seconds of output and not the run.
//!
//! The thread sleeps with no timeout while nothing is uncommitted.

use std::collections::VecDeque;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::{Core, File};
use crate::error::contain;

const COMMIT_AFTER: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Timer {
    state: Mutex<Schedule>,
    changed: Condvar,
}

#[derive(Default)]
struct Schedule {
    due: VecDeque<(Instant, Weak<File>)>,
    stopped: bool,
}

impl Timer {
    pub fn add(&self, file: Weak<File>) {
        let mut schedule = self.state.lock();
        // Most files are closed long before their time.
        while schedule.due.back().is_some_and(|(_, file)| file.strong_count() == 0)
            && schedule.due.len() > 1
        {
            schedule.due.pop_back();
        }
        schedule.due.push_back((Instant::now() + COMMIT_AFTER, file));
        if schedule.due.len() == 1 {
            self.changed.notify_one();
        }
    }

    /// The files that have something uncommitted.
    pub fn files(&self) -> Vec<Arc<File>> {
        self.state.lock().due.iter().filter_map(|(_, file)| file.upgrade()).collect()
    }

    pub fn stop(&self) {
        self.state.lock().stopped = true;
        self.changed.notify_one();
    }
}

pub fn run(core: &Core) {
    let timer = &core.timer;
    let mut schedule = timer.state.lock();
    while !schedule.stopped {
        if let Some((_, file)) = schedule.due.pop_front_if(|(when, _)| *when <= Instant::now()) {
            let last = schedule.due.is_empty();
            MutexGuard::unlocked(&mut schedule, || {
                if let Some(file) = file.upgrade() {
                    commit(&file);
                }
                if last && core.budget.used() == 0 {
                    core.buffers.clear();
                    crate::sys::trim_allocator();
                }
            });
        } else if let Some(when) = schedule.due.front().map(|(when, _)| *when) {
            timer.changed.wait_until(&mut schedule, when);
        } else {
            timer.changed.wait(&mut schedule);
        }
    }
}

fn commit(file: &Arc<File>) {
    // A failure is kept in the file, for its writer to hear of.
    let _ = contain(|| file.flush());
    let mut state = file.state.lock();
    state.timer_set = false;
    if state.uncommitted {
        file.mark_uncommitted(&mut state);
    }
}

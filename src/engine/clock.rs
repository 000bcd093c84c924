//! The times that the daemon gives to changes.
//!
//! They come from the coarse clock that the kernel gives files theirs by, so that they are in order
//! with those of directories and of files outside the mount.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use rustix::time::{ClockId, clock_gettime};

use crate::store::times::nanos;

/// A time that is further ahead than this many nanoseconds was set by hand, or the clock was.
const MOST_AHEAD: u64 = 60_000_000_000;
/// Between two times that must differ. One nanosecond is left for a commit of part of the later change.
const STEP: u64 = 2;

/// Holds the latest time that it has given or heard of, in nanoseconds.
#[derive(Default)]
pub struct Clock(AtomicU64);

impl Clock {
    /// Never earlier than the last one.
    pub fn now(&self) -> SystemTime {
        self.at_least(0)
    }

    /// Like that, and none that the kernel's coarse clock gives.
    pub fn off_tick(&self) -> SystemTime {
        self.at_least_by(|coarse| coarse + STEP)
    }

    /// Later than `shown` too, so that whoever has seen that time can tell the change.
    pub fn after(&self, shown: SystemTime) -> SystemTime {
        let (now, tick) = (self.now(), Duration::from_millis(20));
        if (now..now + tick).contains(&shown) {
            self.at_least(nanos(shown) as u64 + STEP)
        } else {
            now
        }
    }

    /// Takes in the time that the backing filesystem has given a new inode. Gives a later one if that
    /// is older than a change before it.
    pub fn correct(&self, given: SystemTime) -> Option<SystemTime> {
        let (latest, given) = (self.0.load(Relaxed), u64::try_from(nanos(given)).ok()?);
        let now = self.at_least(given);
        // A filesystem that keeps whole seconds would round any other time too.
        (given < latest && !given.is_multiple_of(1_000_000_000)).then_some(now)
    }

    fn at_least(&self, floor: u64) -> SystemTime {
        self.at_least_by(|_| floor)
    }

    fn at_least_by(&self, floor: impl Fn(u64) -> u64) -> SystemTime {
        let coarse = clock_gettime(ClockId::RealtimeCoarse);
        let coarse = coarse.tv_sec as u64 * 1_000_000_000 + coarse.tv_nsec as u64;
        let next = |latest| {
            [latest, floor(coarse)]
                .into_iter()
                .filter(|it| *it < coarse + MOST_AHEAD)
                .fold(coarse, u64::max)
        };
        let moved =
            self.0.try_update(Relaxed, Relaxed, |it| Some(next(it)).filter(|next| *next != it));
        SystemTime::UNIX_EPOCH + Duration::from_nanos(next(moved.unwrap_or_else(|same| same)))
    }
}

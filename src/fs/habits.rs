//! Guesses how large the writes to a new file will be, from those that its writer has made.
//!
//! The kernel's cache gathers small writes, but costs large ones two more passes over their bytes.
//! A handle uses it or not for life, and the daemon never sees the calls of one that does. Small
//! writes lose far more without it than large ones do with it, so every doubt means small.

use std::ffi::OsStr;
use std::num::NonZeroUsize;

use lru::LruCache;
use parking_lot::Mutex;

use crate::sys::process::{self, Writes};

/// Four times the size of the calls that take about as long either way.
const LARGE: u64 = 256 << 10;
const WRITERS: NonZeroUsize = NonZeroUsize::new(1024).unwrap();
/// The most series that are remembered of one writer.
const SERIES: usize = 8;

/// By thread.
pub struct Habits(Mutex<LruCache<u32, Habit>>);

/// A name without its digits, which the files of one kind have in common.
type Series = Vec<u8>;

#[derive(Default)]
struct Habit {
    /// The series of the last file, and what had been written before that.
    last: Option<(Series, Writes)>,
    /// The series whose latest file got large writes.
    large: Vec<Series>,
}

fn are_large(before: Writes, now: Writes) -> bool {
    let calls = now.calls.saturating_sub(before.calls);
    calls > 0 && now.bytes.saturating_sub(before.bytes) / LARGE >= calls
}

impl Habit {
    /// A writer's first file goes by all that it has written, and any other by the last of its series.
    fn guess(&mut self, name: &OsStr, now: Writes) -> bool {
        let mut series = name.as_encoded_bytes().to_vec();
        series.retain(|byte| !byte.is_ascii_digit());
        let Some((last, before)) = self.last.replace((series.clone(), now)) else {
            return are_large(Writes::default(), now);
        };
        self.large.retain(|it| *it != last);
        if are_large(before, now) {
            self.large.truncate(SERIES - 1);
            self.large.insert(0, last);
        }
        self.large.contains(&series)
    }
}

impl Habits {
    pub fn new() -> Self {
        Self(Mutex::new(LruCache::new(WRITERS)))
    }

    /// Whether `thread` is likely to fill the file that it opens now with large writes.
    pub fn will_write_large(&self, thread: u32, name: &OsStr) -> bool {
        process::writes(thread).is_some_and(|now| {
            self.0.lock().get_or_insert_mut(thread, Habit::default).guess(name, now)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The guesses for files that are each written with so many calls of a size, after `history`.
    fn guesses<const N: usize>(history: (u64, u64), files: [(&str, u64, u64); N]) -> [bool; N] {
        let mut total = Writes { calls: history.0, bytes: history.0 * history.1 };
        let mut habit = Habit::default();
        files.map(|(name, calls, size)| {
            let guess = habit.guess(name.as_ref(), total);
            total = Writes { calls: total.calls + calls, bytes: total.bytes + calls * size };
            guess
        })
    }

    #[test]
    fn a_first_file_goes_by_all_that_its_writer_has_written() {
        let first = |history| guesses(history, [("a", 1, 1)])[0];
        assert!(first((100, 1 << 20)));
        assert!(!first((0, 0)) && !first((100, 100_000)) && !first((1 << 20, 8192)));
    }

    #[test]
    fn large_dumps_and_small_lines_in_turns_are_told_apart() {
        let (dump, text) = (|name| (name, 100, 1 << 20), |name| (name, 100_000, 40));
        let files =
            [dump("u9.h5"), text("u9.vtk"), dump("u10.h5"), text("u10.vtk"), dump("u11.h5")];
        assert_eq!(guesses((5000, 80), files), [false, false, true, false, true]);
    }

    #[test]
    fn a_series_that_turns_to_small_writes_is_misjudged_once() {
        let files = [("1", 9, 1 << 20), ("2", 9000, 80), ("3", 9000, 80)];
        assert_eq!(guesses((0, 0), files), [false, true, false]);
    }
}

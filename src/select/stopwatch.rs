//! Adds up the time that selection takes, for the benchmark that keeps it small.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

#[derive(Debug, Default)]
pub struct Stopwatch {
    nanoseconds: AtomicU64,
}

/// Counts until it is dropped.
pub struct Lap<'a>(&'a Stopwatch, Instant);

impl Stopwatch {
    pub fn start(&self) -> Lap<'_> {
        Lap(self, Instant::now())
    }

    #[cfg(feature = "internals")]
    pub fn total(&self) -> Duration {
        Duration::from_nanos(self.nanoseconds.load(Relaxed))
    }
}

impl Drop for Lap<'_> {
    fn drop(&mut self) {
        let lap: Duration = self.1.elapsed();
        self.0.nanoseconds.fetch_add(lap.as_nanos() as u64, Relaxed);
    }
}

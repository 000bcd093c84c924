//! A sync that runs behind a writer, one at a time.
//!
//! The kernel tells of a failed write once, to whichever sync comes first. So a failure here is
//! kept until a sync that somebody waits for has reported it.

use std::thread::JoinHandle;

use crate::error::{Error, Result};

#[derive(Default)]
pub struct Behind {
    running: Option<JoinHandle<Result<()>>>,
    failure: Option<Error>,
}

impl Behind {
    /// Starts `sync` on a thread, unless the last one is still at work. Says whether it did.
    pub fn start(&mut self, sync: impl FnOnce() -> Result<()> + Send + 'static) -> bool {
        if self.running.as_ref().is_some_and(|thread| !thread.is_finished()) {
            return false;
        }
        self.failure = self.finish().err();
        self.running = std::thread::Builder::new().name("behind".into()).spawn(sync).ok();
        self.running.is_some()
    }

    /// Waits, and gives the first failure since the last call.
    pub fn finish(&mut self) -> Result<()> {
        let last = self.running.take().map(|thread| thread.join().unwrap_or(Err(Error::Panicked)));
        self.failure.take().map(Err).or(last).unwrap_or(Ok(()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::error::Errno;

    #[test]
    fn a_failure_outlives_later_successes_and_is_reported_once() {
        let mut behind = Behind::default();
        assert!(behind.start(|| Err(Errno::IO.into())));
        for _ in 0..2 {
            while !behind.start(|| Ok(())) {
                std::thread::yield_now();
            }
        }
        assert_eq!(behind.finish(), Err(Errno::IO.into()));
        assert_eq!(behind.finish(), Ok(()));
    }

    #[test]
    fn finishing_waits_for_a_sync_that_is_still_to_fail() {
        let mut behind = Behind::default();
        let (go, wait) = std::sync::mpsc::channel();
        assert!(behind.start(move || wait.recv().map_or(Ok(()), Err)));
        assert!(!behind.start(|| Ok(())));
        go.send(Errno::NOSPC.into()).unwrap();
        assert_eq!(behind.finish(), Err(Errno::NOSPC.into()));
    }
}

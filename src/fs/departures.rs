//! Deleted files whose space is still to come back.
//!
//! The kernel lets go of a file only after `unlink` or `close` has returned, and background work may
//! hold it longer. A program that deletes one checkpoint to write the next must not be refused meanwhile.

use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::error::Result;

/// How long a file with handles is waited for. Its program may have closed them, or may never.
const WHILE_OPEN: Duration = Duration::from_secs(2);
/// How long any other is. Background work ends its sync or its chunk first.
const ONCE_CLOSED: Duration = Duration::from_secs(30);
const PAUSE: Duration = Duration::from_millis(2);

/// Whatever keeps a descriptor of a backing inode keeps this too, and drops it after the descriptor.
#[derive(Default)]
pub struct Presence {
    /// `None` while the file has a name.
    awaited_until: Mutex<Option<Instant>>,
}

impl Presence {
    pub fn note_name(&self) {
        *self.awaited_until.lock() = None;
    }

    pub fn is_deleted(&self) -> bool {
        self.awaited_until.lock().is_some()
    }

    fn is_awaited(&self) -> bool {
        self.awaited_until.lock().is_some_and(|until| Instant::now() < until)
    }
}

#[derive(Default)]
pub struct Departures {
    files: Mutex<Vec<Weak<Presence>>>,
    last_at: Mutex<Option<Instant>>,
}

impl Departures {
    /// For a file that has no name.
    pub fn expect(&self, file: &Arc<Presence>) {
        *file.awaited_until.lock() = Some(Instant::now());
        let mut files = self.files.lock();
        if files.len() == files.capacity() {
            files.retain(|file| file.strong_count() > 0);
            let room = files.len();
            files.reserve(room);
        }
        files.push(Arc::downgrade(file));
    }

    /// Has a deleted file awaited from now.
    pub fn renew(&self, file: &Presence, is_open: bool) {
        let (now, patience) = (Instant::now(), if is_open { WHILE_OPEN } else { ONCE_CLOSED });
        *self.last_at.lock() = Some(now);
        if let Some(until) = &mut *file.awaited_until.lock() {
            *until = (now + patience).max(*until);
        }
    }

    /// Whether the backing filesystem's count of free blocks may lag behind.
    pub fn are_recent(&self) -> bool {
        self.last_at.lock().is_some_and(|at| at.elapsed() < ONCE_CLOSED)
    }

    /// Runs `attempt`, and if that finds no space, once more when the deleted files have gone.
    pub fn making_way<T>(&self, attempt: impl Fn() -> Result<T>) -> Result<T> {
        match attempt() {
            Err(error) if error.is_no_space() => {
                let files = self.files.lock().clone();
                for file in files {
                    while file.upgrade().is_some_and(|file| file.is_awaited()) {
                        std::thread::sleep(PAUSE);
                    }
                }
                attempt()
            }
            done => done,
        }
    }
}

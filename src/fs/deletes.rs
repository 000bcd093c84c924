//! Pending deletes: files that have lost their last name, and whose space is still to come back.
//!
//! The kernel lets go of a file only after `unlink` or `close` has returned, and background work may
//! hold it longer. A program that deletes one checkpoint to write the next must not be refused meanwhile.

use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::error::{Error, Result};

/// How long a file with handles is waited for. Its program may have closed them, or may never.
const WHILE_OPEN: Duration = Duration::from_secs(2);
/// How long any other is. Background work ends its sync or its chunk first.
pub const ONCE_CLOSED: Duration = Duration::from_secs(30);
/// How long a store may take to free a file's space after that. An NFS server answers first.
const FREEING: Duration = Duration::from_millis(500);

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
pub struct PendingDeletes {
    files: Mutex<Vec<Weak<Presence>>>,
    last_at: Mutex<Option<Instant>>,
}

impl PendingDeletes {
    /// For a file that has no name.
    pub fn add(&self, file: &Arc<Presence>) {
        *file.awaited_until.lock() = Some(Instant::now());
        let mut files = self.files.lock();
        if files.len() == files.capacity() {
            files.retain(|file| file.strong_count() > 0);
            let count = files.len();
            files.reserve(count);
        }
        files.push(Arc::downgrade(file));
    }

    /// Has a deleted file awaited from now.
    pub fn renew(&self, file: &Presence, is_open: bool) {
        let (now, timeout) = (Instant::now(), if is_open { WHILE_OPEN } else { ONCE_CLOSED });
        *self.last_at.lock() = Some(now);
        if let Some(until) = &mut *file.awaited_until.lock() {
            *until = (now + timeout).max(*until);
        }
    }

    pub fn any_within(&self, time: Duration) -> bool {
        self.last_at.lock().is_some_and(|at| at.elapsed() < time)
    }

    /// Runs `attempt`. If that finds no space while deleted files have some, it must wait for them.
    pub fn awaiting<T>(&self, attempt: impl Fn() -> Result<T>) -> Result<T> {
        match attempt() {
            Err(error) if error.is_no_space() => self.wait().and_then(|()| attempt()),
            done => done,
        }
    }

    /// `WouldBlock` while the daemon has a deleted file open. The wait for the store is not put off
    /// like that, or a stream of deletions would keep a refusal from ever coming.
    fn wait(&self) -> Result<()> {
        let mut files = self.files.lock();
        if files.iter().any(|file| file.upgrade().is_some_and(|it| it.is_awaited())) {
            return Err(Error::WouldBlock);
        }
        // Any of them may have been closed just now.
        if files.extract_if(.., |file| file.strong_count() == 0).count() > 0 {
            *self.last_at.lock() = Some(Instant::now());
        }
        drop(files);
        let age = self.last_at.lock().map_or(FREEING, |at| at.elapsed());
        std::thread::sleep(FREEING.saturating_sub(age));
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::error::Errno;

    #[test]
    fn a_refusal_waits_for_a_deleted_file_to_be_closed_and_then_freed() {
        let (deletes, file) = (PendingDeletes::default(), Arc::default());
        let full = || Err::<(), _>(Errno::DQUOT.into());
        deletes.add(&file);
        deletes.renew(&file, false);
        assert_eq!(deletes.awaiting(full), Err(Error::WouldBlock));

        drop(file);
        let freed_at = Instant::now() + FREEING / 2;
        let write = || if Instant::now() < freed_at { full() } else { Ok(()) };
        assert_eq!(deletes.awaiting(write), Ok(()));
        assert_eq!(deletes.awaiting(full), full());
    }
}

//! Requests that wait for the kernel or for another program. Each gets a thread of its own, since
//! what it waits for may need one of the session's threads.

use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use fuser::{INodeNo, Notifier};

use crate::error::{Errno, Result};
use crate::fs::{Fs, LockRequest, NodeId};
use crate::sys::{LockKind, process};

/// The kernel tells of a close, and so of the end of a `flock`, just after `close` has returned.
/// A refusal waits this long, so that a program can close a file and lock it again at once.
const RELEASE_LAG: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_millis(50);

/// The filesystem, and the way to send the kernel notices once the session exists.
#[derive(Clone)]
pub struct Link {
    pub fs: Arc<Fs>,
    pub notifier: Arc<OnceLock<Notifier>>,
}

impl Link {
    /// Makes the kernel send a file's dirty pages and drop its cached pages and attributes.
    pub fn purge_pages(&self, id: NodeId) {
        self.invalidate(id, 0);
    }

    pub fn purge_attributes(&self, id: NodeId) {
        self.invalidate(id, -1);
    }

    fn invalidate(&self, id: NodeId, from: i64) {
        // It fails only if the kernel has nothing cached.
        self.notifier.get().map(|notifier| notifier.inval_inode(INodeNo(id.0), from, 0));
    }

    /// If no thread can be had, the reply inside `work` is dropped, which answers EIO.
    pub fn aside(&self, work: impl FnOnce(&Self) + Send + 'static) {
        let link = self.clone();
        let _ = std::thread::Builder::new().name("waiter".into()).spawn(move || work(&link));
    }

    /// Polls, because fuser does not pass interrupts on and a wait must end at a signal.
    pub fn lock(&self, id: NodeId, request: &LockRequest, wait: bool, thread: u32) -> Result<()> {
        let (start, mut pause) = (Instant::now(), Duration::from_micros(200));
        loop {
            match self.fs.try_lock(request) {
                Err(error)
                    if error.errno() == Errno::AGAIN && (wait || start.elapsed() < RELEASE_LAG) => {
                }
                Ok(()) if request.kind != LockKind::None => {
                    self.purge_pages(id);
                    return Ok(());
                }
                done => return done,
            }
            if wait && process::is_signalled(thread) {
                return Err(Errno::INTR.into());
            }
            std::thread::sleep(pause);
            pause = LONGEST_PAUSE.min(pause * 2);
        }
    }
}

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

    /// Tells the kernel if another run has made the file longer, and then goes on.
    pub fn after_news(&self, id: NodeId, then: impl FnOnce() + Send + 'static) {
        if !self.fs.take_news(id) {
            return then();
        }
        self.aside(move |link| {
            link.purge_pages(id);
            link.lengthen(id);
            then();
        });
    }

    /// Putting the last byte in the kernel's cache is the one way to raise the size that it has.
    fn lengthen(&self, id: NodeId) {
        if let Some((notifier, (offset, byte))) = self.notifier.get().zip(self.fs.last_byte(id)) {
            let _ = notifier.store(INodeNo(id.0), offset, &[byte]);
        }
    }

    /// Does for other mounts what they cannot wait for. To be called at each [`crate::fs::GLANCE`].
    pub fn mind_others(&self) {
        let has_come = self.fs.look_for_company();
        if has_come {
            // What was written under a lock must be there for whoever takes it next.
            self.fs.written_nodes().into_iter().for_each(|id| self.purge_pages(id));
            let _ = self.fs.flush_all();
        }
        for id in self.fs.written_nodes().into_iter().filter(|id| self.fs.is_asked_for(*id)) {
            // The writer hears of a failure.
            let _ = self.yield_turn(id);
        }
    }

    fn yield_turn(&self, id: NodeId) -> Result<()> {
        self.purge_pages(id);
        self.fs.yield_turn(id)
    }

    /// Whether a run with no company has the lock now. It orders no data, so this never waits.
    pub fn lock_alone(&self, id: NodeId, request: &LockRequest) -> bool {
        self.fs.is_unshared_run() && {
            self.fs.note_lock(id);
            !self.fs.has_company() && self.fs.try_lock(request).is_ok()
        }
    }

    /// Polls, because fuser does not pass interrupts on and a wait must end at a signal.
    pub fn lock(&self, id: NodeId, request: &LockRequest, wait: bool, thread: u32) -> Result<()> {
        let (start, mut pause) = (Instant::now(), Duration::from_micros(200));
        let yielded = if self.fs.has_company() { self.yield_turn(id) } else { Ok(()) };
        loop {
            match self.fs.try_lock(request) {
                Err(error)
                    if error.errno() == Errno::AGAIN && (wait || start.elapsed() < RELEASE_LAG) => {
                }
                Ok(()) if request.kind != LockKind::None => {
                    self.purge_pages(id);
                    if self.fs.take_news(id) {
                        self.lengthen(id);
                    }
                    return yielded;
                }
                done => return done.and(yielded),
            }
            if wait && process::is_signalled(thread) {
                return Err(Errno::INTR.into());
            }
            std::thread::sleep(pause);
            pause = LONGEST_PAUSE.min(pause * 2);
        }
    }
}

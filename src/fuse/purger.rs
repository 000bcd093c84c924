//! Has the kernel send and drop a file's pages, in a way that a daemon's death can end.
//!
//! A notice on `/dev/fuse` does the same. But its sender waits for the pages, cannot be killed, and
//! keeps the connection open: if the daemon is killed meanwhile, it and the job hang for ever. So a
//! thread with no descriptors opens the file on the mount, and the answer says to keep no pages.

use std::collections::HashMap;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use crossbeam::channel::{self, Sender};
use parking_lot::Mutex;

use crate::fs::NodeId;
use crate::sys::descriptors;

/// An `open` that has not arrived by then may be behind a lock of the program that waits for it.
const PATIENCE: Duration = Duration::from_secs(1);

/// The file that each thread is opening, and whether that `open` has arrived.
type Opens = Mutex<HashMap<u32, (NodeId, bool)>>;

pub struct Purger {
    point: PathBuf,
    /// The sender is told whether the pages are gone.
    requests: Sender<(NodeId, PathBuf, Sender<bool>)>,
    opens: Arc<Opens>,
}

impl Purger {
    pub fn start(point: &Path) -> std::io::Result<Self> {
        let ((requests, received), opens) = (channel::unbounded(), Arc::<Opens>::default());
        let theirs = opens.clone();
        descriptors::spawn_without("purger", move || {
            for (id, path, done) in received {
                let opens = theirs.clone();
                let _ = std::thread::Builder::new().spawn(move || open(&opens, id, path, &done));
            }
        })?;
        Ok(Self { point: point.into(), requests, opens })
    }

    /// False if `path`, which is within the mount, does not lead to the file or may not be read.
    pub fn purge(&self, id: NodeId, path: &Path) -> bool {
        let (done, is_done) = channel::bounded(1);
        let _ = self.requests.send((id, self.point.join(path), done));
        loop {
            let has_arrived = || self.opens.lock().values().any(|open| *open == (id, true));
            match is_done.recv_timeout(PATIENCE) {
                Err(error) if error.is_timeout() && has_arrived() => {}
                purged => return purged.unwrap_or(false),
            }
        }
    }

    pub fn has_thread(&self, thread: u32) -> bool {
        self.opens.lock().contains_key(&thread)
    }

    /// Whether an `open` is one of these. It must then get no handle, and no leave to keep pages.
    pub fn claims(&self, thread: u32, id: NodeId) -> bool {
        let mut opens = self.opens.lock();
        let open = opens.get_mut(&thread).filter(|(wanted, _)| *wanted == id);
        open.map(|(_, has_arrived)| *has_arrived = true).is_some()
    }
}

fn open(opens: &Opens, id: NodeId, path: PathBuf, done: &Sender<bool>) {
    let thread = rustix::thread::gettid().as_raw_pid() as u32;
    opens.lock().insert(thread, (id, false));
    let flags = libc::O_NOFOLLOW | libc::O_NONBLOCK;
    let file = std::fs::File::options().read(true).custom_flags(flags).open(path);
    let has_arrived = opens.lock().remove(&thread) == Some((id, true));
    // Before the close, which may wait for the program that waits for this.
    let _ = done.send(has_arrived && file.is_ok());
}

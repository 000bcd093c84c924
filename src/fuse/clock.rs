//! Moves the kernel's modification time after writes that have bypassed its cache.
//!
//! With the writeback cache on, the kernel keeps a file's times itself, takes none from the daemon,
//! and forgets them for a direct write. Only a `utimensat` on the mount sets them. The threads that
//! make it have no descriptors: one that waited for its own killed daemon would otherwise keep the
//! connection open, and wait for ever.

use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use crossbeam::channel::{self, Receiver, Sender};

use crate::fs::{Fs, NodeId};
use crate::store::times;
use crate::sys::descriptors;
use crate::sys::mounts::Mount;

/// How far the time of a file that stays open may lag, and how long a `close` waits for it.
const LAG: Duration = Duration::from_secs(1);

/// When to do it, and a sender whose end says that it is done.
type Request = (NodeId, Instant, Option<Sender<()>>);

pub struct Clock {
    now: Sender<Request>,
    later: Sender<Request>,
}

impl Clock {
    pub fn start(fs: &Arc<Fs>, mount: &Mount) -> std::io::Result<Self> {
        let start = || {
            let (sender, requests) = channel::unbounded();
            // It must never be the one to drop the filesystem, whose descriptors it does not have.
            let (fs, mount): (&'static Fs, _) = (Box::leak(Box::new(fs.clone())), mount.clone());
            descriptors::spawn_without("clock", move || serve(fs, &mount, &requests))?;
            std::io::Result::Ok(sender)
        };
        Ok(Self { now: start()?, later: start()? })
    }

    pub fn set_soon(&self, id: NodeId) {
        let _ = self.later.send((id, Instant::now() + LAG, None));
    }

    pub fn set_now(&self, id: NodeId) {
        let (done, is_done) = channel::bounded(0);
        if self.now.send((id, Instant::now(), Some(done))).is_ok() {
            let _ = is_done.recv_timeout(LAG);
        }
    }
}

fn serve(fs: &Fs, mount: &Mount, requests: &Receiver<Request>) {
    for (id, due, _done) in requests {
        std::thread::sleep(due.saturating_duration_since(Instant::now()));
        if let Some((path, time)) = fs.take_untold_time(id) {
            // It fails if the file has been renamed or removed just now.
            let _ = set(mount, &path, id, time);
        }
    }
}

fn set(mount: &Mount, path: &Path, id: NodeId, time: SystemTime) -> std::io::Result<()> {
    let mut options = std::fs::File::options();
    let file = options
        .read(true)
        .custom_flags(libc::O_PATH | libc::O_NOFOLLOW)
        .open(mount.point.join(path))?;
    let found = file.metadata()?;
    let device = format!("{}:{}", rustix::fs::major(found.dev()), rustix::fs::minor(found.dev()));
    if (found.ino(), &device) != (id.0, &mount.device) {
        return Ok(());
    }
    Ok(times::set(&descriptors::own_link(&file), None, Some(time))?)
}

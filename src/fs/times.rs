//! The times that a regular file shows, and how programs change them.

use std::path::PathBuf;
use std::time::SystemTime;

use rustix::fs::{AtFlags, CWD, Timespec, Timestamps};

use super::locate::stat;
use super::nodes::Node;
use super::open::Fd;
use super::{Fs, NodeId};
use crate::error::{Errno, Result};
use crate::store::times::{self, Note, Stage, Times};
use crate::sys::fd_path;

pub fn note_of(fd: &Fd) -> Option<Note> {
    Note::fetch(|name, value| rustix::fs::getxattr(fd_path(fd), name, value))
}

fn timespec(time: Option<SystemTime>) -> Timespec {
    let Some(nanos) = time.map(times::nanos) else {
        return Timespec { tv_sec: 0, tv_nsec: rustix::fs::UTIME_OMIT };
    };
    Timespec {
        tv_sec: nanos.div_euclid(1_000_000_000) as i64,
        tv_nsec: nanos.rem_euclid(1_000_000_000) as i64,
    }
}

pub fn set(fd: &Fd, atime: Option<SystemTime>, mtime: Option<SystemTime>) -> Result<()> {
    let set = |last_access, last_modification| {
        let times = Timestamps { last_access, last_modification };
        rustix::fs::utimensat(CWD, fd_path(fd), &times, AtFlags::empty())
    };
    match (atime.or(mtime).is_some()).then(|| set(timespec(atime), timespec(mtime))) {
        // The kernel spells out "now" for a writer who is not the owner, and may set only that.
        Some(Err(Errno::PERM)) => {
            let now = Timespec { tv_sec: 0, tv_nsec: rustix::fs::UTIME_NOW };
            Ok(set(now, now)?)
        }
        other => Ok(other.unwrap_or(Ok(()))?),
    }
}

impl Fs {
    /// Notes a write that the kernel's times know nothing of. Says whether it is the first such.
    pub fn note_untold_write(&self, id: NodeId) -> bool {
        let node = self.nodes.get(id).ok().filter(|_| !self.is_shared());
        node.is_some_and(|node| node.state.lock().untold.replace(SystemTime::now()).is_none())
    }

    pub fn has_untold_time(&self, id: NodeId) -> bool {
        self.nodes.get(id).is_ok_and(|node| node.state.lock().untold.is_some())
    }

    /// A file's path, and the modification time that the kernel should have. Uses no descriptor.
    pub fn take_untold_time(&self, id: NodeId) -> Option<(PathBuf, SystemTime)> {
        let node = self.nodes.get(id).ok()?;
        let time = node.state.lock().untold.take()?;
        Some((node.path(), time))
    }

    /// Runs `change`, by which a program changes attributes, and sees to it that these times show.
    /// With its writeback cache on, the kernel keeps a file's times itself, and tells its `ctime`.
    pub(super) fn changing(
        &self,
        (node, fd): (&Node, &Fd),
        mtime: Option<SystemTime>,
        ctime: Option<SystemTime>,
        change: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        // Not while the daemon lends itself a right, or notes the state of a file that is closing.
        let _gate = node.gate.lock();
        if !node.is_file() {
            return change();
        }
        let changed = ctime.unwrap_or_else(SystemTime::now);
        let result = match self.live.get(node.identity) {
            Some(live) => live.file.set_times(mtime, changed, change),
            None => {
                let note = note_of(fd);
                let (before, size) = Times::shown(&stat(fd)?, note, None);
                change()?;
                if note.is_some() || ctime.is_some() {
                    let times = Times { modified: mtime.unwrap_or(before.modified), changed };
                    Note::attach(fd, times, size.map_or(Stage::Paused, Stage::Settled));
                }
                Ok(())
            }
        };
        if let Some(seen) = &mut node.state.lock().seen {
            (seen.version, seen.times.modified) = (None, mtime.unwrap_or(seen.times.modified));
        }
        result
    }
}

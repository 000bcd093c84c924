//! The times that a regular file shows, and how programs change them.

use std::path::PathBuf;
use std::time::SystemTime;

use super::locate::stat;
use super::nodes::Node;
use super::open::Fd;
use super::{Fs, NodeId};
use crate::error::Result;
use crate::store::times::{Note, Stage, Times};
use crate::sys::fd_path;

pub fn note_of(fd: &Fd) -> Option<Note> {
    Note::fetch(|name, value| rustix::fs::getxattr(fd_path(fd), name, value))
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

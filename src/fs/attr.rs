//! Attributes: the backing inode's, but for the logical size and the times.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::SystemTime;

use rustix::fs::{AtFlags, FileType, Gid, Mode, OFlags, Statx, Uid};

use super::locate::stat;
use super::nodes::{Node, NodeId, Seen};
use super::siblings::Interest;
use super::{Fs, times};
use crate::error::{Errno, Result};
use crate::store::times::{Times, system_time};
use crate::store::{self, FileDisk};
use crate::sys::fd_path;

#[derive(Debug, Clone, Copy)]
pub struct Attr {
    pub id: NodeId,
    pub kind: FileType,
    pub permissions: u16,
    pub size: u64,
    /// In units of 512 bytes, really used.
    pub blocks: u64,
    pub links: u32,
    pub uid: u32,
    pub gid: u32,
    pub device: u64,
    pub atime: SystemTime,
    pub mtime: SystemTime,
    pub ctime: SystemTime,
    /// Whether other callers may be given these attributes too.
    pub cacheable: bool,
}

/// What to set.
#[derive(Debug, Clone, Copy, Default)]
pub struct Change {
    pub mode: Option<u32>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub atime: Option<SystemTime>,
    pub mtime: Option<SystemTime>,
    pub ctime: Option<SystemTime>,
    pub drop_privileges: bool,
}

impl Fs {
    pub fn getattr(&self, id: NodeId) -> Result<Attr> {
        let (node, fd) = self.locate_id(id)?;
        self.attr(&node, &stat(&fd)?)
    }

    /// `ESTALE` if the file has changed behind the mount in a way that the kernel cannot follow.
    pub(super) fn attr(&self, node: &Arc<Node>, stat: &Statx) -> Result<Attr> {
        let mut attr = Attr {
            id: node.id,
            kind: node.identity.kind(),
            permissions: stat.stx_mode & 0o7777,
            size: stat.stx_size,
            blocks: stat.stx_blocks,
            links: stat.stx_nlink,
            uid: stat.stx_uid,
            gid: stat.stx_gid,
            device: rustix::fs::makedev(stat.stx_rdev_major, stat.stx_rdev_minor),
            atime: system_time(stat.stx_atime),
            mtime: system_time(stat.stx_mtime),
            ctime: system_time(stat.stx_ctime),
            cacheable: !self.is_shared(),
        };
        if !node.is_file() {
            return Ok(attr);
        }
        let (open, seen) = {
            let state = node.state.lock();
            (state.open.clone(), state.seen)
        };
        let times = if let Some(open) = open {
            if self.is_shared() || self.has_company() && !self.has_turn(node.id) {
                self.refresh(node, &open.file);
            }
            attr.size = open.file.size().unwrap_or(attr.size);
            if open.writers > 0 {
                // Archivers take a file with no blocks for one hole, and the kernel may hold data.
                attr.blocks = (attr.blocks + open.file.unstored_bytes().div_ceil(512)).max(1);
            }
            open.file.times()?
        } else {
            let known = seen.filter(|it| it.version == Seen::version(stat) && !self.is_shared());
            let seen = known.map_or_else(|| self.look_at_closed(node), Ok)?;
            attr.size = seen.size;
            seen.times
        };
        Ok(Attr { mtime: times.modified, ctime: times.changed, ..attr })
    }

    /// A file whose header cannot be read shows its backing size, so that it can still be listed,
    /// moved and deleted.
    fn look_at_closed(&self, node: &Arc<Node>) -> Result<Seen> {
        let _gate = node.gate.lock();
        let fd = self.locate(node)?;
        let stat = stat(&fd)?;
        let is_open = node.state.lock().open.is_some();
        if let Some(live) = self.live.get(node.identity) {
            if !is_open {
                live.file.refresh();
            }
            let (size, times) = (live.file.size().unwrap_or(stat.stx_size), live.file.times()?);
            let seen = Seen { version: None, size, times, cached: false };
            return if is_open { Ok(seen) } else { self.note_size(node, Some(&stat), size, times) };
        }
        let note = times::note_of(&fd);
        let read = |file| {
            self.siblings.note_opened(node, Interest::Header);
            store::logical_size(Arc::new(
                FileDisk::reading(file).behind(self.options.client_cache)?,
            ))
        };
        let (size, in_header) = match Times::shown(&stat, note, None).1 {
            Some(size) if !self.is_shared() && !self.distrusts_notes.load(Relaxed) => (size, None),
            _ if stat.stx_size == 0 && !self.is_shared() => (0, None),
            _ => match self.reopen(&fd, OFlags::RDONLY, true).and_then(read) {
                // A passing fault must not leave the kernel with a wrong size.
                Err(error)
                    if matches!(
                        error.errno(),
                        Errno::MFILE | Errno::NFILE | Errno::NOMEM | Errno::STALE
                    ) =>
                {
                    return Err(error);
                }
                found => found.unwrap_or((stat.stx_size, None)),
            },
        };
        self.note_size(node, Some(&stat), size, Times::shown(&stat, note, in_header).0)
    }

    /// Records what a closed file shows, and finds whether the kernel's cached pages are still right.
    /// The caller holds the node's gate.
    pub(super) fn note_size(
        &self,
        node: &Node,
        stat: Option<&Statx>,
        size: u64,
        times: Times,
    ) -> Result<Seen> {
        let mut state = node.state.lock();
        // With its writeback cache on, the kernel never takes a new size for an inode that it knows.
        if self.has_company() && state.seen.is_none_or(|seen| seen.size <= size) {
            // It can be told of growth, and a common log may grow faster than calls can be retried.
            state.outgrown |= state.seen.is_some_and(|seen| seen.size < size);
        } else if !self.is_shared()
            && (state.retired || state.seen.is_some_and(|seen| seen.size != size))
        {
            // A note that gave the old size would give it again.
            let is_unchanged = |seen: Seen| seen.size != size && seen.times == times;
            self.distrusts_notes.fetch_or(state.seen.is_some_and(is_unchanged), Relaxed);
            drop(state);
            self.nodes.retire(node);
            return Err(Errno::STALE.into());
        }
        let is_same = |seen: Seen| (seen.size, seen.times.modified) == (size, times.modified);
        let cached = state.seen.is_some_and(|seen| seen.cached && is_same(seen));
        let stat = stat.filter(|stat| self.would_show_change(system_time(stat.stx_ctime)));
        Ok(*state.seen.insert(Seen { version: stat.and_then(Seen::version), size, times, cached }))
    }

    pub fn setattr(&self, id: NodeId, change: Change) -> Result<Attr> {
        let (node, fd) = self.locate_id(id)?;
        let mut state = node.state.lock();
        let will_commit =
            state.open.as_ref().is_some_and(|open| open.writers > 0) && !self.is_shared();
        if change.mtime.is_some() {
            state.untold = None;
        }
        drop(state);
        let mode = change.mode.map(Mode::from_raw_mode);
        if mode.is_some_and(|mode| mode.intersects(Mode::SUID | Mode::SGID)) {
            self.before_privileges(&node)?;
        }
        if change.uid.is_some() || change.gid.is_some() || mode.is_some() {
            self.changing((&node, &fd), None, change.ctime, || {
                if change.uid.is_some() || change.gid.is_some() {
                    let (uid, gid) = (change.uid.map(Uid::from_raw), change.gid.map(Gid::from_raw));
                    rustix::fs::chownat(&fd, c"", uid, gid, AtFlags::EMPTY_PATH)?;
                }
                Ok(mode.map_or(Ok(()), |mode| rustix::fs::chmod(fd_path(&fd), mode))?)
            })?;
        }
        if let Some(size) = change.size {
            self.truncate(id, size)?;
        }
        if change.drop_privileges && !node.is_dir() {
            self.drop_privileges(id)?;
        }
        if change.atime.or(change.mtime).or(change.ctime.filter(|_| mode.is_none())).is_some() {
            let mtime = change.mtime.filter(|_| !will_commit || change.atime.is_some());
            let set = || Ok(store::times::set(&fd_path(&fd), change.atime, mtime)?);
            self.changing((&node, &fd), change.mtime, change.ctime, set)?;
        }
        self.attr(&node, &stat(&fd)?)
    }

    /// A write clears setuid, setgid and capabilities, so all writing must come before them.
    pub(super) fn before_privileges(&self, node: &Node) -> Result<()> {
        self.live.get(node.identity).map_or(Ok(()), |live| live.file.settle())
    }

    /// Clears setuid, and setgid where it gives rights, as a write by an ordinary user does.
    /// Says whether the mode changed.
    pub fn drop_privileges(&self, id: NodeId) -> Result<bool> {
        let (node, fd) = self.locate_id(id)?;
        let _gate = node.gate.lock();
        let mode = Mode::from_raw_mode(stat(&fd)?.stx_mode.into());
        let cleared =
            mode - Mode::SUID - if mode.contains(Mode::XGRP) { Mode::SGID } else { Mode::empty() };
        match (cleared != mode).then(|| rustix::fs::chmod(fd_path(&fd), cleared)) {
            None => Ok(false),
            // The daemon does not own the file, so its own write clears them.
            Some(Ok(()) | Err(Errno::PERM)) => Ok(true),
            Some(Err(errno)) => Err(errno.into()),
        }
    }
}

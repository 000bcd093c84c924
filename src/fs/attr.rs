//! Attributes: the backing inode's, but for the logical size and the times.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};

use rustix::fs::{AtFlags, FileType, Gid, Mode, Statx, Uid};

use super::Fs;
use super::files::timestamp_xattr_of;
use super::nodes::{Fd, Node, NodeId};
use super::prefetch::Interest;
use super::tree::stat;
use crate::error::{Errno, Result};
use crate::store::times::{self, Stage, Times, TimestampXattr, system_time};
use crate::sys::fd_path;

/// For so long after a change, another mount may hold the file's lease, and its header tells its times.
const RECENT: Duration = Duration::from_secs(3);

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
    /// How long the kernel may go by these.
    pub lifetime: Duration,
}

#[derive(Debug, Clone, Copy)]
pub enum SetTime {
    Now,
    To(SystemTime),
}

/// What to set.
#[derive(Debug, Clone, Copy, Default)]
pub struct Change {
    pub mode: Option<u32>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub atime: Option<SetTime>,
    pub mtime: Option<SetTime>,
    /// Only from a kernel with its writeback cache on.
    pub ctime: Option<SystemTime>,
    pub drop_privileges: bool,
}

impl Fs {
    pub fn getattr(&self, id: NodeId) -> Result<Attr> {
        let (node, fd) = self.tree.locate_id(id)?;
        let mut found = stat(&fd)?;
        if found.stx_nlink == 0 {
            // The descriptor of an open file moves with it.
            self.follow(&node);
            found = stat(&fd)?;
        }
        self.attr(&node, &found, true)
    }

    /// With `catches_up`, a file that the engine has open shows what other mounts have committed.
    pub(super) fn attr(&self, node: &Arc<Node>, stat: &Statx, catches_up: bool) -> Result<Attr> {
        let lifetimes = self.policy.lifetimes;
        let mut attr = Attr {
            id: node.id,
            kind: node.identity().kind(),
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
            lifetime: if node.is_file() { lifetimes.file } else { lifetimes.directory },
        };
        if !node.is_file() {
            return Ok(attr);
        }
        node.is_set_id.store(
            Mode::from_raw_mode(stat.stx_mode.into()).intersects(Mode::SUID | Mode::SGID),
            Relaxed,
        );
        let open = node.state.lock().open.clone();
        let shown = if let Some(open) = &open {
            if catches_up {
                open.live.file.catch_up();
            }
            if open.writers > 0 {
                // Archivers take a file with no blocks for one hole, and the kernel may hold data.
                attr.blocks = (attr.blocks + open.live.file.unstored_bytes().div_ceil(512)).max(1);
            }
            if self.reads_through_cache(open) {
                attr.lifetime = Duration::ZERO;
            }
            open.live.version(stat.stx_size)?
        } else {
            let (shown, is_from_header) = self.files.summary(node, stat, catches_up)?;
            if is_from_header || self.prefetch.has_fetched(node) {
                self.prefetch.note(node, Interest::Header);
            }
            if let Some(sizes) = &self.kernel_sizes {
                // A writer may have come and gone since.
                let _opening = node.opening.lock();
                let now = self.files.get(node.identity()).and_then(|it| it.file.size().ok());
                (!node.has_writers())
                    .then(|| sizes.check(node, now.unwrap_or(shown.size)))
                    .transpose()?;
            }
            shown
        };
        node.kernel_cache.note_reported(shown);
        Ok(Attr {
            size: shown.size,
            mtime: shown.times.modified,
            ctime: shown.times.changed,
            ..attr
        })
    }

    pub fn setattr(&self, id: NodeId, change: Change) -> Result<Attr> {
        let _held = self.before_change(id)?;
        let (node, fd) = self.tree.locate_id(id)?;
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
            self.noting_refusal(|| node.path(), self.truncate(&node, size))?;
        }
        if change.drop_privileges && !node.is_dir() {
            self.drop_privileges(id)?;
        }
        let [atime, mtime] = [change.atime, change.mtime].map(|time| match time? {
            SetTime::Now if change.size.is_some() && !self.options.writeback_cache => None,
            SetTime::Now => Some(self.engine().clock().now()),
            SetTime::To(time) => Some(time),
        });
        if atime.or(mtime).or(change.ctime.filter(|_| mode.is_none())).is_some() {
            // The engine sets that of a file that is being written.
            let at_once = mtime.filter(|_| !node.has_writers() || atime.is_some());
            self.changing((&node, &fd), mtime, change.ctime, || {
                Ok(times::set(&fd_path(&fd), atime, at_once)?)
            })?;
        }
        let attr = self.attr(&node, &stat(&fd)?, change.size.is_none())?;
        // The kernel takes this reply even after an expiry, when another mount's change has overtaken it.
        Ok(Attr {
            lifetime: if self.policy.has_peers { Duration::ZERO } else { attr.lifetime },
            ..attr
        })
    }

    /// Runs `change`, by which a program changes attributes, and sees to it that these times show.
    pub(super) fn changing(
        &self,
        (node, fd): (&Arc<Node>, &Fd),
        mtime: Option<SystemTime>,
        ctime: Option<SystemTime>,
        change: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        // Not while the daemon lends itself a right, or notes the state of a file that is closing.
        let _opening = node.opening.lock();
        if !node.is_file() {
            return change();
        }
        node.state.lock().summary = None;
        let changed = ctime.unwrap_or_else(|| self.engine().clock().now());
        let live = match self.files.get(node.identity()) {
            Some(live) if live.disk.is_writable() || !self.policy.has_peers => Some(live),
            known => {
                let age = system_time(stat(fd)?.stx_ctime).elapsed().unwrap_or_default();
                let is_recent = self.policy.has_peers && age < RECENT;
                is_recent.then(|| self.files.open(node, mtime.is_some()).ok()).flatten().or(known)
            }
        };
        if let Some(live) = live {
            return live.file.set_times(mtime, changed, change);
        }
        let xattr = timestamp_xattr_of(fd);
        let (before, size) = Times::shown(&stat(fd)?, xattr, None);
        change()?;
        if xattr.is_some() || ctime.is_some() {
            let times = Times { modified: mtime.unwrap_or(before.modified), changed };
            TimestampXattr::attach(fd, times, size.map_or(Stage::Paused, Stage::Settled));
        }
        Ok(())
    }

    /// A write clears setuid, setgid and capabilities, so all writing must come before them.
    pub(super) fn before_privileges(&self, node: &Node) -> Result<()> {
        self.files.get(node.identity()).map_or(Ok(()), |live| live.file.settle())
    }

    /// Whether a write by an ordinary user may have to [clear](Self::drop_privileges) anything.
    pub fn is_set_id(&self, handle: super::HandleId) -> bool {
        self.handles.get(handle).is_ok_and(|it| it.node.is_set_id.load(Relaxed))
    }

    /// Clears setuid, and setgid where it gives rights, as a write by an ordinary user does.
    /// Says whether the mode changed.
    pub fn drop_privileges(&self, id: NodeId) -> Result<bool> {
        let (node, fd) = self.tree.locate_id(id)?;
        if !node.is_set_id.load(Relaxed) {
            return Ok(false);
        }
        let _opening = node.opening.lock();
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

//! Attributes: the backing inode's, but for the logical size and the modification time.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use rustix::fs::{
    AtFlags, CWD, FileType, Gid, Mode, OFlags, Statx, StatxTimestamp, Timespec, Timestamps, Uid,
};

use super::locate::{Fd, stat};
use super::nodes::{Node, NodeId, Seen};
use super::{Caller, Fs};
use crate::error::{Errno, Result};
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
    pub drop_privileges: bool,
}

fn system_time(time: StatxTimestamp) -> SystemTime {
    let (epoch, whole) = (SystemTime::UNIX_EPOCH, Duration::from_secs(time.tv_sec.unsigned_abs()));
    (if time.tv_sec < 0 { epoch - whole } else { epoch + whole })
        + Duration::from_nanos(time.tv_nsec.into())
}

fn timespec(time: Option<SystemTime>) -> Timespec {
    let Some(time) = time else { return Timespec { tv_sec: 0, tv_nsec: rustix::fs::UTIME_OMIT } };
    let nanos = match time.duration_since(SystemTime::UNIX_EPOCH) {
        Ok(after) => after.as_nanos() as i128,
        Err(before) => -(before.duration().as_nanos() as i128),
    };
    Timespec {
        tv_sec: nanos.div_euclid(1_000_000_000) as i64,
        tv_nsec: nanos.rem_euclid(1_000_000_000) as i64,
    }
}

impl Fs {
    pub fn getattr(&self, caller: Caller, id: NodeId) -> Result<Attr> {
        let (node, fd) = self.locate_id(id)?;
        let mut attr = self.attr(&node, &stat(&fd)?)?;
        if node.state.lock().copier.take_if(|copier| *copier == caller.pid).is_some() {
            (attr.blocks, attr.cacheable) = (attr.size.div_ceil(512), false);
        }
        Ok(attr)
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
        if let Some(open) = open {
            if self.is_shared() || self.has_company() && !self.has_turn(node.id) {
                self.refresh(node, &open.file);
            }
            attr.size = open.file.size().unwrap_or(attr.size);
            attr.mtime = open.file.mtime().unwrap_or(attr.mtime);
            if open.writers > 0 {
                // Archivers take a file with no blocks for one hole, and the kernel may hold data.
                attr.blocks = (attr.blocks + open.file.unstored_bytes().div_ceil(512)).max(1);
            }
        } else {
            attr.size = match seen {
                Some(seen) if seen.version == Seen::version(stat) && !self.is_shared() => seen.size,
                _ => self.read_size(node)?,
            };
        }
        Ok(attr)
    }

    /// Reads a closed file's header. A file whose header cannot be read shows its backing size,
    /// so that it can still be listed, moved and deleted.
    fn read_size(&self, node: &Arc<Node>) -> Result<u64> {
        let _gate = node.gate.lock();
        let open = node.state.lock().open.clone();
        if let Some(size) = open.and_then(|open| open.file.size().ok()) {
            return Ok(size);
        }
        let fd = self.locate(node)?;
        let stat = stat(&fd)?;
        let read =
            |file| store::logical_size(&FileDisk::reading(file).behind(self.options.client_cache)?);
        let size = match (stat.stx_size > 0 || self.is_shared())
            .then(|| self.reopen(&fd, OFlags::RDONLY, true).and_then(read))
        {
            Some(Ok(size)) => size,
            // A passing fault must not leave the kernel with a wrong size.
            Some(Err(error))
                if matches!(
                    error.errno(),
                    Errno::MFILE | Errno::NFILE | Errno::NOMEM | Errno::STALE
                ) =>
            {
                return Err(error);
            }
            _ => stat.stx_size,
        };
        self.note_size(node, &stat, size).map(|_| size)
    }

    /// Records a closed file's size, and says whether the kernel's cached pages are still right.
    /// The caller holds the node's gate.
    pub(super) fn note_size(&self, node: &Node, stat: &Statx, size: u64) -> Result<bool> {
        let version = Seen::version(stat);
        let mut state = node.state.lock();
        // With its writeback cache on, the kernel never takes a new size for an inode that it knows.
        if self.has_company() && state.seen.is_none_or(|seen| seen.size <= size) {
            // It can be told of growth, and a common log may grow faster than calls can be retried.
            state.outgrown |= state.seen.is_some_and(|seen| seen.size < size);
        } else if !self.is_shared()
            && (state.retired || state.seen.is_some_and(|seen| seen.size != size))
        {
            drop(state);
            self.nodes.retire(node);
            return Err(Errno::STALE.into());
        }
        let cached = state.seen.is_some_and(|seen| seen.cached && seen.version == version);
        state.seen = Some(Seen { version, size, cached });
        Ok(cached)
    }

    pub fn setattr(&self, id: NodeId, change: Change) -> Result<Attr> {
        let (node, fd) = self.locate_id(id)?;
        let open_file = || node.state.lock().open.as_ref().map(|open| open.file.clone());
        if change.uid.is_some() || change.gid.is_some() {
            let (uid, gid) = (change.uid.map(Uid::from_raw), change.gid.map(Gid::from_raw));
            rustix::fs::chownat(&fd, c"", uid, gid, AtFlags::EMPTY_PATH)?;
        }
        if let Some(mode) = change.mode.map(Mode::from_raw_mode) {
            // Writing clears these bits, so what was written before them must be stored first.
            if let Some(file) = open_file().filter(|_| mode.intersects(Mode::SUID | Mode::SGID)) {
                file.flush()?;
            }
            let _gate = node.gate.lock();
            rustix::fs::chmod(fd_path(&fd), mode)?;
        }
        if let Some(size) = change.size {
            self.truncate(id, size)?;
        }
        if change.drop_privileges && !node.is_dir() {
            self.drop_privileges(id)?;
        }
        if change.atime.is_some() || change.mtime.is_some() {
            // Not between the last commit of a file that is closing and the note of its state.
            let _gate = node.gate.lock();
            let before = stat(&fd)?;
            match (open_file(), change.mtime) {
                (Some(file), Some(mtime)) => file.set_mtime(mtime, || set_times(&fd, change))?,
                _ => set_times(&fd, change)?,
            }
            let after = Seen::version(&stat(&fd)?);
            if let Some(seen) = node
                .state
                .lock()
                .seen
                .as_mut()
                .filter(|seen| seen.version == Seen::version(&before))
            {
                seen.version = after;
            }
        }
        self.attr(&node, &stat(&fd)?)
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

fn set_times(fd: &Fd, change: Change) -> Result<()> {
    let set = |last_access, last_modification| {
        rustix::fs::utimensat(
            CWD,
            fd_path(fd),
            &Timestamps { last_access, last_modification },
            AtFlags::empty(),
        )
    };
    match set(timespec(change.atime), timespec(change.mtime)) {
        // The kernel spells out "now" for a writer who is not the owner, and may set only that.
        Err(Errno::PERM) => {
            let now = Timespec { tv_sec: 0, tv_nsec: rustix::fs::UTIME_NOW };
            Ok(set(now, now)?)
        }
        other => Ok(other?),
    }
}

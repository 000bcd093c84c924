//! From a node to a descriptor of its backing inode.
//!
//! Paths are walked one name at a time with `O_NOFOLLOW`, and each step is checked against the
//! inode that was there before. So no symbolic link put into the store leads the daemon out of it.

use std::ffi::OsStr;
use std::fs::File;
use std::num::NonZeroUsize;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;

use lru::LruCache;
use parking_lot::Mutex;
use rustix::fs::{AtFlags, Mode, OFlags, Statx, StatxFlags};

use super::Fs;
use super::nodes::{Identity, MAX_DEPTH, Node, NodeId};
use super::open::Fd;
use crate::error::{Errno, Result};
use crate::sys::fd_path;

const WANTED: StatxFlags = StatxFlags::BASIC_STATS.union(StatxFlags::BTIME);

pub fn stat(fd: impl AsFd) -> Result<Statx> {
    Ok(rustix::fs::statx(fd, c"", AtFlags::EMPTY_PATH, WANTED)?)
}

pub fn stat_at(dir: impl AsFd, name: &OsStr) -> Result<Statx> {
    // On a network filesystem, this also finds out that another node has replaced the file.
    Ok(rustix::fs::statx(dir, name, AtFlags::SYMLINK_NOFOLLOW | AtFlags::STATX_FORCE_SYNC, WANTED)?)
}

/// A descriptor that names an inode and gives no access to it.
pub fn open_path(dir: impl AsFd, name: &OsStr) -> Result<OwnedFd> {
    Ok(rustix::fs::openat(
        dir,
        name,
        OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC,
        Mode::empty(),
    )?)
}

/// Descriptors of the directories used last.
pub struct DirFds(Mutex<LruCache<Identity, Fd>>);

impl DirFds {
    pub fn new() -> Self {
        Self(Mutex::new(LruCache::new(NonZeroUsize::new(64).expect("not zero"))))
    }

    pub fn remove(&self, node: &Node) {
        let closed_after_unlocking = self.0.lock().pop(&node.identity);
        drop(closed_after_unlocking);
    }
}

impl Fs {
    pub(super) fn locate_id(&self, id: NodeId) -> Result<(Arc<Node>, Fd)> {
        let node = self.nodes.get(id)?;
        let fd = self.locate(&node)?;
        Ok((node, fd))
    }

    /// `ESTALE` if the node is no longer where it was seen; the kernel then looks it up anew.
    pub(super) fn locate(&self, node: &Arc<Node>) -> Result<Fd> {
        // A rename pins the node before it starts, so a search that it upsets works the next time.
        for _ in 0..8 {
            let names = node.state.lock().names.clone();
            if let Some(fd) = self.held(node) {
                return Ok(fd);
            }
            for (parent, name) in names.iter().rev() {
                if let Some(fd) = self
                    .locate_dir(parent)?
                    .map(|dir| self.step(&dir, name, node))
                    .transpose()?
                    .flatten()
                {
                    return Ok(fd);
                }
            }
        }
        Err(Errno::STALE.into())
    }

    fn held(&self, node: &Node) -> Option<Fd> {
        if node.id == NodeId::ROOT {
            return Some(self.root.clone());
        }
        let state = node.state.lock();
        let own =
            state.open.as_ref().map(|open| open.disk.clone() as Fd).or_else(|| state.pin.clone());
        drop(state);
        own.or_else(|| node.is_dir().then(|| self.dir_fds.0.lock().get(&node.identity).cloned())?)
    }

    fn locate_dir(&self, dir: &Arc<Node>) -> Result<Option<Fd>> {
        let (mut below, mut node) = (Vec::new(), dir.clone());
        let mut fd = loop {
            if let Some(fd) = self.held(&node) {
                break fd;
            }
            let Some((parent, name)) = node.last_name().filter(|_| below.len() < MAX_DEPTH) else {
                return Ok(None);
            };
            below.push((std::mem::replace(&mut node, parent), name));
        };
        for (node, name) in below.iter().rev() {
            let Some(next) = self.step(&fd, name, node)? else { return Ok(None) };
            fd = next;
        }
        Ok(Some(fd))
    }

    fn step(&self, dir: &Fd, name: &OsStr, node: &Node) -> Result<Option<Fd>> {
        let fd: Fd = match open_path(dir, name) {
            Err(error) if error.errno() == Errno::NOENT => return Ok(None),
            opened => Arc::new(opened?),
        };
        if Identity::of(&stat(&fd)?) != node.identity {
            return Ok(None);
        }
        if node.is_dir() {
            let closed_after_unlocking = self.dir_fds.0.lock().push(node.identity, fd.clone());
            drop(closed_after_unlocking);
        }
        Ok(Some(fd))
    }

    /// Opens a regular file for I/O. The caller holds the node's gate.
    ///
    /// A header must be read even if the mode allows only writing, or nothing. A daemon that is
    /// not root lends itself the right for the length of the call.
    pub(super) fn reopen(&self, fd: &Fd, access: OFlags, noatime: bool) -> Result<File> {
        let path = fd_path(fd);
        let flags = access | OFlags::CLOEXEC;
        let open = || match noatime
            .then(|| rustix::fs::open(&path, flags | OFlags::NOATIME, Mode::empty()))
        {
            None | Some(Err(Errno::PERM)) => rustix::fs::open(&path, flags, Mode::empty()),
            Some(opened) => opened,
        };
        match open() {
            Err(Errno::ACCESS) => {
                let mode = Mode::from_raw_mode(stat(fd)?.stx_mode.into());
                rustix::fs::chmod(&path, mode | Mode::RUSR | Mode::WUSR)
                    .map_err(|_| Errno::ACCESS)?;
                let opened = open();
                rustix::fs::chmod(&path, mode)?;
                Ok(opened?.into())
            }
            opened => Ok(opened?.into()),
        }
    }
}

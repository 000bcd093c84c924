//! The store's tree: from a node to a descriptor of its backing inode.
//!
//! Paths are walked one name at a time with `O_NOFOLLOW`, and each step is checked against the
//! inode that was there before. So no symbolic link put into the store leads the daemon out of it.

use std::ffi::OsStr;
use std::fs::File;
use std::num::NonZeroUsize;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::time::Instant;

use lru::LruCache;
use parking_lot::Mutex;
use rustix::fs::{AtFlags, Mode, OFlags, Statx, StatxFlags};

use super::nodes::{Fd, Identity, MAX_DEPTH, Node, NodeId, Table};
use super::policy::BRIEF;
use crate::error::{Errno, Result};
use crate::store::{ClientCache, STATS};
use crate::sys::fd_path;

const WANTED: StatxFlags = STATS.union(StatxFlags::BTIME);

pub fn stat(fd: impl AsFd) -> Result<Statx> {
    Ok(rustix::fs::statx(fd, c"", AtFlags::EMPTY_PATH, WANTED)?)
}

/// For a call on a descriptor, which only a server that has dropped the file answers so. `ESTALE` has
/// the kernel look its name up again.
pub fn stale_if_gone(error: crate::error::Error) -> crate::error::Error {
    if error.errno() == Errno::NOENT { Errno::STALE.into() } else { error }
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

pub struct Tree {
    pub root: Arc<OwnedFd>,
    pub nodes: Table,
    client_cache: ClientCache,
    /// Descriptors of the directories used last.
    dir_fds: Mutex<LruCache<Identity, Fd>>,
}

impl Tree {
    pub fn new(root: OwnedFd, client_cache: ClientCache) -> Result<Self> {
        let limit = rustix::process::getrlimit(rustix::process::Resource::Nofile).current;
        let kept = limit.map_or(usize::MAX, |limit| limit as usize / 16).clamp(16, 512);
        let dir_fds = Mutex::new(LruCache::new(NonZeroUsize::new(kept).expect("not zero")));
        Ok(Self { nodes: Table::new(&stat(&root)?), root: Arc::new(root), client_cache, dir_fds })
    }

    /// On a network filesystem, this also finds out that another node has replaced the file.
    pub fn stat_at(&self, dir: impl AsFd, name: &OsStr) -> Result<Statx> {
        let flags = AtFlags::SYMLINK_NOFOLLOW | self.client_cache.stat_flags();
        Ok(rustix::fs::statx(dir, name, flags, WANTED)?)
    }

    /// Like [`Self::stat_at`], unless the server was asked a moment ago. Gives the time if it asks.
    pub fn look_up(&self, dir: &Fd, name: &OsStr) -> Result<(Statx, Option<Instant>)> {
        let cached = |sync| rustix::fs::statx(dir, name, AtFlags::SYMLINK_NOFOLLOW | sync, WANTED);
        if self.client_cache == ClientCache::Kernel
            && let Some(node) = self.nodes.find(Identity::of(&cached(AtFlags::STATX_DONT_SYNC)?))
            && { node.state.lock().revalidated_at }.is_some_and(|at| at.elapsed() < BRIEF)
        {
            // The client still asks after a change of its own.
            let stat = cached(AtFlags::empty())?;
            if Identity::of(&stat) == node.identity() {
                return Ok((stat, None));
            }
        }
        let now = Instant::now();
        Ok((self.stat_at(dir, name)?, Some(now)))
    }

    /// The node that has this name, with one more lookup counted.
    pub fn remember(&self, parent: &Arc<Node>, name: &OsStr, stat: &Statx) -> Arc<Node> {
        let node = self.nodes.remember(Identity::of(stat));
        node.add_name(parent, name);
        node
    }

    pub fn forget(&self, id: NodeId, lookups: u64) {
        if let Some(node) = self.nodes.forget(id, lookups).filter(|node| node.is_dir()) {
            let closed_after_unlocking = self.dir_fds.lock().pop(&node.identity());
            drop(closed_after_unlocking);
        }
    }

    /// Drops the names that no longer lead to the node, and gives `ESTALE` if there were any. The
    /// kernel then looks its path up anew.
    pub fn check_names(&self, node: &Node) -> Result<()> {
        let (names, mut checked) = (node.state.lock().names.clone(), Ok(()));
        for (parent, name) in names {
            let flags = AtFlags::SYMLINK_NOFOLLOW | AtFlags::STATX_DONT_SYNC;
            let found = self
                .locate(&parent)
                .and_then(|dir| Ok(rustix::fs::statx(dir, &name, flags, WANTED)?));
            let is_gone = match found {
                Ok(stat) => Identity::of(&stat) != node.identity(),
                Err(error) => matches!(error.errno(), Errno::NOENT | Errno::STALE | Errno::NOTDIR),
            };
            let mut state = node.state.lock();
            // A rename through this mount sees to the names itself.
            if is_gone && state.pinners == 0 {
                state.remove_name(&parent, &name);
                checked = Err(Errno::STALE.into());
            }
        }
        checked
    }

    /// Like [`Self::check_names`], past a client's cache.
    pub fn revalidate_names(&self, node: &Node) -> Result<()> {
        let names = node.state.lock().names.clone();
        for (parent, name) in names {
            // This brings the cache up to date.
            let _ = self.locate(&parent).and_then(|dir| self.stat_at(dir, &name));
        }
        self.check_names(node)
    }

    pub fn locate_id(&self, id: NodeId) -> Result<(Arc<Node>, Fd)> {
        let node = self.nodes.get(id)?;
        let fd = self.locate(&node)?;
        Ok((node, fd))
    }

    /// `ESTALE` if the node is no longer where it was seen; the kernel then looks it up anew.
    pub fn locate(&self, node: &Arc<Node>) -> Result<Fd> {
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
        let (disk, pin) = (state.open.as_ref().map(|it| it.live.disk.clone()), state.pin.clone());
        drop(state);
        let own = disk.and_then(|disk| Some(Arc::new(disk.descriptor().ok()?) as Fd)).or(pin);
        own.or_else(|| node.is_dir().then(|| self.dir_fds.lock().get(&node.identity()).cloned())?)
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
        if Identity::of(&stat(&fd)?) != node.identity() {
            return Ok(None);
        }
        if node.is_dir() {
            let closed_after_unlocking = self.dir_fds.lock().push(node.identity(), fd.clone());
            drop(closed_after_unlocking);
        }
        Ok(Some(fd))
    }
}

/// Opens a regular file for I/O that leaves its access time alone. The caller holds the node's `opening`.
///
/// A header must be read even if the mode allows only writing, or nothing. A daemon that is
/// not root lends itself the right for the length of the call.
pub fn reopen(fd: &Fd, access: OFlags) -> Result<File> {
    let (path, flags) = (fd_path(fd), access | OFlags::CLOEXEC);
    let open = || match rustix::fs::open(&path, flags | OFlags::NOATIME, Mode::empty()) {
        Err(Errno::PERM) => rustix::fs::open(&path, flags, Mode::empty()),
        opened => opened,
    };
    match open() {
        Err(Errno::ACCESS) => {
            let mode = Mode::from_raw_mode(stat(fd)?.stx_mode.into());
            rustix::fs::chmod(&path, mode | Mode::RUSR | Mode::WUSR).map_err(|_| Errno::ACCESS)?;
            let opened = open();
            rustix::fs::chmod(&path, mode)?;
            Ok(opened?.into())
        }
        opened => Ok(opened?.into()),
    }
}

//! Files whose backing inode `pack` replaces beneath the mount.
//!
//! A writer is [announced](in_use::announce), so its file is never replaced. Readers are moved over to
//! the new inode when the daemon first meets it. Their node stays, and with it the inode number, the
//! kernel's pages and its locks.

use std::ffi::OsStr;
use std::fs::File;
use std::os::fd::AsFd;
use std::sync::Arc;

use rustix::fs::{FileType, OFlags, Statx};

use super::Fs;
use super::files::Files;
use super::nodes::{Fd, Identity, Live, Node, NodeId, Open};
use super::tree::{open_path, reopen, stale_if_gone, stat};
use crate::error::{Errno, Error, Result};
use crate::offline::in_use;
use crate::store::{Disk, TINY};

/// Keeps the file where it is for as long as `file` is open. `WouldBlock` while it is being replaced.
fn hold(file: impl AsFd) -> Result<()> {
    in_use::announce(&file)?;
    if in_use::is_being_replaced(file) { Err(Error::WouldBlock) } else { Ok(()) }
}

/// For a rename over this name. Where names cannot be exchanged, a replacement that is under way
/// would undo it. The result keeps one from beginning.
pub fn hold_target(dir: &Fd, name: &OsStr, found: &Statx) -> Result<Option<File>> {
    let is_file = Identity::of(found).kind() == FileType::RegularFile;
    let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
    let open = || rustix::fs::openat(dir, name, flags, rustix::fs::Mode::empty()).ok();
    let file = (is_file && found.stx_size > 0).then(open).flatten().map(File::from);
    match file.as_ref().map(hold) {
        Some(Err(Error::WouldBlock)) => Err(Error::WouldBlock),
        _ => Ok(file),
    }
}

impl Fs {
    /// Comes before a change of attributes, and its result is kept until that is made. A local replacement sees
    /// such a change and is undone. A remote one cannot be undone, so it is kept out.
    pub(super) fn before_change(&self, id: NodeId) -> Result<Option<File>> {
        let node = self.tree.nodes.get(id)?;
        self.follow(&node);
        let _opening = node.opening.lock();
        let is_announced =
            || self.files.get(node.identity()).is_some_and(|it| it.disk.is_protected());
        if !self.options.is_remote || !node.is_file() || is_announced() {
            return Ok(None);
        }
        let file = reopen(&self.tree.locate(&node)?, OFlags::RDONLY).ok();
        file.map(|file| self.files.announce(&node, &file).map(|()| file)).transpose()
    }

    /// Comes before a node is found or made for a name.
    pub(super) fn meet(&self, parent: &Node, name: &OsStr, found: &Statx) {
        if let Some(node) = self.files.readers.at(parent, name)
            && node.identity() != Identity::of(found)
        {
            self.follow(&node);
        }
    }

    /// Moves a file's readers to its successor, if it has one. Otherwise they keep what they have.
    pub(super) fn follow(&self, node: &Arc<Node>) {
        let opening = node.opening.lock();
        let (old, open) = (node.identity(), node.state.lock().open.clone());
        if let Some(Open { live, .. }) = open.filter(|open| !open.live.disk.is_writable())
            && let Some(inode) = live.disk.file().ok().and_then(in_use::successor)
            && live.file.change_backing(|| self.files.rebind(node, &live, inode)) == Ok(Ok(()))
        {
            drop(opening);
            self.backlog.remove(old);
        }
    }

    /// Lets files be replaced that were written and are now only read. Comes after a sync.
    pub(super) fn release_finished(&self) {
        for handle in self.handles.ids().into_iter().filter_map(|id| self.handles.get(id).ok()) {
            let (node, Live { file, disk }) = (&handle.node, &handle.live);
            let _opening = node.opening.lock();
            let is_finished =
                || !(node.has_writers() || self.backlog.holds(node) || file.is_tentative());
            if disk.is_writable() && disk.is_coherent() && is_finished() {
                let only_read =
                    || disk.move_to(reopen(&(disk.file()? as Fd), OFlags::RDONLY)?, false);
                let _ = file.change_backing(only_read);
            }
        }
    }
}

impl Files {
    /// Keeps the file from being replaced while `fd` is open. `ESTALE` if it has been.
    pub fn announce(&self, node: &Node, fd: impl AsFd) -> Result<()> {
        hold(fd).map_err(stale_if_gone)?;
        self.tree.revalidate_names(node)
    }

    /// For a file that a program opens. A lookup may not have asked the server, so this does.
    pub fn note_open(&self, node: &Arc<Node>, live: &Live, writes: bool) -> Result<()> {
        let may_be_replaced = !writes && !live.file.size().is_ok_and(|size| size <= TINY);
        if may_be_replaced {
            self.readers.add(node);
        }
        match (live.disk.is_coherent(), may_be_replaced) {
            (true, _) => Ok(()),
            // An NFS or GlusterFS server forgets a replaced file at once, whoever reads it.
            (false, true) => self.announce(node, live.disk.file()?),
            (false, false) => self.tree.revalidate_names(node),
        }
    }

    /// Makes a node stand for the file that has its name now, which must be `inode`. The caller holds
    /// the node's `opening`, and is within [`change_backing`](crate::engine::File::change_backing).
    /// It then takes the old inode out of the backlog.
    pub fn rebind(&self, node: &Arc<Node>, live: &Live, inode: u64) -> Result<()> {
        let (parent, name) = node.last_name().ok_or(Errno::STALE)?;
        let fd: Fd = Arc::new(open_path(self.tree.locate(&parent)?, &name)?);
        let (old, new) = (node.identity(), Identity::of(&stat(&fd)?));
        // A node that the kernel has got for the new inode meanwhile must stay its only one.
        let is_taken = self.tree.nodes.find(new).is_some() && !live.disk.is_writable();
        if new.inode != inode || new.kind() != FileType::RegularFile || is_taken {
            return Err(Errno::STALE.into());
        }
        let is_writable = live.disk.is_writable();
        let file = reopen(&fd, if is_writable { OFlags::RDWR } else { OFlags::RDONLY })?;
        if is_writable {
            in_use::announce(&file)?;
        }
        live.disk.move_to(file, is_writable)?;
        self.tree.nodes.rebind(node, new);
        self.move_entry(old, new);
        // No owner holds a lock, or the file would not have been replaced.
        node.locks.lock().release(|_, _| true);
        let mut state = node.state.lock();
        state.summary = None;
        let closed_after_unlocking = state.pin.as_mut().map(|pin| std::mem::replace(pin, fd));
        drop((state, closed_after_unlocking));
        Ok(())
    }
}

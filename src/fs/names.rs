//! Calls that look up, make, move and remove names.

use std::ffi::{OsStr, OsString};
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStringExt;
use std::path::Path;
use std::sync::Arc;

use rustix::fs::{AtFlags, CWD, FileType, Mode, OFlags, RenameFlags, Statx};

use super::locate::{open_path, stat, stat_at};
use super::nodes::{Identity, Node, NodeId};
use super::open::Fd;
use super::{Attr, Caller, Fs, Opened};
use crate::error::{Errno, Error, Result};
use crate::store::{Flush, TINY};
use crate::sys::{self, fd_path};

/// What to make.
#[derive(Clone, Copy)]
pub enum New<'a> {
    Directory,
    /// The type is in the mode.
    Special {
        device: u64,
    },
    Symlink {
        target: &'a Path,
    },
}

/// Keeps a node reachable while one of its names changes.
struct Pinned<'a> {
    fs: &'a Fs,
    node: Arc<Node>,
}

impl Drop for Pinned<'_> {
    fn drop(&mut self) {
        let mut state = self.node.state.lock();
        state.pinners -= 1;
        // A nameless node stays pinned until it is forgotten, so its number cannot be reused.
        // Not on a shared store, where NFS would keep the name and block the directory's removal.
        let unpinned = state.pinners == 0 && (!state.names.is_empty() || self.fs.is_shared());
        let closed_after_unlocking = state.pin.take_if(|_| unpinned);
        drop(state);
        drop(closed_after_unlocking);
    }
}

impl Fs {
    /// Counts one lookup, as does every call that gives the attributes of a new name.
    pub fn lookup(&self, parent: NodeId, name: &OsStr) -> Result<Attr> {
        let (parent, dir) = self.locate_id(parent)?;
        let look = || self.enter(&parent, name, &stat_at(&dir, name)?);
        match look() {
            Err(error) if error.errno() == Errno::STALE => look(),
            found => found,
        }
    }

    fn enter(&self, parent: &Arc<Node>, name: &OsStr, stat: &Statx) -> Result<Attr> {
        let node = self.nodes.remember(Identity::of(stat));
        node.add_name(parent, name);
        // A new node also shows the kernel the times of what another run has written.
        let renew = |attr| {
            let state = node.state.lock();
            if !state.retired && (!state.outgrown || state.open.is_some()) {
                return Ok(attr);
            }
            drop(state);
            self.nodes.retire(&node);
            Err(Errno::STALE.into())
        };
        let attr = self.attr(&node, stat).and_then(renew);
        attr.inspect(|attr| self.note_told_size(&node, attr.size))
            .inspect_err(|_| self.forget(node.id, 1))
    }

    pub fn forget(&self, id: NodeId, lookups: u64) {
        if let Some(node) = self.nodes.forget(id, lookups).filter(|node| node.is_dir()) {
            self.dir_fds.remove(&node);
        }
    }

    /// Runs `create` with the mode and the owner that the new inode must have.
    fn creating<T>(
        &self,
        caller: Caller,
        dir: &Fd,
        (mode, umask): (u32, u32),
        create: impl Fn(Mode) -> rustix::io::Result<T>,
    ) -> Result<T> {
        // A default ACL takes the place of the umask.
        let inherits = mode & umask != 0
            && rustix::fs::getxattr(fd_path(dir), c"system.posix_acl_default", &mut [0u8; 0])
                .is_ok();
        let mode = Mode::from_raw_mode(if inherits { mode } else { mode & !umask });
        let (uid, gid) = (rustix::process::geteuid(), rustix::process::getegid());
        self.departures.making_way(|| {
            if uid.is_root() && (caller.uid, caller.gid) != (0, gid.as_raw()) {
                Ok(sys::create_as(caller.uid, caller.gid, || create(mode))?)
            } else {
                Ok(create(mode)?)
            }
        })
    }

    pub fn make(
        &self,
        caller: Caller,
        parent: NodeId,
        name: &OsStr,
        new: New<'_>,
        mode: (u32, u32),
    ) -> Result<Attr> {
        let (parent, dir) = self.locate_id(parent)?;
        self.creating(caller, &dir, mode, |permissions| match new {
            New::Directory => rustix::fs::mkdirat(&dir, name, permissions),
            New::Special { device } => rustix::fs::mknodat(
                &dir,
                name,
                FileType::from_raw_mode(mode.0),
                permissions,
                device,
            ),
            New::Symlink { target } => rustix::fs::symlinkat(target, &dir, name),
        })?;
        self.enter(&parent, name, &stat_at(&dir, name)?)
    }

    /// Makes and opens a regular file. With no name it is an `O_TMPFILE`.
    pub fn create(
        &self,
        caller: Caller,
        parent: NodeId,
        name: Option<&OsStr>,
        mode: (u32, u32),
        flags: OFlags,
    ) -> Result<(Attr, Opened)> {
        self.check_running()?;
        let (parent, dir) = self.locate_id(parent)?;
        let how = if name.is_some() { OFlags::CREATE | OFlags::EXCL } else { OFlags::TMPFILE };
        let open = |mode| {
            rustix::fs::openat(
                &dir,
                name.unwrap_or(".".as_ref()),
                how | OFlags::RDWR | OFlags::CLOEXEC,
                mode,
            )
        };
        let fd: OwnedFd = match self.creating(caller, &dir, mode, open) {
            // Another node was faster. The kernel must look the file up and check the rights to it.
            Err(error) if error.errno() == Errno::EXIST && !flags.contains(OFlags::EXCL) => {
                Err(Errno::STALE)?
            }
            created => created?,
        };
        let stat = stat(&fd)?;
        let identity = Identity::of(&stat);
        // A node with this identity belongs to a file that was deleted behind the mount.
        if let Some(old) = self.nodes.find(identity).filter(|_| !self.is_shared()) {
            self.nodes.retire(&old);
        }
        let node = self.nodes.remember(identity);
        match name {
            Some(name) => node.add_name(&parent, name),
            None => {
                node.state.lock().pin = fd.try_clone().ok().map(|fd| Arc::new(fd) as Fd);
                self.departures.expect(&node.presence);
            }
        }
        let opened = self.attach(&node, flags, Some(caller.pid), Some(fd.into()));
        opened
            .and_then(|opened| Ok((self.attr(&node, &stat)?, opened)))
            .inspect_err(|_| self.forget(node.id, 1))
    }

    pub fn link(&self, id: NodeId, parent: NodeId, name: &OsStr) -> Result<Attr> {
        let ((_, fd), (parent, dir)) = (self.locate_id(id)?, self.locate_id(parent)?);
        self.departures.making_way(|| {
            Ok(rustix::fs::linkat(CWD, fd_path(&fd), &dir, name, AtFlags::SYMLINK_FOLLOW)?)
        })?;
        self.enter(&parent, name, &stat(&fd)?)
    }

    pub fn readlink(&self, id: NodeId) -> Result<OsString> {
        let target = rustix::fs::readlinkat(self.locate_id(id)?.1, c"", Vec::new())?;
        Ok(OsString::from_vec(target.into_bytes()))
    }

    /// Pins the node that has this name, if the kernel knows one.
    fn pin(&self, dir: &Fd, name: &OsStr) -> Option<Pinned<'_>> {
        let fd = open_path(dir, name).ok()?;
        let node = self.nodes.find(Identity::of(&stat(&fd).ok()?))?;
        let mut state = node.state.lock();
        state.pinners += 1;
        state.pin.get_or_insert_with(|| Arc::new(fd));
        drop(state);
        Some(Pinned { fs: self, node })
    }

    pub fn remove(&self, parent: NodeId, name: &OsStr, is_dir: bool) -> Result<()> {
        let (parent, dir) = self.locate_id(parent)?;
        let pinned = (!self.is_shared()).then(|| self.pin(&dir, name)).flatten();
        let flags = if is_dir { AtFlags::REMOVEDIR } else { AtFlags::empty() };
        self.removing(&dir, name, || Ok(rustix::fs::unlinkat(&dir, name, flags)?))?;
        if let Some(pinned) = pinned {
            pinned.node.state.lock().remove_name(&parent, name);
        }
        Ok(())
    }

    /// Runs `remove`, which takes this name away. If it is a file's last, background work on that
    /// ends, and its space is expected back.
    fn removing(&self, dir: &Fd, name: &OsStr, remove: impl FnOnce() -> Result<()>) -> Result<()> {
        let found = stat_at(dir, name).ok().filter(|stat| stat.stx_nlink == 1);
        let last = found.map(|stat| Identity::of(&stat));
        let Some(last) = last.filter(|it| it.kind() == FileType::RegularFile) else {
            return remove();
        };
        let node = self.nodes.find(last);
        if self.is_shared() && !node.as_ref().is_some_and(|it| self.has_writers(it.id)) {
            self.delist(last);
        }
        remove()?;
        match node {
            Some(node) => {
                // First, so that a release beside this finds the file deleted, or is found done.
                self.departures.expect(&node.presence);
                self.see_off(&node);
            }
            None => self.delist(last),
        }
        Ok(())
    }

    /// Programs replace a checkpoint by renaming a new one over it, often with no fsync, and ext4
    /// keeps that safe. So the new one goes to the disk first, and is refused if it is not whole.
    fn secure(&self, node: &Arc<Node>) -> Result<()> {
        let gate = node.gate.lock();
        // Renaming needs no right to read, so a file that cannot be opened goes as it is.
        let Some(Ok((live, _))) = node.is_file().then(|| self.live_file(node, false, None)) else {
            return Ok(());
        };
        drop(gate);
        let file = live.file;
        // A tiny plain file is as safe as the backing filesystem makes it.
        if file.is_stored() || file.size().is_ok_and(|size| size > TINY) {
            file.secure(Flush::Data)?;
        }
        if file.has_lost_bytes() {
            log::error!(
                "{:?} lacks bytes that never reached the disk, and may not replace another file",
                node.path()
            );
            return Err(Error::Lost);
        }
        Ok(())
    }

    pub fn rename(
        &self,
        from: (NodeId, &OsStr),
        to: (NodeId, &OsStr),
        flags: RenameFlags,
    ) -> Result<()> {
        let ((from_parent, from_dir), (to_parent, to_dir)) =
            (self.locate_id(from.0)?, self.locate_id(to.0)?);
        let (moved, replaced) = (self.pin(&from_dir, from.1), self.pin(&to_dir, to.1));
        if stat_at(&to_dir, to.1).is_ok() {
            // Not by `moved`: a file that has just lost bytes has no node until it is looked up again.
            let node = self.nodes.remember(Identity::of(&stat_at(&from_dir, from.1)?));
            node.add_name(&from_parent, from.1);
            let secured = self.secure(&node);
            self.forget(node.id, 1);
            secured?;
        }
        self.departures.making_way(|| match flags.is_empty() {
            true => self.removing(&to_dir, to.1, || {
                Ok(rustix::fs::renameat(&from_dir, from.1, &to_dir, to.1)?)
            }),
            false => Ok(rustix::fs::renameat_with(&from_dir, from.1, &to_dir, to.1, flags)?),
        })?;
        let (old, new) = ((&from_parent, from.1), (&to_parent, to.1));
        if let Some(replaced) = &replaced {
            rename_node(&replaced.node, new, flags.contains(RenameFlags::EXCHANGE).then_some(old));
        }
        if let Some(moved) = &moved {
            rename_node(&moved.node, old, Some(new));
            // Elsewhere the kernel tells the new ctime. The name has changed, whatever comes of this.
            if let Some(fd) = self.is_shared().then(|| self.locate(&moved.node).ok()).flatten() {
                let _ = self.changing((&moved.node, &fd), None, None, || Ok(()));
            }
        }
        Ok(())
    }
}

fn rename_node(node: &Node, old: (&Arc<Node>, &OsStr), new: Option<(&Arc<Node>, &OsStr)>) {
    node.state.lock().remove_name(old.0, old.1);
    if let Some((parent, name)) = new {
        node.add_name(parent, name);
        let open = node.state.lock().open.clone();
        open.inspect(|open| open.file.set_name(node.path()));
    }
}

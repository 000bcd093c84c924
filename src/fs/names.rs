//! Calls that look up, make, move and remove names.

use std::ffi::{OsStr, OsString};
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStringExt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustix::fs::{AtFlags, CWD, FileType, Mode, OFlags, RenameFlags, Statx};

use super::nodes::{Fd, Identity, Live, Node, NodeId};
use super::tree::{open_path, stat};
use super::{Attr, Caller, Fs, Opened};
use crate::error::{Errno, Error, Result};
use crate::store::Flush;
use crate::store::times::{self, system_time};
use crate::sys::{self, fd_path};

/// Up to this size, a plain file is as safe in a rename as the backing filesystem makes it.
const LEFT_TO_THE_FILESYSTEM: u64 = 16 << 10;
/// How long after the last close a server may take to drop a deleted file's hidden name.
const HIDDEN_NAME_LAG: Duration = Duration::from_millis(200);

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
        let unpinned =
            state.pinners == 0 && (!state.names.is_empty() || self.fs.policy.hides_open_files);
        let closed_after_unlocking = state.pin.take_if(|_| unpinned);
        drop(state);
        drop(closed_after_unlocking);
    }
}

impl Fs {
    /// Counts one lookup, as does every call that gives the attributes of a new name.
    pub fn lookup(&self, parent: NodeId, name: &OsStr) -> Result<Attr> {
        let (parent, dir) = self.tree.locate_id(parent)?;
        let (stat, asked_at) = self.tree.look_up(&dir, name)?;
        match self.enter(&parent, name, &stat, asked_at) {
            Err(error) if error.errno() == Errno::STALE => {
                self.enter(&parent, name, &self.tree.stat_at(&dir, name)?, Some(Instant::now()))
            }
            found => found,
        }
    }

    /// `asked_at` is when `stat` came from the store. Without it, the last look at the file serves.
    fn enter(
        &self,
        parent: &Arc<Node>,
        name: &OsStr,
        stat: &Statx,
        asked_at: Option<Instant>,
    ) -> Result<Attr> {
        self.meet(parent, name, stat);
        let node = self.tree.remember(parent, name, stat);
        let attr = self
            .attr(&node, stat, asked_at.is_some())
            .inspect_err(|_| self.tree.forget(node.id, 1))?;
        node.note_revalidated(asked_at);
        self.kernel_sizes.as_ref().inspect(|sizes| sizes.note_reported(&node, attr.size));
        Ok(attr)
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
        self.space.deletes.awaiting(|| {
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
        let (parent, dir) = self.tree.locate_id(parent)?;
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
        let mut stat = self.tree.stat_at(&dir, name)?;
        if let Some(later) = self.engine().clock().correct(system_time(stat.stx_mtime)) {
            // It is made, whatever comes of this.
            let _ = times::set_at(&dir, name, later);
            stat = self.tree.stat_at(&dir, name)?;
        }
        self.enter(&parent, name, &stat, Some(Instant::now()))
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
        let (parent, dir) = self.tree.locate_id(parent)?;
        let made = self
            .expect_writer()
            .and_then(|()| self.create_in(caller, (&parent, &dir), name, mode, flags));
        self.noting_refusal(|| parent.path().join(name.unwrap_or_default()), made)
    }

    fn create_in(
        &self,
        caller: Caller,
        (parent, dir): (&Arc<Node>, &Fd),
        name: Option<&OsStr>,
        mode: (u32, u32),
        flags: OFlags,
    ) -> Result<(Attr, Opened)> {
        let how = if name.is_some() { OFlags::CREATE | OFlags::EXCL } else { OFlags::TMPFILE };
        let open = |mode| {
            rustix::fs::openat(
                dir,
                name.unwrap_or(".".as_ref()),
                how | OFlags::RDWR | OFlags::CLOEXEC,
                mode,
            )
        };
        let fd: OwnedFd = match self.files.timed(|| self.creating(caller, dir, mode, open)) {
            // Another node was faster. The kernel must look the file up and check the rights to it.
            Err(error) if error.errno() == Errno::EXIST && !flags.contains(OFlags::EXCL) => {
                Err(Errno::STALE)?
            }
            created => created?,
        };
        // Only the owner may, and a server may have made that somebody else.
        let _ = rustix::fs::fcntl_setfl(&fd, OFlags::NOATIME);
        let stat = stat(&fd)?;
        let identity = Identity::of(&stat);
        // A node with this identity belongs to a file that was deleted behind the mount.
        // Where another mount may have written to it already, it may also be a lookup's.
        if let Some(old) = self.tree.nodes.find(identity).filter(|_| !self.policy.has_peers) {
            self.tree.nodes.retire(&old);
        }
        let node = self.tree.nodes.remember(identity);
        match name {
            Some(name) => node.add_name(parent, name),
            None => {
                node.state.lock().pin = fd.try_clone().ok().map(|fd| Arc::new(fd) as Fd);
                self.space.deletes.add(&node.presence);
            }
        }
        let open = || {
            let opening = node.opening.lock();
            let live = self.files.adopt(&node, fd.into(), &stat)?;
            if self.engine().clock().correct(system_time(stat.stx_mtime)).is_some() {
                live.file.touch();
            }
            let opened = self.attach(&node, live, flags, || ())?;
            drop(opening);
            let attr =
                self.attr(&node, &stat, false).inspect_err(|_| _ = self.release(opened.handle))?;
            Ok((attr, opened))
        };
        // The file is there now, so the kernel must open it and not make it again.
        let is_made = |error| if error == Error::WouldBlock { Errno::STALE.into() } else { error };
        open().map_err(is_made).inspect_err(|_| self.tree.forget(node.id, 1))
    }

    pub fn link(&self, id: NodeId, parent: NodeId, name: &OsStr) -> Result<Attr> {
        let (node, (parent, dir)) = (self.tree.nodes.get(id)?, self.tree.locate_id(parent)?);
        // A file is replaced while it has one name.
        let is_named = node.last_name().is_some();
        if is_named {
            self.keep_plain_as(&node, &parent, name);
        }
        let fd = self.tree.locate(&node)?;
        let link =
            || Ok(rustix::fs::linkat(CWD, fd_path(&fd), &dir, name, AtFlags::SYMLINK_FOLLOW)?);
        self.space.deletes.awaiting(|| self.changing((&node, &fd), None, None, link))?;
        if !is_named {
            node.add_name(&parent, name);
            self.keep_plain_as(&node, &parent, name);
        }
        self.enter(&parent, name, &stat(self.tree.locate(&node)?)?, Some(Instant::now()))
    }

    pub fn readlink(&self, id: NodeId) -> Result<OsString> {
        let target = rustix::fs::readlinkat(self.tree.locate_id(id)?.1, c"", Vec::new())?;
        Ok(OsString::from_vec(target.into_bytes()))
    }

    /// Pins the node that has this name, if the kernel knows one.
    fn pin(&self, dir: &Fd, name: &OsStr) -> Option<Pinned<'_>> {
        let fd = open_path(dir, name).ok()?;
        let node = self.tree.nodes.find(Identity::of(&stat(&fd).ok()?))?;
        let mut state = node.state.lock();
        state.pinners += 1;
        state.pin.get_or_insert_with(|| Arc::new(fd));
        drop(state);
        Some(Pinned { fs: self, node })
    }

    pub fn remove(&self, parent: NodeId, name: &OsStr, is_dir: bool) -> Result<()> {
        let (parent, dir) = self.tree.locate_id(parent)?;
        let pinned = (!self.policy.hides_open_files).then(|| self.pin(&dir, name)).flatten();
        let flags = if is_dir { AtFlags::REMOVEDIR } else { AtFlags::empty() };
        let may_be_hidden =
            self.policy.hides_open_files && self.space.deletes.any_within(HIDDEN_NAME_LAG);
        let removed =
            self.removing((&parent, &dir), name, || Ok(rustix::fs::unlinkat(&dir, name, flags)?));
        drop(pinned);
        match removed {
            Err(Error::Os(Errno::NOTEMPTY)) if may_be_hidden => Err(Error::WouldBlock),
            removed => removed,
        }
    }

    /// Runs `remove`, which takes this name away. If it is a file's last, background work on that
    /// ends, and its space is expected back.
    fn removing(
        &self,
        (parent, dir): (&Node, &Fd),
        name: &OsStr,
        remove: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        let Ok((stat, _)) = self.tree.look_up(dir, name) else { return remove() };
        let (identity, is_file) =
            (Identity::of(&stat), Identity::of(&stat).kind() == FileType::RegularFile);
        let (node, is_last) = (self.tree.nodes.find(identity), is_file && stat.stx_nlink == 1);
        if is_last
            && self.policy.hides_open_files
            && !node.as_ref().is_some_and(|it| it.has_writers())
        {
            self.backlog.remove(identity);
        }
        let Some(node) = node else {
            return remove().inspect(|()| _ = is_last.then(|| self.backlog.remove(identity)));
        };
        let closed_after_unlocking = node.state.lock().kept.take();
        drop(closed_after_unlocking);
        match (is_file && !is_last).then(|| self.tree.locate(&node).ok()).flatten() {
            Some(fd) => self.changing((&node, &fd), None, None, remove)?,
            None => remove()?,
        }
        node.state.lock().remove_name(parent, name);
        if is_last {
            // First, so that a release beside this finds the file deleted, or is found done.
            self.space.deletes.add(&node.presence);
            self.after_unlink(&node);
        }
        Ok(())
    }

    /// Programs replace a checkpoint by renaming a new one over it, often with no fsync, and ext4
    /// keeps that safe. So the new one goes to the disk first, and is refused if it is not whole.
    /// Gives the file, so that it need not be opened again for its change time.
    fn secure(&self, node: &Arc<Node>) -> Result<Option<Live>> {
        let opening = node.opening.lock();
        // Renaming needs no right to read, so a file that cannot be opened goes as it is.
        let Some(Ok(live)) = node.is_file().then(|| self.files.open(node, false)) else {
            return Ok(None);
        };
        drop(opening);
        let file = &live.file;
        if file.is_stored() || file.size().is_ok_and(|size| size > LEFT_TO_THE_FILESYSTEM) {
            file.secure(Flush::Data)?;
        }
        if file.has_lost_bytes() {
            log::error!(
                "{:?} lacks bytes that never reached the disk, and may not replace another file",
                node.path()
            );
            return Err(Error::Lost);
        }
        Ok(Some(live))
    }

    pub fn rename(
        &self,
        from: (NodeId, &OsStr),
        to: (NodeId, &OsStr),
        flags: RenameFlags,
    ) -> Result<()> {
        let ((from_parent, from_dir), (to_parent, to_dir)) =
            (self.tree.locate_id(from.0)?, self.tree.locate_id(to.0)?);
        let (moved, replaced) = (self.pin(&from_dir, from.1), self.pin(&to_dir, to.1));
        let (mut held, mut secured) = (None, None);
        if let Ok(target) = self.tree.stat_at(&to_dir, to.1) {
            held = super::replaced::hold_target(&to_dir, to.1, &target)?;
            // Not by `moved`: a file that has just lost bytes has no node until it is looked up again.
            let node =
                self.tree.remember(&from_parent, from.1, &self.tree.look_up(&from_dir, from.1)?.0);
            let opened = self.secure(&node);
            self.tree.forget(node.id, 1);
            secured = opened?;
        }
        self.space.deletes.awaiting(|| match flags.is_empty() {
            true => self.removing((&to_parent, &to_dir), to.1, || {
                Ok(rustix::fs::renameat(&from_dir, from.1, &to_dir, to.1)?)
            }),
            false => Ok(rustix::fs::renameat_with(&from_dir, from.1, &to_dir, to.1, flags)?),
        })?;
        let (old, new) = ((&from_parent, from.1), (&to_parent, to.1));
        let exchanged = replaced.as_ref().filter(|_| flags.contains(RenameFlags::EXCHANGE));
        for (pinned, from, to) in [(exchanged, new, old), (moved.as_ref(), old, new)] {
            let Some(Pinned { node, .. }) = pinned else { continue };
            rename_node(node, from, to);
            self.files.readers.add(node);
            // With its writeback cache on, the kernel tells the new ctime. The name has changed,
            // whatever comes of this.
            if let Some(fd) =
                (!self.options.writeback_cache).then(|| self.tree.locate(node).ok()).flatten()
            {
                let _ = self.changing((node, &fd), None, None, || Ok(()));
            }
        }
        drop((held, secured, moved, replaced));
        self.after_rename(old, new);
        if flags.contains(RenameFlags::EXCHANGE) {
            self.after_rename(new, old);
        }
        Ok(())
    }
}

fn rename_node(node: &Node, old: (&Arc<Node>, &OsStr), new: (&Arc<Node>, &OsStr)) {
    node.state.lock().remove_name(old.0, old.1);
    node.add_name(new.0, new.1);
    let open = node.state.lock().open.clone();
    open.inspect(|open| open.live.file.set_name(node.path()));
}

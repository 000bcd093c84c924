//! Listing directories. Positions are the backing filesystem's own, so a listing stays whole while
//! entries come and go.

use std::ffi::OsStr;
use std::mem::MaybeUninit;
use std::ops::ControlFlow;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;

use parking_lot::Mutex;
use rustix::fs::{FileType, Mode, OFlags, RawDir, SeekFrom};

use super::locate::stat_at;
use super::{Attr, Fs, HandleId, NodeId};
use crate::error::{Errno, Result};
use crate::sys::fd_path;

pub struct DirHandle(Mutex<OwnedFd>);

pub struct DirEntry<'a> {
    pub name: &'a OsStr,
    pub inode: u64,
    pub kind: FileType,
    /// The position of the entry after this one.
    pub next: u64,
}

impl Fs {
    pub fn opendir(&self, id: NodeId) -> Result<HandleId> {
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
        let fd = rustix::fs::open(fd_path(&self.locate_id(id)?.1), flags, Mode::empty())?;
        Ok(self.dir_handles.insert(DirHandle(Mutex::new(fd))))
    }

    pub fn readdir(
        &self,
        id: HandleId,
        position: u64,
        mut add: impl FnMut(DirEntry<'_>) -> ControlFlow<()>,
    ) -> Result<()> {
        let handle = self.dir_handles.get(id)?;
        let fd = handle.0.lock();
        rustix::fs::seek(&*fd, SeekFrom::Start(position))?;
        let mut buffer = [MaybeUninit::uninit(); 4096];
        let mut entries = RawDir::new(&*fd, &mut buffer);
        while let Some(entry) = entries.next() {
            let entry = match entry {
                // The directory has been removed.
                Err(Errno::NOENT) => break,
                entry => entry?,
            };
            let name = OsStr::from_bytes(entry.file_name().to_bytes());
            if self.room.reserve.has_inode(entry.ino()) && name.as_bytes().starts_with(b".") {
                continue;
            }
            let kind = match entry.file_type() {
                FileType::Unknown => stat_at(&*fd, name).map_or(FileType::Unknown, |stat| {
                    FileType::from_raw_mode(stat.stx_mode.into())
                }),
                kind => kind,
            };
            if add(DirEntry { name, inode: entry.ino(), kind, next: entry.next_entry_cookie() })
                .is_break()
            {
                break;
            }
        }
        Ok(())
    }

    /// With each entry's attributes, where it has any to give. Each of those that `add` takes counts
    /// as a lookup.
    pub fn readdir_plus(
        &self,
        (dir, id): (NodeId, HandleId),
        position: u64,
        mut add: impl FnMut(DirEntry<'_>, Option<&Attr>) -> ControlFlow<()>,
    ) -> Result<()> {
        self.readdir(id, position, |entry| {
            let is_named = !matches!(entry.name.as_bytes(), b"." | b"..");
            let attr = is_named.then(|| self.lookup(dir, entry.name).ok()).flatten();
            let taken = add(entry, attr.as_ref());
            attr.filter(|_| taken.is_break()).inspect(|attr| self.forget(attr.id, 1));
            taken
        })
    }

    pub fn fsyncdir(&self, id: HandleId) -> Result<()> {
        Ok(rustix::fs::fsync(&*self.dir_handles.get(id)?.0.lock())?)
    }

    pub fn releasedir(&self, id: HandleId) {
        self.dir_handles.remove(id);
    }
}

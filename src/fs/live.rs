//! The engine's file for an inode. There is at most one, and it outlives its handles for as long as
//! the flusher or the backlog works on it.

use std::collections::HashMap;
use std::ffi::OsString;
use std::io::{Read, Seek, SeekFrom};
use std::ops::Range;
use std::os::fd::OwnedFd;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use rustix::fs::{Mode, OFlags};

use super::Fs;
use super::locate::open_path;
use super::nodes::{Identity, Node};
use super::siblings::SMALL_FILE;
use crate::engine::File;
use crate::error::{Errno, Result};
use crate::store::{Disk, FileDisk};

#[derive(Clone)]
pub struct Live {
    pub file: Arc<File>,
    pub disk: Arc<FileDisk>,
}

#[derive(Default)]
pub struct Table(Mutex<HashMap<Identity, Dormant>>);

type Dormant = (Weak<File>, Weak<FileDisk>);

impl Table {
    pub fn get(&self, identity: Identity) -> Option<Live> {
        let (file, disk) = self.0.lock().get(&identity)?.clone();
        Some(Live { file: file.upgrade()?, disk: disk.upgrade()? })
    }

    /// Gives the one that is there, if another thread was faster.
    fn insert(&self, identity: Identity, new: Live) -> Live {
        let mut files = self.0.lock();
        if files.len() == files.capacity() {
            files.retain(|_, (file, _)| file.strong_count() > 0);
            let room = files.len();
            files.reserve(room);
        }
        let entry = files.entry(identity).or_default();
        if let Some((file, disk)) = entry.0.upgrade().zip(entry.1.upgrade()) {
            return Live { file, disk };
        }
        *entry = (Arc::downgrade(&new.file), Arc::downgrade(&new.disk));
        new
    }
}

impl Fs {
    /// The file, and whether it has just read its header. The caller holds the node's gate.
    pub(super) fn live_file(
        &self,
        node: &Arc<Node>,
        writable: bool,
        created: Option<std::fs::File>,
    ) -> Result<(Live, bool)> {
        let reopen = |access| self.reopen(&self.locate(node)?, access, self.options.noatime);
        let (live, is_new) = match self.live.get(node.identity) {
            Some(live) => (live, false),
            None => {
                let disk = match created {
                    Some(file) => FileDisk::writing(file),
                    None if writable => FileDisk::writing(reopen(OFlags::RDWR)?),
                    None => {
                        let disk = FileDisk::reading(reopen(OFlags::RDONLY)?);
                        // A small file's header, index and records then take one trip to the disk.
                        let known = node.state.lock().seen.filter(|seen| !seen.cached);
                        known
                            .filter(|it| it.size <= SMALL_FILE)
                            .inspect(|it| disk.will_read(0..it.size));
                        disk
                    }
                };
                (self.live.insert(node.identity, self.bring_to_life(node, disk)?), true)
            }
        };
        if writable && !live.disk.is_writable() {
            live.disk.allow_writing(reopen(OFlags::RDWR)?)?;
        }
        Ok((live, is_new))
    }

    fn bring_to_life(&self, node: &Arc<Node>, disk: FileDisk) -> Result<Live> {
        let (root, named) = (self.root.clone(), Arc::downgrade(node));
        let keeper = Box::new(move |file: &std::fs::File, range| {
            keep_stray(&root, &named.upgrade().ok_or(Errno::STALE)?.path(), file, range)
        });
        let disk = disk.behind(self.options.client_cache)?.witnessed_by(node.presence.clone());
        let disk = Arc::new(disk.drawing_on(self.room.reserve.clone()).with_keeper(keeper));
        let file = self.engine.open(disk.clone(), node.identity.inode, node.path());
        if self.backlog.is_young(node.identity) {
            file.make_young();
        }
        Ok(Live { file, disk })
    }
}

/// Copies bytes that somebody may have appended beneath the mount to a new file beside theirs.
fn keep_stray(root: &OwnedFd, path: &Path, from: &std::fs::File, range: Range<u64>) -> Result<()> {
    const LONGEST_STEM: usize = 200;
    let mut steps = path.parent().into_iter().flatten();
    let dir = steps.try_fold(root.try_clone()?, open_path)?;
    let stem = path.file_name().filter(|name| name.len() <= LONGEST_STEM);
    let mut name = OsString::from(stem.unwrap_or("file".as_ref()));
    name.push(format!(".floatfs-stray-{:08x}", fastrand::u32(..)));
    let flags = OFlags::CREATE | OFlags::EXCL | OFlags::WRONLY | OFlags::CLOEXEC;
    let like = from.metadata()?;
    let copy = rustix::fs::openat(&dir, &name, flags, Mode::from_raw_mode(like.mode() & 0o666))?;
    // Only root may, and for anybody else it is theirs already.
    let _ = std::os::unix::fs::fchown(&copy, Some(like.uid()), Some(like.gid()));
    let (mut copy, mut from) = (std::fs::File::from(copy), from);
    from.seek(SeekFrom::Start(range.start))?;
    std::io::copy(&mut from.take(range.end - range.start), &mut copy)
        .and_then(|_| copy.sync_all())
        .inspect_err(|_| _ = rustix::fs::unlinkat(&dir, &name, rustix::fs::AtFlags::empty()))?;
    log::error!(
        "{path:?}: {} bytes followed its own, perhaps appended while it was not mounted; they are kept in {name:?}",
        range.end - range.start
    );
    Ok(())
}

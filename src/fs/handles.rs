//! Open files. All handles of one inode share one engine file, so hard links and separate opens
//! see the same bytes.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::RwLock;
use rustix::fs::{FallocateFlags, OFlags};

use super::locate::stat;
use super::nodes::{Node, NodeId, Seen};
use super::turns::Turn;
use super::{Caller, Fs};
use crate::engine::{Cursor, Data, File};
use crate::error::{Errno, Result};
use crate::store::{FileDisk, Flush, Seek, TINY};
use crate::sys::process;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct HandleId(pub u64);

pub struct Table<T> {
    entries: RwLock<HashMap<HandleId, Arc<T>>>,
    next: AtomicU64,
}

impl<T> Default for Table<T> {
    fn default() -> Self {
        Self { entries: RwLock::default(), next: AtomicU64::new(1) }
    }
}

impl<T> Table<T> {
    pub fn insert(&self, entry: T) -> HandleId {
        let id = HandleId(self.next.fetch_add(1, Ordering::Relaxed));
        self.entries.write().insert(id, Arc::new(entry));
        id
    }

    pub fn get(&self, id: HandleId) -> Result<Arc<T>> {
        Ok(self.entries.read().get(&id).ok_or(Errno::BADF)?.clone())
    }

    pub fn remove(&self, id: HandleId) -> Option<Arc<T>> {
        self.entries.write().remove(&id)
    }

    pub fn all(&self) -> Vec<(HandleId, Arc<T>)> {
        self.entries.read().iter().map(|(id, entry)| (*id, entry.clone())).collect()
    }
}

/// An inode that has handles.
#[derive(Clone)]
pub struct Open {
    pub file: Arc<File>,
    pub disk: Arc<FileDisk>,
    handles: usize,
    pub writers: usize,
    pub turn: Arc<RwLock<Turn>>,
}

pub struct Handle {
    pub node: Arc<Node>,
    pub file: Arc<File>,
    pub writable: bool,
    /// Losses from before this handle was opened are not its to report.
    losses: u64,
    cursor: Cursor,
}

pub struct Opened {
    pub handle: HandleId,
    /// Whether pages that the kernel has cached are still right.
    pub keep_cache: bool,
    pub direct: bool,
}

/// Where written bytes come from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Origin {
    /// A call that waits for the answer.
    Call,
    /// The same, with `O_APPEND`.
    Append,
    /// The kernel's page cache.
    Cache,
}

impl Fs {
    pub fn open(&self, id: NodeId, flags: OFlags) -> Result<Opened> {
        self.attach(&self.nodes.get(id)?, flags, None)
    }

    /// Makes the next attributes that `caller` gets show no saving, if it is `cp` and the file has
    /// no holes. Says whether it did; the kernel's cached attributes must then be dropped.
    ///
    /// GNU cp takes a file with fewer blocks than bytes for a sparse one. Most versions then read and
    /// write it, and never call `copy_file_range`, which would move the compressed chunks.
    pub fn invite_copy(&self, caller: Caller, id: HandleId) -> Result<bool> {
        let handle = self.handles.get(id)?;
        let size = handle.file.size()?;
        let invited = !handle.writable
            && size > TINY
            && process::name(caller.pid).is_some_and(|name| name == "cp")
            && handle.file.seek(0, Seek::Hole)? == size;
        if invited {
            handle.node.state.lock().copier = Some(caller.pid);
        }
        Ok(invited)
    }

    /// Only the access mode of `flags` matters. The kernel appends and truncates by itself, and it
    /// reads through write-only handles, so the backing file is always readable.
    pub(super) fn attach(
        &self,
        node: &Arc<Node>,
        flags: OFlags,
        created: Option<std::fs::File>,
    ) -> Result<Opened> {
        if !node.is_file() {
            return Err(Errno::INVAL.into());
        }
        let writable = flags.intersects(OFlags::WRONLY | OFlags::RDWR | OFlags::TRUNC);
        let _gate = node.gate.lock();
        let reopen = |access| self.reopen(&self.locate(node)?, access, self.options.noatime);
        let known = node.state.lock().open.clone();
        let share = |disk: FileDisk| disk.behind(self.options.client_cache).map(Arc::new);
        let disk = match (&known, created) {
            (Some(open), _) => open.disk.clone(),
            (None, Some(file)) => share(FileDisk::writing(file))?,
            (None, None) if writable => share(FileDisk::writing(reopen(OFlags::RDWR)?))?,
            (None, None) => share(FileDisk::reading(reopen(OFlags::RDONLY)?))?,
        };
        let first_writer = writable && known.as_ref().is_none_or(|open| open.writers == 0);
        if first_writer {
            if !disk.is_writable() {
                disk.allow_writing(reopen(OFlags::RDWR)?)?;
            }
            if !self.is_unshared_run() {
                disk.claim(self.engine.config().access)
                    .inspect_err(|error| log::error!("{:?}: {error}", node.path()))?;
            }
        }
        let (mut open, keep_cache) = match known {
            Some(open) if self.has_company() => {
                self.refresh(node, &open.file);
                (open, false)
            }
            Some(open) => {
                let known_size = open.file.size();
                if first_writer || self.is_shared() {
                    open.file.refresh();
                }
                // Another mount has written since our readers opened it. The kernel would append at the old size.
                if first_writer
                    && !self.is_shared()
                    && (open.file.size() != known_size || node.state.lock().retired)
                {
                    disk.unclaim();
                    self.nodes.retire(node);
                    return Err(Errno::STALE.into());
                }
                (open, true)
            }
            None => self.first_open(node, disk, writable)?,
        };
        let direct = writable && self.admit(node, &open, flags)?;
        open.handles += 1;
        open.writers += usize::from(writable);
        let file = open.file.clone();
        node.state.lock().open = Some(open);
        let handle = Handle {
            node: node.clone(),
            losses: file.losses(),
            file,
            writable,
            cursor: Cursor::default(),
        };
        Ok(Opened {
            handle: self.handles.insert(handle),
            keep_cache: keep_cache && !self.is_shared(),
            direct,
        })
    }

    fn first_open(&self, node: &Node, disk: Arc<FileDisk>, writable: bool) -> Result<(Open, bool)> {
        let file = self.engine.open(disk.clone(), node.identity.inode, node.path());
        if file.size().is_err() {
            file.refresh();
        }
        let keep_cache = match file.size() {
            Ok(_) if self.is_shared() => false,
            Ok(size) => self.note_size(node, &stat(&disk)?, size)?,
            // A writer may be about to truncate it, which is the one thing that works.
            Err(_) if writable => false,
            Err(error) => return Err(file.report_unreadable(error)),
        };
        Ok((Open { file, disk, handles: 0, writers: 0, turn: Arc::default() }, keep_cache))
    }

    /// The error is for callers inside the daemon; the kernel throws it away.
    pub fn release(&self, id: HandleId) -> Result<()> {
        let node = &self.handles.get(id)?.node;
        let _gate = node.gate.lock();
        let handle = self.handles.get(id)?;
        let mut open = node.state.lock().open.clone().ok_or(Errno::BADF)?;
        open.handles -= 1;
        open.writers -= usize::from(handle.writable);
        let mut result = Ok(());
        if handle.writable && open.writers == 0 {
            // Pages of a shared mapping arrive after the last close, so there may be more to store.
            result = open.file.close();
            self.end_turns(&open);
            open.disk.unclaim();
        }
        // Only now, so that a sync of all open files waits for this one.
        self.handles.remove(id);
        node.locks.lock().release_handle(id);
        if open.handles > 0 {
            node.state.lock().open = Some(open);
            return result;
        }
        let seen = stat(&open.disk).ok().zip(open.file.size().ok());
        let mut state = node.state.lock();
        state.seen =
            seen.map(|(stat, size)| Seen { version: Seen::version(&stat), size, cached: true });
        (state.open, state.copier) = (None, None);
        drop(state);
        if open.file.losses() > 0 && !self.is_shared() {
            // The kernel still has the size and the pages that never reached the store.
            self.nodes.retire(node);
        }
        result
    }

    pub(super) fn truncate(&self, id: NodeId, size: u64) -> Result<()> {
        let handle = self.open(id, OFlags::WRONLY)?.handle;
        let writer = self.handles.get(handle)?;
        let resize = |_| {
            writer.file.touch();
            writer.file.set_size(size)
        };
        let resized =
            match self.has_company() && !self.has_turn(id) && writer.file.size() == Ok(size) {
                // As for a lock file, which another run has open too.
                true => Ok(()),
                false => self.in_turn(&writer.node, false, resize),
            };
        resized.and(self.release(handle))
    }

    pub fn read(&self, id: HandleId, offset: u64, len: usize) -> Result<Data> {
        let handle = self.handles.get(id)?;
        handle.file.read(offset, len, &handle.cursor)
    }

    fn writer(&self, id: HandleId) -> Result<Arc<Handle>> {
        self.handles
            .get(id)
            .and_then(|handle| if handle.writable { Ok(handle) } else { Err(Errno::BADF.into()) })
    }

    pub fn write(&self, id: HandleId, offset: u64, bytes: &[u8], origin: Origin) -> Result<()> {
        let Handle { node, file, .. } = &*self.writer(id)?;
        self.in_turn(node, origin == Origin::Append, |end_moves| {
            // With its writeback cache on, the kernel keeps the time and sends it at close.
            if origin != Origin::Cache || self.is_shared() {
                file.touch();
            }
            match origin {
                Origin::Append if end_moves => file.write(file.size()?, bytes),
                Origin::Call | Origin::Append => file.write(offset, bytes),
                Origin::Cache => file.write_back(offset, bytes),
            }
        })
    }

    /// A `close` by the process that owns locks as `owner`.
    pub fn flush(&self, id: HandleId, owner: u64) -> Result<()> {
        let handle = self.handles.get(id)?;
        let flushed = if handle.writable {
            handle.file.flush().and_then(|()| handle.file.check_losses(handle.losses))
        } else {
            Ok(())
        };
        handle.node.locks.lock().release_owner(owner);
        flushed
    }

    pub fn fsync(&self, id: HandleId, what: Flush) -> Result<()> {
        let handle = self.handles.get(id)?;
        handle.file.sync(what)?;
        handle.file.check_losses(handle.losses)
    }

    /// Reserves nothing: how much space bytes will take is unknown until they are written.
    pub fn fallocate(&self, id: HandleId, range: Range<u64>, mode: FallocateFlags) -> Result<()> {
        let Handle { node, file, .. } = &*self.writer(id)?;
        let zeroing = FallocateFlags::PUNCH_HOLE | FallocateFlags::ZERO_RANGE;
        if !(zeroing | FallocateFlags::KEEP_SIZE).contains(mode) {
            return Err(Errno::OPNOTSUPP.into());
        }
        self.in_turn(node, false, |_| {
            file.touch();
            if mode.intersects(zeroing) {
                file.punch(range.clone())?;
            }
            if mode.contains(FallocateFlags::KEEP_SIZE) { Ok(()) } else { file.grow(range.end) }
        })
    }

    pub fn seek(&self, id: HandleId, offset: u64, to: Seek) -> Result<u64> {
        self.handles.get(id)?.file.seek(offset, to)
    }

    pub fn copy(&self, from: (HandleId, u64), to: (HandleId, u64), len: u64) -> Result<u64> {
        let Handle { node, file: target, .. } = &*self.writer(to.0)?;
        self.in_turn(node, false, |_| {
            target.touch();
            target.copy_from(&self.handles.get(from.0)?.file, from.1, to.1, len)
        })
    }

    /// Whether the kernel may hold written bytes of this file that it has not sent yet.
    pub fn has_writers(&self, id: NodeId) -> bool {
        self.nodes
            .get(id)
            .is_ok_and(|node| node.state.lock().open.as_ref().is_some_and(|open| open.writers > 0))
    }

    /// The files that are open for writing.
    pub fn written_nodes(&self) -> Vec<NodeId> {
        self.handles
            .all()
            .iter()
            .filter(|(_, handle)| handle.writable)
            .map(|(_, handle)| handle.node.id)
            .collect()
    }

    /// Releases every handle, as the kernel does not when it goes away.
    pub fn release_all(&self) {
        // Failures are logged and counted.
        for (id, _) in self.handles.all() {
            let _ = self.release(id);
        }
    }
}

//! Programs' own locks on a `shared` mount or under `run`, taken on the backing file so that they hold
//! across mounts. Elsewhere the kernel keeps locks by itself, and none of this is used.

use std::fs::File;
use std::ops::Range;
use std::sync::Arc;

use rustix::fs::OFlags;

use super::Fs;
use super::handles::Handle;
use super::open::{HandleId, LOCKABLE};
use crate::error::{Errno, Result};
use crate::sys::{self, LockKind};

#[derive(Debug, Clone)]
pub struct LockRequest {
    pub handle: HandleId,
    /// A process for `fcntl` locks; an open file for `flock` and open file description locks.
    pub owner: u64,
    pub kind: LockKind,
    pub range: Range<u64>,
}

impl LockRequest {
    /// The range, kept off the bytes that floatfs itself locks.
    fn backing_range(&self) -> Range<u64> {
        self.range.start.min(LOCKABLE.end - 1)..self.range.end.min(LOCKABLE.end)
    }
}

impl Fs {
    fn owner_file(&self, handle: &Handle, request: &LockRequest) -> Result<Arc<File>> {
        let _gate = handle.node.gate.lock();
        let mut owners = handle.node.locks.lock();
        if let Some((file, _)) = owners.0.get(&request.owner) {
            return Ok(file.clone());
        }
        let fd = self.locate(&handle.node)?;
        let file = Arc::new(
            self.reopen(&fd, OFlags::RDWR, true)
                .or_else(|_| self.reopen(&fd, OFlags::RDONLY, true))?,
        );
        owners.0.insert(request.owner, (file.clone(), request.handle));
        Ok(file)
    }

    /// Never waits: `EAGAIN` if another holds a lock in the way.
    ///
    /// Locks order data too. What was written is committed before a lock is weakened, and what
    /// others have committed is seen once a lock is taken.
    pub fn try_lock(&self, request: &LockRequest) -> Result<()> {
        let handle = self.handles.get(request.handle)?;
        let is_alone = !self.is_shared() && !self.has_company();
        let flushed =
            if request.kind == LockKind::Write || is_alone { Ok(()) } else { handle.file.flush() };
        let file = self.owner_file(&handle, request)?;
        match sys::try_lock(&*file, request.kind, request.backing_range()) {
            Err(Errno::BADF) => return Err(Errno::NOLCK.into()),
            locked => locked?,
        }
        if request.kind != LockKind::None && !is_alone {
            self.refresh(&handle.node, &handle.file);
        }
        flushed
    }

    /// A lock that is in the way of this one.
    pub fn blocking_lock(&self, request: &LockRequest) -> Result<Option<(LockKind, Range<u64>)>> {
        let file = self.owner_file(&*self.handles.get(request.handle)?, request)?;
        let found = sys::blocking_lock(&*file, request.kind, request.backing_range())?;
        Ok(found.map(|(kind, range)| {
            (kind, range.start..if range.end < LOCKABLE.end { range.end } else { 1 << 63 })
        }))
    }
}

//! The calls that take and test programs' locks.

use std::ops::Range;
use std::sync::Arc;

use rustix::fs::OFlags;

use super::Fs;
use super::handles::Handle;
use super::locks::LockRequest;
use super::nodes::Node;
use super::tree::reopen;
use crate::error::{Error, Result};
use crate::sys::LockKind;

impl Fs {
    fn lock_descriptor(&self, node: &Arc<Node>) -> Result<std::fs::File> {
        let fd = self.tree.locate(node)?;
        reopen(&fd, OFlags::RDWR).or_else(|_| reopen(&fd, OFlags::RDONLY))
    }

    /// Locks order data too. What was written is committed before a lock is weakened, and what others
    /// have committed is seen once a lock is taken. Calls `expire` if the kernel's attributes may be stale.
    pub fn set_lock(&self, request: &LockRequest, expire: impl FnOnce()) -> Result<()> {
        let Handle { node, live, .. } = &*self.handles.get(request.handle)?;
        let flushed = if request.kind == LockKind::Write { Ok(()) } else { live.file.flush() };
        if flushed == Err(Error::WouldBlock) {
            return Err(Error::WouldBlock);
        }
        let opening = node.opening.lock();
        let locked = node.locks.lock().set(request, || self.lock_descriptor(node));
        drop(opening);
        locked?;
        if request.kind != LockKind::None {
            live.file.catch_up();
            node.kernel_cache.expire_others(live.version(0).ok(), expire);
        }
        flushed
    }

    /// A lock that is in the way of this one.
    pub fn conflicting_lock(
        &self,
        request: &LockRequest,
    ) -> Result<Option<(LockKind, Range<u64>)>> {
        let node = &self.handles.get(request.handle)?.node;
        let _opening = node.opening.lock();
        node.locks.lock().conflict(request, || self.lock_descriptor(node))
    }
}

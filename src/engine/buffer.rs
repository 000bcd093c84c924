//! Chunk-sized buffers, reused between threads.
//!
//! A buffer is made only when none is idle, so the pool never holds more than was once in use.

use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use parking_lot::Mutex;

use crate::store::ChunkSize;

#[derive(Default)]
pub struct Pool {
    idle: Mutex<Vec<Box<[u8]>>>,
}

/// Starts with whatever its last user left in it.
pub struct Buffer {
    bytes: Box<[u8]>,
    pool: Arc<Pool>,
}

impl Pool {
    pub fn take(self: &Arc<Self>, size: ChunkSize) -> Buffer {
        let mut idle = self.idle.lock();
        let found = idle.iter().rposition(|bytes| bytes.len() == size.bytes());
        // With none of this size, one of another size makes room.
        let taken = found.or(idle.len().checked_sub(1)).map(|at| idle.swap_remove(at));
        drop(idle);
        let bytes =
            taken.filter(|_| found.is_some()).unwrap_or_else(|| vec![0; size.bytes()].into());
        Buffer { bytes, pool: self.clone() }
    }

    pub fn clear(&self) {
        let idle = std::mem::take(&mut *self.idle.lock());
        drop(idle);
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        self.pool.idle.lock().push(std::mem::take(&mut self.bytes));
    }
}

impl Deref for Buffer {
    type Target = [u8];
    fn deref(&self) -> &[u8] {
        &self.bytes
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.bytes
    }
}

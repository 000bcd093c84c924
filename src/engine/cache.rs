//! The LRU cache of decoded chunks, bounded in bytes.
//!
//! A key names one version of a chunk, so nothing is ever invalidated: old versions age out.

use std::sync::{Arc, OnceLock};

use lru::LruCache;
use parking_lot::Mutex;

use super::buffer::Buffer;
use super::{Core, stats};
use crate::error::Result;
use crate::store::{ChunkNo, ChunkSource};

pub struct Decoded {
    buffer: Buffer,
    len: usize,
}

impl Decoded {
    /// The start of the chunk. The rest is zeros.
    pub fn bytes(&self) -> &[u8] {
        &self.buffer[..self.len]
    }
}

/// The file, the chunk and its stamp.
type Key = (u64, ChunkNo, u64);
/// Whoever comes first decodes; the others wait for that one.
type Cell = Arc<OnceLock<Result<Arc<Decoded>>>>;

pub struct Cache {
    limit: usize,
    entries: Mutex<Entries>,
}

struct Entries {
    lru: LruCache<Key, (Cell, usize)>,
    bytes: usize,
}

impl Cache {
    pub fn new(limit: usize) -> Self {
        Self { limit, entries: Mutex::new(Entries { lru: LruCache::unbounded(), bytes: 0 }) }
    }

    pub fn used(&self) -> usize {
        self.entries.lock().bytes
    }

    /// The decoded chunk, and whether it was here or on its way.
    pub fn get(
        &self,
        core: &Core,
        file: u64,
        source: &ChunkSource,
    ) -> Result<(Arc<Decoded>, bool)> {
        let key = (file, source.chunk, source.stamp());
        let (cell, hit) = self.cell(key, source.chunk_size.bytes());
        let decoded = cell.get_or_init(|| {
            let mut buffer = core.buffers.take(source.chunk_size);
            let len = source.decode(&mut buffer)?;
            stats::add(&core.stats.chunks_decoded, 1);
            Ok(Arc::new(Decoded { buffer, len }))
        });
        if decoded.is_err() {
            let mut entries = self.entries.lock();
            entries.bytes -= entries.lru.pop(&key).map_or(0, |(_, bytes)| bytes);
        }
        Ok((decoded.clone()?, hit))
    }

    fn cell(&self, key: Key, bytes: usize) -> (Cell, bool) {
        let mut entries = self.entries.lock();
        if let Some((cell, _)) = entries.lru.get(&key) {
            return (cell.clone(), true);
        }
        // The newest chunk stays whatever the limit, or each small read of it would decode it.
        while entries.bytes + bytes > self.limit
            && let Some((_, (_, freed))) = entries.lru.pop_lru()
        {
            entries.bytes -= freed;
        }
        let cell = Cell::default();
        entries.bytes += bytes;
        entries.lru.put(key, (cell.clone(), bytes));
        (cell, false)
    }
}

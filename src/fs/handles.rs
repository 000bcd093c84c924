//! The numbers by which the kernel names open files and directories.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use crossbeam::utils::CachePadded;
use parking_lot::RwLock;

use super::locks::HandleId;
use super::nodes::{Live, Node};
use super::version::Version;
use crate::engine::Cursor;
use crate::error::{Errno, Result};

/// So that the ranks of a node, each with a file, meet at no lock.
const SHARDS: usize = 128;

pub struct Handle {
    pub node: Arc<Node>,
    pub live: Live,
    pub writes: bool,
    /// Whether the kernel may hold written pages for it, from a mapping or in its writeback cache.
    pub dirties_pages: bool,
    /// Losses from before this handle was opened are not its to report.
    pub losses: u64,
    pub cursor: Cursor,
    pub has_read: AtomicBool,
    /// The file as it was opened, if that made the kernel drop its pages. The first read proves that
    /// they are gone.
    pub dropped_pages_for: Option<Version>,
}

type Shard<T> = CachePadded<RwLock<HashMap<HandleId, Arc<T>>>>;

pub struct Table<T> {
    shards: Box<[Shard<T>]>,
    next: AtomicU64,
}

impl<T> Default for Table<T> {
    fn default() -> Self {
        Self { shards: (0..SHARDS).map(|_| Shard::default()).collect(), next: AtomicU64::new(1) }
    }
}

impl<T> Table<T> {
    fn shard(&self, id: HandleId) -> &Shard<T> {
        &self.shards[id.0 as usize % SHARDS]
    }

    pub fn insert(&self, entry: T) -> HandleId {
        let id = HandleId(self.next.fetch_add(1, Ordering::Relaxed));
        self.shard(id).write().insert(id, Arc::new(entry));
        id
    }

    pub fn get(&self, id: HandleId) -> Result<Arc<T>> {
        Ok(self.shard(id).read().get(&id).ok_or(Errno::BADF)?.clone())
    }

    pub fn remove(&self, id: HandleId) -> Option<Arc<T>> {
        self.shard(id).write().remove(&id)
    }

    pub fn ids(&self) -> Vec<HandleId> {
        self.shards
            .iter()
            .flat_map(|shard| shard.read().keys().copied().collect::<Vec<_>>())
            .collect()
    }
}

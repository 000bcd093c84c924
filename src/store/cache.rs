//! The LRU cache of decoded pages, and of the tables and models that they need, bounded in bytes.
//!
//! A key names one record by its stamp, so nothing is ever invalidated: old versions age out.

use std::any::Any;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use lru::LruCache;
use parking_lot::Mutex;

use crate::error::{Result, contain};

/// What the cache spends on an entry besides its value: a slot in the table, a node of the list, a
/// cell and the value's box, each with the allocator's own header and rounding.
const ENTRY_BYTES: usize = 384;
/// However small the limit, a page, its record and their sources fit, or each small read of the
/// page would decode it.
const MIN_ENTRIES: usize = 8;

/// What is kept of a record.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Item {
    Head,
    /// The head with all compressed pages.
    Whole,
    Models,
    Page(usize),
}

/// The file, the record's stamp, and the item.
type Key = (u64, u64, Item);
/// The first thread to come makes the value; later threads wait for it.
type Cell = Arc<OnceLock<Result<Arc<dyn Any + Send + Sync>>>>;

pub struct Cache {
    limit: AtomicUsize,
    entries: Mutex<Entries>,
    pub counts: Counts,
}

#[derive(Default)]
pub struct Counts {
    /// Pages that a reader found decoded or being decoded, and pages that it had to decode.
    pub hits: AtomicU64,
    pub misses: AtomicU64,
    /// Records that a page was decoded from.
    pub records: AtomicU64,
    pub pages: AtomicU64,
    pub bytes: AtomicU64,
}

struct Entries {
    lru: LruCache<Key, (Cell, usize)>,
    bytes: usize,
}

impl Entries {
    fn evict_to(&mut self, limit: usize) -> Vec<Cell> {
        let mut evicted = Vec::new();
        while self.bytes > limit
            && self.lru.len() > MIN_ENTRIES
            && let Some((_, (cell, bytes))) = self.lru.pop_lru()
        {
            self.bytes -= bytes;
            evicted.push(cell);
        }
        evicted
    }
}

/// One file's use of a cache.
#[derive(Clone)]
pub struct FileCache {
    pub(super) all: Arc<Cache>,
    file: u64,
}

impl Cache {
    pub fn new(limit: usize) -> Arc<Self> {
        let entries = Mutex::new(Entries { lru: LruCache::unbounded(), bytes: 0 });
        Arc::new(Self { limit: limit.into(), entries, counts: Counts::default() })
    }

    pub fn limit(&self) -> usize {
        self.limit.load(Relaxed)
    }

    pub fn set_limit(&self, limit: usize) {
        self.limit.store(limit, Relaxed);
        let freed_after_unlocking = self.entries.lock().evict_to(limit);
        drop(freed_after_unlocking);
    }

    pub fn used(&self) -> usize {
        self.entries.lock().bytes
    }

    /// `file` must differ between files that exist at the same time.
    pub fn for_file(self: &Arc<Self>, file: u64) -> FileCache {
        FileCache { all: self.clone(), file }
    }
}

impl FileCache {
    /// For one reader of one file. It holds the pages that the longest chain of references needs.
    pub fn private() -> Self {
        Cache::new(32 << 20).for_file(0)
    }

    /// Whether the item is here or on its way.
    pub(super) fn has(&self, stamp: u64, item: Item) -> bool {
        self.all.entries.lock().lru.contains(&(self.file, stamp, item))
    }

    /// The item, and whether it was here or on its way. `make` gives it and its size in memory.
    pub(super) fn get<T: Any + Send + Sync>(
        &self,
        stamp: u64,
        item: Item,
        make: impl FnOnce() -> Result<(T, usize)>,
    ) -> Result<(Arc<T>, bool)> {
        let key = (self.file, stamp, item);
        let cell = self.all.entries.lock().lru.get_or_insert(key, Default::default).0.clone();
        let mut made = None;
        let value = cell.get_or_init(|| {
            let result = contain(make);
            made = Some(result.as_ref().ok().map(|(_, bytes)| bytes + ENTRY_BYTES));
            Ok(Arc::new(result?.0))
        });
        made.inspect(|bytes| self.account(key, &cell, *bytes));
        let value = value.clone()?.downcast().expect("an item has one type");
        Ok((value, made.is_none()))
    }

    /// Charges for a value that has been made, or forgets one that could not be.
    fn account(&self, key: Key, cell: &Cell, bytes: Option<usize>) {
        let mut guard = self.all.entries.lock();
        let entries = &mut *guard;
        match (entries.lru.peek_mut(&key).filter(|(held, _)| Arc::ptr_eq(held, cell)), bytes) {
            (Some((_, charged)), Some(bytes)) => {
                *charged = bytes;
                entries.bytes += bytes;
                entries.lru.promote(&key);
            }
            (Some(_), None) => drop(entries.lru.pop(&key)),
            (None, _) => {}
        }
        let freed_after_unlocking = entries.evict_to(self.all.limit());
        drop(guard);
        drop(freed_after_unlocking);
    }

    pub(super) fn count(&self, counter: impl FnOnce(&Counts) -> &AtomicU64, amount: usize) {
        counter(&self.all.counts).fetch_add(amount as u64, Relaxed);
    }
}

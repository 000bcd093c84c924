//! Which parts of a stored file's body are free.
//!
//! The header lists only the largest free extents, so that a commit has a fixed cost. The rest
//! are found again by walking the index, once they add up to enough to pay for the walk.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

#[derive(Default)]
pub struct Space {
    /// Start to end. Free extents never touch each other or `end`.
    by_address: BTreeMap<u64, u64>,
    /// Length and start.
    by_size: BTreeSet<(u64, u64)>,
    /// The address after the last one in use.
    end: u64,
    /// Bytes that are allocated or retired.
    live: u64,
    /// No longer needed, but the header on disk still leads there.
    retired: Vec<Range<u64>>,
    retired_bytes: u64,
    /// Freed since blocks were last given back to the filesystem.
    freed: Vec<Range<u64>>,
}

impl Space {
    pub fn new(end: u64, live: u64, free: impl IntoIterator<Item = Range<u64>>) -> Self {
        let mut space = Self { end, live, ..Self::default() };
        free.into_iter().for_each(|extent| space.insert(extent));
        space
    }

    /// Everything below `end` that is not in `used` is free.
    pub fn around(end: u64, used: &rangemap::RangeSet<u64>) -> Self {
        let end = used.last().map_or(end, |last| last.end.max(end));
        let live = used.iter().map(|extent| extent.end - extent.start).sum();
        Self::new(end, live, used.gaps(&(0..end)))
    }

    pub fn end(&self) -> u64 {
        self.end
    }

    pub fn live(&self) -> u64 {
        self.live
    }

    pub fn retired_bytes(&self) -> u64 {
        self.retired_bytes
    }

    /// Bytes that are neither in use nor known to be free.
    pub fn unaccounted(&self) -> u64 {
        let free: u64 = self.by_size.iter().map(|(len, _)| len).sum();
        self.end.saturating_sub(self.live + free)
    }

    /// Takes the smallest free extent that fits, or else grows the body.
    pub fn allocate(&mut self, len: u64) -> u64 {
        self.live += len;
        let Some(&(size, start)) = self.by_size.range((len, 0)..).next() else {
            self.end += len;
            return self.end - len;
        };
        self.remove(start..start + size);
        self.insert(start + len..start + size);
        start
    }

    /// Frees an extent that no header leads to.
    pub fn free(&mut self, extent: Range<u64>) {
        self.live = self.live.saturating_sub(extent.end - extent.start);
        self.freed.push(extent.clone());
        self.insert(extent);
    }

    /// Notes an extent that becomes free with the next commit.
    pub fn retire(&mut self, extent: Range<u64>) {
        self.retired_bytes += extent.end - extent.start;
        self.retired.push(extent);
    }

    pub fn free_retired(&mut self) {
        self.retired_bytes = 0;
        std::mem::take(&mut self.retired).into_iter().for_each(|extent| self.free(extent));
    }

    pub fn largest(&self, count: usize) -> Vec<Range<u64>> {
        self.by_size.iter().rev().take(count).map(|&(len, start)| start..start + len).collect()
    }

    pub fn freed_bytes(&self) -> u64 {
        self.freed.iter().map(|extent| extent.end - extent.start).sum()
    }

    /// The free extents of at least `min_len` that have grown since the last call.
    pub fn take_freed(&mut self, min_len: u64) -> Vec<Range<u64>> {
        let freed = std::mem::take(&mut self.freed);
        let around =
            freed.iter().filter_map(|extent| self.by_address.range(..extent.end).next_back());
        let distinct: BTreeSet<_> = around.filter(|&(start, end)| end - start >= min_len).collect();
        distinct.into_iter().map(|(&start, &end)| start..end).collect()
    }

    fn remove(&mut self, extent: Range<u64>) {
        self.by_address.remove(&extent.start);
        self.by_size.remove(&(extent.end - extent.start, extent.start));
    }

    fn insert(&mut self, mut extent: Range<u64>) {
        extent.end = extent.end.min(self.end);
        if extent.is_empty() {
            return;
        }
        while let Some((&start, &end)) = self.by_address.range(..=extent.end).next_back()
            && end >= extent.start
        {
            self.remove(start..end);
            extent = extent.start.min(start)..extent.end.max(end);
        }
        if extent.end == self.end {
            self.end = extent.start;
        } else {
            self.by_address.insert(extent.start, extent.end);
            self.by_size.insert((extent.end - extent.start, extent.start));
        }
    }
}

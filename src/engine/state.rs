//! What an open file knows beyond its backing file: above all, the bytes that are not stored yet.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;
use std::time::{Instant, SystemTime};

use rangemap::RangeSet;

use super::dirty::Dirty;
use super::slot::{Slot, Stage};
use crate::error::{Error, Result};
use crate::store::times::{HeaderTimestamps, Times};
use crate::store::{ChunkNo, ChunkSize, View};

pub struct State {
    /// The size that programs see.
    pub size: Result<u64>,
    /// The span of dirty chunks. It follows the stored file's chunk size whenever none is dirty.
    pub unit: ChunkSize,
    /// `None` for a plain file.
    pub view: Option<View>,
    /// The size up to which it stays plain.
    pub plain_limit: u64,
    /// The logical bytes that wait to be compressed well.
    pub backlog: u64,
    pub unsealed: BTreeMap<ChunkNo, Dirty>,
    pub queue: VecDeque<Slot>,
    /// The end of what is stored or in the queue.
    pub sealed_end: u64,
    /// The ticket of the queue's first slot. Tickets count up.
    pub front: u64,
    /// A larger size that the next commit must record.
    pub grow_to: u64,
    /// Whether a thread is storing from the queue.
    pub storing: bool,
    /// Why the queue's first slot could not be stored. Its bytes are kept for another try.
    pub stalled: Option<Error>,
    /// How often accepted bytes were lost, and the last cause.
    pub losses: (u64, Option<Error>),
    /// Lost ranges that the backing file does not know of yet.
    pub lost: RangeSet<u64>,
    /// The times to show until the end of a lease gives them to the backing file.
    pub times: Option<Times>,
    /// The modification time that was last shown, here or to other mounts.
    pub shown: Option<SystemTime>,
    /// The one in the header.
    pub header_timestamps: Option<HeaderTimestamps>,
    /// Whether a program's change awaits a commit, and when the last one came.
    pub uncommitted: bool,
    pub changed_at: Option<Instant>,
    /// Whether no program has changed it since its last writer left.
    pub closed: bool,
    /// Whether the flusher has it, and whether that has had to leave it to its next writer.
    pub watched: bool,
    pub in_other_hands: bool,
    /// Whether the flusher counts it among the closed files of its next round.
    pub lingers: bool,
    /// When the flusher comes by next.
    pub wake_at: Option<Instant>,
    /// Threads that wait for the queue to empty.
    pub draining: usize,
}

impl State {
    pub fn new(unit: ChunkSize) -> Self {
        Self {
            size: Ok(0),
            unit,
            view: None,
            plain_limit: 0,
            backlog: 0,
            unsealed: BTreeMap::new(),
            queue: VecDeque::new(),
            sealed_end: 0,
            front: 0,
            grow_to: 0,
            storing: false,
            stalled: None,
            losses: (0, None),
            lost: RangeSet::new(),
            times: None,
            shown: None,
            header_timestamps: None,
            wake_at: None,
            uncommitted: false,
            changed_at: None,
            closed: true,
            watched: false,
            in_other_hands: false,
            lingers: false,
            draining: 0,
        }
    }

    /// Everything unstored that may lie in `range`, oldest first.
    pub fn dirty_in(&self, range: Range<u64>) -> impl Iterator<Item = &Dirty> {
        let chunks = self.unit.chunk_at(range.start)..=self.unit.chunk_at(range.end);
        self.sealed().chain(self.unsealed.range(chunks).map(|(_, dirty)| dirty))
    }

    pub fn sealed(&self) -> impl Iterator<Item = &Dirty> {
        self.queue.iter().filter_map(|slot| slot.dirty.as_deref())
    }

    pub fn is_clean(&self) -> bool {
        !self.has_dirty() && self.grow_to == 0
    }

    pub fn has_dirty(&self) -> bool {
        !self.unsealed.is_empty() || !self.queue.is_empty()
    }

    /// Forgets what is not stored from `size` on, but for a sealed chunk that reaches across it.
    /// Gives the ranges that were written there.
    pub fn drop_from(&mut self, size: u64) -> Vec<Range<u64>> {
        let written = self.dirty_in(size..crate::store::MAX_FILE_SIZE).flat_map(Dirty::written);
        let written = written.map(|range| range.start.max(size)..range.end).collect();
        self.grow_to = self.grow_to.min(size);
        self.lost.remove(size..u64::MAX);
        self.unsealed.retain(|_, dirty| {
            dirty.cut(size);
            dirty.end() > 0
        });
        for slot in &mut self.queue {
            slot.dirty.take_if(|dirty| dirty.span().start >= size);
        }
        written
    }

    pub fn next_in_line(&self) -> Option<ChunkNo> {
        let chunk = self.unit.chunk_at(self.sealed_end);
        self.unsealed.get(&chunk)?.is_full_from(self.sealed_end).then_some(chunk)
    }

    /// Moves a chunk to the queue. Later writes to it start a new dirty chunk.
    pub fn seal(&mut self, chunk: ChunkNo) {
        self.seal_as(chunk, Stage::Sealed);
    }

    /// Seals the chunks whose first byte came before `time`. Says whether there were any.
    pub fn seal_older_than(&mut self, time: Instant) -> bool {
        let old = self.unsealed.iter().filter(|(_, dirty)| dirty.since <= time);
        let old: Vec<_> = old.map(|(chunk, dirty)| (*chunk, dirty.is_full())).collect();
        for &(chunk, is_full) in &old {
            self.seal_as(chunk, if is_full { Stage::Sealed } else { Stage::Overdue });
        }
        !old.is_empty()
    }

    fn seal_as(&mut self, chunk: ChunkNo, stage: Stage) {
        if let Some(dirty) = self.unsealed.remove(&chunk) {
            dirty.charge.mark_sealed();
            self.sealed_end = self.sealed_end.max(dirty.end());
            self.queue.push_back(Slot { dirty: Some(Arc::new(dirty)), stage });
        }
    }

    pub fn seal_all(&mut self) {
        while let Some(&chunk) = self.unsealed.keys().next() {
            self.seal(chunk);
        }
    }
}

//! What an open file knows beyond its backing file: above all, the bytes that are not stored yet.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use rangemap::RangeSet;

use super::dirty::Dirty;
use super::slot::{Slot, Stage};
use crate::error::{Error, Result};
use crate::store::times::{Note, Times};
use crate::store::{ChunkNo, ChunkSize, View};

/// How often another mount has been found to have made a file longer, and shorter.
#[derive(Debug, Clone, Copy, Default)]
pub struct Resizes {
    pub growths: u64,
    pub cuts: u64,
}

pub struct State {
    /// The size that programs see.
    pub size: Result<u64>,
    pub resizes: Resizes,
    /// The span of dirty chunks. It follows the stored file's chunk size whenever none is dirty.
    pub unit: ChunkSize,
    /// `None` for a plain file.
    pub view: Option<View>,
    /// The size up to which it stays plain: with time to spare, and in a hurry.
    pub plain_limits: [u64; 2],
    /// The logical bytes that wait to be compressed well, and how many of them a conversion has.
    pub backlog: u64,
    pub converted: u64,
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
    /// The times to show until the next commit, which gives them to the backing file.
    pub times: Option<Times>,
    /// The one in the header.
    pub note: Option<Note>,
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
    /// Threads that wait for the queue to empty.
    pub draining: usize,
}

impl State {
    pub fn new(unit: ChunkSize) -> Self {
        Self {
            size: Ok(0),
            resizes: Resizes::default(),
            unit,
            view: None,
            plain_limits: [0; 2],
            backlog: 0,
            converted: 0,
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
            note: None,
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
        self.unsealed.is_empty() && self.queue.is_empty() && self.grow_to == 0
    }

    pub fn next_in_line(&self) -> Option<ChunkNo> {
        let chunk = self.unit.chunk_at(self.sealed_end);
        self.unsealed.get(&chunk)?.is_full_from(self.sealed_end).then_some(chunk)
    }

    /// Moves a chunk to the queue. Later writes to it start a new dirty chunk.
    pub fn seal(&mut self, chunk: ChunkNo) {
        if let Some(dirty) = self.unsealed.remove(&chunk) {
            dirty.charge.mark_sealed();
            self.sealed_end = self.sealed_end.max(dirty.end());
            self.queue.push_back(Slot { dirty: Some(Arc::new(dirty)), stage: Stage::Sealed });
        }
    }

    pub fn seal_all(&mut self) {
        while let Some(&chunk) = self.unsealed.keys().next() {
            self.seal(chunk);
        }
    }
}

//! Finds where a chunk repeats earlier bytes of its file. See `docs/frames.md`.
//!
//! `copies` finds exact repeats by their `anchors`. `near` finds what an earlier frame predicts,
//! at the distances that `rhythm` hears. Both read through a `view`, which bounds the references.

mod anchors;
mod copies;
mod near;
mod rhythm;
mod view;
#[cfg(any(test, feature = "internals"))]
pub mod whole;

use std::ops::Range;

use self::copies::Copies;
use self::near::Near;
use self::view::{Depths, View};
use super::effort::{self, Effort};
use super::wrapped::{self, Carry};
use crate::codec::layout::Layout;
use crate::codec::search::Search;

/// The longest chain of pages that refer to each other.
pub const MAX_DEPTH: u8 = 8;

/// The bytes of a file before the chunk at hand.
pub trait Past {
    /// Fills `out`, and gives the depth of the deepest page that holds those bytes: zero if it
    /// refers to nothing. `None` if they may not be referred to.
    fn read(&self, offset: u64, out: &mut [u8]) -> Option<u8>;
}

/// What is known of one file's earlier chunks.
#[derive(Default)]
pub struct Finder {
    /// Where the last chunk ended, and what it left unfinished.
    end: u64,
    carry: Carry,
    depths: Depths,
    copies: Copies,
    near: Near,
}

/// What one chunk may take from the earlier bytes of its file.
#[derive(Default)]
pub struct Echoes {
    /// Where the chunk starts in its file.
    pub(super) offset: u64,
    /// In order.
    pub(super) spans: Vec<Span>,
    /// What the chunk before left unfinished, if anything in this one is wrapped.
    pub(super) wrapped: Option<Carry>,
}

/// A stretch of a chunk that the bytes `distance` before it tell. Those end before it starts.
pub(super) struct Span {
    pub range: Range<usize>,
    pub distance: u64,
    pub told: Told,
}

pub(super) enum Told {
    Exactly,
    /// Records that start after `lead` bytes, and the earlier bytes.
    Nearly {
        base: Vec<u8>,
        lead: usize,
        layout: Layout,
    },
}

impl Finder {
    /// Takes a file's chunks in rising order, perhaps with gaps.
    pub fn scan(&mut self, effort: Effort, offset: u64, bytes: &[u8], past: &dyn Past) -> Echoes {
        let search = Search::new(effort::depth(effort));
        let (tuning, mut echoes) = (search.tuning(), Echoes { offset, ..Echoes::default() });
        if offset < self.end {
            *self = Self::default();
        } else if offset > self.end {
            self.carry = Carry::default();
        }
        self.end = offset + bytes.len() as u64;
        if tuning.unwrap {
            let before = self.carry.clone();
            echoes.wrapped = wrapped::scan(bytes, &mut self.carry).then_some(before);
        }
        // A file keeps the chunk length that it was made with, which divides every offset.
        let chunk_len =
            (effort::chunk_size(effort) as u64).min(1 << offset.trailing_zeros().min(63));
        let depths = &mut self.depths;
        let mut view = View { offset, bytes, past, depths, chunk_len, linked: Vec::new() };
        if tuning.copy_depth > 0 {
            echoes.spans = self.copies.find(&mut view, tuning.copy_depth);
        }
        if tuning.frame_depth > 0 && echoes.wrapped.is_none() {
            let near = self.near.find(&mut view, &echoes.free(bytes.len()), search);
            echoes.spans.extend(near);
            echoes.spans.sort_by_key(|span| span.range.start);
        }
        echoes
    }
}

impl Echoes {
    /// The ranges of a chunk that are neither copies nor copied, which would deepen their copies.
    fn free(&self, len: usize) -> Vec<Range<usize>> {
        let mut taken = rangemap::RangeSet::new();
        for span in &self.spans {
            let back = |at: usize| (at as u64).saturating_sub(span.distance) as usize;
            let source = back(span.range.start)..back(span.range.end);
            taken
                .extend([span.range.clone(), source].into_iter().filter(|range| !range.is_empty()));
        }
        taken.gaps(&(0..len)).collect()
    }

    /// The bytes of the sources of the page at `range` of the chunk `bytes`.
    pub(super) fn base<'a>(&'a self, bytes: &'a [u8], range: Range<usize>) -> &'a [u8] {
        match self.spans.iter().find(|span| span.range == range).map(|span| &span.told) {
            Some(Told::Nearly { base, .. }) => base,
            // The finder has compared a copy with its source.
            _ => &bytes[range],
        }
    }
}

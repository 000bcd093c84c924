//! A chunk's chain: its records, each lying over the one before, and zeros under them all.
//!
//! Most chunks have one record. A small write adds a patch on top instead of compressing the
//! chunk again, and [`Plan`] decides when patches have cost enough to be merged.

use std::ops::Range;

use rangemap::RangeSet;

use super::body::{Body, Link, offset_of};
use super::record::{HEAD_LEN, Piece, Record};
use super::{Access, ChunkNo, ChunkSize};
use crate::codec::parts::scratch::Scratch;
use crate::codec::{self};
use crate::error::{Error, Result};

/// The most records in one chain.
pub const MAX_CHAIN: usize = 64;
/// The most records that a complete chunk of a shared store is left in.
const SHARED_PARTS: usize = 16;
/// Hidden bytes that are never worth a merge.
const FREE_WASTE: usize = 8 << 10;

/// How to store new bytes in a chunk.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Plan {
    /// One record for each new range, on top of this record of the chain, or in place of it all.
    Patch(Option<Link>),
    /// One record that holds the old and new bytes together.
    Merge,
}

impl Plan {
    /// `chain` is newest first.
    pub(super) fn choose(
        chain: &[Record],
        new: &[Range<usize>],
        chunk_size: ChunkSize,
        access: Access,
    ) -> Self {
        let fresh: RangeSet<usize> = new.iter().cloned().collect();
        let hidden = |record: &&Record| fresh.gaps(&record.part).next().is_none();
        let kept = &chain[chain.iter().take_while(hidden).count()..];

        let covered = |set: &RangeSet<usize>| set.iter().map(|range| range.len()).sum::<usize>();
        let mut all: RangeSet<usize> =
            kept.iter().map(|record| record.part.clone()).filter(|part| !part.is_empty()).collect();
        let covered_before = covered(&all);
        all.extend(new.iter().cloned());
        let visible = covered(&all);
        let held = kept.iter().map(|record| record.part.len()).sum::<usize>() + covered(&fresh);

        // A chunk that was filled bit by bit is compressed whole once, when it is complete.
        // On a shared store that takes it across the network twice more, so a few parts may stay.
        let records = kept.len() + new.len();
        let completed = visible == chunk_size.bytes()
            && (1..visible).contains(&covered_before)
            && (access == Access::Exclusive || records > SHARED_PARTS);
        let wasteful = held - visible > FREE_WASTE.max(visible / 8);
        if completed || wasteful || records > MAX_CHAIN {
            Self::Merge
        } else {
            Self::Patch(kept.first().map(|record| record.link))
        }
    }
}

/// One version of one chunk, readable without the file's lock. If its space has been reused in
/// the meantime, reading reports damage and never gives other bytes.
#[derive(Clone)]
pub struct ChunkSource {
    pub(super) body: Body,
    pub chunk_size: ChunkSize,
    pub chunk: ChunkNo,
    pub(super) top: Link,
}

impl ChunkSource {
    /// Tells this version of the chunk from every other.
    pub fn stamp(&self) -> u64 {
        self.top.stamp
    }

    fn parse(&self, head: &[u8], link: Link) -> Result<Record> {
        let record = Record::parse(head, link.address)?;
        if (record.link, record.chunk, record.chunk_size) == (link, self.chunk, self.chunk_size) {
            Ok(record)
        } else {
            Err(Error::Damaged("the index leads to another record"))
        }
    }

    /// The heads of the chain's records, newest first.
    pub(super) fn records(&self) -> Result<Vec<Record>> {
        let mut records = Vec::new();
        let mut next = Some(self.top);
        while let Some(link) = next {
            if records.len() == MAX_CHAIN {
                return Err(Error::Damaged("a chunk has more than the limit of 64 records"));
            }
            let mut head = [0; HEAD_LEN];
            self.body.read_exact(&mut head, link.address)?;
            let record = self.parse(&head, link)?;
            next = record.below;
            records.push(record);
        }
        Ok(records)
    }

    /// Where the chain's records lie. Reads nothing for a lone record.
    pub(super) fn links(&self) -> Result<Vec<Link>> {
        if self.top.chained {
            Ok(self.records()?.iter().map(|record| record.link).collect())
        } else {
            Ok(vec![self.top])
        }
    }

    /// Decodes the chunk into `out`, which is a chunk long. Gives the length that it set; the rest
    /// of the chunk is zeros, and that part of `out` is left alone.
    pub fn decode(&self, out: &mut [u8]) -> Result<usize> {
        let len = self.top.len as usize;
        let plausible = HEAD_LEN..=HEAD_LEN + out.len() + codec::MAX_OVERHEAD;
        if !self.top.chained && plausible.contains(&len) {
            // The usual case takes one read.
            let mut bytes = Scratch::new(len);
            self.body.read_exact(&mut bytes, self.top.address)?;
            let record = self.parse(&bytes, self.top)?;
            record.check_payload(&bytes[HEAD_LEN..])?;
            out[..record.part.start].fill(0);
            record.decode(&bytes[HEAD_LEN..], out)?;
            return Ok(record.part.end);
        }
        let records = self.records()?;
        let end = records.iter().map(|record| record.part.end).max().unwrap_or(0);
        out[..end].fill(0);
        for record in records.iter().rev() {
            record.decode(record.read_piece(&self.body)?.payload(), out)?;
        }
        Ok(end)
    }

    /// The chain as it is stored, oldest first, with checksums checked and nothing decoded.
    pub fn pieces(&self) -> Result<Vec<Piece>> {
        self.records()?.iter().rev().map(|record| record.read_piece(&self.body)).collect()
    }

    /// Asks the disk to start reading the newest record.
    pub fn prefetch(&self) {
        self.body.0.will_read(self.top_offsets());
    }

    /// Lets the page cache forget the newest record.
    pub fn release(&self) {
        self.body.0.done_with(self.top_offsets());
    }

    fn top_offsets(&self) -> Range<u64> {
        let extent = self.top.extent();
        offset_of(extent.start)..offset_of(extent.end)
    }
}

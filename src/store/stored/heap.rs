//! Finds places in the body for records and nodes, and writes them there.

use std::time::SystemTime;

use crate::error::{Errno, Result};
use crate::store::ChunkSize;
use crate::store::body::{self, Body, Link};
use crate::store::index::NodeSink;
use crate::store::record::Piece;
use crate::store::space::Space;

/// Finished records are handed to the disk in steps of this size, so that a sync finds little left.
const WRITEBACK_STEP: u64 = 2 << 20;

pub struct Heap {
    pub body: Body,
    pub space: Space,
    /// The last stamp handed out, and that of the last commit.
    pub clock: u64,
    pub committed: u64,
    /// The backing file is no longer than this, unless somebody else has made it so.
    pub reach: u64,
    /// Nothing is written at or after this address.
    pub ceiling: u64,
    /// Whether to leave free extents alone, so that they can grow together.
    pub at_end: bool,
}

/// Stamps follow the wall clock, so that those of an abandoned transaction are not used again.
pub fn stamp_after(last: u64) -> u64 {
    let now = SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_nanos() as u64);
    now.max(last + 1)
}

impl Heap {
    pub fn stamp(&mut self) -> u64 {
        self.clock = stamp_after(self.clock);
        self.clock
    }

    /// Finds room for `link.len` bytes, and has `write` fill it.
    fn place(&mut self, link: Link, write: impl FnOnce(&Body, Link) -> Result<()>) -> Result<Link> {
        let len = link.len.into();
        let address = if self.at_end { self.space.end() } else { self.space.room_for(len) };
        if address + len > self.ceiling {
            return Err(Errno::FBIG.into());
        }
        self.space.allocate(address, len);
        let link = Link { address, stamp: self.stamp(), ..link };
        self.reach = self.reach.max(body::offset_of(link.extent().end - 1) + 1);
        write(&self.body, link).inspect_err(|_| self.space.free(link.extent())).map(|()| link)
    }

    pub fn add(&mut self, piece: &Piece, size: ChunkSize, below: Option<Link>) -> Result<Link> {
        let link = Link {
            len: piece.stored_len() as u32,
            chained: below.is_some(),
            rushed: piece.rushed || below.is_some_and(|below| below.rushed),
            ..Link::default()
        };
        let link = self.place(link, |body, link| piece.write(body, size, link, below))?;
        let [from, to] = [link.address, link.extent().end]
            .map(|address| body::offset_of(address) / WRITEBACK_STEP * WRITEBACK_STEP);
        // A rushed record that is replaced soon need never reach the disk.
        if from < to && !piece.rushed {
            self.body.0.disk().will_sync(from..to);
        }
        Ok(link)
    }
}

impl NodeSink for Heap {
    fn store(&mut self, len: usize, encode: &dyn Fn(Link) -> Vec<u8>) -> Result<Link> {
        let link = Link { len: len as u32, ..Link::default() };
        self.place(link, |body, link| body.write(&encode(link), link.address))
    }

    fn retire(&mut self, link: Link) {
        if link.stamp > self.committed {
            self.space.free(link.extent());
        } else {
            self.space.retire(link.extent(), link.stamp);
        }
    }
}

//! The stored-file format, over a small I/O trait. `docs/contributing/format.md` gives the bytes, and
//! `docs/contributing/crash-safety.md` the argument that a crash at any point is safe.
//!
//! A [`Container`] is one file of the store, plain or stored. A stored file is a header that
//! points to a copy-on-write index, whose entries point to chains of records. A record is
//! pages that are read, checked and decoded alone.

mod backing;
mod body;
mod cache;
mod container;
mod disk;
mod file_disk;
mod header;
mod index;
#[cfg(test)]
mod index_properties;
mod kept_times;
mod layout;
mod link;
mod peers;
mod plan;
mod probe;
mod reader;
mod record;
mod remote;
mod reserve;
pub mod salvage;
mod scan;
mod setting;
#[cfg(any(test, feature = "internals"))]
pub mod sim;
mod slices;
mod space;
mod stored;
mod summary;
pub mod survey;
mod table;
#[cfg(test)]
mod tests;
pub mod times;
pub mod verify;
mod view;

pub use backing::Backing;
pub use cache::{Cache, FileCache};
pub use container::{Container, Encoder, Form, SMALL, TINY, logical_size};
pub use disk::{Access, Disk, Flush, Seek};
pub use file_disk::{FIRST_RESERVED_LOCK, FileDisk, IN_USE};
#[cfg(feature = "internals")]
pub use header::FORMAT_VERSION;
pub use index::{Entry, Wanted};
pub use link::LinkSpeed;
pub use peers::Peers;
pub use plan::Plan;
#[cfg(test)]
pub use probe::HEADLESS;
pub use probe::{has_own_format, starts_like_stored};
pub use reader::PageReader;
pub use record::{Basis, Piece};
pub use remote::{ClientCache, STATS};
pub use reserve::Reserve;
pub use setting::{Setting, is_local};
pub use slices::Slices;
pub use stored::{Move, Stored};
pub use summary::{HeaderSummary, SUMMARY_LEN, summarize_header};
pub use view::View;

use crate::error::{Error, Result};

/// The largest logical size of a file.
pub const MAX_FILE_SIZE: u64 = 1 << 50;

/// The allocation unit that space is compared and given back in.
pub const BLOCK: u64 = 4096;

/// What a stored file takes besides its payloads: once, and for each chunk.
pub const FILE_OVERHEAD: usize = 2 * layout::SECTOR + layout::TRAILER_LEN;
pub const CHUNK_OVERHEAD: usize = record::HEAD_LEN + index::ENTRY_LEN;

/// The blocks of a new file that holds one chunk, in records of so many bytes.
pub fn blocks_for(record_bytes: usize) -> u64 {
    layout::Layout::Tagged.length_for((record_bytes + index::ENTRY_LEN) as u64).div_ceil(BLOCK)
}

/// A chunk's number within its file.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ChunkNo(pub u64);

impl ChunkNo {
    pub fn next(self) -> Self {
        Self(self.0 + 1)
    }
}

/// How many logical bytes each chunk of a file spans: a power of two, 64 KiB to 8 MiB.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ChunkSize {
    log2: u8,
}

impl ChunkSize {
    pub const MIN: Self = Self { log2: 16 };

    /// The allowed size nearest to `bytes`.
    pub fn near(bytes: usize) -> Self {
        Self { log2: bytes.clamp(Self::MIN.bytes(), crate::codec::MAX_CHUNK).ilog2() as u8 }
    }

    fn from_log2(log2: u8) -> Result<Self> {
        let allowed = u32::from(Self::MIN.log2)..=crate::codec::MAX_CHUNK.ilog2();
        if allowed.contains(&log2.into()) {
            Ok(Self { log2 })
        } else {
            Err(Error::Damaged("chunk size outside the limits of 64 KiB to 8 MiB"))
        }
    }

    pub fn bytes(self) -> usize {
        1 << self.log2
    }

    pub fn chunk_at(self, offset: u64) -> ChunkNo {
        ChunkNo(offset >> self.log2)
    }

    pub fn start(self, chunk: ChunkNo) -> u64 {
        chunk.0 << self.log2
    }

    /// The bytes of the file that a chunk stands for.
    pub fn span(self, chunk: ChunkNo) -> std::ops::Range<u64> {
        self.start(chunk)..self.start(chunk) + self.bytes() as u64
    }

    /// The first chunk that lies wholly at or after `offset`.
    pub fn chunk_from(self, offset: u64) -> ChunkNo {
        ChunkNo(offset.div_ceil(self.bytes() as u64))
    }

    /// Cuts a byte range of the file into its chunks and the part of each.
    pub fn split(
        self,
        range: std::ops::Range<u64>,
    ) -> impl Iterator<Item = (ChunkNo, std::ops::Range<usize>)> {
        let end = if range.is_empty() { 0 } else { self.chunk_from(range.end).0 };
        (self.chunk_at(range.start).0..end).map(ChunkNo).map(move |chunk| {
            let start = self.start(chunk);
            let to = (range.end - start).min(self.bytes() as u64);
            (chunk, range.start.saturating_sub(start) as usize..to as usize)
        })
    }
}

/// Whether every byte is zero. Stops at the first stretch that is not.
pub fn is_zero(bytes: &[u8]) -> bool {
    bytes.chunks(256).all(|stretch| stretch.iter().fold(0, |all, byte| all | byte) == 0)
}

/// XXH3, 64 bits.
pub fn hash(seed: u64, bytes: &[u8]) -> u64 {
    // A fuzzer cannot guess checksums, and would never get past them.
    let bytes = if cfg!(fuzzing) { &[] } else { bytes };
    twox_hash::XxHash3_64::oneshot_with_seed(seed, bytes)
}

fn u32_at(bytes: &[u8], at: usize) -> u32 {
    u32::from_le_bytes(bytemuck::pod_read_unaligned(&bytes[at..at + 4]))
}

fn u64_at(bytes: &[u8], at: usize) -> u64 {
    u64::from_le_bytes(bytemuck::pod_read_unaligned(&bytes[at..at + 8]))
}

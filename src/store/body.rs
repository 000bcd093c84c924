//! The body of a stored file: all its bytes but the two header sectors, as one address space.
//!
//! The second header lies in the second block so that losing a block loses one copy only. Records
//! flow around it, which lets a well-compressed file fit in two blocks.

use std::ops::Range;

use super::backing::Backing;
use super::{BLOCK, u32_at, u64_at};
use crate::error::{Error, Result};

pub const SECTOR: usize = 512;
/// Where the two copies of the header lie.
pub const SITES: [u64; 2] = [0, BLOCK];
/// The length of a stored file that holds nothing.
pub const HEAD: usize = SITES[1] as usize + SECTOR;

/// The first address that lies after the second header.
pub const AFTER_HEADERS: u64 = SITES[1] - SECTOR as u64;

/// No address is this large, so sums of addresses and lengths cannot overflow.
pub const MAX_ADDRESS: u64 = 1 << 56;

/// Where a record or an index node is, and which one it must be.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Link {
    pub address: u64,
    pub len: u32,
    /// Tells the target from whatever else was, or will be, written at that address.
    pub stamp: u64,
    /// Whether the target is a record that lies over an older one.
    pub chained: bool,
    /// Whether it leads, at any depth, to a record that waits to be recompressed.
    pub rushed: bool,
    /// In a chunk's entry: later chunks may refer to the oldest record of the chain.
    pub pinned: bool,
}

impl Link {
    pub const BYTES: usize = 20;
    const CHAINED: u64 = 1 << 63;
    const RUSHED: u64 = 1 << 62;
    const PINNED: u64 = 1 << 61;

    pub fn extent(self) -> Range<u64> {
        self.address..self.address + u64::from(self.len)
    }

    /// The link as it is outside the index.
    pub fn unpinned(self) -> Self {
        Self { pinned: false, ..self }
    }

    pub fn encode(link: Option<Self>) -> [u8; Self::BYTES] {
        let mut bytes = [0; Self::BYTES];
        if let Some(link) = link {
            let flags = (u64::from(link.chained) * Self::CHAINED)
                | (u64::from(link.rushed) * Self::RUSHED)
                | (u64::from(link.pinned) * Self::PINNED);
            bytes[..8].copy_from_slice(&(link.address | flags).to_le_bytes());
            bytes[8..12].copy_from_slice(&link.len.to_le_bytes());
            bytes[12..].copy_from_slice(&link.stamp.to_le_bytes());
        }
        bytes
    }

    pub fn decode(bytes: &[u8]) -> Result<Option<Self>> {
        let word = u64_at(bytes, 0);
        let link = Self {
            address: word & !(Self::CHAINED | Self::RUSHED | Self::PINNED),
            len: u32_at(bytes, 8),
            stamp: u64_at(bytes, 12),
            chained: word & Self::CHAINED != 0,
            rushed: word & Self::RUSHED != 0,
            pinned: word & Self::PINNED != 0,
        };
        if link.address >= MAX_ADDRESS {
            return Err(Error::Damaged("address out of range"));
        }
        Ok((link.len != 0).then_some(link))
    }
}

#[derive(Clone)]
pub struct Body(pub Backing);

/// The offset in the backing file of the byte at `address`.
pub fn offset_of(address: u64) -> u64 {
    address + if address < AFTER_HEADERS { SECTOR } else { 2 * SECTOR } as u64
}

/// The first address whose byte lies at or after `offset`, and after both headers.
pub fn address_after(offset: u64) -> u64 {
    offset.saturating_sub(2 * SECTOR as u64).max(AFTER_HEADERS)
}

/// How long the backing file must be for a body that ends at `address`.
pub fn length_for(address: u64) -> u64 {
    offset_of(address).max(HEAD as u64)
}

/// How many of `len` bytes from `address` lie before the second header.
fn before_second_header(address: u64, len: usize) -> usize {
    AFTER_HEADERS.saturating_sub(address).min(len as u64) as usize
}

impl Body {
    /// Fills `buf`, unless the file ends first. Gives the count.
    pub fn read(&self, buf: &mut [u8], address: u64) -> Result<usize> {
        let (near, far) = buf.split_at_mut(before_second_header(address, buf.len()));
        let count = self.0.disk().read_at(near, offset_of(address))?;
        Ok(count + self.0.disk().read_at(far, offset_of(address + near.len() as u64))?)
    }

    pub fn read_exact(&self, buf: &mut [u8], address: u64) -> Result<()> {
        if self.read(buf, address)? == buf.len() {
            Ok(())
        } else {
            Err(Error::Damaged("the stored file is cut short"))
        }
    }

    pub fn write(&self, bytes: &[u8], address: u64) -> Result<()> {
        let (near, far) = bytes.split_at(before_second_header(address, bytes.len()));
        self.0.write_at(near, offset_of(address))?;
        self.0.write_at(far, offset_of(address + near.len() as u64))
    }

    /// Asks the disk to start reading an extent.
    pub fn prefetch(&self, extent: Range<u64>) {
        self.0.disk().will_read(offset_of(extent.start)..offset_of(extent.end));
    }

    /// Gives the whole blocks of a free extent back, where the filesystem can take them.
    pub fn release(&self, extent: Range<u64>) {
        let start = offset_of(extent.start.max(AFTER_HEADERS)).next_multiple_of(BLOCK);
        let end = offset_of(extent.end) / BLOCK * BLOCK;
        if start < end {
            // Without hole punching the extent is still reused; only the saving is lost.
            let _ = self.0.punch(start..end);
        }
    }
}

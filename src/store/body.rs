//! The body of a stored file: all its bytes but the two header sectors, as one address space.
//!
//! The second header lies in the second block so that losing a block loses one copy only. Records
//! flow around it, which lets a well-compressed file fit in two blocks.

use std::ops::Range;
use std::sync::Arc;

use super::header::{SECTOR, SITES};
use super::{BLOCK, Disk, u32_at, u64_at};
use crate::error::{Error, Result};

/// The first address that lies after the second header.
pub const AFTER_HEADERS: u64 = SITES[1] - SECTOR as u64;

/// No address is this large, so sums of addresses and lengths cannot overflow.
pub const MAX_ADDRESS: u64 = 1 << 56;

/// Where a record or an index node is, and which one it must be.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Link {
    pub address: u64,
    pub len: u32,
    /// Tells the target from whatever else was, or will be, written at that address.
    pub stamp: u64,
    /// Whether the target is a record that lies over an older one.
    pub chained: bool,
}

impl Link {
    pub const BYTES: usize = 20;
    const CHAINED: u64 = 1 << 63;

    pub fn extent(self) -> Range<u64> {
        self.address..self.address + u64::from(self.len)
    }

    pub fn encode(link: Option<Self>) -> [u8; Self::BYTES] {
        let mut bytes = [0; Self::BYTES];
        if let Some(link) = link {
            let flag = if link.chained { Self::CHAINED } else { 0 };
            bytes[..8].copy_from_slice(&(link.address | flag).to_le_bytes());
            bytes[8..12].copy_from_slice(&link.len.to_le_bytes());
            bytes[12..].copy_from_slice(&link.stamp.to_le_bytes());
        }
        bytes
    }

    pub fn decode(bytes: &[u8]) -> Result<Option<Self>> {
        let word = u64_at(bytes, 0);
        let link = Self {
            address: word & !Self::CHAINED,
            len: u32_at(bytes, 8),
            stamp: u64_at(bytes, 12),
            chained: word & Self::CHAINED != 0,
        };
        if link.address >= MAX_ADDRESS {
            return Err(Error::Damaged("address out of range"));
        }
        Ok((link.len != 0).then_some(link))
    }
}

#[derive(Clone)]
pub struct Body(pub Arc<dyn Disk>);

/// The offset in the backing file of the byte at `address`.
pub fn offset_of(address: u64) -> u64 {
    address + if address < AFTER_HEADERS { SECTOR } else { 2 * SECTOR } as u64
}

/// The first address whose byte lies at or after `offset`, and after both headers.
pub fn address_after(offset: u64) -> u64 {
    offset.saturating_sub(2 * SECTOR as u64).max(AFTER_HEADERS)
}

/// How many of `len` bytes from `address` lie before the second header.
fn before_second_header(address: u64, len: usize) -> usize {
    AFTER_HEADERS.saturating_sub(address).min(len as u64) as usize
}

impl Body {
    /// Fills `buf`, unless the file ends first. Gives the count.
    pub fn read(&self, buf: &mut [u8], address: u64) -> Result<usize> {
        let (near, far) = buf.split_at_mut(before_second_header(address, buf.len()));
        let count = self.0.read_at(near, offset_of(address))?;
        Ok(count + self.0.read_at(far, offset_of(address + near.len() as u64))?)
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

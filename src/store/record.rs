//! Records: one compressed run of a chunk's bytes, behind a head that says what it is.
//!
//! The head is complete enough to place the bytes with no index, which is what salvage relies on.

use std::ops::Range;

use super::body::{Body, Link};
use super::{ChunkNo, ChunkSize, MAX_FILE_SIZE, hash, is_zero, u32_at, u64_at};
use crate::codec;
use crate::error::{Error, Result, contain};

pub const MAGIC: [u8; 4] = *b"\xf1FSr";
pub const HEAD_LEN: usize = 72;
const CHECK_AT: usize = HEAD_LEN - 4;

/// A run of bytes within one chunk, compressed and waiting for a place in a file.
pub struct Piece {
    /// Where the bytes go in the logical file.
    pub range: Range<u64>,
    plain_hash: u64,
    /// Room for the head, then the payload, so that one write stores both.
    record: Vec<u8>,
}

impl Piece {
    /// A piece for `bytes` at `offset`, still without its payload.
    pub fn start(offset: u64, bytes: &[u8]) -> Self {
        let range = offset..offset + bytes.len() as u64;
        Self { range, plain_hash: hash(0, bytes), record: vec![0; HEAD_LEN] }
    }

    /// Where to append the payload for `bytes`. Zeros need none.
    pub fn payload_for(&mut self, bytes: &[u8]) -> Option<&mut Vec<u8>> {
        (!is_zero(bytes)).then(|| {
            self.record.reserve_exact(bytes.len() + codec::MAX_OVERHEAD);
            &mut self.record
        })
    }

    pub fn payload(&self) -> &[u8] {
        &self.record[HEAD_LEN..]
    }

    pub fn stored_len(&self) -> usize {
        self.record.len()
    }

    /// The same bytes at another place.
    pub fn moved_to(self, offset: u64) -> Self {
        Self { range: offset..offset + (self.range.end - self.range.start), ..self }
    }

    /// The record's bytes, for the place that `link` names.
    pub(super) fn seal(&mut self, chunk_size: ChunkSize, link: Link, below: Option<Link>) -> &[u8] {
        let (head, payload) = self.record.split_at_mut(HEAD_LEN);
        head[..4].copy_from_slice(&MAGIC);
        head[4] = chunk_size.log2;
        head[8..16].copy_from_slice(&self.range.start.to_le_bytes());
        head[16..20].copy_from_slice(&((self.range.end - self.range.start) as u32).to_le_bytes());
        head[20..24].copy_from_slice(&(payload.len() as u32).to_le_bytes());
        let words = [link.stamp, self.plain_hash, hash(0, payload)].map(u64::to_le_bytes);
        head[24..48].copy_from_slice(words.as_flattened());
        head[48..CHECK_AT].copy_from_slice(&Link::encode(below));
        let check = hash(link.address, &head[..CHECK_AT]) as u32;
        head[CHECK_AT..].copy_from_slice(&check.to_le_bytes());
        &self.record
    }
}

/// A record's head.
#[derive(Debug, Clone)]
pub struct Record {
    pub link: Link,
    pub chunk_size: ChunkSize,
    pub chunk: ChunkNo,
    /// Where the bytes go in the chunk.
    pub part: Range<usize>,
    /// The older record that this one lies over.
    pub below: Option<Link>,
    plain_hash: u64,
    payload_hash: u64,
}

impl Record {
    /// Parses the head found at `address`. Its checksum covers the address, so the records of a
    /// stored file that is itself the content of another never pass as the outer file's.
    pub fn parse(head: &[u8], address: u64) -> Result<Self> {
        if head[..4] != MAGIC || u32_at(head, CHECK_AT) != hash(address, &head[..CHECK_AT]) as u32 {
            return Err(Error::Damaged("a record's head fails its checksum"));
        }
        let chunk_size = ChunkSize::from_log2(head[4])?;
        let (offset, len) = (u64_at(head, 8), u32_at(head, 16) as usize);
        let payload_len = u32_at(head, 20) as usize;
        let chunk = chunk_size.chunk_at(offset);
        let start = (offset - chunk_size.start(chunk)) as usize;
        if offset >= MAX_FILE_SIZE
            || start + len > chunk_size.bytes()
            || payload_len > len + codec::MAX_OVERHEAD
        {
            return Err(Error::Damaged("a record's length is out of range"));
        }
        let below = Link::decode(&head[48..CHECK_AT])?;
        let (record_len, stamp) = ((HEAD_LEN + payload_len) as u32, u64_at(head, 24));
        Ok(Self {
            link: Link { address, len: record_len, stamp, chained: below.is_some() },
            chunk_size,
            chunk,
            part: start..start + len,
            below,
            plain_hash: u64_at(head, 32),
            payload_hash: u64_at(head, 40),
        })
    }

    pub fn check_payload(&self, payload: &[u8]) -> Result<()> {
        if hash(0, payload) == self.payload_hash {
            Ok(())
        } else {
            Err(Error::Damaged("compressed bytes fail their checksum"))
        }
    }

    /// Reads the record and checks its payload, without decoding it.
    pub fn read_piece(&self, body: &Body) -> Result<Piece> {
        let mut record = vec![0; self.link.len as usize];
        body.read_exact(&mut record, self.link.address)?;
        self.check_payload(&record[HEAD_LEN..])?;
        let start = self.chunk_size.start(self.chunk);
        let range = start + self.part.start as u64..start + self.part.end as u64;
        Ok(Piece { range, plain_hash: self.plain_hash, record })
    }

    /// Decodes `payload` into this record's part of `chunk`.
    pub fn decode(&self, payload: &[u8], chunk: &mut [u8]) -> Result<()> {
        let out = &mut chunk[self.part.clone()];
        if payload.is_empty() {
            out.fill(0);
        } else {
            contain(|| codec::decode(payload, out).map_err(|error| Error::Damaged(error.0)))?;
        }
        if hash(0, out) == self.plain_hash {
            Ok(())
        } else {
            Err(Error::Damaged("decoded bytes fail their checksum"))
        }
    }
}

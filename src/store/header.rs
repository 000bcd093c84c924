//! The header, and how a stored file is told from a plain one.
//!
//! The header is one sector, kept twice. Writing it is the single step that commits.

use std::ops::Range;

use super::body::{Link, MAX_ADDRESS};
use super::index::MAX_HEIGHT;
use super::{BLOCK, ChunkSize, Disk, MAX_FILE_SIZE, hash, u32_at, u64_at};
use crate::error::{Error, Result};

/// The version that this build writes, and the newest that it reads.
pub const FORMAT_VERSION: u32 = 1;

pub const SECTOR: usize = 512;
/// Where the two copies lie.
pub const SITES: [u64; 2] = [0, BLOCK];
/// The length of a stored file that holds nothing.
pub const HEAD: usize = SITES[1] as usize + SECTOR;
/// How many free extents a header lists.
pub const LISTED_EXTENTS: usize = 26;

/// One magic for each site. They differ so that a tar archive whose member is a stored file,
/// starting at the second site, is still a plain file.
const MAGICS: [[u8; MAGIC_LEN]; 2] =
    [*b"\x89floatfs\r\n\x1a\n\xd3\x5b\xe1\x96", *b"\x76\xc1\x3e\xa9\x5d\xe2\x87\x4b\xb4FLOATFS"];
const MAGIC_LEN: usize = 16;
/// A magic with up to this many wrong bits is a damaged header, not a plain file.
const MAGIC_TOLERANCE: u32 = 16;

const MARK_MAGIC: [u8; 16] = *b"\x89floatfs-convert";
pub const MARK_LEN: usize = 32;

const FREE_AT: usize = 88;
const CHECK_AT: usize = SECTOR - 8;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Header {
    pub chunk_size: ChunkSize,
    pub height: u8,
    /// Written whole at the highest effort and not changed since.
    pub archived: bool,
    /// At least the stamp of everything that this header leads to.
    pub stamp: u64,
    pub size: u64,
    /// The address after the last one in use.
    pub end: u64,
    /// How many bytes of the body are in use.
    pub live: u64,
    pub root: Option<Link>,
    /// The largest free extents.
    pub free: Vec<Range<u64>>,
}

/// What a backing file is.
pub enum Probe {
    /// `marked`: a conversion was cut short, and the bytes after `size` are its leavings.
    Plain { size: u64, marked: bool },
    /// `spare_damaged`: one of the two copies is unreadable.
    Stored { header: Header, spare_damaged: bool },
}

impl Header {
    pub fn encode(&self, site: usize) -> [u8; SECTOR] {
        let mut sector = [0; SECTOR];
        sector[..16].copy_from_slice(&MAGICS[site]);
        sector[16..20].copy_from_slice(&FORMAT_VERSION.to_le_bytes());
        sector[20..23].copy_from_slice(&[self.chunk_size.log2, self.height, self.archived.into()]);
        let words = [self.stamp, self.size, self.end, self.live].map(u64::to_le_bytes);
        sector[24..56].copy_from_slice(words.as_flattened());
        sector[56..76].copy_from_slice(&Link::encode(self.root));
        for (slot, extent) in sector[FREE_AT..CHECK_AT].chunks_exact_mut(16).zip(&self.free) {
            slot.copy_from_slice([extent.start, extent.end].map(u64::to_le_bytes).as_flattened());
        }
        seal(&mut sector);
        sector
    }

    fn decode(sector: &[u8], site: usize) -> Result<Self> {
        if sector.len() < SECTOR
            || sector[..16] != MAGICS[site]
            || u64_at(sector, CHECK_AT) != hash(0, &sector[..CHECK_AT])
        {
            return Err(Error::Damaged("both copies of the header are unreadable"));
        }
        match u32_at(sector, 16) {
            FORMAT_VERSION => {}
            0 => return Err(Error::Damaged("format version 0")),
            newer => return Err(Error::Newer(newer)),
        }
        let extents = sector[FREE_AT..CHECK_AT].chunks_exact(16);
        let header = Self {
            chunk_size: ChunkSize::from_log2(sector[20])?,
            height: sector[21],
            archived: sector[22] != 0,
            stamp: u64_at(sector, 24),
            size: u64_at(sector, 32),
            end: u64_at(sector, 40),
            live: u64_at(sector, 48),
            root: Link::decode(&sector[56..76])?,
            free: extents.map(|e| u64_at(e, 0)..u64_at(e, 8)).filter(|e| !e.is_empty()).collect(),
        };
        if header.size > MAX_FILE_SIZE {
            Err(Error::Damaged("size above the limit of 1 PiB"))
        } else if !(1..=MAX_HEIGHT).contains(&header.height) {
            Err(Error::Damaged("index deeper than the limit of 6 levels"))
        } else if header.end.max(header.live) >= MAX_ADDRESS
            || header.stamp > i64::MAX as u64
            || header.free.iter().any(|extent| extent.end > header.end)
        {
            Err(Error::Damaged("header field out of range"))
        } else {
            Ok(header)
        }
    }

    /// Overwrites both copies. A crash leaves each one old or new.
    pub fn write(&self, disk: &dyn Disk) -> Result<()> {
        (0..SITES.len()).try_for_each(|site| disk.write_at(&self.encode(site), SITES[site]))
    }
}

/// Sets a header sector's checksum.
pub fn seal(sector: &mut [u8]) {
    let check = hash(0, &sector[..CHECK_AT]);
    sector[CHECK_AT..SECTOR].copy_from_slice(&check.to_le_bytes());
}

fn resembles_magic(bytes: &[u8], site: usize) -> bool {
    let wrong_bits = bytes.iter().zip(MAGICS[site]).map(|(a, b)| (a ^ b).count_ones());
    bytes.len() >= MAGIC_LEN && wrong_bits.sum::<u32>() <= MAGIC_TOLERANCE
}

/// The mark that, as a file's last bytes at `offset`, says "plain, and only `size` bytes long".
pub fn mark(size: u64, offset: u64) -> [u8; MARK_LEN] {
    let mut mark = [0; MARK_LEN];
    mark[..16].copy_from_slice(&MARK_MAGIC);
    mark[16..24].copy_from_slice(&size.to_le_bytes());
    let check = hash(offset, &mark[..24]);
    mark[24..].copy_from_slice(&check.to_le_bytes());
    mark
}

/// Where a file of this length would have its mark. Marks start a block, so few files need a look.
fn mark_offset(len: u64) -> Option<u64> {
    (len % BLOCK == MARK_LEN as u64).then(|| len - MARK_LEN as u64)
}

fn marked_size(bytes: &[u8; MARK_LEN], offset: u64) -> Option<u64> {
    let size = u64_at(bytes, 16);
    (size <= offset && *bytes == mark(size, offset)).then_some(size)
}

pub fn probe(disk: &dyn Disk) -> Result<Probe> {
    disk.revalidate()?;
    let mut head = [0; HEAD];
    let count = disk.read_at(&mut head, 0)?;
    let sector = |site: usize| &head[count.min(SITES[site] as usize)..count];
    if (0..2).any(|site| resembles_magic(sector(site), site)) {
        let (header, spare_damaged) = match [0, 1].map(|site| Header::decode(sector(site), site)) {
            [Err(newer @ Error::Newer(_)), _] | [_, Err(newer @ Error::Newer(_))] => {
                return Err(newer);
            }
            [Ok(a), Ok(b)] => (if a.stamp >= b.stamp { a } else { b }, false),
            [Ok(header), Err(_)] | [Err(_), Ok(header)] => (header, true),
            [Err(error), Err(_)] => return Err(error),
        };
        return Ok(Probe::Stored { header, spare_damaged });
    }
    let len = if count < HEAD { count as u64 } else { disk.size()? };
    if let Some(offset) = mark_offset(len) {
        let mut bytes = [0; MARK_LEN];
        disk.read_at(&mut bytes, offset)?;
        if let Some(size) = marked_size(&bytes, offset) {
            return Ok(Probe::Plain { size, marked: true });
        }
    }
    Ok(Probe::Plain { size: len, marked: false })
}

/// The size that a file shows through a mount. Reads the header only.
pub fn logical_size(disk: &dyn Disk) -> Result<u64> {
    Ok(match probe(disk)? {
        Probe::Plain { size, .. } => size,
        Probe::Stored { header, .. } => header.size,
    })
}

/// Whether the file begins with a header or ends with a mark, and so does not read as its bytes.
pub fn has_own_format(disk: &dyn Disk) -> Result<bool> {
    match probe(disk) {
        Ok(Probe::Plain { marked, .. }) => Ok(marked),
        Err(error @ Error::Os(_)) => Err(error),
        _ => Ok(true),
    }
}

/// Whether a plain file of `old_size` would stop reading as itself, once it is `size` bytes long
/// and has `bytes` at `offset`.
pub fn would_mislead(
    disk: &dyn Disk,
    old_size: u64,
    size: u64,
    offset: u64,
    bytes: &[u8],
) -> Result<bool> {
    let written = offset..offset + bytes.len() as u64;
    // Fills `buf` with the bytes to be at `at`, if they are in the file and may have changed.
    let changed = |buf: &mut [u8], at: u64, newly_last: bool| -> Result<bool> {
        let end = at + buf.len() as u64;
        let touched = written.start < end && at < written.end;
        if end > size || !(touched || end > old_size || newly_last) {
            return Ok(false);
        }
        if at < old_size {
            disk.read_at(buf, at)?;
        }
        for position in (at..end).filter(|position| written.contains(position)) {
            buf[(position - at) as usize] = bytes[(position - offset) as usize];
        }
        Ok(true)
    };
    for (site, at) in SITES.into_iter().enumerate() {
        let mut magic = [0; MAGIC_LEN];
        if changed(&mut magic, at, false)? && resembles_magic(&magic, site) {
            return Ok(true);
        }
    }
    let Some(at) = mark_offset(size) else { return Ok(false) };
    let mut last = [0; MARK_LEN];
    Ok(changed(&mut last, at, size != old_size)? && marked_size(&last, at).is_some())
}

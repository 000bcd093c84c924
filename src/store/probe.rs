//! How a stored file is told from a plain one.

use super::header::{Header, MAGIC_LEN, MAGICS};
use super::layout::{self, HEAD, SECTOR, SITES, TAG_LEN, TAGGED_BLOCKS, TRAILER_LEN};
use super::{BLOCK, Disk, hash, is_zero, u64_at};
use crate::error::{Error, Result};

/// A magic with up to this many wrong bits is a damaged header, not a plain file.
const MAGIC_TOLERANCE: u32 = 16;

const MARK_MAGIC: [u8; 16] = *b"\x89floatfs-convert";
pub const MARK_LEN: usize = 32;

pub const HEADLESS: Error = Error::Damaged(
    "it is part of a stored file with no header: a power loss came as it was first written, or it is \
     a copy that was pieced together",
);

/// What a backing file is.
pub enum Probe {
    /// `marked`: a conversion has begun, and the bytes after `size` are its work.
    Plain { size: u64, marked: bool },
    /// `spare_damaged`: one of the two copies is unreadable.
    Stored { header: Box<Header>, spare_damaged: bool },
}

pub(super) fn resembles_magic(bytes: &[u8], site: usize) -> bool {
    let wrong_bits = bytes.iter().zip(MAGICS[site]).map(|(a, b)| (a ^ b).count_ones());
    bytes.len() >= MAGIC_LEN && wrong_bits.sum::<u32>() <= MAGIC_TOLERANCE
}

pub fn starts_like_stored(bytes: &[u8]) -> bool {
    bytes.starts_with(&MAGICS[0])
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
pub(super) fn mark_offset(len: u64) -> Option<u64> {
    (len % BLOCK == MARK_LEN as u64).then(|| len - MARK_LEN as u64)
}

fn marked_size(bytes: &[u8; MARK_LEN], offset: u64) -> Option<u64> {
    let size = u64_at(bytes, 16);
    (size <= offset && *bytes == mark(size, offset)).then_some(size)
}

/// The first copy of the header alone, which is enough to tell that nothing has been committed. The
/// caller has revalidated the disk.
pub fn first_header(disk: &dyn Disk) -> Result<Option<Header>> {
    let mut sector = [0; SECTOR];
    disk.read_at(&mut sector, 0).map(|count| Header::decode(&sector[..count], 0).ok())
}

pub fn probe(disk: &dyn Disk) -> Result<Probe> {
    disk.revalidate().and_then(|()| probe_revalidated(disk))
}

pub fn probe_revalidated(disk: &dyn Disk) -> Result<Probe> {
    let mut head = [0; HEAD];
    let count = disk.read_at(&mut head, 0)?;
    let sector = |site: usize| &head[count.min(SITES[site] as usize)..count];
    if (0..2).any(|site| resembles_magic(sector(site), site)) {
        let (header, spare_damaged) = match [0, 1].map(|site| Header::decode(sector(site), site)) {
            [Err(newer @ Error::Newer(_)), _] | [_, Err(newer @ Error::Newer(_))] => {
                return Err(newer);
            }
            [Ok(a), Ok(b)] => (if a.stamp >= b.stamp { a } else { b }, false),
            [Ok(header), Err(_)] => {
                let has_spare = header.copies_in(header.base) == 2;
                (header, has_spare)
            }
            [Err(_), Ok(header)] => (header, true),
            [Err(error), Err(_)] => return Err(error),
        };
        return Ok(Probe::Stored { header: Box::new(header), spare_damaged });
    }
    let len = if count < HEAD { count as u64 } else { disk.revalidated_size()? };
    if let Some(at) = len.checked_sub(MARK_LEN as u64) {
        let mut last = [0; MARK_LEN];
        match head[..count].get(at as usize..len as usize) {
            Some(bytes) => last.copy_from_slice(bytes),
            None => _ = disk.read_at(&mut last, at)?,
        }
        if let Some(size) = mark_offset(len).and_then(|at| marked_size(&last, at)) {
            return Ok(Probe::Plain { size, marked: true });
        } else if last.ends_with(&layout::trailer(len - TRAILER_LEN as u64)) {
            return Err(HEADLESS);
        }
    }
    if len > BLOCK && is_zero(&head[..BLOCK as usize]) && starts_with_tag(disk, len)? {
        return Err(HEADLESS);
    }
    Ok(Probe::Plain { size: len, marked: false })
}

/// Whether the first block after block 0 that is not all zeros has its tag.
fn starts_with_tag(disk: &dyn Disk, len: u64) -> Result<bool> {
    let (mut block, end) = (1, len.div_ceil(BLOCK).min(TAGGED_BLOCKS));
    while block < end {
        let mut bytes = vec![0; ((3 * block).min(256).min(end - block) * BLOCK) as usize];
        disk.read_at(&mut bytes, block * BLOCK)?;
        for bytes in bytes.chunks(BLOCK as usize) {
            if !is_zero(bytes) {
                return Ok(bytes.starts_with(&layout::tag(block)));
            }
            block += 1;
        }
    }
    Ok(false)
}

pub fn ends_with_trailer(disk: &dyn Disk, len: u64) -> Result<bool> {
    let (mut last, at) = ([0; TRAILER_LEN], len.saturating_sub(TRAILER_LEN as u64));
    disk.read_at(&mut last, at).map(|_| last == layout::trailer(at))
}

/// Whether a file that was plain has begun to turn into a stored one. Its first header is written
/// before any of its plain bytes is changed, so bytes that were read before a "no" are good.
pub fn has_converted(disk: &dyn Disk) -> Result<bool> {
    let mut magic = [0; MAGIC_LEN];
    let count = disk.read_at(&mut magic, SITES[0])?;
    Ok(resembles_magic(&magic[..count], 0))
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
        if at < old_size && (at < written.start || written.end < end) {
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
    for block in (offset / BLOCK).max(1)..written.end.div_ceil(BLOCK).min(TAGGED_BLOCKS) {
        let mut first = [0; TAG_LEN];
        if changed(&mut first, block * BLOCK, false)? && first == layout::tag(block) {
            return Ok(true);
        }
    }
    let (mut last, at) = ([0; TRAILER_LEN], size.saturating_sub(TRAILER_LEN as u64));
    if changed(&mut last, at, size != old_size)? && last == layout::trailer(at) {
        return Ok(true);
    }
    let Some(at) = mark_offset(size) else { return Ok(false) };
    let mut last = [0; MARK_LEN];
    Ok(changed(&mut last, at, size != old_size)? && marked_size(&last, at).is_some())
}

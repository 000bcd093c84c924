//! Records: one compressed run of a chunk's bytes, behind a head that says what it is.
//!
//! The head is complete enough to place the bytes with no index, which is what salvage relies on.

use std::ops::Range;

use super::body::{Body, Link};
use super::table::{Page, Table};
use super::{BLOCK, ChunkNo, ChunkSize, MAX_FILE_SIZE, hash, u32_at, u64_at};
use crate::codec::pages::{self, Paged};
use crate::codec::parts::scratch::Scratch;
use crate::codec::search::{Depth, Search};
use crate::codec::{self, Description};
use crate::error::{Error, Result};

/// A record starts with these bytes, and one that tells its format.
pub const MAGIC: [u8; 3] = *b"\xf1FS";
const FORMAT_1: u8 = b'r';
const FORMAT_2: u8 = b'p';
pub const HEAD_LEN: usize = 72;
const CHECK_AT: usize = HEAD_LEN - 4;
/// What a table, models and all, may add to a record beyond twice its logical length.
const MAX_OVERHEAD: usize = 64 << 10;

/// What tells the content of a record that pages refer to from any other.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Basis {
    pub range: Range<u64>,
    pub content_hash: u64,
}

impl Basis {
    pub fn of(offset: u64, bytes: &[u8]) -> Self {
        Self { range: offset..offset + bytes.len() as u64, content_hash: hash(0, bytes) }
    }
}

/// A run of bytes within one chunk, compressed and waiting for a place in a file.
pub struct Piece {
    /// Where the bytes go in the logical file.
    pub range: Range<u64>,
    /// Compressed on the quick path. Nothing may refer to it.
    pub rushed: bool,
    /// The records of other chunks that it was compressed against.
    pub bases: Vec<Basis>,
    pub(super) content_hash: u64,
    pub(super) table: Table,
    pub(super) bodies: Vec<u8>,
}

impl Piece {
    /// `bytes` at `offset`, compressed as `paged`. With no pages they are zeros.
    pub fn new(offset: u64, bytes: &[u8], paged: Paged, rushed: bool) -> Self {
        let rushed = rushed && !paged.pages.is_empty();
        Self {
            range: offset..offset + bytes.len() as u64,
            rushed,
            bases: Vec::new(),
            content_hash: if rushed { 0 } else { hash(0, bytes) },
            table: Table::of(offset, bytes, &paged),
            bodies: paged.bodies,
        }
    }

    /// The bytes as they are, to be compressed later.
    pub fn raw(offset: u64, bytes: &[u8]) -> Self {
        let mut paged = Paged::default();
        pages::store_raw(bytes, Search::new(Depth::Quick), &mut paged);
        Self::new(offset, bytes, paged, true)
    }

    pub fn zeros(range: Range<u64>) -> Self {
        let bytes = vec![0; (range.end - range.start) as usize];
        Self::new(range.start, &bytes, Paged::default(), false)
    }

    pub fn is_zeros(&self) -> bool {
        self.table.pages.is_empty()
    }

    pub fn logical_len(&self) -> usize {
        (self.range.end - self.range.start) as usize
    }

    pub fn stored_len(&self) -> usize {
        self.front().len() + self.bodies.len()
    }

    /// The same bytes, and all that they refer to, `by` further on. `None` before the file's start.
    pub fn moved(mut self, by: i64) -> Option<Self> {
        let bases = self.bases.iter_mut().map(|basis| &mut basis.range);
        for range in bases.chain([&mut self.range]) {
            *range = range.start.checked_add_signed(by)?..range.end.checked_add_signed(by)?;
        }
        Some(self)
    }

    /// Which codec holds most of it, and what was found in it.
    pub fn describe(&self) -> Result<Description> {
        let described = match &self.table.shared {
            _ if self.is_zeros() => Ok(Description { codec: "zeros", detected: String::new() }),
            None => codec::describe(&self.bodies, self.logical_len()),
            Some(shared) => {
                let page = |page: &Page| pages::Page {
                    len: page.part.len(),
                    body_len: page.body.len(),
                    sources: page.source_ranges(self.range.start).collect(),
                };
                let pages = self.table.pages.iter().map(page).collect();
                pages::describe(&Paged {
                    shared: shared.clone(),
                    pages,
                    bodies: self.bodies.clone(),
                })
            }
        };
        described.map_err(|error| Error::Damaged(error.0))
    }

    /// Space for the head, and the table.
    fn front(&self) -> Vec<u8> {
        let mut front = vec![0; HEAD_LEN];
        self.table.encode(&mut front);
        front
    }

    /// Writes the record at the place that `link` names.
    pub(super) fn write(
        &self,
        body: &Body,
        chunk_size: ChunkSize,
        link: Link,
        below: Option<Link>,
    ) -> Result<()> {
        let mut front = self.front();
        let (head, table) = front.split_at_mut(HEAD_LEN);
        let (format, checks) = match self.table.shared {
            Some(_) => (FORMAT_2, hash(0, table) << 32 | table.len() as u64),
            None => (FORMAT_1, hash(0, &self.bodies)),
        };
        head[..3].copy_from_slice(&MAGIC);
        head[3..6].copy_from_slice(&[format, chunk_size.log2, self.rushed.into()]);
        head[8..16].copy_from_slice(&self.range.start.to_le_bytes());
        head[16..20].copy_from_slice(&(self.logical_len() as u32).to_le_bytes());
        head[20..24].copy_from_slice(&(link.len - HEAD_LEN as u32).to_le_bytes());
        let words = [link.stamp, self.content_hash, checks].map(u64::to_le_bytes);
        head[24..48].copy_from_slice(words.as_flattened());
        head[48..CHECK_AT].copy_from_slice(&Link::encode(below));
        let check = hash(link.address, &head[..CHECK_AT]) as u32;
        head[CHECK_AT..].copy_from_slice(&check.to_le_bytes());
        // A copy of a few blocks costs less than a second call.
        let joined = if self.bodies.len() <= 4 * BLOCK as usize { self.bodies.len() } else { 0 };
        front.extend_from_slice(&self.bodies[..joined]);
        body.write(&front, link.address)?;
        body.write(&self.bodies[joined..], link.address + front.len() as u64)
    }
}

/// A record's head.
#[derive(Debug, Clone)]
pub struct Head {
    pub link: Link,
    pub chunk_size: ChunkSize,
    pub chunk: ChunkNo,
    /// Where the bytes go in the chunk.
    pub part: Range<usize>,
    /// The older record that this one lies over.
    pub below: Option<Link>,
    pub rushed: bool,
    content_hash: u64,
    is_paged: bool,
    /// The table's length and checksum. In format 1, the payload's checksum.
    checks: u64,
}

impl Head {
    /// Parses the head found at `address`. Its checksum covers the address, so the records of a
    /// stored file that is itself the content of another never pass as the outer file's.
    pub fn parse(head: &[u8], address: u64) -> Result<Self> {
        if head[..3] != MAGIC
            || ![FORMAT_1, FORMAT_2].contains(&head[3])
            || u32_at(head, CHECK_AT) != hash(address, &head[..CHECK_AT]) as u32
        {
            return Err(Error::Damaged("a record's head fails its checksum"));
        }
        let chunk_size = ChunkSize::from_log2(head[4])?;
        let (offset, len) = (u64_at(head, 8), u32_at(head, 16) as usize);
        let (rest, is_paged) = (u32_at(head, 20) as usize, head[3] == FORMAT_2);
        let chunk = chunk_size.chunk_at(offset);
        let start = (offset - chunk_size.start(chunk)) as usize;
        if offset >= MAX_FILE_SIZE
            || start + len > chunk_size.bytes()
            || rest > 2 * len + MAX_OVERHEAD
            || (is_paged && u32_at(head, 40) as usize > rest)
        {
            return Err(Error::Damaged("a record's length is out of range"));
        }
        let (below, rushed) = (Link::decode(&head[48..CHECK_AT])?, is_paged && head[5] != 0);
        let link = Link {
            address,
            len: (HEAD_LEN + rest) as u32,
            stamp: u64_at(head, 24),
            chained: below.is_some(),
            rushed: rushed || below.is_some_and(|below| below.rushed),
            pinned: false,
        };
        let (part, content_hash, checks) = (start..start + len, u64_at(head, 32), u64_at(head, 40));
        Ok(Self { link, chunk_size, chunk, part, below, rushed, content_hash, is_paged, checks })
    }

    /// Where the bytes go in the file.
    pub fn range(&self) -> Range<u64> {
        let start = self.chunk_size.start(self.chunk);
        start + self.part.start as u64..start + self.part.end as u64
    }

    pub fn basis(&self) -> Basis {
        Basis { range: self.range(), content_hash: self.content_hash }
    }

    /// The length of the head and the table.
    fn front_len(&self) -> usize {
        HEAD_LEN + if self.is_paged { self.checks as u32 as usize } else { 0 }
    }

    fn table(&self, bytes: &[u8]) -> Result<Table> {
        let (len, bodies_len) = (self.part.len(), self.link.len as usize - self.front_len());
        if !self.is_paged {
            let (plain_hash, body_hash, sources) = (self.content_hash, self.checks, Vec::new());
            let page = Page {
                part: 0..len,
                body: 0..bodies_len,
                plain_hash,
                body_hash,
                depth: 0,
                sources,
            };
            return Ok(Table {
                pages: (bodies_len > 0).then_some(page).into_iter().collect(),
                shared: None,
            });
        }
        if hash(0, bytes) as u32 != (self.checks >> 32) as u32 {
            return Err(Error::Damaged("a record's table fails its checksum"));
        }
        Table::decode(bytes, self.range().start, len, bodies_len).map_err(|it| Error::Damaged(it.0))
    }
}

/// A record's head and table. The head is of use even if the table is damaged.
pub struct Record {
    pub head: Head,
    table: Result<Table>,
    /// All its bytes, if they were read with the head and are intact.
    whole: Option<Vec<u8>>,
}

impl Record {
    /// Most records take one small read.
    pub fn read(body: &Body, link: Link) -> Result<Self> {
        let mut front = vec![0; (link.len as usize).clamp(HEAD_LEN, BLOCK as usize)];
        let count = body.read(&mut front, link.address)?;
        Self::parse(body, link, &front[..count])
    }

    /// Reads its pages in the same call. If one is damaged, each is left to be read alone.
    pub fn read_whole(body: &Body, link: Link, size: ChunkSize) -> Result<Self> {
        let mut bytes =
            vec![0; (link.len as usize).min(HEAD_LEN + 2 * size.bytes() + MAX_OVERHEAD)];
        let count = body.read(&mut bytes, link.address)?;
        let record = Self::parse(body, link, &bytes[..count])?;
        let bodies = || &bytes[record.head.front_len()..];
        let is_intact = |page: &Page| record.check_body(page, &bodies()[page.body.clone()]).is_ok();
        let is_whole = count == link.len as usize
            && record.table().is_ok_and(|it| it.pages.iter().all(is_intact));
        Ok(Self { whole: is_whole.then_some(bytes), ..record })
    }

    /// From its first bytes. Reads what they lack of the table.
    fn parse(body: &Body, link: Link, first: &[u8]) -> Result<Self> {
        if first.len() < HEAD_LEN {
            return Err(Error::Damaged("the stored file is cut short"));
        }
        let head = Head::parse(first, link.address)?;
        if head.link != link.unpinned() {
            return Err(Error::Damaged("the index leads to another record"));
        }
        let have = first.len().min(head.front_len());
        let mut front = first[..have].to_vec();
        front.resize(head.front_len(), 0);
        let table = match body.read_exact(&mut front[have..], link.address + have as u64) {
            Err(error @ Error::Os(_)) => return Err(error),
            read => read.and_then(|()| head.table(&front[HEAD_LEN..])),
        };
        Ok(Self { head, table, whole: None })
    }

    pub fn table(&self) -> Result<&Table> {
        self.table.as_ref().map_err(|error| *error)
    }

    /// The bytes that this value takes in memory.
    pub fn memory(&self) -> usize {
        size_of::<Self>()
            + self.table().map_or(0, Table::memory)
            + self.whole.as_ref().map_or(0, Vec::len)
    }

    /// Where some of its bodies lie.
    fn extent_of(&self, bodies: Range<usize>) -> Range<u64> {
        let start = self.head.link.address + self.head.front_len() as u64;
        start + bodies.start as u64..start + bodies.end as u64
    }

    /// Gives `with` a page's compressed bytes, which have passed their checksum.
    pub fn with_body<T>(
        &self,
        body: &Body,
        page: &Page,
        with: impl FnOnce(&[u8]) -> Result<T>,
    ) -> Result<T> {
        if let Some(whole) = &self.whole {
            return with(&whole[self.head.front_len()..][page.body.clone()]);
        }
        let mut bytes = Scratch::new(page.body.len());
        body.read_exact(&mut bytes, self.extent_of(page.body.clone()).start)?;
        self.check_body(page, &bytes).and_then(|()| with(&bytes))
    }

    fn check_body(&self, page: &Page, bytes: &[u8]) -> Result<()> {
        match self.table()?.matches(bytes, page.body_hash) {
            true => Ok(()),
            false => Err(Error::Damaged("compressed bytes fail their checksum")),
        }
    }

    /// Reads the record and checks its bodies, without decoding them. It comes with no `bases`.
    pub fn read_piece(&self, body: &Body) -> Result<Piece> {
        let table = self.table()?.clone();
        let mut bodies = vec![0; table.bodies_len()];
        body.read_exact(&mut bodies, self.extent_of(0..0).start)?;
        table
            .pages
            .iter()
            .try_for_each(|page| self.check_body(page, &bodies[page.body.clone()]))?;
        let Head { rushed, content_hash, .. } = self.head;
        Ok(Piece {
            range: self.head.range(),
            rushed,
            bases: Vec::new(),
            content_hash,
            table,
            bodies,
        })
    }
}

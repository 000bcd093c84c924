//! Reading a stored file, page by page and without its lock.
//!
//! If a writer has reused the space meanwhile, reading reports damage and never gives other bytes.

use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;
use rangemap::RangeSet;

use super::body::{Body, Link};
use super::cache::{FileCache, Item};
use super::index::{Entry, Index, Place, Wanted};
use super::record::{Basis, Piece, Record};
use super::slices::Slices;
use super::table::Table;
use super::{BLOCK, ChunkNo, ChunkSize};
use crate::codec::pages::{MAX_DEPTH, Shared};
use crate::codec::{self, DecodeError};
use crate::error::{Error, Result};

/// The most records in one chain.
pub const MAX_CHAIN: usize = 66;

/// Where each read is a call to a server, a record up to this size is fetched whole for any of its pages.
const SMALL_RECORD: u32 = 256 << 10;

const BROKEN_REFERENCE: Error = Error::Damaged("a page refers to bytes that are not there");

/// Bytes that were appended to the backing file beneath the mount.
#[derive(Debug, Clone, Default)]
pub struct Appended {
    /// Where they show.
    pub range: Range<u64>,
    /// Where they lie.
    pub offset: u64,
}

#[derive(Clone)]
pub struct View {
    pub chunk_size: ChunkSize,
    pub(super) body: Body,
    pub(super) index: Arc<Mutex<Index>>,
    pub(super) cache: FileCache,
    pub(super) appended: Appended,
    /// Ranges whose bytes never reached the disk.
    pub lost: Arc<RangeSet<u64>>,
    /// Whether its reader will want all pages of the records that it comes to.
    pub(super) is_sequential: bool,
}

/// The oldest record of a chunk, which is the one that later pages refer to.
pub struct Base(Arc<Record>);

/// The part of one page that a read needs.
struct Cut {
    record: Arc<Record>,
    page: usize,
    /// In the file.
    range: Range<u64>,
}

fn damaged(error: DecodeError) -> Error {
    Error::Damaged(error.0)
}

fn overlap(a: &Range<u64>, b: &Range<u64>) -> Range<u64> {
    a.start.max(b.start)..a.end.min(b.end)
}

/// `range`, counted from `start`.
fn from(start: u64, range: &Range<u64>) -> Range<usize> {
    (range.start - start) as usize..(range.end - start) as usize
}

/// The cuts that hold `range`, which lies within the record. None if that holds zeros.
fn cuts_of(record: &Arc<Record>, range: &Range<u64>, cuts: &mut Vec<Cut>) -> Result<()> {
    let (table, start) = (record.table()?, record.head.range().start);
    cuts.extend(table.pages_in(&from(start, range)).map(|page| {
        let part = &table.pages[page].part;
        let range = overlap(range, &(start + part.start as u64..start + part.end as u64));
        Cut { record: record.clone(), page, range }
    }));
    Ok(())
}

impl View {
    /// For reads that no program will make again.
    pub fn with_own_cache(&self) -> Self {
        Self { cache: FileCache::private(), ..self.clone() }
    }

    pub fn sequential(self, is_sequential: bool) -> Self {
        Self { is_sequential, ..self }
    }

    pub fn entry(&self, chunk: ChunkNo) -> Result<Entry> {
        self.index.lock().get(Place::of(chunk))
    }

    /// The first wanted chunks from `from` on: one chunk, or a run that is damaged.
    pub fn next(&self, from: ChunkNo, wanted: Wanted) -> Result<Option<(Range<ChunkNo>, Entry)>> {
        let found = self.index.lock().next(from.0..u64::MAX, wanted)?;
        Ok(found.map(|(at, entry)| (ChunkNo(at.chunks().start)..ChunkNo(at.chunks().end), entry)))
    }

    fn record(&self, chunk: ChunkNo, link: Link) -> Result<Arc<Record>> {
        // Reads that pass a client's cache get no read-ahead from it.
        let is_whole = !self.body.backing.disk().is_coherent()
            && (self.is_sequential
                || link.len <= SMALL_RECORD
                || self.cache.has(link.stamp, Item::Whole));
        let (record, _) =
            self.cache.get(link.stamp, if is_whole { Item::Whole } else { Item::Head }, || {
                let record = match is_whole {
                    true => Record::read_whole(&self.body, link, self.chunk_size)?,
                    false => Record::read(&self.body, link)?,
                };
                let memory = record.memory();
                Ok((record, memory))
            })?;
        let head = &record.head;
        match (head.link, head.chunk, head.chunk_size) == (link.unpinned(), chunk, self.chunk_size)
        {
            true => Ok(record),
            false => Err(Error::Damaged("the index leads to another record")),
        }
    }

    /// The records that an entry leads to, newest first, each read when it is asked for.
    fn descend(&self, chunk: ChunkNo, entry: Entry) -> impl Iterator<Item = Result<Arc<Record>>> {
        let mut next = match entry {
            Entry::Damaged => Some(Err(Error::Damaged("an index entry fails its checksum"))),
            _ => entry.link().map(Ok),
        };
        (0..).map_while(move |count| {
            let record = next.take()?.and_then(|link| match count {
                MAX_CHAIN => Err(Error::Damaged("a chunk has more than the limit of 66 records")),
                _ => self.record(chunk, link),
            });
            next = record.as_ref().ok().and_then(|record| record.head.below).map(Ok);
            Some(record)
        })
    }

    /// A chunk's chain, newest first.
    pub(super) fn chain(&self, chunk: ChunkNo, entry: Entry) -> Result<Vec<Arc<Record>>> {
        self.descend(chunk, entry).collect()
    }

    /// Where a chain's records lie. Reads nothing for a lone record.
    pub(super) fn links(&self, chunk: ChunkNo, entry: Entry) -> Result<Vec<Link>> {
        match entry {
            Entry::At(top) if !top.chained => Ok(vec![top.unpinned()]),
            _ => self.descend(chunk, entry).map(|record| Ok(record?.head.link)).collect(),
        }
    }

    /// The pages that show in `range`, which lies within one chunk. The rest of it is zeros.
    fn cuts(&self, chunk: ChunkNo, entry: Entry, range: Range<u64>) -> Result<Vec<Cut>> {
        let (mut missing, mut cuts) = (RangeSet::from_iter([range]), Vec::new());
        let mut chain = self.descend(chunk, entry);
        while !missing.is_empty()
            && let Some(record) = chain.next().transpose()?
        {
            let held = record.head.range();
            if !held.is_empty() {
                for part in missing.overlapping(&held) {
                    cuts_of(&record, &overlap(part, &held), &mut cuts)?;
                }
                missing.remove(held);
            }
        }
        Ok(cuts)
    }

    /// The pages that show in a range of the file.
    fn cuts_in(&self, range: Range<u64>) -> Result<Vec<Cut>> {
        let mut cuts = Vec::new();
        for (chunk, part) in self.chunk_size.split(range) {
            let start = self.chunk_size.start(chunk);
            let range = start + part.start as u64..start + part.end as u64;
            cuts.append(&mut self.cuts(chunk, self.entry(chunk)?, range)?);
        }
        Ok(cuts)
    }

    /// The pages that hold `range` for the pages of `record` that refer to it.
    fn source_cuts(&self, record: &Arc<Record>, range: Range<u64>) -> Result<Vec<Cut>> {
        let mut cuts = Vec::new();
        for (chunk, part) in self.chunk_size.split(range) {
            let base =
                if chunk == record.head.chunk { record.clone() } else { self.oldest(chunk)? };
            let start = self.chunk_size.start(chunk);
            let range = start + part.start as u64..start + part.end as u64;
            if overlap(&range, &base.head.range()) != range {
                return Err(BROKEN_REFERENCE);
            }
            cuts_of(&base, &range, &mut cuts)?;
        }
        Ok(cuts)
    }

    pub(super) fn oldest(&self, chunk: ChunkNo) -> Result<Arc<Record>> {
        self.descend(chunk, self.entry(chunk)?).last().ok_or(BROKEN_REFERENCE)?
    }

    /// Copies cuts into `out`, which holds zeros for the bytes from `offset` on. Gives the depth
    /// of the deepest page, which must be below `limit`.
    fn copy(&self, cuts: &[Cut], offset: u64, out: &mut [u8], limit: u8) -> Result<u8> {
        let mut deepest = 0;
        for cut in cuts {
            let page = &cut.record.table()?.pages[cut.page];
            deepest = deepest.max(page.depth);
            // This also ends any loop in a forged file.
            if deepest >= limit {
                return Err(BROKEN_REFERENCE);
            }
            let (bytes, part) = self.bytes_of(cut)?;
            out[from(offset, &cut.range)].copy_from_slice(&bytes[part]);
        }
        Ok(deepest)
    }

    /// A cut's decoded page, and where the cut lies in it.
    fn bytes_of(&self, cut: &Cut) -> Result<(Arc<Vec<u8>>, Range<usize>)> {
        let (bytes, hit) = self.page(&cut.record, cut.page)?;
        self.cache.count(|counts| if hit { &counts.hits } else { &counts.misses }, 1);
        let part = &cut.record.table()?.pages[cut.page].part;
        Ok((bytes, from(cut.record.head.range().start + part.start as u64, &cut.range)))
    }

    fn page(&self, record: &Arc<Record>, number: usize) -> Result<(Arc<Vec<u8>>, bool)> {
        self.cache.get(record.head.link.stamp, Item::Page(number), || {
            let bytes = self.decode(record, record.table()?, number)?;
            self.cache.count(|counts| &counts.pages, 1);
            self.cache.count(|counts| &counts.bytes, bytes.len());
            let len = bytes.len();
            Ok((bytes, len))
        })
    }

    fn decode(&self, record: &Arc<Record>, table: &Table, number: usize) -> Result<Vec<u8>> {
        let page = &table.pages[number];
        let mut base = vec![0; page.sources.iter().map(|source| source.len).sum()];
        let mut rest = &mut base[..];
        for range in page.source_ranges(record.head.range().start) {
            let out = rest.split_off_mut(..from(range.start, &range).end).expect("summed above");
            self.copy(&self.source_cuts(record, range.clone())?, range.start, out, page.depth)?;
        }
        let (shared, _) = self.cache.get(record.head.link.stamp, Item::Models, || {
            self.cache.count(|counts| &counts.records, 1);
            let lens: Vec<_> = table.pages.iter().map(|page| page.part.len()).collect();
            let parsed = table.shared.as_ref().map(|shared| Shared::parse(shared, &lens));
            let parsed = parsed.transpose().map_err(damaged)?;
            let memory = parsed.as_ref().map_or(0, Shared::memory);
            Ok((parsed, memory))
        })?;
        let mut bytes = vec![0; page.part.len()];
        record.with_body(&self.body, page, |body| {
            match &*shared {
                Some(shared) => shared.decode(number, body, &base, &mut bytes),
                None => codec::decode(body, &mut bytes),
            }
            .map_err(damaged)
        })?;
        match table.matches(&bytes, page.plain_hash) {
            true => Ok(bytes),
            false => Err(Error::Damaged("decoded bytes fail their checksum")),
        }
    }

    /// The bytes of a range, which are zeros beyond the end of the file.
    pub fn read(&self, range: Range<u64>) -> Result<Vec<u8>> {
        if self.lost.overlaps(&range) { Err(Error::Lost) } else { self.read_beneath(range) }
    }

    /// Like [`Self::read`], with no copy of what is in pages.
    pub fn read_slices(&self, range: Range<u64>) -> Result<Slices> {
        match self.is_indexed(&range) {
            true => self.gather(self.cuts_in(range.clone())?, &range),
            false => self.read(range).map(Slices::from),
        }
    }

    /// Whether records and holes are all that a range consists of.
    pub fn is_indexed(&self, range: &Range<u64>) -> bool {
        !self.lost.overlaps(range) && overlap(range, &self.appended.range).is_empty()
    }

    /// Like [`Self::read`], and a lost range gives what was there before.
    pub fn read_beneath(&self, range: Range<u64>) -> Result<Vec<u8>> {
        let mut bytes = self.gather(self.cuts_in(range.clone())?, &range)?.into_vec();
        let appended = overlap(&range, &self.appended.range);
        if !appended.is_empty() {
            let at = self.appended.offset + (appended.start - self.appended.range.start);
            let out = &mut bytes[from(range.start, &appended)];
            if self.body.backing.disk().read_at(out, at)? < out.len() {
                return Err(Error::Damaged("the stored file is cut short"));
            }
        }
        Ok(bytes)
    }

    /// A range within one chunk, as it was when that had this entry.
    pub fn read_version(&self, entry: Entry, range: Range<u64>) -> Result<Vec<u8>> {
        let chunk = self.chunk_size.chunk_at(range.start);
        self.gather(self.cuts(chunk, entry, range.clone())?, &range).map(Slices::into_vec)
    }

    /// The cuts of `range`, with zeros between them.
    fn gather(&self, mut cuts: Vec<Cut>, range: &Range<u64>) -> Result<Slices> {
        cuts.sort_unstable_by_key(|cut| cut.range.start);
        let (mut slices, mut at) = (Slices::default(), range.start);
        for cut in cuts {
            let (bytes, part) = self.bytes_of(&cut)?;
            slices.push_zeros((cut.range.start - at) as usize);
            slices.push(bytes, part);
            at = cut.range.end;
        }
        slices.push_zeros((range.end - at) as usize);
        Ok(slices)
    }

    /// Cuts a range within one chunk into parts that are each whole or damaged as one.
    pub fn page_ranges(&self, range: Range<u64>) -> Vec<Range<u64>> {
        let mut edges = vec![range.start, range.end];
        let chunk = self.chunk_size.chunk_at(range.start);
        let chain = self.descend(chunk, self.entry(chunk).unwrap_or(Entry::Damaged));
        for record in chain.flatten() {
            let held = record.head.range();
            let pages = record.table().into_iter().flat_map(|table| &table.pages);
            edges.extend(pages.map(|page| held.start + page.part.start as u64));
            edges.extend([held.start, held.end]);
        }
        edges.extend(self.lost.iter().flat_map(|lost| [lost.start, lost.end]));
        edges.retain(|edge| (range.start..=range.end).contains(edge));
        edges.sort_unstable();
        edges.dedup();
        edges.windows(2).map(|pair| pair[0]..pair[1]).collect()
    }

    /// Decodes the pages of a range into the cache.
    pub fn decode_ahead(&self, range: Range<u64>) -> Result<()> {
        self.cuts_in(range)?.iter().try_for_each(|cut| self.page(&cut.record, cut.page).map(drop))
    }

    /// Asks the disk for a chunk's newest record, or for its head alone.
    pub fn prefetch(&self, chunk: ChunkNo, whole: bool) {
        if let Ok(Entry::At(top)) = self.entry(chunk) {
            let extent = top.extent();
            let end = if whole { extent.end } else { extent.end.min(extent.start + BLOCK) };
            self.body.backing.disk().will_read(self.body.span(extent.start..end));
        }
    }

    /// Lets the page cache forget a chunk's newest record.
    pub fn release(&self, chunk: ChunkNo) {
        if let Ok(Entry::At(top)) = self.entry(chunk) {
            self.body.backing.disk().done_with(self.body.span(top.extent()));
        }
    }

    /// The ranges that the records of a chain hold, newest first, and whether each was rushed.
    pub fn layers(&self, chunk: ChunkNo, entry: Entry) -> Result<Vec<(Range<u64>, bool)>> {
        self.descend(chunk, entry)
            .map(|it| it.map(|it| (it.head.range(), it.head.rushed)))
            .collect()
    }

    /// A chain as it is stored, oldest first, with checksums checked and nothing decoded.
    pub fn pieces(&self, chunk: ChunkNo, entry: Entry) -> Result<Vec<Piece>> {
        self.chain(chunk, entry)?.iter().rev().map(|record| record.read_piece(&self.body)).collect()
    }

    /// Gives a piece that was read from this file the bases that it needs to be put anywhere.
    pub fn with_bases(&self, mut piece: Piece) -> Result<Piece> {
        let chunks = referred_chunks(&piece.table, piece.range.start, self.chunk_size);
        let basis = |chunk| Ok(self.oldest(chunk)?.head.basis());
        piece.bases = chunks.into_iter().map(basis).collect::<Result<_>>()?;
        Ok(piece)
    }

    /// The record that new pages may refer to in a chunk. One that is mostly hidden is left to go.
    pub fn base(&self, chunk: ChunkNo) -> Option<Base> {
        let mut chain = self.chain(chunk, self.entry(chunk).ok()?).ok()?;
        let oldest = chain.pop().filter(|record| !record.head.rushed)?;
        let above: usize = chain.iter().map(|record| record.head.part.len()).sum();
        (above < oldest.head.part.len() / 2).then_some(Base(oldest))
    }

    /// Fills `out` from a base, and gives the depth of the deepest page that holds those bytes.
    pub fn read_base(&self, base: &Base, offset: u64, out: &mut [u8]) -> Result<u8> {
        out.fill(0);
        let cuts = self.source_cuts(&base.0, offset..offset + out.len() as u64)?;
        self.copy(&cuts, offset, out, MAX_DEPTH + 1)
    }
}

impl Base {
    pub fn basis(&self) -> Basis {
        self.0.head.basis()
    }
}

/// The other chunks that the pages of a record at `offset` refer to, in order.
pub(super) fn referred_chunks(table: &Table, offset: u64, size: ChunkSize) -> Vec<ChunkNo> {
    let ranges = table.pages.iter().flat_map(|page| page.source_ranges(offset));
    let chunks = ranges.flat_map(|range| size.split(range)).map(|(chunk, _)| chunk);
    let mut chunks: Vec<_> = chunks.filter(|chunk| *chunk != size.chunk_at(offset)).collect();
    chunks.sort_unstable();
    chunks.dedup();
    chunks
}

//! A file in the stored format: changing it, and committing the changes.
//!
//! Changes go to free space only. A commit syncs them and then writes the header. Space that the
//! commit frees is not touched until that header has been synced too ("settled").

use std::ops::Range;
use std::sync::Arc;
use std::time::SystemTime;

use rangemap::RangeSet;

use super::body::{self, Body, Link};
use super::chain::{ChunkSource, Plan};
use super::header::{HEAD, Header, LISTED_EXTENTS, SECTOR, SITES};
use super::index::{Entry, Index, NodeSink, Place};
use super::record::Piece;
use super::space::Space;
use super::{Access, ChunkNo, ChunkSize, Disk, Flush};
use crate::error::{Error, Result};

/// Less free space than this is not worth a system call to give back.
const WORTH_RELEASING: u64 = 16 << 10;
/// Appended bytes are handed to the disk in steps of this size, so that a commit finds little left.
const WRITEBACK_STEP: u64 = 2 << 20;

pub struct Stored {
    /// The header on disk.
    header: Header,
    size: u64,
    index: Index,
    heap: Heap,
    changed: bool,
    state: HeaderState,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum HeaderState {
    /// Read from the file. Whoever wrote it may have died, or failed to sync it.
    Found,
    Written,
    /// A sync of it failed. The kernel then calls the page clean, so it must be written again.
    Doubtful,
    Durable,
}

/// Puts records and nodes in the body.
struct Heap {
    body: Body,
    space: Space,
    /// The last stamp handed out, and the last one committed.
    clock: u64,
    committed: u64,
    /// How far the backing file may reach.
    reach: u64,
    /// The file offset below which writeback has been started.
    submitted: u64,
}

impl Heap {
    fn new(body: Body, space: Space, stamp: u64) -> Self {
        let reach = body::offset_of(space.end());
        Self { body, space, clock: stamp, committed: stamp, reach, submitted: reach }
    }

    /// Stamps follow the wall clock, so that those of an abandoned transaction are not used again.
    fn stamp(&mut self) -> u64 {
        let now = SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_nanos() as u64);
        self.clock = now.max(self.clock + 1);
        self.clock
    }

    fn reserve(&mut self, len: usize, chained: bool) -> Link {
        let address = self.space.allocate(len as u64);
        Link { address, len: len as u32, stamp: self.stamp(), chained }
    }

    fn fill(&mut self, link: Link, bytes: &[u8]) -> Result<Link> {
        let end = body::offset_of(link.extent().end);
        self.reach = self.reach.max(end);
        self.body.write(bytes, link.address).inspect_err(|_| self.space.free(link.extent()))?;
        let whole_steps = end / WRITEBACK_STEP * WRITEBACK_STEP;
        if whole_steps > self.submitted {
            self.body.0.appended(self.submitted..whole_steps);
            self.submitted = whole_steps;
        }
        Ok(link)
    }
}

impl NodeSink for Heap {
    fn store(&mut self, len: usize, encode: &dyn Fn(Link) -> Vec<u8>) -> Result<Link> {
        let link = self.reserve(len, false);
        self.fill(link, &encode(link))
    }

    fn retire(&mut self, link: Link) {
        if link.stamp > self.committed {
            self.space.free(link.extent());
        } else {
            self.space.retire(link.extent());
        }
    }
}

/// A failed commit.
pub(super) enum CommitError {
    /// Nothing is lost, and committing again may work.
    Retry(Error),
    /// What was written since the last commit cannot be trusted to be on disk.
    Lost(Error),
}

impl Stored {
    pub(super) fn open(disk: Arc<dyn Disk>, header: Header) -> Self {
        let body = Body(disk);
        let space = Space::new(header.end, header.live, header.free.iter().cloned());
        Self {
            size: header.size,
            index: Index::new(body.clone(), header.root, header.height),
            heap: Heap::new(body, space, header.stamp),
            changed: false,
            state: HeaderState::Found,
            header,
        }
    }

    /// An empty file whose header is not on disk yet. It leaves the first `spare` bytes of the
    /// backing file alone until its first commit.
    pub(super) fn unwritten(disk: Arc<dyn Disk>, chunk_size: ChunkSize, spare: u64) -> Self {
        let end = if spare == 0 { 0 } else { body::address_after(spare) };
        let header = Header {
            chunk_size,
            height: 1,
            archived: false,
            stamp: 0,
            size: 0,
            end,
            live: end,
            root: None,
            free: Vec::new(),
        };
        let mut stored =
            Self { state: HeaderState::Durable, changed: true, ..Self::open(disk, header) };
        stored.heap.space.retire(0..end);
        stored
    }

    /// Turns an empty backing file into an empty stored one. The header is synced before any record
    /// is written, or a crash could leave records with no header, which would read as plain bytes.
    pub(super) fn create(disk: Arc<dyn Disk>, chunk_size: ChunkSize) -> Result<Self> {
        let mut stored = Self::unwritten(disk.clone(), chunk_size, 0);
        let mut head = [0; HEAD];
        for (site, at) in SITES.into_iter().enumerate() {
            head[at as usize..][..SECTOR].copy_from_slice(&stored.header.encode(site));
        }
        disk.write_at(&head, 0)?;
        disk.sync(Flush::Data)?;
        stored.changed = false;
        Ok(stored)
    }

    pub fn chunk_size(&self) -> ChunkSize {
        self.header.chunk_size
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    /// Whether it was written whole at the highest effort and has not changed since.
    pub fn is_archived(&self) -> bool {
        self.header.archived
    }

    /// Says so in the header, until the next commit.
    pub fn mark_archived(&mut self) -> Result<()> {
        self.header.archived = true;
        self.header.write(&*self.heap.body.0)
    }

    pub(super) fn header(&self) -> &Header {
        &self.header
    }

    pub(super) fn is_changed(&self) -> bool {
        self.changed
    }

    /// Whether so much space waits for a commit that the file would bloat without one.
    pub fn wants_commit(&self) -> bool {
        self.heap.space.retired_bytes() > (self.heap.space.live() / 16).max(4 << 20)
    }

    pub fn entry(&mut self, chunk: ChunkNo) -> Result<Entry> {
        self.index.get(Place::of(chunk))
    }

    /// The chunk's current version, or `None` for a hole.
    pub fn source(&mut self, chunk: ChunkNo) -> Result<Option<ChunkSource>> {
        match self.entry(chunk)? {
            Entry::Hole => Ok(None),
            Entry::Damaged => Err(Error::Damaged("an index entry fails its checksum")),
            Entry::At(top) => Ok(Some(self.source_at(chunk, top))),
        }
    }

    fn source_at(&self, chunk: ChunkNo, top: Link) -> ChunkSource {
        ChunkSource { body: self.heap.body.clone(), chunk_size: self.chunk_size(), chunk, top }
    }

    /// The first chunks from `from` on that are not holes: one chunk, or a run that is damaged.
    pub fn next_chunks(&mut self, from: ChunkNo) -> Result<Option<Range<ChunkNo>>> {
        let found = self.index.next(from.0..self.chunk_size().chunk_from(self.size).0)?;
        Ok(found.map(|(place, _)| ChunkNo(place.chunks().start)..ChunkNo(place.chunks().end)))
    }

    /// How to store these sorted, disjoint parts of a chunk.
    pub fn plan(&mut self, chunk: ChunkNo, parts: &[Range<usize>], access: Access) -> Result<Plan> {
        let size = self.chunk_size();
        let in_file = self.size.saturating_sub(size.start(chunk)).min(size.bytes() as u64);
        if matches!(parts, [only] if only.start == 0 && only.end as u64 >= in_file) {
            // Needs nothing of the old chain, so overwriting mends a damaged chunk.
            return Ok(Plan::Patch(None));
        }
        let chain = self.source(chunk)?.map(|source| source.records()).transpose()?;
        Ok(Plan::choose(&chain.unwrap_or_default(), parts, size, access))
    }

    /// Makes `pieces`, oldest first, the top of a chunk's chain. `below` is the record of the
    /// present chain that they lie on. A failure changes nothing.
    pub fn put(&mut self, chunk: ChunkNo, below: Option<Link>, pieces: &mut [Piece]) -> Result<()> {
        self.begin()?;
        let old = self.entry(chunk)?;
        let mut written = Vec::new();
        let result = pieces
            .iter_mut()
            .try_fold(below, |top, piece| {
                if top.is_none() && piece.payload().is_empty() {
                    return Ok(None);
                }
                let link = self.heap.reserve(piece.stored_len(), top.is_some());
                written.push(self.heap.fill(link, piece.seal(self.header.chunk_size, link, top))?);
                Ok(Some(link))
            })
            .and_then(|top| self.index.set(Place::of(chunk), top.map_or(Entry::Hole, Entry::At)));
        if result.is_err() {
            written.into_iter().for_each(|link| self.heap.retire(link));
            return result;
        }
        self.retire_chain(chunk, old, below);
        self.size = pieces.iter().map(|piece| piece.range.end).fold(self.size, u64::max);
        Ok(())
    }

    fn retire_chain(&mut self, chunk: ChunkNo, entry: Entry, down_to: Option<Link>) {
        let Entry::At(top) = entry else { return };
        // The records under an unreadable one stay allocated until the index is next walked.
        let links = self.source_at(chunk, top).links().unwrap_or_default();
        for link in links.into_iter().take_while(|link| Some(*link) != down_to) {
            self.heap.retire(link);
        }
    }

    /// Turns whole chunks into holes.
    pub fn clear(&mut self, chunks: Range<ChunkNo>) -> Result<()> {
        let mut from = chunks.start.0;
        while let Some((place, entry)) = self.index.next(from..chunks.end.0)? {
            self.begin()?;
            self.index.set(place, Entry::Hole)?;
            self.retire_chain(ChunkNo(place.chunks().start), entry, None);
            from = place.chunks().end;
        }
        Ok(())
    }

    /// Sets the size. No record may reach beyond it.
    pub(super) fn set_size(&mut self, size: u64) -> Result<()> {
        self.begin()?;
        self.size = size;
        Ok(())
    }

    /// Comes before every change.
    fn begin(&mut self) -> Result<()> {
        if !self.changed {
            if self.state == HeaderState::Found {
                self.find_unlisted_space();
            }
            if self.state != HeaderState::Durable {
                self.settle(Flush::Data)?;
            }
            self.changed = true;
        }
        Ok(())
    }

    fn find_unlisted_space(&mut self) {
        let space = &self.heap.space;
        // With damage in the way, what is in use is unknown, so nothing more is called free.
        if space.unaccounted() > (space.end() / 32).max(WORTH_RELEASING)
            && let Ok(used) = self.used_extents()
        {
            self.heap.space = Space::around(self.header.end, &used);
        }
    }

    /// Every part of the body that the index leads to.
    pub(super) fn used_extents(&mut self) -> Result<RangeSet<u64>> {
        let mut used = RangeSet::new();
        let mut from = 0;
        while let Some((place, entry)) = self.index.next(from..u64::MAX)? {
            let Entry::At(top) = entry else {
                return Err(Error::Damaged("an index entry fails its checksum"));
            };
            let records = self.source_at(ChunkNo(place.chunks().start), top).links()?;
            used.extend(records.into_iter().chain(self.index.path(place)?).map(Link::extent));
            from = place.chunks().end;
        }
        Ok(used)
    }

    /// After this the changes survive the process; after [`Self::settle`], power loss too.
    pub(super) fn commit(&mut self) -> Result<(), CommitError> {
        if !self.changed {
            return Ok(());
        }
        let (root, height) = self.index.write(&mut self.heap).map_err(CommitError::Retry)?;
        let disk = self.heap.body.0.clone();
        disk.sync(Flush::Data).map_err(CommitError::Lost)?;
        self.heap.space.free_retired();
        self.header = Header {
            chunk_size: self.chunk_size(),
            height,
            archived: false,
            stamp: self.heap.stamp(),
            size: self.size,
            end: self.heap.space.end(),
            live: self.heap.space.live(),
            root,
            free: self.heap.space.largest(LISTED_EXTENTS),
        };
        self.header.write(&*disk).map_err(CommitError::Lost)?;
        // Left alone, the kernel would hold the header for half a minute.
        disk.will_sync(0..HEAD as u64);
        self.heap.committed = self.header.stamp;
        (self.changed, self.state) = (false, HeaderState::Written);
        Ok(())
    }

    /// Whether enough has been freed to pay for [`Self::release_space`].
    pub(super) fn has_space_to_release(&self) -> bool {
        self.heap.space.freed_bytes() >= 4 * WORTH_RELEASING
    }

    /// Makes the last commit durable.
    pub(super) fn settle(&mut self, what: Flush) -> Result<()> {
        let disk = &self.heap.body.0;
        if std::mem::replace(&mut self.state, HeaderState::Doubtful) != HeaderState::Written {
            self.header.write(&**disk)?;
            self.heap.reach = self.heap.reach.max(disk.size()?);
        }
        disk.sync(what)?;
        self.state = HeaderState::Durable;
        Ok(())
    }

    /// Settles the last commit, then gives the space that it freed to the filesystem.
    pub(super) fn release_space(&mut self) -> Result<()> {
        self.settle(Flush::Data)?;
        let disk = self.heap.body.0.clone();
        for extent in self.heap.space.take_freed(WORTH_RELEASING) {
            self.heap.body.release(extent);
        }
        let end = body::offset_of(self.heap.space.end()).max(HEAD as u64);
        if self.heap.reach >= end + WORTH_RELEASING && disk.set_size(end).is_ok() {
            (self.heap.reach, self.heap.submitted) = (end, end);
        }
        Ok(())
    }

    /// Whether the last commit may be missing from the disk because of this process.
    pub(super) fn is_unsettled(&self) -> bool {
        matches!(self.state, HeaderState::Written | HeaderState::Doubtful)
    }

    /// Notes that the backing file reaches this far, so that releasing space cuts it back.
    pub(super) fn note_reach(&mut self, offset: u64) {
        self.heap.reach = self.heap.reach.max(offset);
    }
}

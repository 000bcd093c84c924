//! A file in the stored format, and the changes that can be made to it.
//!
//! Changes go to free space only, and show once `commit` has written a header. `recover` checks a
//! file that somebody else left, and `compact` takes the gaps out of one.

mod commit;
mod compact;
mod heap;
mod recover;

use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;
use rangemap::RangeSet;

pub use self::compact::Move;
use self::heap::Heap;
use super::backing::Backing;
use super::body::{Body, Link, MAX_ADDRESS};
use super::cache::FileCache;
use super::header::{Header, State};
use super::index::{Entry, Index, NodeSink, Place, Wanted};
use super::layout::Layout;
use super::plan::Plan;
use super::record::{Head, Piece};
use super::space::Space;
use super::times::Times;
use super::view::{self, Appended, MAX_CHAIN, View};
use super::{ChunkNo, ChunkSize};
use crate::codec::pages::MAX_DEPTH;
use crate::error::{Error, Result};

pub struct Stored {
    /// The header as it was last written or found.
    header: Header,
    view: View,
    heap: Heap,
    size: u64,
    /// How many chunks wait to be recompressed.
    rushed: u64,
    shadowed: u64,
    /// Whether anything differs from the last commit.
    changed: bool,
    /// Whether somebody else wrote the header, and this process has changed nothing since.
    found: bool,
    /// Whether the header must be written and synced before anything is built on it.
    pub(super) needs_rewrite: bool,
    /// Whether the last commit was found unfinished, so that the one before it serves.
    stepped_back: bool,
    /// What programs have changed since the last commit, and in commits that no sync covers.
    uncommitted: RangeSet<u64>,
    unsynced: RangeSet<u64>,
    /// Whether such commits include a peer's, whose ranges are worked out only if they are needed.
    inherits: bool,
    syncing: Option<Syncing>,
    /// The timestamps for the header.
    pub(super) times: Option<Times>,
    /// Why changes that programs made had to be given up, until the container has reported it.
    pub(super) loss: Option<Error>,
}

/// The file as it was when a sync began.
struct Syncing {
    header_stamp: u64,
    base_stamp: u64,
    state: State,
    touched: RangeSet<u64>,
}

/// The most ranges that are remembered apart. Beyond that they become one.
const TOUCHED_RANGES: usize = 1024;

fn note_range(set: &mut RangeSet<u64>, range: Range<u64>) {
    if !range.is_empty() {
        set.insert(range);
    }
    if set.len() > TOUCHED_RANGES
        && let (Some(first), Some(last)) = (set.first(), set.last())
    {
        set.insert(first.start..last.end);
    }
}

impl Stored {
    /// Believes `header`.
    fn assemble(backing: Backing, cache: FileCache, header: Header) -> Self {
        let (body, state) = (Body { backing, layout: header.layout }, header.latest());
        let size = state.size + header.appended;
        let lost = header.lost.iter().map(|range| range.start..range.end.min(size));
        Self {
            view: View {
                chunk_size: header.chunk_size,
                index: Arc::new(Mutex::new(Index::new(body.clone(), state.root, state.height))),
                body: body.clone(),
                cache,
                appended: Appended { range: state.size..size, offset: state.length },
                lost: Arc::new(lost.filter(|range| !range.is_empty()).collect()),
                is_sequential: false,
            },
            heap: Heap {
                body,
                space: Space::new(header.end, state.live, header.free.iter().cloned()),
                clock: header.stamp,
                committed: state.stamp,
                reach: state.length + header.appended,
                ceiling: MAX_ADDRESS,
                at_end: false,
                anchored: header.layout == Layout::Untagged
                    || header.sealed
                    || header.base.size > 0,
                needs_trailer: header.version < 3,
            },
            size,
            rushed: state.rushed,
            shadowed: header.shadowed,
            changed: false,
            found: true,
            needs_rewrite: false,
            stepped_back: false,
            uncommitted: RangeSet::new(),
            unsynced: RangeSet::new(),
            inherits: false,
            syncing: None,
            times: None,
            loss: None,
            header,
        }
    }

    /// A new file, of which nothing is written yet.
    pub(super) fn empty(backing: Backing, cache: FileCache, chunk_size: ChunkSize) -> Self {
        let header = Header::empty(chunk_size, Layout::Tagged, heap::stamp_after(0));
        let mut stored =
            Self { changed: true, found: false, ..Self::assemble(backing, cache, header) };
        stored.heap.needs_trailer = true;
        stored
    }

    /// What a plain file turns into. Until its first commit it writes only within `writable` of the
    /// backing file, which is `length` long.
    pub(super) fn behind_mark(
        backing: Backing,
        cache: FileCache,
        chunk_size: ChunkSize,
        writable: Range<u64>,
        length: u64,
    ) -> Self {
        let layout = Layout::Untagged;
        let header = Header::empty(chunk_size, layout, heap::stamp_after(0));
        let mut stored =
            Self { changed: true, found: false, ..Self::assemble(backing, cache, header) };
        stored.heap.space.set_aside(0..layout.address_after(writable.start));
        (stored.heap.ceiling, stored.heap.reach) = (layout.address_after(writable.end), length);
        stored
    }

    pub fn view(&self) -> &View {
        &self.view
    }

    pub fn chunk_size(&self) -> ChunkSize {
        self.header.chunk_size
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    pub fn version(&self) -> u32 {
        self.header.version
    }

    /// About how many logical bytes wait to be recompressed.
    pub fn rushed_bytes(&self) -> u64 {
        self.rushed.saturating_mul(self.chunk_size().bytes() as u64).min(self.size)
    }

    /// Whether the file was written whole at the highest effort and has not changed since.
    pub fn is_archived(&self) -> bool {
        self.header.archived
    }

    pub fn has_stepped_back(&self) -> bool {
        self.stepped_back
    }

    pub(super) fn header(&self) -> &Header {
        &self.header
    }

    pub(super) fn is_changed(&self) -> bool {
        self.changed
    }

    /// The first chunks from `from` on that are not holes: one chunk, or a run that is damaged.
    pub fn next_chunks(&self, from: ChunkNo) -> Result<Option<(Range<ChunkNo>, Entry)>> {
        let (size, Appended { range: appended, offset }) = (self.chunk_size(), &self.view.appended);
        let indexed = self.view.next(from, Wanted::Any)?;
        let end = size.chunk_from(self.size);
        let limit = indexed.as_ref().map_or(end, |(run, _)| run.start);
        let length = if appended.is_empty() { 0 } else { self.backing().disk().size()? };
        let cut = appended.end.min(appended.start + length.saturating_sub(*offset));
        let unreadable = self.view.lost.iter().cloned().chain(std::iter::once(cut..appended.end));
        let others = unreadable.map(|range| (range, false)).chain([(appended.start..cut, true)]);
        let others = others.filter(|(range, _)| range.end > range.start.max(size.start(from)));
        let others = others.map(|(range, is_there)| {
            // A header alone can name a petabyte, which must not be walked chunk by chunk.
            let at = size.chunk_at(range.start).max(from);
            let run = at..size.chunk_at(range.end).min(limit);
            match is_there || run.is_empty() || size.start(at) < range.start {
                true => (at..at.next(), Entry::Hole),
                false => (run, Entry::Damaged),
            }
        });
        let first = indexed.into_iter().chain(others).min_by_key(|(run, _)| run.start);
        let first = first.map(|(run, entry)| (run.start..run.end.min(end), entry));
        Ok(first.filter(|(run, _)| !run.is_empty()))
    }

    /// How to store these sorted, disjoint parts of a chunk.
    pub fn plan(&self, chunk: ChunkNo, parts: &[Range<usize>]) -> Result<Plan> {
        let size = self.chunk_size();
        let in_file = self.size.saturating_sub(size.start(chunk)).min(size.bytes() as u64);
        if matches!(parts, [only] if only.start == 0 && only.end as u64 >= in_file) {
            // Needs nothing of the old chain, so overwriting repairs a damaged chunk.
            return Ok(Plan::Patch(None));
        }
        let chain = self.view.chain(chunk, self.view.entry(chunk)?)?;
        let mut heads: Vec<_> = chain.iter().map(|record| &record.head).collect();
        // No merge gets rid of a record that stays for the sake of references.
        if is_last_hidden(&heads) {
            heads.pop();
        }
        Ok(Plan::choose(&heads, parts, size, self.backing().disk().access()))
    }

    /// Makes `pieces`, oldest first, the top of a chunk's chain. `below` is the record of the
    /// present chain that they lie on. A failure changes nothing that shows.
    pub fn put(&mut self, chunk: ChunkNo, below: Option<Link>, pieces: &mut [Piece]) -> Result<()> {
        self.begin()?;
        pieces.iter_mut().try_for_each(|piece| self.pin_bases(chunk, piece))?;
        let kept = self.pinned_record(chunk)?;
        let mut cover = None;
        if let (None, Some(kept)) = (below, &kept) {
            let new: RangeSet<_> = pieces.iter().map(|piece| piece.range.clone()).collect();
            cover = new.gaps(&kept.range()).next().map(|_| Piece::zeros(kept.range()));
            if pieces.len() + 2 > MAX_CHAIN {
                return Err(Error::BaseGone);
            }
            self.shadowed += u64::from(kept.link.len);
        }
        let below = below.or(kept.as_ref().map(|kept| kept.link));
        self.replace(chunk, below, cover.iter().chain(&*pieces), kept.is_some())?;
        self.size = pieces.iter().map(|piece| piece.range.end).fold(self.size, u64::max);
        Ok(())
    }

    /// Writes `pieces` in place of the records above `below`.
    fn replace<'a>(
        &mut self,
        chunk: ChunkNo,
        below: Option<Link>,
        mut pieces: impl Iterator<Item = &'a Piece>,
        pinned: bool,
    ) -> Result<()> {
        let (old, mut written) = (self.view.entry(chunk)?, Vec::new());
        let result = pieces
            .try_fold(below, |top, piece| {
                if top.is_none() && piece.is_zeros() && !pinned {
                    return Ok(None);
                }
                Ok(Some(*written.push_mut(self.heap.add(piece, self.header.chunk_size, top)?)))
            })
            .and_then(|top| {
                let entry = top.map_or(Entry::Hole, |top| Entry::At(Link { pinned, ..top }));
                self.set_entry(Place::of(chunk), old, entry)
            });
        match result {
            Ok(()) => self.retire_chain(chunk, old, below),
            Err(_) => written.into_iter().for_each(|link| self.heap.retire(link)),
        }
        result
    }

    fn set_entry(&mut self, place: Place, old: Entry, new: Entry) -> Result<()> {
        self.view.index.lock().set(place, new)?;
        self.rushed =
            (self.rushed + u64::from(new.is_rushed())).saturating_sub(old.is_rushed().into());
        Ok(())
    }

    /// The record of a chunk that must stay, because later chunks may refer to it.
    fn pinned_record(&self, chunk: ChunkNo) -> Result<Option<Head>> {
        if !self.view.entry(chunk)?.link().is_some_and(|top| top.pinned) {
            return Ok(None);
        }
        match self.view.oldest(chunk) {
            // What refers to it cannot be read either way.
            Err(Error::Damaged(_)) => Ok(None),
            oldest => Ok(Some(oldest?.head.clone())),
        }
    }

    /// Checks that what a piece refers to is what it was compressed against, sees to it that this
    /// stays, and sets the depths of the piece's pages.
    fn pin_bases(&mut self, chunk: ChunkNo, piece: &mut Piece) -> Result<()> {
        let (size, start) = (self.chunk_size(), piece.range.start);
        let mut bases = Vec::new();
        for other in view::referred_chunks(&piece.table, start, size) {
            let base = self.view.oldest(other).ok().filter(|base| !base.head.rushed);
            let base =
                base.filter(|it| it.table().is_ok() && piece.bases.contains(&it.head.basis()));
            bases.push(base.ok_or(Error::BaseGone)?);
        }
        for number in 0..piece.table.pages.len() {
            let mut depth = 0;
            let sources = piece.table.pages[number].source_ranges(start);
            for (other, part) in sources.flat_map(|range| size.split(range)) {
                let (table, held) = match bases.iter().find(|base| base.head.chunk == other) {
                    Some(base) => (base.table()?, base.head.part.clone()),
                    None => (&piece.table, (start - size.start(chunk)) as usize..size.bytes()),
                };
                if part.start < held.start || part.end > held.end {
                    return Err(Error::BaseGone);
                }
                let pages = table.pages_in(&(part.start - held.start..part.end - held.start));
                depth = table.pages[pages]
                    .iter()
                    .map(|page| page.depth + 1)
                    .fold(depth.max(1), u8::max);
            }
            if depth > MAX_DEPTH {
                return Err(Error::BaseGone);
            }
            piece.table.pages[number].depth = depth;
        }
        bases.iter().try_for_each(|base| self.set_pinned(base.head.chunk, true))
    }

    fn set_pinned(&mut self, chunk: ChunkNo, pinned: bool) -> Result<()> {
        match self.view.entry(chunk)? {
            old @ Entry::At(top) if top.pinned != pinned => {
                self.set_entry(Place::of(chunk), old, Entry::At(Link { pinned, ..top }))
            }
            _ => Ok(()),
        }
    }

    fn retire_chain(&mut self, chunk: ChunkNo, entry: Entry, down_to: Option<Link>) {
        if entry.link().map(Link::unpinned) == down_to {
            return;
        }
        // The records under an unreadable one stay allocated until the index is next walked.
        let links = self.view.links(chunk, entry).unwrap_or_default();
        for link in links.into_iter().take_while(|link| Some(*link) != down_to) {
            self.heap.retire(link);
        }
    }

    /// Notes that a program has given a range new bytes, which repairs it if it was lost.
    pub fn note_written(&mut self, range: Range<u64>) {
        if !range.is_empty() && self.view.lost.overlaps(&range) {
            Arc::make_mut(&mut self.view.lost).remove(range.clone());
        }
        note_range(&mut self.uncommitted, range);
    }

    /// Turns whole chunks into zeros.
    pub fn clear(&mut self, chunks: Range<ChunkNo>) -> Result<()> {
        self.begin()?;
        self.remove(chunks.clone(), true)?;
        let [start, end] = [chunks.start, chunks.end].map(|chunk| self.chunk_size().start(chunk));
        self.note_written(start..end.min(self.size));
        Ok(())
    }

    fn remove(&mut self, chunks: Range<ChunkNo>, keep_pinned: bool) -> Result<()> {
        let mut from = chunks.start.0;
        loop {
            let next = self.view.index.lock().next(from..chunks.end.0, Wanted::Any)?;
            let Some((place, entry)) = next else { return Ok(()) };
            let chunk = ChunkNo(place.chunks().start);
            if keep_pinned && entry.link().is_some_and(|top| top.pinned) {
                self.put(chunk, None, &mut [])?;
            } else {
                self.set_entry(place, entry, Entry::Hole)?;
                self.retire_chain(chunk, entry, None);
            }
            from = place.chunks().end;
        }
    }

    /// The bytes that would be left of the chunk that `size` cuts, if any of its records must change.
    pub(super) fn truncated_tail(&mut self, size: u64) -> Result<Option<Vec<u8>>> {
        self.begin()?;
        let chunk = self.chunk_size().chunk_at(size);
        let kept = self.chunk_size().start(chunk)..size;
        let reaches_beyond = |layers: Vec<(Range<u64>, _)>| layers.iter().any(|it| it.0.end > size);
        let cut = size < self.size
            && !kept.is_empty()
            && reaches_beyond(self.view.layers(chunk, self.view.entry(chunk)?)?);
        cut.then(|| self.view.read_beneath(kept)).transpose()
    }

    /// Sets the size. `truncated_tail` holds what [`Self::truncated_tail`] gave. A failure may
    /// leave it half done.
    pub(super) fn set_size(&mut self, size: u64, truncated_tail: Option<Piece>) -> Result<()> {
        self.begin()?;
        if size < self.size {
            // References lead backwards, so none is left to what goes.
            self.remove(self.chunk_size().chunk_from(size)..ChunkNo(u64::MAX), false)?;
            if let Some(piece) = truncated_tail {
                self.replace(self.chunk_size().chunk_at(size), None, [&piece].into_iter(), false)?;
            }
            self.note_written(size..self.size);
        }
        self.size = size;
        Ok(())
    }

    /// The first chunk from `from` on that waits to be recompressed.
    pub fn next_rushed(&self, from: ChunkNo) -> Result<Option<(ChunkNo, Entry)>> {
        Ok(self.view.next(from, Wanted::Rushed)?.map(|(run, entry)| (run.start, entry)))
    }
}

/// Whether the newer records of a chain hide all of its oldest.
fn is_last_hidden(chain: &[&Head]) -> bool {
    chain.split_last().is_some_and(|(oldest, newer)| {
        let parts = newer.iter().map(|head| head.part.clone()).filter(|part| !part.is_empty());
        !newer.is_empty() && parts.collect::<RangeSet<_>>().gaps(&oldest.part).next().is_none()
    })
}

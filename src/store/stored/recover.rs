//! Opens and recovers a stored file as another process left it: perhaps with a commit that never
//! reached the disk whole, or with bytes that a program appended beneath the mount.

use std::ops::{ControlFlow, Range};
use std::time::{Duration, SystemTime};

use rangemap::RangeSet;

use super::{Stored, note_range};
use crate::error::{Error, Result};
use crate::store::body::Link;
use crate::store::header::Header;
use crate::store::index::{ENTRY_LEN, Entry, Place, Wanted};
use crate::store::layout::{self, TRAILER_LEN};
use crate::store::record::{Head, Piece, Record};
use crate::store::space::Space;
use crate::store::{Backing, Cache, ChunkNo, FileCache, Flush, Plan, is_zero, probe, scan};

/// A writer leaves this many zeros after a sealed length, which tells its records from an append.
const FENCE: usize = 16;
/// Less space than this is never worth a walk of the index.
const WORTH_A_WALK: u64 = 16 << 10;
/// A file that was written no later than this after a record was made has had no append since.
const SAME_MOMENT: Duration = Duration::from_secs(1);

impl Stored {
    /// Unless the header is `trusted`, or its writer is alive, a tentative commit counts only if
    /// all that it added is intact.
    pub(in super::super) fn open(
        backing: Backing,
        cache: FileCache,
        mut header: Header,
        trusted: bool,
    ) -> Result<Self> {
        let (mut touched, mut stepped_back, mut inherits) = (RangeSet::new(), false, false);
        let disk = backing.disk();
        let mut needs_rewrite = header.next.is_some();
        if header.next.is_some() {
            backing.mark_unsynced();
            // Only a crash explains an unfinished commit. In a copy it is damage.
            let is_copy = header.inode != 0 && header.inode != disk.inode()?;
            if !is_copy && disk.peers().is_some_and(|peers| peers.is_alive(header.writer)) {
                (inherits, needs_rewrite) = (true, false);
            } else {
                let candidate = Self::uncached(&backing, header.clone());
                match candidate.check_changes() {
                    Ok(changed) => touched = changed,
                    Err(Error::Damaged(_)) if !trusted && !is_copy => {
                        (header.next, stepped_back, needs_rewrite) = (None, true, false);
                    }
                    Err(Error::Damaged(_)) => inherits = true,
                    Err(error) => return Err(error),
                }
            }
        } else if header.sealed {
            let (mut first, length) = ([0; FENCE], header.base.length);
            let end = disk.revalidated_size()?;
            if end > length && disk.read_at(&mut first, length).map(|_| !is_zero(&first))? {
                header.appended = end - length;
            }
        }
        // A crash may have taken the header that confirmed it, after the space of its base had
        // gone.
        let unsynced = touched;
        Ok(Self {
            needs_rewrite,
            stepped_back,
            unsynced,
            inherits,
            ..Self::assemble(backing, cache, header)
        })
    }

    /// Fails if the bytes that seem to be appended are the tail of a later state of this file.
    pub(in super::super) fn check_tail(&self) -> Result<()> {
        let (body, Header { sealed, appended, base, .. }) = (&self.view.body, &self.header);
        let has_record = || {
            let from = body.layout.address_after(base.length);
            scan::scan(body, from, |_| ControlFlow::Break(())).map(|found| found.is_break())
        };
        if *sealed
            && *appended > 0
            && (probe::ends_with_trailer(body.backing.disk(), base.length + appended)?
                || has_record()?)
        {
            return Err(Error::Damaged("it is pieced together from two states of a stored file"));
        }
        Ok(())
    }

    /// What a cache holds says nothing of the disk.
    pub(super) fn uncached(backing: &Backing, header: Header) -> Self {
        Self::assemble(backing.clone(), Cache::new(0).for_file(0), header)
    }

    /// Writes what the tentative commit added once more, and checks it. After a failed sync the
    /// kernel calls those pages clean, though the disk may lack them.
    fn write_again(&self) -> Result<()> {
        let (base, it) =
            (self.header.base.stamp, Self::uncached(self.backing(), self.header.clone()));
        let (mut links, mut from) = (it.view.index.lock().nodes_after(base)?, ChunkNo(0));
        while let Some((run, entry @ Entry::At(_))) = it.view.next(from, Wanted::NewerThan(base))? {
            links.extend(it.view.links(run.start, entry)?.iter().filter(|link| link.stamp > base));
            from = run.end;
        }
        for link in links {
            let mut bytes = vec![0; link.len as usize];
            it.view.body.read_exact(&mut bytes, link.address)?;
            it.view.body.write(&bytes, link.address)?;
        }
        Self::uncached(self.backing(), self.header.clone()).check_changes().map(drop)
    }

    /// Checks the nodes and records that are newer than the base, and gives the ranges that
    /// may read otherwise there.
    pub(super) fn check_changes(&self) -> Result<RangeSet<u64>> {
        let (base, mut changed, mut from) = (self.header.base, RangeSet::new(), ChunkNo(0));
        let old = Self::uncached(self.backing(), Header { next: None, ..self.header.clone() });
        let in_base = |chunks: Range<u64>| {
            let start = |chunk| self.chunk_size().start(ChunkNo(chunk));
            start(chunks.start)..start(chunks.end).min(base.size)
        };
        note_range(&mut changed, self.size..base.size);
        old.view.index.lock().removed_in(&mut self.view.index.lock(), &mut |chunks| {
            note_range(&mut changed, in_base(chunks))
        })?;
        while let Some((run, entry)) = self.view.next(from, Wanted::NewerThan(base.stamp))? {
            from = run.end;
            let mut next = entry.link();
            // Damage that the base has too was carried over.
            if next.is_none() && old.view.entry(run.start)? != Entry::Damaged {
                return Err(Error::Damaged("an index entry fails its checksum"));
            }
            let mut newer = u64::MAX;
            while let Some(link) = next.filter(|link| (base.stamp + 1..newer).contains(&link.stamp))
            {
                let record = Record::read(&self.view.body, link)?;
                note_range(&mut changed, record.read_piece(&self.view.body)?.range);
                (next, newer) = (record.head.below, link.stamp);
            }
            // None of its old records is left, and the new ones may hold less.
            if next.is_none() && old.view.entry(run.start)? != Entry::Hole {
                note_range(&mut changed, in_base(run.start.0..run.end.0));
            }
        }
        Ok(changed)
    }

    /// Whether the header says more than was there a moment ago, which a writer may explain.
    pub(in super::super) fn is_unexpected(&self) -> bool {
        self.stepped_back || self.header.appended > 0
    }

    /// Whether this is what a new look at a file with this header would give, or knows more.
    pub(in super::super) fn is_current(&self, header: &Header) -> Result<bool> {
        Ok(header.stamp == self.header.stamp
            && self.backing().disk().revalidated_size()? <= self.heap.reach)
    }

    /// Comes before every change.
    pub(in super::super) fn begin(&mut self) -> Result<()> {
        self.take_over()?;
        if !std::mem::replace(&mut self.changed, true) && self.header.sealed {
            let end = self.header.layout.address_after(self.header.base.length);
            self.heap.space.set_aside(end..end + FENCE as u64);
        }
        Ok(())
    }

    /// Comes before this process first writes to the file.
    pub fn take_over(&mut self) -> Result<()> {
        if !self.found {
            return Ok(());
        }
        if self.is_tentative() && self.backing().has_failed() {
            self.write_again().inspect_err(|error| {
                if matches!(error, Error::Damaged(_)) {
                    self.fall_back(*error, true);
                }
            })?;
        }
        self.stray()?.map_or(Ok(()), |range| self.backing().disk().keep_stray(range))?;
        self.heap.reach = self.backing().disk().size()?;
        let appended = self.view.appended.clone();
        if !appended.range.is_empty() {
            let [start, end] = [0, self.header.appended]
                .map(|at| self.header.layout.address_after(appended.offset + at));
            // One more byte, or the tag before the next record could fall on the appended ones.
            self.heap.space.set_aside(start..end + 1);
        }
        if self.heap.reach > self.header.latest().length {
            // While the disk has the seal, what is written next could pass for an append.
            self.needs_rewrite |= std::mem::take(&mut self.header.sealed);
        }
        let space = &self.heap.space;
        let walk =
            appended.range.is_empty() && space.unaccounted() > (space.end() / 32).max(WORTH_A_WALK);
        if walk || self.needs_rewrite || self.header.eager || !appended.range.is_empty() {
            // After a failed sync the kernel calls the page clean, so it must be written again.
            self.write_header()?;
            self.sync(Flush::Data, false)?;
        }
        // With damage in the way, what is in use is unknown, so nothing more is called free.
        if walk && let Ok(used) = self.used_extents() {
            self.heap.space = Space::around(self.header.end, &used);
        }
        (self.found, self.needs_rewrite) = (false, false);
        match appended.range.is_empty() {
            true => Ok(()),
            false => self.adopt(appended.range).inspect_err(|error| self.fall_back(*error, true)),
        }
    }

    /// Puts appended bytes in records.
    fn adopt(&mut self, appended: Range<u64>) -> Result<()> {
        let size = self.chunk_size();
        for (chunk, part) in size.split(appended) {
            let (below, from) = match self.plan(chunk, std::slice::from_ref(&part))? {
                Plan::Patch(below) => (below, part.start),
                Plan::Merge => (None, 0),
            };
            let range = size.start(chunk) + from as u64..size.start(chunk) + part.end as u64;
            self.put(
                chunk,
                below,
                &mut [Piece::raw(range.start, &self.view.read_beneath(range)?)],
            )?;
        }
        let state = self.write_index()?;
        self.publish_durably(state, Flush::Data)
    }

    /// Every part of the body that the index leads to.
    fn used_extents(&self) -> Result<RangeSet<u64>> {
        let (mut used, mut from) = (RangeSet::new(), ChunkNo(0));
        while let Some((run, entry)) = self.view.next(from, Wanted::Any)? {
            let records = self.view.links(run.start, entry)?;
            let nodes = self.view.index.lock().path(Place::of(run.start))?;
            used.extend(records.into_iter().chain(nodes).map(Link::extent));
            from = run.end;
        }
        Ok(used)
    }

    /// The bytes at the end of the backing file that are not floatfs's own, as far as can be told,
    /// and do not show in the file. A crash before an append leaves such bytes.
    pub fn stray(&self) -> Result<Option<Range<u64>>> {
        let (disk, body) = (self.backing().disk(), &self.view.body);
        let (start, end) = (self.header.latest().length + self.header.appended, disk.size()?);
        if start >= end || probe::ends_with_trailer(disk, end)? {
            return Ok(None);
        }
        let mut last: Option<Head> = None;
        let _ = scan::scan(body, body.layout.address_after(start), |head| {
            last = Some(head);
            ControlFlow::Continue(())
        })?;
        // A writer leaves zeros alone after a sealed length only if the power fails.
        if self.header.sealed && last.is_none() {
            return Ok(Some(start..end));
        }
        let mut address = body.layout.address_after(start);
        let first = address;
        if let Some(Head { link, .. }) = last {
            let made = SystemTime::UNIX_EPOCH + Duration::from_nanos(link.stamp);
            let is_own = Record::read(body, link).and_then(|it| it.read_piece(body)).is_ok()
                || disk.written_at()? <= made + SAME_MOMENT;
            address = if is_own { link.extent().end } else { link.address };
        }
        let mut entry = [0; ENTRY_LEN];
        while body.read(&mut entry, address)? == ENTRY_LEN && self.may_be_entry(&entry, end) {
            address += ENTRY_LEN as u64;
        }
        let (mut trailer, at) = ([0; TRAILER_LEN], body.layout.trailer_address(address));
        body.read(&mut trailer, at)?;
        if trailer == layout::trailer(body.layout.offset_of(at)) {
            address = at + TRAILER_LEN as u64;
        }
        let from = if address == first { start } else { body.layout.offset_of(address - 1) + 1 };
        let mut rest = vec![0; 1 << 16];
        for at in (from..end).step_by(rest.len()) {
            let count = disk.read_at(&mut rest, at)?;
            if !is_zero(&rest[..count]) {
                return Ok(Some(from..end));
            }
        }
        Ok(None)
    }

    /// Whether bytes look like an entry of an index node in a file of this length.
    fn may_be_entry(&self, bytes: &[u8], length: u64) -> bool {
        const YEARS: u64 = 1 << 58;
        let is_near =
            |link: Link| link.address < length && link.stamp.abs_diff(self.header.stamp) < YEARS;
        match is_zero(&bytes[..Link::BYTES]) {
            true => !is_zero(bytes),
            false => Link::decode(bytes).is_ok_and(|link| link.is_some_and(is_near)),
        }
    }
}

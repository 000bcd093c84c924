//! Compresses at the effort what was rushed.
//!
//! Workers read and compress with no lock on the file. A result is put only if its chunk is still
//! the one that was read, so whatever a program writes meanwhile wins.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;

use crossbeam::channel;
use parking_lot::{Condvar, Mutex};
use rangemap::RangeSet;

use super::edit::{self, Edit, Run};
use super::frames::Frames;
use super::throttle::{self, Cost, Pacer};
use super::workers::Full;
use super::{File, stats};
use crate::error::{Error, Result, contain};
use crate::select::Pace;
use crate::store::{Access, ChunkNo, Container, Entry, Flush, Piece, Plan, View};

/// The logical bytes that a shared file gathers for one commit.
const SHARED_STEP: usize = 16 << 20;
/// Replaced records are given back once they are this share of a file, and at least so many bytes.
const HELD_BACK_SHARE: u64 = 32;
const HELD_BACK_LEAST: u64 = 4 << 20;

/// A chunk that is compressed again.
struct Recompressed {
    edit: Edit,
    plan: Plan,
    was: Entry,
    /// The records that go, with their codecs.
    old: Vec<(&'static str, usize, usize)>,
}

/// A rushed chunk, before it is read.
struct Found {
    view: View,
    entry: Entry,
    plan: Plan,
    ranges: RangeSet<u64>,
    /// Where the chunk ends, or the file if that is sooner.
    end: u64,
}

/// One walk through one file. Any number of workers take chunks from it. Those are scanned for
/// frames, and put, in file order.
struct Pass {
    file: Arc<File>,
    /// The next chunk to look at, and how many have been handed out. `None` after a failure.
    next: Mutex<Option<(ChunkNo, usize)>>,
    frames: Arc<Mutex<Frames>>,
    scanned: Mutex<usize>,
    scan_moved: Condvar,
    /// The order of the next one to put, and the results from there on.
    done: Mutex<(usize, BTreeMap<usize, Option<Recompressed>>)>,
}

/// What the oldest rushed record of a chain holds, and those above it.
fn rushed_ranges(view: &View, chunk: ChunkNo, entry: Entry) -> Result<RangeSet<u64>> {
    let layers = view.layers(chunk, entry)?;
    let count = layers.iter().rposition(|(_, rushed)| *rushed).map_or(0, |oldest| oldest + 1);
    let ranges = layers.into_iter().take(count).map(|(range, _)| range);
    let ranges: RangeSet<_> = ranges.filter(|range| !range.is_empty()).collect();
    if ranges.is_empty() {
        Err(Error::Damaged("a chunk is not what its entry says"))
    } else {
        Ok(ranges)
    }
}

impl Found {
    fn read(&self, access: Access) -> Result<Recompressed> {
        let (Self { entry, plan, ranges, .. }, view) =
            (self, &self.view.with_own_cache().sequential(true));
        let read = |range: &Range<u64>| {
            view.read_version(*entry, range.clone()).map(|bytes| Run::owned(range.start, bytes))
        };
        let mut edit = Edit::new(view.chunk_size, ranges.iter().map(read).collect::<Result<_>>()?);
        if *plan == Plan::Merge {
            edit = edit.merged(view, *entry)?;
        }
        if matches!(plan, Plan::Merge | Plan::Patch(None)) {
            edit = edit.padded(view, self.end, access);
        }
        let rushed = view.pieces(edit.chunk, *entry)?.into_iter().filter(|piece| piece.rushed);
        let sizes = |it: Piece| Ok((it.describe()?.codec, it.logical_len(), it.stored_len()));
        Ok(Recompressed {
            edit,
            plan: *plan,
            was: *entry,
            old: rushed.map(sizes).collect::<Result<_>>()?,
        })
    }
}

impl Pass {
    fn new(file: &Arc<File>) -> Arc<Self> {
        let state = file.state.lock();
        Arc::new(Self {
            file: file.clone(),
            next: Mutex::new(Some((ChunkNo(0), 0))),
            frames: file.core.frames.of(file.id, state.size.unwrap_or(0), state.unit),
            scanned: Mutex::new(0),
            scan_moved: Condvar::new(),
            done: Mutex::default(),
        })
    }

    fn find_next(&self) -> Result<Option<(usize, Found)>> {
        let mut next = self.next.lock();
        let Some((from, handed_out)) = &mut *next else { return Ok(None) };
        let container = self.file.container.lock();
        let stored = container.as_stored().ok_or(Error::InUse)?;
        while let Some((chunk, entry)) = stored.next_rushed(*from)? {
            *from = chunk.next();
            let planned = rushed_ranges(stored.view(), chunk, entry).and_then(|ranges| {
                let parts = edit::parts(stored.chunk_size(), ranges.iter().cloned());
                Ok((stored.plan(chunk, &parts)?, ranges))
            });
            // A damaged chunk stays as it is, for salvage.
            if !matches!(planned, Err(Error::Damaged(_))) {
                let (plan, ranges) = planned?;
                let end = stored.chunk_size().span(chunk).end.min(stored.size());
                *handed_out += 1;
                return Ok(Some((
                    *handed_out - 1,
                    Found { view: stored.view().clone(), entry, plan, ranges, end },
                )));
            }
        }
        Ok(None)
    }

    /// Does one chunk. `None` after the last.
    fn work(&self) -> Option<Cost> {
        let (file, (order, found)) = (&*self.file, contain(|| self.find_next()).ok()??);
        // It fails if the chunk has just been overwritten.
        let read = contain(|| found.read(file.access()));
        let mut scanned = self.scanned.lock();
        self.scan_moved.wait_while(&mut scanned, |scanned| *scanned < order);
        let scan = |mut it: Recompressed| {
            self.frames.lock().scan(
                file.core.config.settings.effort,
                Some(&found.view),
                &mut it.edit,
            );
            Ok(it)
        };
        let mut result = contain(|| read.and_then(scan)).ok();
        *scanned += 1;
        drop(scanned);
        self.scan_moved.notify_all();
        let cost = Cost::of(|| {
            let compress = |mut it: Recompressed| {
                edit::compress(&file.core, &mut [(file, &mut it.edit)], Pace::Full);
                Ok(it)
            };
            result = result.take().and_then(|it| contain(|| compress(it)).ok());
        });
        self.done.lock().1.insert(order, result);
        self.put_ready(if file.access() == Access::Shared { SHARED_STEP } else { 0 });
        Some(cost)
    }

    /// How many results wait for an earlier one.
    fn waiting(&self) -> usize {
        self.done.try_lock().map_or(0, |done| done.1.len())
    }

    /// Puts the results whose turn it is, if their chunks span at least `least` bytes.
    fn put_ready(&self, least: usize) {
        let (next, results) = &mut *self.done.lock();
        let count = (*next..).take_while(|order| results.contains_key(order)).count();
        if count == 0 || count * self.file.state.lock().unit.bytes() < least {
            return;
        }
        *next += count;
        let ready: Vec<_> = (0..count).filter_map(|_| results.pop_first()?.1).collect();
        if self.file.moving_step(|container| self.file.put_recompressed(container, ready)).is_err()
        {
            *self.next.lock() = None;
        }
    }
}

impl File {
    fn put_recompressed(&self, container: &mut Container, ready: Vec<Recompressed>) -> Result<()> {
        let (stored, stats) = (container.stored()?.ok_or(Error::InUse)?, &self.core.stats);
        stored.take_over()?;
        for Recompressed { edit, plan, was, old } in ready {
            // A truncation past a chunk's last record leaves its entry as it was.
            if stored.view().entry(edit.chunk)?.is_same(was) && edit.end() <= stored.size() {
                self.put(stored, plan, edit, Pace::Full)?;
                old.into_iter()
                    .for_each(|(codec, logical, len)| stats.uncount(codec, logical, len));
                stats::add(&stats.chunks_recompressed, 1);
            }
        }
        if stored.held_back() > HELD_BACK_LEAST.max(stored.live_bytes() / HELD_BACK_SHARE) {
            container.commit()?;
            container.sync(Flush::Data, true)?;
        }
        Ok(())
    }
}

/// A pass, the most workers that it has use for, and how many it has.
struct Walk {
    pass: Arc<Pass>,
    width: usize,
    working: usize,
}

pub fn recompress(files: &[Arc<File>], pacer: &mut Pacer<'_>) {
    let (core, (sender, results)) = (pacer.core, channel::unbounded());
    let mut unstarted: VecDeque<_> = files.iter().enumerate().collect();
    let (mut walks, mut working) = (BTreeMap::<usize, Walk>::new(), 0);
    while !walks.is_empty() || !unstarted.is_empty() {
        let width = pacer.width();
        while working < width.unwrap_or(0) {
            let most_waiting =
                2 * width.unwrap_or(0) + SHARED_STEP / crate::store::ChunkSize::MIN.bytes() / 16;
            let wants = |it: &Walk| {
                it.working < it.width && (it.working == 0 || it.pass.waiting() < most_waiting)
            };
            let wanting = walks.iter().find(|(_, walk)| wants(walk)).map(|(number, _)| *number);
            let Some(number) = wanting.or_else(|| Some(unstarted.pop_front()?.0)) else { break };
            let walk = walks.entry(number).or_insert_with(|| {
                let state = files[number].state.lock();
                let width = state.backlog.div_ceil(state.unit.bytes() as u64).max(1) as usize;
                drop(state);
                Walk { pass: Pass::new(&files[number]), width, working: 0 }
            });
            let (pass, sender) = (walk.pass.clone(), sender.clone());
            let work =
                move || _ = sender.send((number, contain(|| Ok(pass.work())).ok().flatten()));
            core.tasks.push_full(core, Full::Recompress(Box::new(work)));
            walk.working += 1;
            working += 1;
        }
        if width.is_none() && working == 0 {
            walks.values().for_each(|walk| walk.pass.put_ready(0));
            return;
        }
        let Ok((number, cost)) = results.recv_timeout(throttle::INTERVAL) else { continue };
        let walk = walks.get_mut(&number).expect("a walk stays while it has workers");
        walk.working -= 1;
        working -= 1;
        match cost {
            Some(cost) => pacer.note(cost),
            None => walk.width = 0,
        }
        if walk.width == 0 && walk.working == 0 {
            walks.remove(&number).inspect(|walk| walk.pass.put_ready(0));
        }
    }
}

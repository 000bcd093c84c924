//! Compresses at the effort what was stored in a hurry: rushed records, and young plain files.
//!
//! Workers read and compress with no lock on the file. A result is put only if its chunk is still
//! the one that was read, so whatever a program writes meanwhile wins.

use std::collections::BTreeMap;
use std::sync::Arc;

use crossbeam::channel;
use parking_lot::Mutex;
use rangemap::RangeSet;

use super::edit::{self, Edit, Run};
use super::frames::Frames;
use super::leisure::{self, Cost, Pacer};
use super::workers::Full;
use super::{File, stats};
use crate::error::{Error, Result, contain};
use crate::select::Pace;
use crate::store::{ChunkNo, Container, Entry, Piece, Plan, View};

/// One file's chunks are scanned in turn, which keeps no more workers than this busy.
const WORKERS_A_FILE: usize = 8;
/// The logical bytes that a shared file gathers for one transaction.
const SHARED_STEP: usize = 16 << 20;

/// A chunk that is compressed again.
struct Redone {
    edit: Edit,
    plan: Plan,
    was: Was,
}

enum Was {
    /// With the records that go, and their codecs.
    Rushed(Entry, Vec<(&'static str, Piece)>),
    /// In the conversion with this id.
    Plain(u64),
}

/// Hands out a file's chunks in order.
struct Source {
    file: Arc<File>,
    /// The next chunk to look at, and how many have been handed out.
    next: Mutex<(ChunkNo, usize)>,
    frames: Arc<Mutex<Frames>>,
}

/// One walk through one file.
struct Pass {
    source: Arc<Source>,
    /// The most workers that it has use for, and how many it has.
    width: usize,
    working: usize,
    /// By their order, from `put` on.
    done: BTreeMap<usize, Redone>,
    put: usize,
    /// Set once nothing more is handed out, to whether every chunk was.
    ended: Option<bool>,
}

impl Source {
    /// `None` after the last chunk.
    fn redo_next(&self) -> Result<Option<(usize, Redone, Cost)>> {
        let (file, mut next) = (&*self.file, self.next.lock());
        let Some((mut redone, view)) = self.read_next(&mut next.0)? else { return Ok(None) };
        let effort = file.core.config.settings.effort;
        self.frames.lock().scan(effort, Some(&view), &mut redone.edit);
        let order = next.1;
        next.1 += 1;
        drop(next);
        let compress = || edit::compress(&file.core, &mut [(file, &mut redone.edit)], Pace::Full);
        let cost = Cost::of(compress);
        Ok(Some((order, redone, cost)))
    }

    fn read_next(&self, from: &mut ChunkNo) -> Result<Option<(Redone, View)>> {
        loop {
            let mut container = self.file.container.lock();
            let conversion = container.conversion();
            let stored = container.target().ok_or(Error::InUse)?;
            let (view, size) = (stored.view().clone(), stored.chunk_size());
            if let Some(id) = conversion {
                let Some((chunk, bytes)) = container.next_plain(*from, size)? else {
                    return Ok(None);
                };
                *from = chunk.next();
                let edit = Edit::new(size, vec![Run::owned(size.start(chunk), bytes)]);
                return Ok(Some((
                    Redone { edit, plan: Plan::Patch(None), was: Was::Plain(id) },
                    view,
                )));
            }
            let Some((chunk, entry)) = stored.next_rushed(*from)? else { return Ok(None) };
            *from = chunk.next();
            let planned = rushed_ranges(&view, chunk, entry).and_then(|ranges| {
                let parts = edit::parts(size, ranges.iter().cloned());
                Ok((stored.plan(chunk, &parts, self.file.core.config.access)?, ranges))
            });
            drop(container);
            match planned.and_then(|(plan, ranges)| read_rushed(&view, entry, plan, &ranges)) {
                // It has just been overwritten, or it stays as it is, for salvage.
                Err(Error::Damaged(_)) => {}
                redone => return Ok(Some((redone?, view))),
            }
        }
    }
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

fn read_rushed(view: &View, entry: Entry, plan: Plan, ranges: &RangeSet<u64>) -> Result<Redone> {
    let read = |range: &std::ops::Range<u64>| {
        view.read_version(entry, range.clone()).map(|bytes| Run::owned(range.start, bytes))
    };
    let mut edit = Edit::new(view.chunk_size, ranges.iter().map(read).collect::<Result<_>>()?);
    if plan == Plan::Merge {
        edit = edit.merged(view, entry)?;
    }
    let rushed = view.pieces(edit.chunk, entry)?.into_iter().filter(|piece| piece.rushed);
    let old = rushed.map(|piece| Ok((piece.describe()?.codec, piece))).collect::<Result<_>>()?;
    Ok(Redone { edit, plan, was: Was::Rushed(entry, old) })
}

impl File {
    fn put_redone(&self, container: &mut Container, redone: Redone) -> Result<()> {
        let (Redone { edit, plan, was }, stats) = (redone, &self.core.stats);
        let (len, conversion) =
            (edit.runs.iter().map(|run| run.len()).sum(), container.conversion());
        let stored = container.target().ok_or(Error::InUse)?;
        match was {
            Was::Plain(id) if conversion == Some(id) => {
                self.put(stored, plan, edit, Pace::Full)?;
                stats.uncount("plain", len, len);
                self.state.lock().converted += len as u64;
            }
            Was::Plain(_) => return Err(Error::InUse),
            Was::Rushed(entry, old) => {
                stored.take_over()?;
                if conversion.is_some() || !stored.view().entry(edit.chunk)?.is_same(entry) {
                    return Ok(());
                }
                self.put(stored, plan, edit, Pace::Full)?;
                for (codec, piece) in old {
                    stats.uncount(codec, piece.logical_len(), piece.stored_len());
                }
            }
        }
        stats::add(&stats.chunks_recompressed, 1);
        Ok(())
    }
}

impl Pass {
    fn new(file: &Arc<File>) -> Self {
        let state = file.state.lock();
        let width =
            (state.backlog.div_ceil(state.unit.bytes() as u64) as usize).clamp(1, WORKERS_A_FILE);
        let frames = file.core.frames.of(file.id, state.size.unwrap_or(0), state.unit);
        let source =
            Arc::new(Source { file: file.clone(), next: Mutex::new((ChunkNo(0), 0)), frames });
        Self { source, width, working: 0, done: BTreeMap::new(), put: 0, ended: None }
    }

    /// Puts the results whose turn it is.
    fn put_ready(&mut self, stopping: bool) {
        let file = &self.source.file;
        let ready = (self.put..).map_while(|order| self.done.get(&order));
        let sizes: Vec<_> = ready.map(|redone| redone.edit.chunk_size.bytes()).collect();
        let is_last = self.working == 0 && (stopping || self.ended.is_some());
        let gathers = file.is_shared() && !is_last && sizes.iter().sum::<usize>() < SHARED_STEP;
        if sizes.is_empty() || gathers {
            return;
        }
        let ready: Vec<_> = sizes.iter().filter_map(|_| Some(self.done.pop_first()?.1)).collect();
        self.put += ready.len();
        let put = |container: &mut Container| {
            ready.into_iter().try_for_each(|redone| file.put_redone(container, redone))
        };
        if self.ended != Some(false) && file.step(put).is_err() {
            self.ended = Some(false);
        }
    }
}

/// Says for each file whether it got to its end.
pub fn redo(files: &[Arc<File>], pacer: &mut Pacer<'_>) -> Vec<bool> {
    let (sender, results) = channel::unbounded();
    let (mut passes, mut ends) = (BTreeMap::<usize, Pass>::new(), vec![false; files.len()]);
    let (mut unstarted, mut working) = (files.iter().enumerate().peekable(), 0);
    while !passes.is_empty() || unstarted.peek().is_some() {
        let width = pacer.width();
        while working < width.unwrap_or(0) {
            let wanting = passes.iter().find(|(_, it)| it.ended.is_none() && it.working < it.width);
            let Some(number) =
                wanting.map(|(number, _)| *number).or_else(|| Some(unstarted.next()?.0))
            else {
                break;
            };
            let pass = passes.entry(number).or_insert_with(|| Pass::new(&files[number]));
            let (source, sender, core) = (pass.source.clone(), sender.clone(), &files[number].core);
            let work = move || drop(sender.send((number, contain(|| source.redo_next()))));
            core.tasks.push_full(core, Full::Redo(Box::new(work)));
            pass.working += 1;
            working += 1;
        }
        if width.is_none() && working == 0 {
            passes.values_mut().for_each(|pass| pass.put_ready(true));
            break;
        }
        let Ok((number, result)) = results.recv_timeout(leisure::GLANCE) else { continue };
        let pass = passes.get_mut(&number).expect("a pass stays while it has workers");
        pass.working -= 1;
        working -= 1;
        match result {
            Ok(Some((order, redone, cost))) => {
                pacer.note(cost);
                pass.done.insert(order, redone);
            }
            Ok(None) => pass.ended = pass.ended.or(Some(true)),
            Err(_) => pass.ended = Some(false),
        }
        pass.put_ready(false);
        if let (Some(whole), 0) = (pass.ended, pass.working) {
            ends[number] = whole && pass.done.is_empty();
            passes.remove(&number);
        }
    }
    ends
}

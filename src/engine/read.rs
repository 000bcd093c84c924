//! Reading: stored chunks through the cache, with unstored writes laid over them, and read-ahead.

use std::ops::{Deref, Range};
use std::sync::Arc;

use parking_lot::Mutex;

use super::File;
use super::cache::Decoded;
use super::stats::{self, Trouble};
use super::workers::Task;
use crate::error::Result;
use crate::store::{ChunkNo, ChunkSize, ChunkSource, Container};

/// A reader that has gone this far in order gets read-ahead. One small read never does.
const STREAK: u64 = 256 << 10;
/// The kernel's own read-ahead requests may overtake each other by this much.
const DISORDER: u64 = 4 << 20;
/// How far the disk is asked to run ahead of the decoders, in logical bytes.
const PREFETCH: usize = 16 << 20;

/// Bytes that were read.
pub enum Data {
    Cached(Arc<Decoded>, Range<usize>),
    Copied(Vec<u8>),
}

impl Deref for Data {
    type Target = [u8];
    fn deref(&self) -> &[u8] {
        match self {
            Self::Cached(chunk, part) => &chunk.bytes()[part.clone()],
            Self::Copied(bytes) => bytes,
        }
    }
}

/// One reader's way through a file.
#[derive(Default)]
pub struct Cursor(Mutex<Trail>);

#[derive(Default)]
struct Trail {
    end: u64,
    streak: u64,
    /// Chunks below these have been handed to the workers, and to the disk.
    decoding: u64,
    fetching: u64,
}

/// Where the bytes at some offset are.
enum Found {
    Plain,
    Stored(ChunkSize, Option<ChunkSource>),
}

fn find(container: &mut Container, offset: u64) -> Result<Found> {
    let Some(stored) = container.stored()? else { return Ok(Found::Plain) };
    let size = stored.chunk_size();
    Ok(Found::Stored(size, stored.source(size.chunk_at(offset))?))
}

impl File {
    /// Up to `len` bytes; fewer only at the end of the file.
    pub fn read(self: &Arc<Self>, offset: u64, len: usize, cursor: &Cursor) -> Result<Data> {
        let state = self.state.lock();
        let (size, unit, plain) = (state.size?, state.unit, state.plain_limit > 0);
        let range = offset..offset.saturating_add(len as u64).min(size);
        if range.is_empty() {
            return Ok(Data::Copied(Vec::new()));
        }
        // Taken first: what leaves the queue after this is in the store by the time we look there.
        let runs = state.dirty_in(range.clone()).flat_map(|dirty| dirty.runs(range.clone()));
        let unstored: Vec<_> =
            runs.map(|(at, bytes)| ((at - offset) as usize, bytes.to_vec())).collect();
        drop(state);
        let len = (range.end - offset) as usize;
        stats::add(&self.core.stats.bytes_read, len);
        if !plain {
            self.read_ahead(cursor, range.clone(), unit, size);
        }

        let mut bytes = Vec::new();
        while bytes.len() < len {
            let part = self.read_stored(offset + bytes.len() as u64..range.end)?;
            if part.len() == len && unstored.is_empty() {
                return Ok(part);
            }
            bytes.reserve_exact(len - bytes.len());
            bytes.extend_from_slice(&part);
        }
        for (at, run) in unstored {
            bytes[at..][..run.len()].copy_from_slice(&run);
        }
        Ok(Data::Copied(bytes))
    }

    /// Some start of `range`, from the container.
    fn read_stored(&self, range: Range<u64>) -> Result<Data> {
        let found = find(&mut self.container.lock(), range.start);
        if let Ok(Found::Stored(size, source)) = found
            && let Ok(data) = self.read_chunk(size, source, &range)
        {
            return Ok(data);
        }
        // A writer may have reused the chunk's space. What still fails with writers held off is damage.
        let mut container = self.container.lock();
        if !self.is_shared() && container.plain_limit() == 0 && !container.is_changed() {
            container.reload();
        }
        let data = self.with_others_held_off(&mut container, |container| {
            match find(container, range.start)? {
                Found::Stored(size, source) => self.read_chunk(size, source, &range),
                Found::Plain => {
                    let mut bytes = vec![0; (range.end - range.start) as usize];
                    container.read_plain(&mut bytes, range.start).map(|()| Data::Copied(bytes))
                }
            }
        });
        data.inspect_err(|error| {
            let state = self.state.lock();
            let start = state.unit.start(state.unit.chunk_at(range.start));
            let end = (start + state.unit.bytes() as u64).min(state.size.unwrap_or(u64::MAX));
            self.report(
                Trouble::FailedRead,
                format_args!("cannot read bytes {start}..{end}: {error}"),
            );
        })
    }

    fn read_chunk(
        &self,
        size: ChunkSize,
        source: Option<ChunkSource>,
        range: &Range<u64>,
    ) -> Result<Data> {
        let (_, part) = size.split(range.clone()).next().expect("the range is not empty");
        if let Some(source) = source {
            let (chunk, hit) = self.core.cache.get(&self.core, self.id, &source)?;
            let stats = &self.core.stats;
            stats::add(if hit { &stats.cache_hits } else { &stats.cache_misses }, 1);
            let held = chunk.bytes().len();
            if part.start < held {
                return Ok(Data::Cached(chunk, part.start..part.end.min(held)));
            }
        }
        Ok(Data::Copied(vec![0; part.len()]))
    }

    fn read_ahead(
        self: &Arc<Self>,
        cursor: &Cursor,
        range: Range<u64>,
        unit: ChunkSize,
        size: u64,
    ) {
        let config = &self.core.config;
        let mut trail = cursor.0.lock();
        let slack = if trail.streak >= STREAK {
            DISORDER.min(trail.streak)
        } else {
            trail.streak.min(STREAK / 2)
        };
        // Page-sized reads near each other are not a stream.
        let near =
            range.start.abs_diff(trail.end) <= slack && range.end - range.start >= STREAK / 16;
        if range.start == trail.end || near {
            trail.streak += range.end - range.start;
            trail.end = trail.end.max(range.end);
        } else {
            *trail = Trail { end: range.end, streak: range.end - range.start, ..Trail::default() };
            return;
        }
        let depth = (2 * config.workers + 2).min(config.cache_bytes / unit.bytes() / 4) as u64;
        if trail.streak < STREAK || config.workers == 0 {
            return;
        }
        let (next, last) = (unit.chunk_from(trail.end).0, unit.chunk_from(size).0);
        let advance = |mark: &mut u64, ahead: u64| {
            let from = next.max(*mark);
            *mark = from.max(last.min(next + ahead));
            (from..*mark).map(ChunkNo)
        };
        let decode = advance(&mut trail.decoding, depth);
        let fetch = advance(&mut trail.fetching, depth + (PREFETCH / unit.bytes()) as u64);
        drop(trail);
        for chunk in decode {
            self.core.tasks.push(&self.core, Task::Decode { file: Arc::downgrade(self), chunk });
        }
        fetch.filter_map(|chunk| self.source(chunk).ok()?).for_each(|source| source.prefetch());
    }

    fn source(&self, chunk: ChunkNo) -> Result<Option<ChunkSource>> {
        self.container.lock().stored()?.map_or(Ok(None), |stored| stored.source(chunk))
    }

    pub(super) fn decode_ahead(&self, chunk: ChunkNo) -> Result<()> {
        let Some(source) = self.source(chunk)? else { return Ok(()) };
        self.core.cache.get(&self.core, self.id, &source)?;
        // The kernel keeps the decoded bytes, except that it rereads a shared file at each open.
        if !self.is_shared() {
            source.release();
        }
        Ok(())
    }
}

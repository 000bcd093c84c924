//! Recovers what is left of a damaged file.
//!
//! The index is believed wherever it is readable. Elsewhere the file is scanned for records, and
//! the newest one of each chunk is taken.

use std::collections::BTreeMap;
use std::ops::{ControlFlow, Range};
use std::sync::Arc;

use parking_lot::Mutex;
use rangemap::RangeSet;

use super::backing::Backing;
use super::body::Body;
use super::cache::FileCache;
use super::container::{Container, Form};
use super::index::{Entry, Index, Place};
use super::layout::Layout;
use super::record::{Head, Record};
use super::view::View;
use super::{ChunkNo, ChunkSize, Disk, scan, verify};
use crate::error::{Error, Result};

#[derive(Debug, Default)]
pub struct Salvaged {
    pub size: u64,
    /// False if the header is gone; `size` is then the end of the last record.
    pub size_known: bool,
    /// Left as zeros. Without an index, a hole cannot be told from a loss, and is listed too.
    pub missing: RangeSet<u64>,
    /// Found by scanning. If a newer version was destroyed, or the range was later punched, cut
    /// off or lost, these bytes are older than the file's last state.
    pub unconfirmed: RangeSet<u64>,
}

/// The newest record of each chunk, in chunks of the size that the newest of all has.
fn newest_records(body: &Body) -> Result<BTreeMap<ChunkNo, Head>> {
    let mut newest = BTreeMap::<(usize, ChunkNo), Head>::new();
    let _ = scan::scan(body, 0, |head| {
        let key = (head.chunk_size.bytes(), head.chunk);
        if newest.get(&key).is_none_or(|known| known.link.stamp < head.link.stamp) {
            newest.insert(key, head);
        }
        ControlFlow::Continue(())
    })?;
    let size = newest.values().max_by_key(|head| head.link.stamp).map(|head| head.chunk_size);
    let heads = newest.into_values().filter(|head| Some(head.chunk_size) == size);
    Ok(heads.map(|head| (head.chunk, head)).collect())
}

/// The body and its newest records, by the layout under which more of those are intact.
fn without_header(backing: Backing) -> Result<(Body, BTreeMap<ChunkNo, Head>)> {
    let read_as = |layout| {
        let body = Body { backing: backing.clone(), layout };
        let newest = newest_records(&body)?;
        let is_intact = |head: &&Head| {
            Record::read(&body, head.link).and_then(|it| it.read_piece(&body)).is_ok()
        };
        let intact = newest.values().take(16).filter(is_intact).count();
        Result::<_>::Ok(((newest.len(), intact), (body, newest)))
    };
    let (tagged, untagged) = (read_as(Layout::Tagged)?, read_as(Layout::Untagged)?);
    Ok(if tagged.0 >= untagged.0 { tagged.1 } else { untagged.1 })
}

/// A view whose index is in memory, and is empty.
fn blank_view(body: Body, chunk_size: ChunkSize) -> View {
    let index = Arc::new(Mutex::new(Index::new(body.clone(), None, 1)));
    let (appended, lost) = Default::default();
    View {
        chunk_size,
        body,
        index,
        cache: FileCache::private(),
        appended,
        lost,
        is_sequential: true,
    }
}

/// Hands every recoverable run of bytes to `keep`, with its offset. `None` for a plain file.
pub fn salvage(
    disk: Arc<dyn Disk>,
    mut keep: impl FnMut(u64, &[u8]) -> Result<()>,
) -> Result<Option<Salvaged>> {
    let backing = Backing::new(disk.clone());
    let mut result = Salvaged::default();
    let (mut indexed, mut unindexed) = (Vec::new(), Vec::new());
    let (view, newest) = match Container::open(disk, FileCache::private()).form() {
        Form::Unreadable(newer @ Error::Newer(_)) => return Err(*newer),
        Form::Plain { marked: true, .. } => return Ok(None),
        Form::Stored(stored) => {
            (result.size, result.size_known) = (stored.size(), true);
            let mut reached = 0;
            let walked = verify::walk(stored, |range, entry| {
                reached = range.end;
                match entry {
                    Entry::Damaged => unindexed.push(range),
                    _ => indexed.push((range, entry)),
                }
                Ok(())
            });
            unindexed.extend(walked.is_err().then_some(reached..result.size));
            let View { appended, lost, body, .. } = stored.view().clone();
            let newest =
                if unindexed.is_empty() { BTreeMap::new() } else { newest_records(&body)? };
            (View { appended, lost, ..blank_view(body, stored.chunk_size()) }, newest)
        }
        form => {
            let (body, newest) = without_header(backing)?;
            let Some(last) = newest.values().next_back() else {
                return if let Form::Unreadable(error) = form { Err(*error) } else { Ok(None) };
            };
            let view = blank_view(body, last.chunk_size);
            let layers = view.layers(last.chunk, Entry::At(last.link)).unwrap_or_default();
            result.size = layers.iter().map(|(held, _)| held.end).fold(last.range().end, u64::max);
            unindexed.push(0..result.size);
            (view, newest)
        }
    };
    let size = view.chunk_size;
    for range in unindexed.into_iter().filter(|range| !range.is_empty()) {
        result.missing.insert(range.clone());
        for (&chunk, head) in newest.range(size.chunk_at(range.start)..size.chunk_from(range.end)) {
            let range = size.start(chunk)..result.size.min(size.span(chunk).end);
            result.unconfirmed.insert(range.clone());
            indexed.push((range, Entry::At(head.link)));
        }
    }
    // References lead backwards, so a chunk finds its bases in place.
    indexed.sort_by_key(|(range, _): &(Range<u64>, _)| range.start);
    for (range, entry) in indexed {
        view.index.lock().set(Place::of(size.chunk_at(range.start)), entry)?;
        for part in view.page_ranges(range) {
            match view.read_beneath(part.clone()) {
                Ok(bytes) if !view.lost.overlaps(&part) || !super::is_zero(&bytes) => {
                    keep(part.start, &bytes)?;
                    result.unconfirmed.extend(view.lost.overlaps(&part).then(|| part.clone()));
                    result.missing.remove(part);
                }
                _ => {
                    result.unconfirmed.remove(part.clone());
                    result.missing.insert(part);
                }
            }
        }
    }
    Ok(Some(result))
}

//! Recovers what is left of a damaged file.
//!
//! The index is believed wherever it is readable. Elsewhere the file is scanned for records, and
//! the newest one of each chunk is taken.

use std::collections::BTreeMap;
use std::ops::{ControlFlow, Range};
use std::sync::Arc;

use rangemap::RangeSet;

use super::body::Body;
use super::header::{self, Probe};
use super::record::{self, HEAD_LEN, Record};
use super::stored::Stored;
use super::{BLOCK, ChunkSource, Disk, verify};
use crate::error::{Error, Result};

const WINDOW: usize = 1 << 20;

#[derive(Debug, Default)]
pub struct Salvaged {
    pub size: u64,
    /// False if the header is gone; `size` is then the end of the last record.
    pub size_known: bool,
    /// Left as zeros. Without an index, a hole cannot be told from a loss, and is listed too.
    pub missing: RangeSet<u64>,
    /// Found by scanning. If a newer version was destroyed, or the range was later punched or cut
    /// off, these bytes are older than the file's last state.
    pub unconfirmed: RangeSet<u64>,
}

/// Visits every record head in the body, in use or not.
pub(super) fn scan(
    body: &Body,
    mut visit: impl FnMut(Record) -> ControlFlow<()>,
) -> Result<ControlFlow<()>> {
    let mut window = vec![0; WINDOW + HEAD_LEN - 1];
    for start in (0..body.0.size()?).step_by(WINDOW) {
        let count = body.read(&mut window, start).unwrap_or_else(|_| {
            // Bad sectors must not hide their neighbours.
            for (at, block) in
                (start..).step_by(BLOCK as usize).zip(window.chunks_mut(BLOCK as usize))
            {
                let count = body.read(block, at).unwrap_or(0);
                block[count..].fill(0);
            }
            window.len()
        });
        for at in memchr::memmem::find_iter(&window[..count], &record::MAGIC) {
            if let Some(head) = window[..count].get(at..at + HEAD_LEN)
                && let Ok(record) = Record::parse(head, start + at as u64)
                && visit(record).is_break()
            {
                return Ok(ControlFlow::Break(()));
            }
        }
    }
    Ok(ControlFlow::Continue(()))
}

/// The newest record of each chunk, by the chunk's offset.
fn newest_records(body: &Body) -> Result<BTreeMap<u64, Record>> {
    let mut newest = BTreeMap::<u64, Record>::new();
    let _ = scan(body, |record| {
        let start = record.chunk_size.start(record.chunk);
        if newest.get(&start).is_none_or(|known| known.link.stamp < record.link.stamp) {
            newest.insert(start, record);
        }
        ControlFlow::Continue(())
    })?;
    Ok(newest)
}

/// Hands every recoverable run of bytes to `keep`, with its offset. `None` for a plain file.
pub fn salvage(
    disk: Arc<dyn Disk>,
    mut keep: impl FnMut(u64, &[u8]) -> Result<()>,
) -> Result<Option<Salvaged>> {
    let body = Body(disk.clone());
    let mut bytes = Vec::new();
    let mut recover = |source: &ChunkSource, size: u64| -> Result<bool> {
        bytes.resize(source.chunk_size.bytes(), 0);
        let Ok(len) = source.decode(&mut bytes) else { return Ok(false) };
        let start = source.chunk_size.start(source.chunk);
        keep(start, &bytes[..(len as u64).min(size - start) as usize]).map(|()| true)
    };

    let mut result = Salvaged::default();
    let mut unindexed: Vec<Range<u64>> = Vec::new();
    let newest = match header::probe(&*disk) {
        Err(newer @ Error::Newer(_)) => return Err(newer),
        Ok(Probe::Plain { marked: true, .. }) => return Ok(None),
        Ok(Probe::Stored { header, .. }) => {
            (result.size, result.size_known) = (header.size, true);
            let mut reached = 0;
            let mut failed_keep = None;
            let walked = verify::walk(&mut Stored::open(disk, header), |range, source| {
                reached = range.end;
                match source.map(|source| recover(&source, result.size)) {
                    Ok(Ok(true)) => {}
                    Ok(Ok(false)) => result.missing.insert(range),
                    Ok(Err(error)) => return Err(*failed_keep.insert(error)),
                    Err(_) => unindexed.push(range),
                }
                Ok(())
            });
            failed_keep.map_or(Ok(()), Err)?;
            if walked.is_err() {
                unindexed.push(reached..result.size);
            }
            if unindexed.is_empty() { BTreeMap::new() } else { newest_records(&body)? }
        }
        probed => {
            let newest = newest_records(&body)?;
            let Some((start, last)) = newest.last_key_value() else { return probed.map(|_| None) };
            let chain = source_of(&body, last).records().unwrap_or_default();
            result.size =
                start + chain.iter().map(|r| r.part.end).fold(last.part.end, usize::max) as u64;
            unindexed.push(0..result.size);
            newest
        }
    };
    for range in unindexed.into_iter().filter(|range| !range.is_empty()) {
        result.missing.insert(range.clone());
        for (&start, record) in newest.range(range) {
            if recover(&source_of(&body, record), result.size)? {
                let chunk = start..result.size.min(start + record.chunk_size.bytes() as u64);
                result.missing.remove(chunk.clone());
                result.unconfirmed.insert(chunk);
            }
        }
    }
    Ok(Some(result))
}

fn source_of(body: &Body, top: &Record) -> ChunkSource {
    ChunkSource { body: body.clone(), chunk_size: top.chunk_size, chunk: top.chunk, top: top.link }
}

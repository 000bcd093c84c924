//! Checks every checksum of one file.

use std::ops::{ControlFlow, Range};
use std::sync::Arc;

use super::body::Body;
use super::header::{self, Probe};
use super::stored::Stored;
use super::{ChunkNo, ChunkSource, Disk, salvage};
use crate::error::{Errno, Error, Result};

/// What a check found.
#[derive(Debug, Default)]
pub struct Findings {
    /// A plain file has no checksums.
    pub plain: bool,
    /// Logical ranges that cannot be read, in order.
    pub damaged: Vec<(Range<u64>, Error)>,
    /// One copy of the header is damaged. No data is lost, and the next write mends it.
    pub spare_header_damaged: bool,
}

/// An error means that nothing of the file can be read.
pub fn verify(disk: Arc<dyn Disk>) -> Result<Findings> {
    let stamp = || match header::probe(&*disk) {
        Ok(Probe::Stored { header, .. }) => Some(header.stamp),
        _ => None,
    };
    // A writer that commits meanwhile may reuse the space being read, which looks like damage.
    for _ in 0..3 {
        let (before, findings) = (stamp(), check(disk.clone()));
        if findings.as_ref().is_ok_and(|findings| findings.damaged.is_empty()) || before == stamp()
        {
            return findings;
        }
    }
    Err(Errno::BUSY.into())
}

fn check(disk: Arc<dyn Disk>) -> Result<Findings> {
    let (header, spare_header_damaged) = match header::probe(&*disk)? {
        Probe::Stored { header, spare_damaged } => (header, spare_damaged),
        Probe::Plain { marked, .. } => {
            if !marked && salvage::scan(&Body(disk), |_| ControlFlow::Break(()))?.is_break() {
                return Err(Error::Damaged(
                    "it holds records, but both copies of its header are gone",
                ));
            }
            return Ok(Findings { plain: true, ..Findings::default() });
        }
    };
    let mut stored = Stored::open(disk, header);
    let mut findings = Findings { spare_header_damaged, ..Findings::default() };
    let mut bytes = vec![0; stored.chunk_size().bytes()];
    walk(&mut stored, |range, source| {
        if let Err(error) = source.and_then(|source| source.decode(&mut bytes)) {
            match findings.damaged.last_mut() {
                Some((last, cause)) if last.end == range.start && *cause == error => {
                    last.end = range.end
                }
                _ => findings.damaged.push((range, error)),
            }
        }
        Ok(())
    })?;
    Ok(findings)
}

/// Visits the logical range of each chunk that is not a hole, or of each run with no usable entry.
pub fn walk(
    stored: &mut Stored,
    mut visit: impl FnMut(Range<u64>, Result<ChunkSource>) -> Result<()>,
) -> Result<()> {
    let chunk_size = stored.chunk_size();
    let mut from = ChunkNo(0);
    while let Some(run) = stored.next_chunks(from)? {
        if let Some(source) = stored.source(run.start).transpose() {
            visit(
                chunk_size.start(run.start)..chunk_size.start(run.end).min(stored.size()),
                source,
            )?;
        }
        from = run.end;
    }
    Ok(())
}

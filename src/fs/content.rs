//! The calls that read and change an open file's bytes.

use std::ops::Range;
use std::sync::Arc;

use rustix::fs::{FallocateFlags, OFlags};

use super::handles::Handle;
use super::room::Route;
use super::{Fs, HandleId, NodeId};
use crate::engine::File;
use crate::error::{Errno, Result};
use crate::store::Seek;

/// How much of a copy is admitted at a time. A multiple of every chunk size.
const COPY_STEP: u64 = 8 << 20;

/// Where written bytes come from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Origin {
    /// A call that waits for the answer.
    Call,
    /// The same, with `O_APPEND`.
    Append,
    /// The kernel's page cache.
    Cache,
}

/// How many bytes of a range are holes, or lie beyond the end.
fn unwritten(file: &Arc<File>, range: &Range<u64>) -> u64 {
    let (mut at, mut written) = (range.start, 0);
    while let Some(data) = file.seek(at, Seek::Data).ok().filter(|data| *data < range.end) {
        at = file.seek(data, Seek::Hole).unwrap_or(range.end).clamp(data + 1, range.end);
        written += at - data;
    }
    range.end - range.start - written
}

impl Fs {
    pub fn read(&self, id: HandleId, offset: u64, len: usize) -> Result<Vec<u8>> {
        let handle = self.handles.get(id)?;
        handle.file.read(offset, len, &handle.cursor)
    }

    fn writer(&self, id: HandleId) -> Result<Arc<Handle>> {
        Ok(Some(self.handles.get(id)?).filter(|it| it.route.is_some()).ok_or(Errno::BADF)?)
    }

    /// Whether a handle may write to the kernel's cache once more. If not, it may once the kernel has
    /// `emptied` that.
    pub fn may_write(&self, id: HandleId, emptied: bool) -> Result<()> {
        let Ok(handle) = self.handles.get(id) else { return Ok(()) };
        let Some(route) = handle.route.filter(|it| *it != Route::Direct) else { return Ok(()) };
        self.check_running()?;
        self.pass_gate(&handle.file, route, emptied)
    }

    pub fn write(&self, id: HandleId, offset: u64, bytes: &[u8], origin: Origin) -> Result<()> {
        let (Handle { node, file, .. }, len) = (&*self.writer(id)?, bytes.len() as u64);
        let from_cache = origin == Origin::Cache;
        let running = if from_cache { Ok(()) } else { self.check_running() };
        let written = running
            .and_then(|()| self.admit_bytes(file, offset, len, from_cache))
            .and_then(|_promise| {
                self.in_turn(node, origin == Origin::Append, |end_moves| {
                    // With its writeback cache on, the kernel keeps the time and sends it at close.
                    if !from_cache || self.is_shared() {
                        file.touch();
                    }
                    let appends = origin == Origin::Append && end_moves;
                    file.write(if appends { file.size()? } else { offset }, bytes)
                })
            });
        if let (Err(error), true) = (written, from_cache) {
            file.refuse(offset..offset.saturating_add(len), error);
        }
        written
    }

    pub(super) fn truncate(&self, id: NodeId, size: u64) -> Result<()> {
        let handle = self.open(id, OFlags::WRONLY, None)?.handle;
        let writer = self.handles.get(handle)?;
        self.end_doubt(&writer.node);
        let resize = |_| {
            writer.file.touch();
            writer.file.set_size(size)
        };
        let resized =
            match self.has_company() && !self.has_turn(id) && writer.file.size() == Ok(size) {
                // As for a lock file, which another run has open too.
                true => Ok(()),
                false => self.in_turn(&writer.node, false, resize),
            };
        resized.and(self.release(handle))
    }

    /// Fails unless the bytes would fit as they are, but holds no space for them: how much they
    /// will take is unknown until they are written.
    pub fn fallocate(&self, id: HandleId, range: Range<u64>, mode: FallocateFlags) -> Result<()> {
        let Handle { node, file, .. } = &*self.writer(id)?;
        let zeroing = FallocateFlags::PUNCH_HOLE | FallocateFlags::ZERO_RANGE;
        if !(zeroing | FallocateFlags::KEEP_SIZE).contains(mode) {
            return Err(Errno::OPNOTSUPP.into());
        }
        self.check_running()?;
        if !mode.contains(FallocateFlags::PUNCH_HOLE) && range.end <= crate::store::MAX_FILE_SIZE {
            self.departures.making_way(|| {
                self.check_room(range.end - range.start)
                    .or_else(|_| self.check_room(unwritten(file, &range)))
            })?;
        }
        self.in_turn(node, false, |_| {
            file.touch();
            if mode.intersects(zeroing) {
                file.punch(range.clone())?;
            }
            if mode.contains(FallocateFlags::KEEP_SIZE) { Ok(()) } else { file.grow(range.end) }
        })
    }

    pub fn seek(&self, id: HandleId, offset: u64, to: Seek) -> Result<u64> {
        self.handles.get(id)?.file.seek(offset, to)
    }

    pub fn copy(&self, from: (HandleId, u64), to: (HandleId, u64), len: u64) -> Result<u64> {
        let (Handle { node, file: target, .. }, source) =
            (&*self.writer(to.0)?, self.handles.get(from.0)?);
        self.check_running()?;
        let mut done = 0;
        while done < len {
            let step = COPY_STEP.min(len - done);
            let likely = step.min(source.file.size()?.saturating_sub(from.1 + done));
            let copied =
                self.admit_bytes(target, to.1 + done, likely, false).and_then(|_promise| {
                    self.in_turn(node, false, |_| {
                        target.touch();
                        target.copy_from(&source.file, from.1 + done, to.1 + done, step)
                    })
                });
            match copied {
                Ok(count) if count == step => done += count,
                Ok(count) => return Ok(done + count),
                Err(error) => return if done > 0 { Ok(done) } else { Err(error) },
            }
        }
        Ok(done)
    }
}

//! The calls on the data of open files.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use rustix::fs::FallocateFlags;

use super::Fs;
use super::handles::Handle;
use super::locks::HandleId;
use super::nodes::{Live, Node, Open};
use crate::engine::File;
use crate::error::{Errno, Error, Result};
use crate::store::{self, Flush, Seek, Slices};

/// How much of a copy is admitted at a time. A multiple of every chunk size.
const COPY_STEP: u64 = 8 << 20;

/// Whom a read or a write is for.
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
    pub fn fsync(&self, id: HandleId, what: Flush) -> Result<()> {
        let Handle { live: Live { file, .. }, losses, .. } = &*self.handles.get(id)?;
        self.space.deletes.awaiting(|| file.sync(what)).and_then(|()| file.check_losses(*losses))
    }

    pub fn read(&self, id: HandleId, offset: u64, len: usize, origin: Origin) -> Result<Slices> {
        let handle = self.handles.get(id)?;
        if origin == Origin::Cache {
            handle.node.has_pages.store(true, Relaxed);
        }
        if !handle.has_read.swap(true, Relaxed) {
            handle.dropped_pages_for.inspect(|it| handle.node.kernel_cache.note_pages(Some(*it)));
            if !self.options.noatime {
                handle.live.disk.note_access();
            }
        }
        // MPI-IO expects what another rank has synced, and a rank that has not written makes no call for it.
        if handle.writes && origin != Origin::Cache {
            handle.live.file.catch_up();
        }
        handle.live.file.read_slices(offset, len, &handle.cursor)
    }

    /// Whether the kernel must ask for the file's attributes before each read, to the same end.
    pub(super) fn reads_through_cache(&self, open: &Open) -> bool {
        self.policy.has_peers && open.dirtiers > 0 && self.has_coherent_direct_io.get().is_none()
    }

    fn writer(&self, id: HandleId) -> Result<Arc<Handle>> {
        Ok(Some(self.handles.get(id)?).filter(|it| it.writes).ok_or(Errno::BADF)?)
    }

    /// Whether a write is no more than a copy into a chunk that is dirty already.
    pub fn is_quick_write(&self, id: HandleId, offset: u64, len: usize) -> bool {
        self.space.covers_dirty_chunks()
            && self.handles.get(id).is_ok_and(|it| it.live.file.has_buffer_for(offset, len))
    }

    pub fn write(&self, id: HandleId, offset: u64, bytes: &[u8], origin: Origin) -> Result<()> {
        let Handle { node, live: Live { file, .. }, .. } = &*self.writer(id)?;
        let write = || {
            if origin != Origin::Cache {
                self.control.check_running()?;
            }
            let is_covered =
                self.space.covers_dirty_chunks() && file.has_buffer_for(offset, bytes.len());
            let _promise = (!is_covered)
                .then(|| self.space.admit(file, offset, bytes.len() as u64))
                .transpose()?;
            match origin {
                // With its writeback cache on, the kernel keeps the time and sends it at close.
                Origin::Cache if self.options.writeback_cache => file.write(offset, bytes),
                Origin::Append => file.touching(|| file.append(bytes)),
                _ => file.touching(|| file.write(offset, bytes)),
            }
        };
        match (write(), origin) {
            (Ok(()), _) => self.engine().note_write_call(bytes.len()),
            (Err(Error::WouldBlock), _) => return Err(Error::WouldBlock),
            (Err(error), Origin::Cache) => {
                file.refuse(offset..offset.saturating_add(bytes.len() as u64), error);
                return Err(error);
            }
            (refused, _) => return self.noting_refusal(|| node.path(), refused),
        }
        if offset == 0 && store::starts_like_stored(bytes) {
            self.control.note_wrapped_twice(node);
        }
        Ok(())
    }

    /// A file that has a writer is committed with that one's changes.
    pub(super) fn truncate(&self, node: &Arc<Node>, size: u64) -> Result<()> {
        self.control.check_running()?;
        let _opening = node.opening.lock();
        let written =
            node.state.lock().open.as_ref().filter(|it| it.writers > 0).map(|it| it.live.clone());
        let live = match &written {
            Some(live) => live.clone(),
            None => self.tree.check_names(node).and_then(|()| self.files.open(node, true))?,
        };
        let losses = live.file.losses();
        if written.is_none() {
            self.files.note_open(node, &live, true)?;
            self.files.claim(node, &live)?;
        }
        let resized = live.file.set_size(size).inspect(|()| live.file.touch());
        let closed = if written.is_none() { self.close(node, &live, losses) } else { Ok(()) };
        resized
            .and(closed)
            .inspect(|()| _ = self.kernel_sizes.as_ref().map(|it| it.note_truncated(node, size)))
    }

    /// Fails unless the bytes would fit as they are, but holds no space for them: how much they
    /// will take is unknown until they are written.
    pub fn fallocate(&self, id: HandleId, range: Range<u64>, mode: FallocateFlags) -> Result<()> {
        let (file, space) = (&self.writer(id)?.live.file, &self.space);
        let zeroing = FallocateFlags::PUNCH_HOLE | FallocateFlags::ZERO_RANGE;
        if !(zeroing | FallocateFlags::KEEP_SIZE).contains(mode) {
            return Err(Errno::OPNOTSUPP.into());
        }
        self.control.check_running()?;
        if !mode.contains(FallocateFlags::PUNCH_HOLE) && range.end <= store::MAX_FILE_SIZE {
            let whole = || space.check(range.end - range.start);
            space.deletes.awaiting(|| whole().or_else(|_| space.check(unwritten(file, &range))))?;
        }
        file.touching(|| {
            if mode.intersects(zeroing) {
                file.punch(range.clone())?;
            }
            if mode.contains(FallocateFlags::KEEP_SIZE) { Ok(()) } else { file.grow(range.end) }
        })
    }

    /// The kernel asks without sending its dirty pages. While it may have some, all counts as data.
    pub fn seek(&self, id: HandleId, offset: u64, to: Seek) -> Result<u64> {
        let Handle { node, live: Live { file, .. }, .. } = &*self.handles.get(id)?;
        let may_be_written = node.state.lock().open.as_ref().is_some_and(|open| open.dirtiers > 0);
        if !(may_be_written && node.has_pages.load(Relaxed)) {
            return file.seek(offset, to);
        } else if self.options.writeback_cache {
            // The kernel knows the size better, and has this answer too.
            return Err(Errno::NOSYS.into());
        }
        let size = Some(file.size()?).filter(|size| offset < *size).ok_or(Errno::NXIO)?;
        Ok(if to == Seek::Data { offset } else { size })
    }

    pub fn copy(&self, from: (HandleId, u64), to: (HandleId, u64), len: u64) -> Result<u64> {
        let (target, source) =
            (&self.writer(to.0)?.live.file, &self.handles.get(from.0)?.live.file);
        self.control.check_running()?;
        let mut done = 0;
        while done < len {
            let step = COPY_STEP.min(len - done);
            let likely = step.min(source.size()?.saturating_sub(from.1 + done));
            let copied = self.space.admit(target, to.1 + done, likely).and_then(|_promise| {
                target.touching(|| target.copy_from(source, from.1 + done, to.1 + done, step))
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

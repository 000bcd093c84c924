//! Reading: stored pages through the cache, with unstored writes laid over them.

use std::ops::Range;
use std::sync::Arc;

use super::File;
use super::ahead::{Cursor, Guess, Reach};
use super::stats::{self, Trouble};
use super::workers::Quick;
use crate::error::{Error, Result};
use crate::store::{Container, Slices, View};

/// How often a read starts again because another mount has moved what it was reading.
const RETRIES: usize = 8;

fn read_from(container: &Container, range: Range<u64>) -> Result<Vec<u8>> {
    if let Some(stored) = container.as_stored() {
        return stored.view().read(range);
    }
    let mut bytes = vec![0; (range.end - range.start) as usize];
    container.read_plain(&mut bytes, range.start).map(|()| bytes)
}

impl File {
    /// Up to `len` bytes; fewer only at the end of the file.
    pub fn read(self: &Arc<Self>, offset: u64, len: usize, cursor: &Cursor) -> Result<Vec<u8>> {
        self.read_slices(offset, len, cursor).map(Slices::into_vec)
    }

    /// Like [`Self::read`], with no copy of what is in the cache.
    pub fn read_slices(
        self: &Arc<Self>,
        offset: u64,
        len: usize,
        cursor: &Cursor,
    ) -> Result<Slices> {
        let state = self.state.lock();
        let (size, view) = (state.size?, state.view.clone());
        let range = offset..offset.saturating_add(len as u64).min(size);
        if range.is_empty() {
            return Ok(Slices::default());
        }
        let is_lost = state.lost.overlaps(&range);
        // Taken first: what leaves the queue after this is in the store by the time we look there.
        let runs = state.dirty_in(range.clone()).flat_map(|dirty| dirty.runs(range.clone()));
        let unstored: Vec<_> =
            runs.map(|(at, bytes)| ((at - offset) as usize, bytes.to_vec())).collect();
        drop(state);
        stats::add(&self.core.stats.bytes_read, (range.end - offset) as usize);
        let view = view.map(|view| self.read_ahead(view, cursor, range.clone(), size));

        let stored = match view.map(|view| view.read_slices(range.clone())) {
            _ if is_lost => Err(self.report_failed_read(&range, Error::Lost))?,
            Some(Ok(slices)) => slices,
            _ => self.read_locked(range)?.into(),
        };
        if unstored.is_empty() {
            return Ok(stored);
        }
        let mut bytes = stored.into_vec();
        for (at, run) in unstored {
            bytes[at..][..run.len()].copy_from_slice(&run);
        }
        Ok(bytes.into())
    }

    /// With its offset. `None` if there is none, or it cannot be read.
    pub fn last_byte(self: &Arc<Self>) -> Option<(u64, u8)> {
        let offset = self.size().ok()?.checked_sub(1)?;
        Some((offset, *self.read(offset, 1, &Cursor::default()).ok()?.first()?))
    }

    /// A writer may have reused the space of a page. What still fails with writers held off is damage.
    fn read_locked(&self, range: Range<u64>) -> Result<Vec<u8>> {
        let mut container = self.container.lock();
        let mut bytes = read_from(&container, range.clone());
        for _ in 0..RETRIES {
            if bytes.is_ok()
                || container.is_changed()
                || self.try_reload(&mut container) != Ok(true)
            {
                break;
            }
            bytes = read_from(&container, range.clone());
        }
        if bytes.is_err() {
            bytes = self.with_others_held_off(&mut container, |it| read_from(it, range.clone()));
        }
        self.state.lock().view = container.as_stored().map(|stored| stored.view().clone());
        drop(container);
        bytes.map_err(|it| {
            if it == Error::WouldBlock { it } else { self.report_failed_read(&range, it) }
        })
    }

    /// Names the first page that cannot be read, since the kernel asks for it in many ways.
    fn report_failed_read(&self, range: &Range<u64>, error: Error) -> Error {
        let view = self.state.lock().view.clone();
        let page = view.and_then(|view| {
            let chunks = view.chunk_size.split(range.clone());
            let mut pages =
                chunks.flat_map(|(chunk, _)| view.page_ranges(view.chunk_size.span(chunk)));
            pages.find(|page| {
                page.end > range.start && view.read(page.start..page.start + 1).is_err()
            })
        });
        let Range { start, end } = page.unwrap_or(range.clone());
        let end = end.min(self.size().unwrap_or(end));
        self.report(Trouble::FailedRead, format_args!("cannot read bytes {start}..{end}: {error}"));
        error
    }

    /// Gives the view to read through.
    fn read_ahead(
        self: &Arc<Self>,
        view: View,
        cursor: &Cursor,
        read: Range<u64>,
        size: u64,
    ) -> View {
        let (core, chunk_size) = (&*self.core, view.chunk_size);
        let steps = 2 * core.config.workers + 2;
        let bytes = (steps * chunk_size.bytes()).min(core.cache.limit() / 4);
        let Guess { decode, fetch, is_sequential } =
            cursor.follow(read, Reach { bytes: bytes as u64, steps: steps as u64 });
        let within = |ranges: Vec<Range<u64>>| {
            let ranges = ranges.into_iter().map(|range| range.start..range.end.min(size));
            ranges.filter(|range| !range.is_empty() && core.config.workers > 0)
        };
        for range in within(decode) {
            core.tasks.push_quick(
                core,
                Quick::Decode { file: Arc::downgrade(self), range, is_sequential },
            );
        }
        for (chunk, _) in within(fetch).flat_map(|range| chunk_size.split(range)) {
            view.prefetch(chunk, is_sequential);
        }
        view.sequential(is_sequential)
    }

    /// Decodes the pages of a range into the cache.
    pub fn decode_ahead(&self, range: Range<u64>, is_sequential: bool) -> Result<()> {
        let Some(view) = self.state.lock().view.clone() else { return Ok(()) };
        let view = view.sequential(is_sequential);
        view.decode_ahead(range.clone())?;
        // The kernel keeps the decoded bytes. Only a local disk is quick to give the records again.
        let passed = view.chunk_size.chunk_at(range.start);
        if self.disk.link().is_none()
            && range.end == view.chunk_size.start(passed.next())
            && passed.0 > 0
        {
            view.release(crate::store::ChunkNo(passed.0 - 1));
        }
        Ok(())
    }
}

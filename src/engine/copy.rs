//! Copying between files of one mount. Chunks that line up move as they are stored.

use std::sync::Arc;

use super::{Cursor, File};
use crate::error::{Error, Result};
use crate::store::{ChunkNo, ChunkSize, MAX_FILE_SIZE, Piece};

/// Stored bytes that move in one transaction.
const STEP: usize = 8 << 20;

impl File {
    /// Copies `len` bytes, or up to the end of `source`, and gives the count.
    pub fn copy_from(
        self: &Arc<Self>,
        source: &Arc<Self>,
        from: u64,
        to: u64,
        len: u64,
    ) -> Result<u64> {
        let len = len.min(source.size()?.saturating_sub(from));
        if to.saturating_add(len) > MAX_FILE_SIZE {
            return Err(Error::TooLarge);
        }
        source.drain()?;
        let cursor = Cursor::default();
        let mut done = 0;
        while done < len {
            let (from, to, left) = (from + done, to + done, len - done);
            let mut moved = self.move_chunks(source, from, to, left)?;
            if moved == 0 {
                let unit = source.state.lock().unit.bytes() as u64;
                let data = source.read(from, left.min(unit - from % unit) as usize, &cursor)?;
                self.write(to, &data)?;
                moved = data.len() as u64;
            }
            if moved == 0 {
                break;
            }
            done += moved;
        }
        Ok(done)
    }

    /// Moves some whole chunks from the start of the range, and gives the bytes that they span.
    fn move_chunks(self: &Arc<Self>, source: &Self, from: u64, to: u64, len: u64) -> Result<u64> {
        let (size, source_size) = {
            let state = source.state.lock();
            (state.unit, state.size?)
        };
        let unit = size.bytes() as u64;
        // The source's last chunk may be short, if nothing follows it in the target either.
        let with_tail = from + len == source_size && to + len >= self.size()?;
        let len = if with_tail { len } else { len / unit * unit };
        if len == 0 || !from.is_multiple_of(unit) || !to.is_multiple_of(unit) || !self.adopt(size) {
            return Ok(0);
        }
        // Whatever cannot be read this way is left to the ordinary read, which reports it.
        let Ok(Some((chunks, span))) = source.stored_chunks(size, from, len) else { return Ok(0) };
        self.drain()?;
        let moved = self.transaction(|container| {
            if container.plain_limit() == MAX_FILE_SIZE {
                return Ok(0);
            }
            let stored = container.make_stored(&self.encoder())?;
            if stored.chunk_size() != size {
                return Ok(0);
            }
            let mut next = size.chunk_at(to);
            for (chunk, pieces) in chunks {
                let chunk = size.chunk_at(size.start(chunk) - from + to);
                let shift = |piece: Piece| {
                    let offset = piece.range.start - from + to;
                    piece.moved_to(offset)
                };
                let mut pieces: Vec<_> = pieces.into_iter().map(shift).collect();
                stored.clear(next..chunk)?;
                stored.put(chunk, None, &mut pieces)?;
                self.core.stats.count_copied(&pieces);
                next = ChunkNo(chunk.0 + 1);
            }
            stored.clear(next..size.chunk_from(to + span)).map(|()| span)
        })?;
        if moved > 0 {
            self.grow(to + moved)?;
        }
        Ok(moved)
    }

    /// Whether this file has, or can still be given, chunks of this size.
    fn adopt(&self, size: ChunkSize) -> bool {
        let mut state = self.state.lock();
        if state.size == Ok(0) && state.is_clean() && state.plain_limit > 0 {
            state.unit = size;
        }
        state.unit == size && state.plain_limit < MAX_FILE_SIZE
    }

    /// The records of the first chunks of a range, and how much of the range they and the holes
    /// between them span. `None` unless the file is stored in chunks of this size.
    fn stored_chunks(&self, size: ChunkSize, from: u64, len: u64) -> Result<Option<(Chunks, u64)>> {
        let (mut chunks, mut bytes) = (Vec::new(), 0);
        let mut next = size.chunk_at(from);
        while bytes < STEP {
            let mut container = self.container.lock();
            let Some(stored) = container.stored()?.filter(|stored| stored.chunk_size() == size)
            else {
                return Ok(None);
            };
            let run = stored.next_chunks(next)?.filter(|run| size.start(run.start) < from + len);
            let Some(source) = run.map(|run| stored.source(run.start)).transpose()?.flatten()
            else {
                return Ok(Some((chunks, len)));
            };
            drop(container);
            let pieces = source.pieces()?;
            if pieces.iter().any(|piece| piece.range.end > from + len) {
                return Ok(None);
            }
            bytes += pieces.iter().map(Piece::stored_len).sum::<usize>();
            next = ChunkNo(source.chunk.0 + 1);
            chunks.push((source.chunk, pieces));
        }
        Ok(Some((chunks, len.min(size.start(next) - from))))
    }
}

type Chunks = Vec<(ChunkNo, Vec<Piece>)>;

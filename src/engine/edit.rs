//! Turns a dirty chunk into records.
//!
//! Workers draft and compress edits with no lock held. When an edit's turn comes it is checked
//! against the chunk as it is by then, and made again if the two no longer fit.

use std::borrow::Cow;
use std::ops::Range;

use super::dirty::Dirty;
use super::stats::{self, Trouble};
use super::{Core, File};
use crate::error::Result;
use crate::store::{
    ChunkNo, ChunkSize, ChunkSource, Container, Encoder, Entry, Piece, Plan, Stored,
};

/// New records for one chunk of the stored file.
pub struct Edit {
    chunk_size: ChunkSize,
    chunk: ChunkNo,
    /// The version whose bytes were merged in, or `None` if the pieces hold new bytes only.
    merged: Option<Entry>,
    pieces: Vec<Piece>,
}

/// An edit whose pieces have no payloads yet, and the bytes for each.
pub struct Draft<'a> {
    file: &'a File,
    pub edit: Edit,
    bytes: Vec<Cow<'a, [u8]>>,
}

/// The written parts of one stored chunk. A dirty chunk spans several stored ones, or a part of
/// one, if another mount has made the file anew at another effort.
fn parts(dirty: &Dirty, size: ChunkSize, chunk: ChunkNo) -> Vec<Range<usize>> {
    let start = size.start(chunk);
    let runs = dirty.runs(start..start + size.bytes() as u64);
    runs.map(|(at, bytes)| (at - start) as usize..(at - start) as usize + bytes.len()).collect()
}

/// The version to merge with.
type Base = (Entry, Option<ChunkSource>);

fn base(stored: &mut Stored, chunk: ChunkNo) -> Result<Base> {
    Ok((stored.entry(chunk)?, stored.source(chunk)?))
}

impl File {
    /// Drafts the edit for a dirty chunk. Gives none where the store must be asked under its locks.
    pub(super) fn draft<'a>(&'a self, dirty: &'a Dirty) -> Option<Draft<'a>> {
        let size = ChunkSize::near((dirty.span().end - dirty.span().start) as usize);
        let chunk = size.chunk_at(dirty.span().start);
        let mut merge_with = None;
        if !dirty.is_full()
            && let Some(stored) = self.container.lock().stored().ok()?
        {
            if stored.chunk_size() != size {
                return None;
            }
            if stored.plan(chunk, &parts(dirty, size, chunk), self.core.config.access).ok()?
                == Plan::Merge
            {
                merge_with = Some(base(stored, chunk).ok()?);
            }
        }
        self.draft_chunk(dirty, size, chunk, merge_with).ok()
    }

    fn draft_chunk<'a>(
        &'a self,
        dirty: &'a Dirty,
        chunk_size: ChunkSize,
        chunk: ChunkNo,
        merge_with: Option<Base>,
    ) -> Result<Draft<'a>> {
        let start = chunk_size.start(chunk);
        let new = dirty.runs(start..start + chunk_size.bytes() as u64);
        let runs: Vec<(u64, Cow<[u8]>)> = match &merge_with {
            None => new.map(|(at, bytes)| (at, bytes.into())).collect(),
            Some((_, source)) => {
                let mut whole = vec![0; chunk_size.bytes()];
                let mut len = source.as_ref().map_or(Ok(0), |source| source.decode(&mut whole))?;
                for (at, bytes) in new {
                    let at = (at - start) as usize;
                    whole[at..][..bytes.len()].copy_from_slice(bytes);
                    len = len.max(at + bytes.len());
                }
                whole.truncate(len);
                vec![(start, whole.into())]
            }
        };
        let (pieces, bytes) =
            runs.into_iter().map(|(at, bytes)| (Piece::start(at, &bytes), bytes)).unzip();
        let edit = Edit { chunk_size, chunk, merged: merge_with.map(|(entry, _)| entry), pieces };
        Ok(Draft { file: self, edit, bytes })
    }

    /// Puts a dirty chunk in the container, with the prepared `edits` where they still fit.
    pub(super) fn apply(
        &self,
        container: &mut Container,
        dirty: &Dirty,
        edits: &mut Vec<Edit>,
    ) -> Result<()> {
        let size = self.state.lock().size.unwrap_or(0).max(dirty.end());
        let record_bytes = edits.iter().flat_map(|edit| &edit.pieces).map(Piece::stored_len).sum();
        if size <= container.plain_limit() || container.is_smaller_plain(size, record_bytes) {
            let mut runs = dirty.runs(dirty.span());
            if runs.try_fold(true, |all, (at, bytes)| {
                Result::<_>::Ok(all && container.write_plain(at, bytes)?)
            })? {
                let bytes = dirty.runs(dirty.span()).map(|(_, bytes)| bytes.len()).sum();
                self.core.stats.count_plain(bytes);
                return Ok(());
            }
        }
        let stored = container.make_stored(&self.encoder())?;
        let chunk_size = stored.chunk_size();
        for (chunk, _) in chunk_size.split(dirty.span()) {
            let parts = parts(dirty, chunk_size, chunk);
            if parts.is_empty() {
                continue;
            }
            let plan = stored.plan(chunk, &parts, self.core.config.access)?;
            let needed = if plan == Plan::Merge { Some(stored.entry(chunk)?) } else { None };
            let fits = |edit: &Edit| {
                (edit.chunk_size, edit.chunk, edit.merged) == (chunk_size, chunk, needed)
            };
            let mut edit = match edits.iter().position(fits) {
                Some(at) => edits.swap_remove(at),
                None => {
                    let merge_with = needed.map(|_| base(stored, chunk)).transpose()?;
                    let mut drafts = [self.draft_chunk(dirty, chunk_size, chunk, merge_with)?];
                    compress(&self.core, &mut drafts);
                    let [draft] = drafts;
                    draft.edit
                }
            };
            let below = if let Plan::Patch(below) = plan { below } else { None };
            stored.put(chunk, below, &mut edit.pieces)?;
            self.core.stats.count_stored(&edit.pieces);
        }
        Ok(())
    }

    pub(super) fn encoder(&self) -> impl Encoder {
        FileEncoder(self)
    }
}

struct FileEncoder<'a>(&'a File);

impl Encoder for FileEncoder<'_> {
    fn chunk_size(&self) -> ChunkSize {
        self.0.state.lock().unit
    }

    fn encode(&self, offset: u64, bytes: &[u8]) -> Piece {
        let chunk_size = self.chunk_size();
        let pieces = vec![Piece::start(offset, bytes)];
        let edit = Edit { chunk_size, chunk: chunk_size.chunk_at(offset), merged: None, pieces };
        let mut drafts = [Draft { file: self.0, edit, bytes: vec![bytes.into()] }];
        compress(&self.0.core, &mut drafts);
        drafts[0].edit.pieces.remove(0)
    }
}

/// Gives every piece its payload, in one batch.
pub fn compress(core: &Core, drafts: &mut [Draft<'_>]) {
    let mut work = Vec::new();
    for Draft { file, edit, bytes } in drafts {
        for (piece, bytes) in edit.pieces.iter_mut().zip(&*bytes) {
            if let Some(out) = piece.payload_for(bytes) {
                work.push((*file, &**bytes, file.memory.lock().clone(), out));
            }
        }
    }
    let outcomes: Vec<_> = work
        .iter_mut()
        .map(|(_, bytes, memory, out)| core.compressor.compress(bytes, memory, out))
        .collect();
    for ((file, bytes, memory, _), outcome) in work.into_iter().zip(outcomes) {
        stats::add(&core.stats.chunks_compressed, 1);
        // A patch says little about the next chunk.
        if bytes.len() >= ChunkSize::MIN.bytes() {
            *file.memory.lock() = memory;
        }
        if let Some(why) = outcome.rejected {
            file.report(
                Trouble::Mismatch,
                format_args!("a chunk was stored as {} instead: {why}", outcome.codec),
            );
        }
    }
}

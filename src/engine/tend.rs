//! Brings files that were written in a hurry to the form that patience would have given them.
//!
//! Each stage is done for a whole batch of files, so that they share the syncs between stages.
//! Every step leaves a file whole, so the work can stop, or be killed, anywhere.

use std::sync::Arc;

use super::leisure::{Pacer, Urgency};
use super::{Engine, File, redo};
use crate::error::Result;
use crate::store::{ChunkNo, Container, Move, Stored};

/// The stored bytes that one step moves. A program that writes to the file may wait that long.
const MOVE_STEP: u64 = 8 << 20;

impl Engine {
    /// Converts young files, recompresses rushed chunks, and gives the space back. What fails, or
    /// is changed meanwhile, stays in its file's [`File::backlog`].
    pub fn tend(&self, files: &[Arc<File>], urgency: &dyn Fn() -> Urgency) {
        let (core, leisure) = (&*self.core, &mut *self.leisure.lock());
        let pacer = &mut Pacer { core, leisure, urgency };
        if !pacer.wait() {
            return;
        }
        let waiting = files.iter().filter(|file| file.backlog() > 0).cloned();
        let (young, rushed): (Vec<_>, Vec<_>) = waiting.partition(|file| file.is_young());
        rushed.iter().for_each(|file| file.watch(&mut file.state.lock()));
        convert(&young, pacer);
        // A buried record would keep the one above it from being referred to.
        tidy(&rushed, unpin, pacer);
        redo::redo(&rushed, pacer);
        core.flusher.settle(files);
        let closed: Vec<_> =
            files.iter().filter(|file| file.state.lock().closed).cloned().collect();
        for stage in [unpin, to_front, away, to_front] {
            core.flusher.settle(&tidy(&closed, stage, pacer));
        }
        for file in closed.iter().filter(|file| file.size() == Ok(0) && file.is_stored()) {
            let _ = file.step(|it| if it.size() == Ok(0) { it.wipe() } else { Ok(()) });
        }
    }
}

fn convert(young: &[Arc<File>], pacer: &mut Pacer<'_>) {
    let flusher = &pacer.core.flusher;
    let each = |files: &[Arc<File>], step: &dyn Fn(&File, &mut Container) -> Result<()>| {
        // A file that fails a step has no conversion for the next.
        files.iter().for_each(|file| _ = file.step(|container| step(file, container)));
    };
    flusher.settle(young);
    each(young, &|file, container| {
        let mut state = file.state.lock();
        let (unit, is_ready) = (state.unit, container.is_young() && !state.uncommitted);
        state.converted = 0;
        drop(state);
        if is_ready { container.begin_conversion(unit) } else { Ok(()) }
    });
    flusher.sync(young);
    each(young, &|_, container| container.sign_conversion());
    let mut indexed = Vec::new();
    for (file, whole) in young.iter().zip(redo::redo(young, pacer)) {
        let index = |container: &mut Container| {
            let saves = if whole { container.index_conversion() } else { Ok(false) };
            if saves != Ok(true) {
                container.drop_conversion(whole && saves.is_ok())?;
            }
            saves
        };
        indexed.extend((file.step(index) == Ok(true)).then(|| file.clone()));
    }
    flusher.sync(&indexed);
    each(&indexed, &|_, container| container.finish_conversion());
    young.iter().for_each(|file| file.state.lock().converted = 0);
}

/// A move that a file needs, and the address beyond which its chunks take part.
type Stage = fn(&Stored) -> Option<(Move, u64)>;

fn unpin(stored: &Stored) -> Option<(Move, u64)> {
    stored.has_much_buried().then_some((Move::Unpin, 0))
}

fn to_front(stored: &Stored) -> Option<(Move, u64)> {
    stored.ideal_end().map(|end| (Move::Before(end), end))
}

fn away(stored: &Stored) -> Option<(Move, u64)> {
    stored.ideal_end().and(stored.detour_from()).map(|gap| (Move::Away, gap))
}

/// Gives the files that needed it.
fn tidy(files: &[Arc<File>], stage: Stage, pacer: &mut Pacer<'_>) -> Vec<Arc<File>> {
    let mut tidy = |file: &Arc<File>| {
        let container = file.container.lock();
        let stored = container.as_stored()?;
        let ((how, beyond), view, generation) =
            (stage(stored)?, stored.view().clone(), stored.generation()?);
        drop(container);
        pacer.wait().then_some(())?;
        let chunks =
            if how == Move::Unpin { view.needless_pins() } else { view.chunks_beyond(beyond) };
        // A failure costs space only.
        let _ = file.tidy(&chunks.ok()?, how, generation, pacer);
        Some(file.clone())
    };
    files.iter().filter_map(&mut tidy).collect()
}

impl File {
    /// Ends early if the file has changed since `generation`.
    fn tidy(
        self: &Arc<Self>,
        chunks: &[ChunkNo],
        how: Move,
        mut generation: u64,
        pacer: &mut Pacer<'_>,
    ) -> Result<()> {
        self.watch(&mut self.state.lock());
        let mut chunks = chunks.iter();
        loop {
            let flush = self.is_shared().then_some(crate::store::Flush::Data);
            let next = self.step(|container| {
                let Some(stored) =
                    container.stored()?.filter(|it| it.generation() == Some(generation))
                else {
                    return Ok(None);
                };
                let mut bytes = 0;
                while bytes < MOVE_STEP
                    && let Some(chunk) = chunks.next()
                {
                    bytes += stored.tidy(*chunk, how).inspect_err(|_| stored.stop_tidying())?;
                }
                if how == Move::Unpin {
                    stored.forget_buried()?;
                }
                let committed = container.commit(flush);
                let stored = container.stored()?;
                committed.and(Ok(stored.and_then(|it| {
                    it.stop_tidying();
                    it.generation()
                })))
            })?;
            match next {
                Some(next) if chunks.len() > 0 && pacer.wait() => generation = next,
                _ => return Ok(()),
            }
        }
    }
}

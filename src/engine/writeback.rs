//! The way from a sealed chunk to the store: the queue, and the choice of pace.
//!
//! Chunks are stored in the order that they were sealed. The kernel's requests overtake each other
//! on their way here, so a full chunk past the end is sealed only after those before it, unless the
//! budget or a flush forces it. So a file that is written from front to back lies in order on the
//! disk, and is a prefix of itself if the disk fills up.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::MutexGuard;

use super::File;
use super::dirty::Dirty;
use super::edit::{self, Edit};
use super::slot::{Slot, Stage};
use super::state::State;
use super::workers::{self, Full, Quick};
use crate::error::{Error, Result, contain};
use crate::select::Pace;
use crate::store::{ChunkNo, Container, YOUNG};

/// The most chunks in one transaction. A shared file waits for this many, since each of its
/// transactions costs locks and syncs over the network.
const BATCH: usize = 16;
/// How long a chunk is left alone before it is compressed at the effort. By then it shows whether
/// it is part of a burst, which would only lose CPU time to that.
const GRACE: Duration = Duration::from_millis(100);
/// With more rushed chunks than this, the next ones are rushed too. They can refer to the earlier
/// ones only if they are compressed after them.
const FEW_RUSHED: u64 = 2;

impl File {
    /// Seals the chunks that a write to `written` has completed, or has stopped from waiting.
    pub(super) fn seal_completed(self: &Arc<Self>, mut state: MutexGuard<State>, written: ChunkNo) {
        let before = state.queue.len();
        let full = state.unsealed.get(&written).is_some_and(Dirty::is_full);
        // In a shared file, the gap may be another node's to fill.
        if full && (self.is_shared() || state.unit.start(written) <= state.sealed_end) {
            state.seal(written);
        }
        while let Some(chunk) = state.next_in_line() {
            state.seal(chunk);
        }
        if state.queue.len() > before {
            drop(state);
            self.dispatch();
        }
    }

    pub(super) fn seal(self: &Arc<Self>, chunk: ChunkNo) {
        self.state.lock().seal(chunk);
        self.dispatch();
    }

    /// The pace that keeps programs from waiting.
    pub(super) fn pace(&self) -> Pace {
        self.pace_in(&self.state.lock())
    }

    fn pace_in(&self, state: &State) -> Pace {
        let budget = &self.core.budget;
        // A file that may yet be closed while it is young is spared the sync that starts a stored one.
        let may_stay_plain = state.view.is_none() && state.size.is_ok_and(|size| size <= YOUNG / 2);
        let hurried = state.draining > 0
            || budget.is_pressed() && (!may_stay_plain || budget.has_waiters())
            || state.view.is_some() && state.backlog > FEW_RUSHED * state.unit.bytes() as u64;
        if hurried && self.core.may_rush() { Pace::Quick } else { Pace::Full }
    }

    /// Sends the slots that are not ready the way that suits the moment.
    pub(super) fn dispatch(self: &Arc<Self>) {
        let (core, mut state) = (&*self.core, self.state.lock());
        let may_rush = core.may_rush();
        let limit = state.plain_limits[usize::from(may_rush && state.draining > 0)];
        let (plain, pace) = (state.size.is_ok_and(|size| size <= limit), self.pace_in(&state));
        let (mut quick, mut full, draining) = (Vec::new(), 0, state.draining > 0);
        for (ticket, slot) in (state.front..).zip(&mut state.queue) {
            slot.stage = match (&slot.stage, &slot.dirty) {
                (Stage::Ready(_) | Stage::Taken(Pace::Quick), _) => continue,
                (_, None) => Stage::Ready(None),
                _ if plain => Stage::Ready(None),
                (_, Some(dirty)) if pace == Pace::Quick => {
                    let (file, dirty, busy) = (self.clone(), dirty.clone(), core.budget.busy());
                    quick.push(Quick::Compress { file, ticket, dirty, busy });
                    Stage::Taken(Pace::Quick)
                }
                (Stage::Sealed, _) => {
                    full += 1;
                    Stage::Waiting
                }
                _ => continue,
            };
        }
        drop(state);
        let due = Instant::now() + if may_rush { GRACE } else { Duration::ZERO };
        for _ in 0..full {
            let (file, busy) = (Arc::downgrade(self), core.budget.busy());
            core.tasks.push_full(core, Full::Compress { file, due, busy });
        }
        let is_queued = core.compressor.batch_size() == 1 && core.tasks.has_quick();
        if (draining || is_queued) && quick.len() == 1 {
            // Waking a worker, or waiting for one, would take longer, and this CPU has the bytes cached.
            workers::hurry(core, quick);
        } else {
            quick.into_iter().for_each(|task| core.tasks.push_quick(core, task));
        }
        self.store_ready(false);
    }

    /// Compresses the first slot that waits for the effort.
    pub(super) fn compress_next(self: &Arc<Self>) {
        let is_waiting = |slot: &Slot| matches!(slot.stage, Stage::Waiting);
        let state = self.state.lock();
        if !state.queue.iter().any(is_waiting) {
            return;
        }
        let frames = self.core.frames.of(self.id, state.size.unwrap_or(0), state.unit);
        drop(state);
        // Slots are taken under this lock, so that they are scanned in order.
        let mut frames = frames.lock();
        let mut state = self.state.lock();
        let Some(at) = state.queue.iter().position(is_waiting) else { return };
        state.queue[at].stage = Stage::Taken(Pace::Full);
        let (ticket, dirty) = (state.front + at as u64, state.queue[at].dirty.clone());
        let view = state.view.clone();
        drop(state);
        let edit = contain(move || {
            let Some(mut edit) = dirty.and_then(|dirty| self.draft(&dirty)) else {
                return Ok(None);
            };
            frames.scan(self.core.config.settings.effort, view.as_ref(), &mut edit);
            drop(frames);
            edit::compress(&self.core, &mut [(self, &mut edit)], Pace::Full);
            Ok(Some(edit))
        });
        self.deliver(ticket, edit.ok().flatten());
    }

    /// Takes a worker's result, unless another was faster, and stores whatever is ready by now.
    pub(super) fn deliver(self: &Arc<Self>, ticket: u64, edit: Option<Edit>) {
        let mut state = self.state.lock();
        let slot = ticket.checked_sub(state.front).map(|at| &mut state.queue[at as usize]);
        if let Some(slot) = slot.filter(|slot| !slot.is_ready()) {
            slot.stage = Stage::Ready(edit.map(Box::new));
        }
        drop(state);
        self.store_ready(false);
    }

    /// Stores the compressed chunks at the front of the queue, unless another thread is at it.
    pub(super) fn store_ready(self: &Arc<Self>, urgent: bool) {
        loop {
            let mut state = self.state.lock();
            let ready = state.queue.iter().take(BATCH).take_while(|slot| slot.is_ready()).count();
            let hurried = urgent || state.draining > 0 || ready == BATCH;
            // Writers that wait for the budget cannot fill the batch.
            let starved = || ready == state.queue.len() && self.core.budget.has_waiters();
            if ready == 0
                || state.storing
                || state.stalled.is_some()
                || self.is_shared() && !hurried && !starved()
            {
                return;
            }
            state.storing = true;
            let _busy = self.core.budget.busy();
            drop(state);
            let stored = self
                .transaction(|container| (0..ready).try_for_each(|_| self.store_front(container)));
            let mut state = self.state.lock();
            state.storing = false;
            state.stalled = stored.err().filter(|_| !state.queue.is_empty());
            self.progress.notify_all();
        }
    }

    fn store_front(&self, container: &mut Container) -> Result<()> {
        let mut state = self.state.lock();
        let Some(Slot { dirty, stage: Stage::Ready(edit) }) = state.queue.front_mut() else {
            return Ok(());
        };
        let (dirty, edit) = (dirty.clone(), edit.take().map(|edit| *edit));
        drop(state);
        if let Some(dirty) = &dirty {
            match contain(|| self.apply(container, dirty, edit)) {
                Ok(()) => {}
                Err(error @ Error::Os(_)) => return Err(error),
                // Trying again cannot help, and would hold up the rest of the file.
                Err(error) => {
                    if error == Error::Panicked {
                        container.give_up(error);
                    }
                    self.lose(error, dirty.written());
                }
            }
        }
        let mut state = self.state.lock();
        state.queue.pop_front();
        state.front += 1;
        // Readers no longer find its bytes in the queue.
        state.view = container.as_stored().map(|stored| stored.view().clone());
        Ok(())
    }

    /// Starts everything written so far on its way, and tries again what the disk refused.
    pub(super) fn push_out(self: &Arc<Self>) {
        let mut state = self.state.lock();
        state.seal_all();
        state.stalled = None;
        drop(state);
        self.dispatch();
        self.store_ready(true);
    }

    /// Returns once everything written so far is in the container.
    pub(super) fn drain(self: &Arc<Self>) -> Result<()> {
        let mut state = self.state.lock();
        state.seal_all();
        state.stalled = None;
        state.draining += 1;
        let goal = state.front + state.queue.len() as u64;
        if !state.queue.is_empty() {
            MutexGuard::unlocked(&mut state, || self.dispatch());
        }
        let result = loop {
            // A transaction can still fail after it has emptied the queue.
            if state.front >= goal && !(state.storing && self.is_shared()) {
                break Ok(());
            } else if let Some(error) = state.stalled {
                break if state.front >= goal { Ok(()) } else { Err(error) };
            } else if !state.storing && state.queue.front().is_some_and(Slot::is_ready) {
                MutexGuard::unlocked(&mut state, || self.store_ready(true));
            } else {
                self.progress.wait(&mut state);
            }
        };
        state.draining -= 1;
        result
    }
}

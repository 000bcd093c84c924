//! The background threads that compress sealed chunks and decode ahead of readers.

use std::sync::{Arc, Weak};

use crossbeam::channel::{self, Receiver, Sender};

use super::budget::Busy;
use super::dirty::Dirty;
use super::{Core, File, edit};
use crate::error::contain;
use crate::store::ChunkNo;

pub enum Task {
    Compress { file: Arc<File>, ticket: u64, dirty: Arc<Dirty>, busy: Busy },
    Decode { file: Weak<File>, chunk: ChunkNo },
}

/// Unbounded itself: the dirty budget and the read-ahead window bound what enters it.
pub struct Queue {
    /// `None` ends one worker.
    sender: Sender<Option<Task>>,
    receiver: Receiver<Option<Task>>,
}

impl Queue {
    pub fn new() -> Self {
        let (sender, receiver) = channel::unbounded();
        Self { sender, receiver }
    }

    pub fn depth(&self) -> usize {
        self.sender.len()
    }

    /// The caller holds no lock.
    pub fn push(&self, core: &Core, task: Task) {
        if core.config.workers == 0 {
            perform(core, vec![task]);
        } else {
            self.send(Some(task));
        }
    }

    pub fn stop(&self, workers: usize) {
        (0..workers).for_each(|_| self.send(None));
    }

    fn send(&self, message: Option<Task>) {
        self.sender.send(message).expect("the queue holds a receiver");
    }
}

pub fn run(core: &Core) {
    let receiver = &core.tasks.receiver;
    while let Ok(Some(first)) = receiver.recv() {
        let more: Vec<_> = receiver.try_iter().take(core.compressor.batch_size() - 1).collect();
        core.tasks.stop(more.iter().filter(|message| message.is_none()).count());
        perform(core, [first].into_iter().chain(more.into_iter().flatten()).collect());
    }
}

fn perform(core: &Core, tasks: Vec<Task>) {
    let mut sealed = Vec::new();
    for task in tasks {
        match task {
            Task::Compress { file, ticket, dirty, busy } => {
                sealed.push((file, ticket, dirty, busy))
            }
            // If it fails, the reader finds out when it gets there.
            Task::Decode { file, chunk } => {
                let _ = file.upgrade().map(|file| contain(|| file.decode_ahead(chunk)));
            }
        }
    }
    // A chunk that comes out of this with no edit is compressed when its turn comes.
    let edits = contain(|| {
        let drafted =
            sealed.iter().map(|(file, ticket, dirty, _)| (*ticket, file, file.draft(dirty)));
        let (owners, mut drafts): (Vec<_>, Vec<_>) = drafted
            .filter_map(|(ticket, file, draft)| Some(((Arc::as_ptr(file), ticket), draft?)))
            .unzip();
        edit::compress(core, &mut drafts);
        Ok(owners.into_iter().zip(drafts.into_iter().map(|draft| draft.edit)).collect::<Vec<_>>())
    });
    let mut edits = edits.unwrap_or_default();
    for (file, ticket, dirty, _busy) in sealed {
        drop(dirty);
        let own = edits.extract_if(.., |(owner, _)| *owner == (Arc::as_ptr(&file), ticket));
        file.deliver(ticket, own.map(|(_, edit)| edit).collect());
    }
}

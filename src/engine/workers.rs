//! The background threads. One pool does what a program waits for: quick compression, and decoding
//! ahead. The other compresses at the effort, so that its long tasks are never in the way.
//!
//! All run at normal priority. One that the kernel could starve might hold a lock meanwhile.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::{Arc, Weak};
use std::time::Instant;

use crossbeam::channel::{self, Receiver, Sender};
use parking_lot::{Condvar, Mutex, MutexGuard};

use super::budget::Busy;
use super::dirty::Dirty;
use super::{Core, File, edit};
use crate::error::contain;
use crate::select::Pace;

pub enum Quick {
    Compress { file: Arc<File>, ticket: u64, dirty: Arc<Dirty>, busy: Busy },
    Decode { file: Weak<File>, range: Range<u64>, is_sequential: bool },
}

pub enum Full {
    /// The file's first slot that nobody has taken by then.
    Compress {
        file: Weak<File>,
        due: Instant,
        busy: Busy,
    },
    Recompress(Box<dyn FnOnce() + Send>),
}

/// Unbounded themselves: the dirty budget and the read-ahead window bound what enters them.
pub struct Queues {
    /// `None` ends one worker.
    sender: Sender<Option<Quick>>,
    receiver: Receiver<Option<Quick>>,
    full: Mutex<VecDeque<Option<Full>>>,
    changed: Condvar,
}

impl Queues {
    pub fn new() -> Self {
        let (sender, receiver) = channel::unbounded();
        Self { sender, receiver, full: Mutex::default(), changed: Condvar::new() }
    }

    pub fn depth(&self) -> usize {
        self.sender.len() + self.full.lock().len()
    }

    pub fn has_quick(&self) -> bool {
        !self.sender.is_empty()
    }

    /// The caller holds no lock.
    pub fn push_quick(&self, core: &Core, task: Quick) {
        if core.config.workers == 0 {
            compress_quickly(core, vec![task])
        } else {
            self.send(Some(task))
        }
    }

    /// The caller holds no lock.
    pub fn push_full(&self, core: &Core, task: Full) {
        match task {
            _ if core.config.workers == 0 => return task.run(),
            Full::Recompress(_) => self.full.lock().push_front(Some(task)),
            Full::Compress { .. } => self.full.lock().push_back(Some(task)),
        }
        self.changed.notify_one();
    }

    /// Takes the files whose slots wait for the effort, and asks each what to do about them now.
    pub fn reconsider(&self) {
        let waiting = |task: &Option<Full>| match task {
            Some(Full::Compress { file, .. }) => file.upgrade(),
            _ => None,
        };
        let mut files: Vec<_> = self.full.lock().iter().filter_map(waiting).collect();
        files.sort_by_key(Arc::as_ptr);
        files.dedup_by(|a, b| Arc::ptr_eq(a, b));
        files.iter().for_each(File::dispatch);
    }

    pub fn stop(&self, workers: usize) {
        (0..workers).for_each(|_| self.send(None));
        let ends = (0..workers).map(|_| None).collect();
        let dropped_after_unlocking = std::mem::replace(&mut *self.full.lock(), ends);
        drop(dropped_after_unlocking);
        self.changed.notify_all();
    }

    fn send(&self, message: Option<Quick>) {
        self.sender.send(message).expect("the queue holds a receiver");
    }
}

impl Full {
    fn run(self) {
        match self {
            Self::Compress { file, busy: _busy, .. } => {
                file.upgrade().inspect(File::compress_next);
            }
            Self::Recompress(work) => work(),
        }
    }
}

pub fn run_full(core: &Core) {
    let mut tasks = core.tasks.full.lock();
    loop {
        match tasks.front() {
            None => core.tasks.changed.wait(&mut tasks),
            Some(&Some(Full::Compress { due, .. })) if due > Instant::now() => {
                core.tasks.changed.wait_until(&mut tasks, due);
            }
            Some(_) => match tasks.pop_front().flatten() {
                Some(task) => MutexGuard::unlocked(&mut tasks, || task.run()),
                None => return,
            },
        }
    }
}

pub fn run_quick(core: &Core) {
    let receiver = &core.tasks.receiver;
    while let Ok(Some(first)) = receiver.recv() {
        let more: Vec<_> = receiver.try_iter().take(core.compressor.batch_size() - 1).collect();
        more.iter().filter(|message| message.is_none()).for_each(|_| core.tasks.send(None));
        compress_quickly(core, [first].into_iter().chain(more.into_iter().flatten()).collect());
    }
}

pub fn compress_quickly(core: &Core, tasks: Vec<Quick>) {
    let (mut sealed, mut busy_until_delivered) = (Vec::new(), Vec::new());
    for task in tasks {
        match task {
            Quick::Compress { file, ticket, dirty, busy } => {
                let edit = contain(|| Ok(file.draft(&dirty))).ok().flatten();
                sealed.push((file, ticket, edit));
                busy_until_delivered.push(busy);
            }
            // If it fails, the reader finds out when it gets there.
            Quick::Decode { file, range, is_sequential } => {
                let _ =
                    file.upgrade().map(|file| contain(|| file.decode_ahead(range, is_sequential)));
            }
        }
    }
    let drafted = sealed.iter_mut().filter_map(|(file, _, edit)| Some((&**file, edit.as_mut()?)));
    let mut drafted: Vec<_> = drafted.collect();
    let compressed = contain(|| {
        edit::compress(core, &mut drafted, Pace::Quick);
        Ok(())
    });
    // A chunk that comes out of this with no edit is compressed when its turn comes.
    for (file, ticket, edit) in sealed {
        file.deliver(ticket, edit.filter(|_| compressed.is_ok()));
    }
}

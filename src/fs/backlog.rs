//! The files that were written in a hurry, and the thread that has the engine tend them.
//!
//! An entry holds a node and no descriptor, so there can be any number.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use lru::LruCache;
use parking_lot::{Condvar, Mutex};
use serde::{Deserialize, Serialize};

use super::Fs;
use super::nodes::{Identity, Node};
use crate::engine::{File, Urgency};
use crate::error::contain;

/// How long a file is left alone after its last change, since more may follow.
const QUIET: Duration = Duration::from_secs(2);
/// How often the thread looks for work, while there may be some.
const TICK: Duration = Duration::from_secs(1);
/// How long a call for haste holds.
const HASTE_LASTS: Duration = Duration::from_secs(1);
const FOR_GOOD: Duration = Duration::from_secs(1 << 30);
/// Another mount's writer may be in the way for good.
const ATTEMPTS: u8 = 3;
/// The most in one batch.
const BATCH_FILES: usize = 512;
const BATCH_BYTES: u64 = 1 << 30;
/// With less free space than this, the work would take it from programs.
const WORKING_ROOM: u64 = 24 << 20;

/// The work that is left. The JSON fields are a promise.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub struct BacklogStatus {
    /// Logical bytes that wait to be compressed at the mount's effort.
    pub bytes: u64,
    /// Files that have such bytes, or space to give back.
    pub files: u64,
}

struct Entry {
    node: Arc<Node>,
    file: Weak<File>,
    /// What the file said last.
    bytes: u64,
    young: bool,
    changed_at: Option<Instant>,
    /// With no change in between.
    attempts: u8,
    has_writers: bool,
}

pub struct Backlog {
    state: Mutex<State>,
    changed: Condvar,
    recent_bytes: AtomicU64,
}

struct State {
    /// Oldest first.
    entries: LruCache<Identity, Entry>,
    /// The files in work, and whether one of them is about to be deleted.
    batch: Vec<Identity>,
    interrupted: bool,
    haste_until: Option<Instant>,
    paused_until: Option<Instant>,
    asleep: bool,
}

impl Entry {
    fn catch_up(&mut self) {
        if let Some(file) = self.file.upgrade() {
            (self.bytes, self.young) = (file.backlog(), file.is_young());
            if file.changed_at() > self.changed_at {
                (self.changed_at, self.attempts) = (file.changed_at(), 0);
            }
        }
    }

    fn is_pending(&self) -> bool {
        self.attempts < ATTEMPTS && (self.bytes > 0 || !self.has_writers)
    }

    fn is_due(&self) -> bool {
        // A stored file loses nothing to a write that comes between, but a conversion starts again.
        self.has_writers && !self.young
            || self
                .changed_at
                .is_none_or(|at| at.elapsed() > QUIET * (1 + 4 * u32::from(self.has_writers)))
    }
}

impl State {
    fn status(&mut self) -> BacklogStatus {
        let mut status = BacklogStatus::default();
        for (_, entry) in &mut self.entries {
            entry.catch_up();
            if entry.is_pending() {
                (status.bytes, status.files) = (status.bytes + entry.bytes, status.files + 1);
            }
        }
        status
    }

    fn is_paused(&self) -> bool {
        self.paused_until.is_some_and(|until| Instant::now() < until)
    }

    fn is_hasty(&self) -> bool {
        self.haste_until.is_some_and(|until| Instant::now() < until)
    }
}

impl Backlog {
    pub fn new() -> Self {
        let (entries, batch) = (LruCache::unbounded(), Vec::new());
        let state = State {
            entries,
            batch,
            interrupted: false,
            haste_until: None,
            paused_until: None,
            asleep: false,
        };
        Self { state: Mutex::new(state), changed: Condvar::new(), recent_bytes: 0.into() }
    }

    pub fn status(&self) -> BacklogStatus {
        let status = self.state.lock().status();
        self.recent_bytes.store(status.bytes, Relaxed);
        status
    }

    pub fn recent_bytes(&self) -> u64 {
        self.recent_bytes.load(Relaxed)
    }

    /// Whether it counts a lookup of this node.
    pub fn holds(&self, node: &Node) -> bool {
        self.state.lock().entries.peek(&node.identity).is_some_and(|it| it.node.id == node.id)
    }

    pub fn is_young(&self, identity: Identity) -> bool {
        self.state.lock().entries.peek(&identity).is_some_and(|entry| entry.young)
    }
}

impl Fs {
    /// For a file that gets its first writer, has lost its last, or was found unfinished.
    pub(super) fn enlist(&self, node: &Arc<Node>, file: &Arc<File>, has_writers: bool) {
        let (node, weak) = (node.clone(), Arc::downgrade(file));
        let mut entry = Entry {
            node,
            file: weak,
            bytes: 0,
            young: false,
            changed_at: None,
            attempts: 0,
            has_writers,
        };
        entry.catch_up();
        let has_work = entry.bytes > 0
            || file.is_stored() && (entry.changed_at.is_some() || file.is_tentative());
        let identity = entry.node.identity;
        let mut state = self.backlog.state.lock();
        let old = if has_writers || has_work {
            // Renames keep its names right only while it is in the table.
            self.nodes.hold(entry.node.id);
            state.entries.put(identity, entry)
        } else {
            state.entries.pop(&identity)
        };
        if state.asleep {
            self.backlog.changed.notify_all();
        }
        drop(state);
        old.inspect(|old| self.forget(old.node.id, 1));
    }

    /// For a file that loses its last name. Afterwards no background work holds it open, or will.
    pub(super) fn delist(&self, identity: Identity) {
        let mut state = self.backlog.state.lock();
        let old = state.entries.pop(&identity);
        state.interrupted |= state.batch.contains(&identity);
        // NFS would keep the name of an open file, and block the removal of its directory.
        while self.is_shared() && state.batch.contains(&identity) {
            self.backlog.changed.wait(&mut state);
        }
        drop(state);
        old.inspect(|old| self.forget(old.node.id, 1));
        self.live.get(identity).inspect(|live| live.file.discard());
    }

    /// After a file has lost a name or a handle. If it is deleted, its space is awaited, and with its
    /// last writer its background work ends. The caller does not hold the node's gate.
    pub(super) fn see_off(&self, node: &Node) {
        if node.presence.is_deleted() {
            let writers = node.state.lock().open.as_ref().map(|open| open.writers);
            self.departures.renew(&node.presence, writers.is_some());
            if writers.unwrap_or(0) == 0 {
                self.delist(node.identity);
            }
        }
    }

    /// The background thread.
    pub fn tend_backlog(&self) -> ! {
        loop {
            let has_worked = contain(|| Ok(self.tend_batch())).unwrap_or(false);
            let may_shrink = self.mind_reserve(false);
            let mut state = self.backlog.state.lock();
            self.backlog.recent_bytes.store(state.status().bytes, Relaxed);
            state.asleep = state.entries.is_empty() && !may_shrink;
            match state.asleep {
                true => self.backlog.changed.wait(&mut state),
                false if has_worked => {}
                false => _ = self.backlog.changed.wait_for(&mut state, TICK),
            }
            state.asleep = false;
        }
    }

    /// Says whether there was any work.
    fn tend_batch(&self) -> bool {
        let nodes = self.choose_batch();
        let open = |node: &Arc<Node>| {
            let _gate = node.gate.lock();
            self.live_file(node, true, None).ok().map(|(live, _)| live.file)
        };
        let files: Vec<_> = nodes.iter().map(open).collect();
        for (node, file) in nodes.iter().zip(&files) {
            let mut state = self.backlog.state.lock();
            if let Some((entry, file)) = state.entries.peek_mut(&node.identity).zip(file.as_ref()) {
                entry.file = Arc::downgrade(file);
            }
        }
        let start = Instant::now();
        let tended: Vec<_> = files.iter().flatten().cloned().collect();
        let finished = contain(|| {
            if !tended.is_empty() {
                self.engine.tend(&tended, &|| self.urgency());
            }
            Ok(())
        });
        drop(tended);
        let is_cramped = self.spare_room() < WORKING_ROOM;
        let mut state = self.backlog.state.lock();
        let was_stopped =
            finished.is_ok() && !is_cramped && (state.interrupted || state.is_paused());
        let mut done = Vec::new();
        for (node, file) in nodes.iter().zip(files) {
            let Some(entry) = state.entries.get_mut(&node.identity) else { continue };
            entry.catch_up();
            if !was_stopped && entry.changed_at.is_none_or(|at| at < start) {
                entry.attempts += 1;
                let is_done = entry.bytes == 0 || file.is_none() || entry.attempts >= ATTEMPTS;
                if is_done && !entry.has_writers {
                    done.extend(state.entries.pop(&node.identity));
                }
            }
        }
        (state.batch, state.interrupted) = (Vec::new(), false);
        let goes_on = state.is_hasty() || was_stopped || !done.is_empty();
        drop(state);
        self.backlog.changed.notify_all();
        done.iter().for_each(|entry| self.forget(entry.node.id, 1));
        goes_on && !nodes.is_empty()
    }

    fn choose_batch(&self) -> Vec<Arc<Node>> {
        // A conversion needs room for the records beside the plain bytes.
        let most_bytes = BATCH_BYTES.min(self.spare_room() / 2);
        let most_files = BATCH_FILES.min(self.most_files / 4).max(1);
        let state = &mut *self.backlog.state.lock();
        let (is_hasty, mut nodes, mut bytes) = (state.is_hasty(), Vec::new(), 0);
        let is_paused = state.is_paused();
        for (_, entry) in state.entries.iter_mut().rev().filter(|_| !is_paused) {
            entry.catch_up();
            if entry.is_pending() && (is_hasty || entry.is_due()) {
                bytes += entry.bytes;
                if nodes.len() == most_files || bytes > most_bytes && !nodes.is_empty() {
                    break;
                }
                nodes.push(entry.node.clone());
            }
        }
        state.batch = nodes.iter().map(|node| node.identity).collect();
        nodes
    }

    fn urgency(&self) -> Urgency {
        let (spare, is_short) = (self.spare_room(), self.is_short_of_room());
        let state = self.backlog.state.lock();
        if state.is_paused() || state.interrupted || spare < WORKING_ROOM {
            Urgency::Stop
        } else if state.is_hasty() || is_short {
            Urgency::Now
        } else {
            Urgency::AtLeisure
        }
    }

    /// Works with all workers until nothing is left, or until `go_on` says no. That is given the
    /// bytes that are left, several times a second. Says whether it has finished.
    pub fn finish_backlog(&self, go_on: &dyn Fn(u64) -> bool) -> bool {
        loop {
            let mut state = self.backlog.state.lock();
            (state.haste_until, state.paused_until) = (Some(Instant::now() + HASTE_LASTS), None);
            self.backlog.changed.notify_all();
            let left = state.status();
            if left.files == 0 && state.batch.is_empty() {
                return true;
            }
            self.backlog.changed.wait_for(&mut state, HASTE_LASTS / 10);
            drop(state);
            if !go_on(left.bytes) {
                return false;
            }
        }
    }

    /// Has the work stop, and leave no conversion half done. None starts for so long, or until
    /// [`Self::finish_backlog`].
    pub fn pause_backlog(&self, time: Duration) {
        let mut state = self.backlog.state.lock();
        state.paused_until = state.paused_until.max(Some(Instant::now() + time.min(FOR_GOOD)));
    }

    /// Returns once no work is under way.
    pub fn end_backlog(&self) {
        self.pause_backlog(Duration::MAX);
        let mut state = self.backlog.state.lock();
        while !state.batch.is_empty() {
            self.backlog.changed.wait(&mut state);
        }
    }
}

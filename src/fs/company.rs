//! Overlapping runs of a store that is not `shared`.
//!
//! Each has a daemon and a kernel cache of its own, and keeps the writeback cache, since most runs
//! are alone or touch no file of another's. Once a run has seen company it trusts the caches less,
//! for the rest of its life. [`super::turns`] keeps the writers of one file apart.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, SystemTime};

use super::nodes::Node;
use super::{Fs, NodeId};
use crate::engine::File;
use crate::sys::{self, LockKind};

/// How long the kernel may trust names and attributes when no other mount changes the store.
const TRUST: Duration = Duration::from_secs(30);
/// How often a daemon looks for others, and how long a run's kernel trusts anything.
pub const GLANCE: Duration = Duration::from_millis(100);
/// Two changes that are closer than this may leave a file with the same times.
const TIME_GRAIN: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Company(AtomicBool);

impl Fs {
    pub fn is_unshared_run(&self) -> bool {
        self.options.for_run && !self.is_shared()
    }

    /// Whether this is a run that has seen another mount of its store.
    pub fn has_company(&self) -> bool {
        self.company.0.load(Ordering::Relaxed)
    }

    /// Lets others see this mount. If there are any, waits until they have, and trust nothing older.
    pub fn announce(&self) {
        // Runs beside it are then as they would be on two machines.
        let _ = sys::try_lock(&self.root, LockKind::Read, 0..1);
        if self.look_for_company() {
            std::thread::sleep(3 * GLANCE);
        }
    }

    /// True the first time that there is some.
    pub fn look_for_company(&self) -> bool {
        let is_new = self.is_unshared_run()
            && !self.has_company()
            && matches!(sys::blocking_lock(&self.root, LockKind::Write, 0..1), Ok(Some(_)));
        self.company.0.fetch_or(is_new, Ordering::Relaxed);
        is_new
    }

    pub fn trust_in_names(&self) -> Duration {
        match self.options.for_run {
            _ if self.is_shared() || self.has_company() || self.is_gated() => Duration::ZERO,
            true => GLANCE,
            false => TRUST,
        }
    }

    pub fn trust_in_attributes(&self, id: NodeId) -> Duration {
        // Else the kernel would ask before each write.
        match self.has_company() && self.has_turn(id) && !self.is_gated() {
            true => GLANCE,
            false => self.trust_in_names(),
        }
    }

    /// Whether another run's next change is sure to move the times of a file that last `changed` then.
    pub(super) fn would_show_change(&self, changed: SystemTime) -> bool {
        !self.has_company() || changed.elapsed().is_ok_and(|age| age > TIME_GRAIN)
    }

    /// Takes in what other mounts have committed to an open file.
    pub(super) fn refresh(&self, node: &Node, file: &File) {
        file.refresh();
        self.note_resizes(node, file);
    }

    pub(super) fn note_resizes(&self, node: &Node, file: &File) {
        if !self.is_unshared_run() {
            return;
        }
        let (now, mut state) = (file.resizes(), node.state.lock());
        let is_cut = now.cuts > state.resizes.cuts;
        if is_cut || now.growths > state.resizes.growths {
            (state.outgrown, state.resizes) = (true, now);
        }
        drop(state);
        if is_cut {
            self.nodes.retire(node);
        }
    }

    /// Whether another run has changed an open file's size, and the kernel may not know yet. With its
    /// writeback cache on, it takes no size from attributes.
    pub fn has_news(&self, id: NodeId) -> bool {
        self.has_company()
            && self.nodes.get(id).is_ok_and(|node| {
                let state = node.state.lock();
                state.open.is_some() && state.outgrown || node.telling.is_locked()
            })
    }

    /// Runs `tell` once nobody else is at it, with the file if there is such news.
    pub fn tell_news(&self, id: NodeId, tell: impl FnOnce(Option<Arc<File>>)) {
        let Ok(node) = self.nodes.get(id) else { return };
        let _telling = node.telling.lock();
        let mut state = node.state.lock();
        let file = state.open.as_ref().map(|open| open.file.clone());
        let news = file.filter(|_| self.has_company() && std::mem::take(&mut state.outgrown));
        drop(state);
        tell(news);
    }
}

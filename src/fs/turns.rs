//! Mounts that take turns at changing one file.
//!
//! On a `shared` mount only appends need the turn, so that each finds the true end of the file.
//! Between [overlapping runs](super::company) every change does, and the turn is the writer's claim.
//!
//! Passing the turn on costs a commit, so a daemon keeps it until another asks. From then on it passes
//! it on after each write. The kernel writes its cache back in whole pages, which would undo what
//! others wrote in between. So a handle that uses the cache keeps the turn, unless its program takes
//! locks; any other handle bypasses the cache.

use std::ops::Range;
use std::time::{Duration, Instant};

use parking_lot::RwLockWriteGuard;
use rustix::fs::OFlags;

use super::company::GLANCE;
use super::nodes::Node;
use super::open::{Open, Turn};
use super::{Fs, NodeId};
use crate::error::{Errno, Error, Result};
use crate::store::{Access, FIRST_RESERVED_LOCK};
use crate::sys::{self, LockKind};

/// The turn on a `shared` mount.
const APPENDING: Range<u64> = FIRST_RESERVED_LOCK + 6..FIRST_RESERVED_LOCK + 7;
/// Shared by the daemons that wait for the turn.
const ASKING: Range<u64> = FIRST_RESERVED_LOCK + 8..FIRST_RESERVED_LOCK + 9;
/// How long a write waits for a run that keeps the turn.
const PATIENCE: Duration = Duration::from_secs(20);

impl Fs {
    /// For a new writer, which may be `direct` anyway. Says whether it must bypass the kernel's cache.
    pub(super) fn admit(
        &self,
        node: &Node,
        open: &Open,
        flags: OFlags,
        direct: bool,
    ) -> Result<bool> {
        // A direct handle cannot be mapped, which only one that reads may need.
        let expects_others = self.is_shared() || self.has_company();
        let appends = flags.contains(OFlags::APPEND)
            && (expects_others || self.options.for_run && flags.contains(OFlags::WRONLY));
        if appends || direct || !self.is_unshared_run() {
            return Ok(appends || direct);
        }
        let mut turn = open.turn.write();
        match self.take_turn(node, open, &mut turn, 2 * GLANCE) {
            Err(Error::InUse) => Ok(true),
            // It was cut meanwhile, and the kernel would fill its pages up to the old size.
            Ok(()) if node.state.lock().retired => Ok(true),
            taken => taken.inspect(|()| turn.cached = true).map(|()| false),
        }
    }

    /// Runs `change`. It is told whether another mount may have moved the end of the file.
    pub(super) fn in_turn<T>(
        &self,
        node: &Node,
        appends: bool,
        change: impl FnOnce(bool) -> Result<T>,
    ) -> Result<T> {
        if !(self.is_unshared_run() || appends && self.is_shared()) {
            return change(false);
        }
        let open = node.state.lock().open.clone().ok_or(Errno::BADF)?;
        let mut turn = open.turn.write();
        self.take_turn(node, &open, &mut turn, PATIENCE)
            .inspect_err(|error| log::error!("{:?}: {error}", node.path()))?;
        if turn.cached && !appends {
            let _kept = RwLockWriteGuard::downgrade(turn);
            return change(false);
        }
        // Unless the kernel holds bytes that have not come yet, the daemon knows the end best.
        let changed =
            change(self.is_shared() || self.has_company() && (turn.contended || !turn.cached));
        if turn.contended && !turn.cached {
            self.pass_turn(&open, &mut turn)?;
        }
        changed
    }

    fn take_turn(&self, node: &Node, open: &Open, turn: &mut Turn, limit: Duration) -> Result<()> {
        if turn.held {
            return Ok(());
        }
        let attempt = || match self.is_shared() {
            true => Ok(sys::try_lock(&*open.disk, LockKind::Write, APPENDING)?),
            false => open.disk.try_claim(Access::Exclusive),
        };
        let is_refused = |taken: &Result<()>| taken.is_err_and(|it| it.errno() == Errno::AGAIN);
        let mut taken = attempt();
        if is_refused(&taken) {
            turn.contended = true;
            sys::try_lock(&*open.disk, LockKind::Read, ASKING)?;
            let (start, mut pause) = (Instant::now(), Duration::from_micros(100));
            // An appender on another node always passes it on, however slow its network is.
            while is_refused(&taken) && (self.is_shared() || start.elapsed() < limit) {
                std::thread::sleep(pause);
                pause = (pause * 2).min(GLANCE / 10);
                taken = attempt();
            }
            let _ = sys::try_lock(&*open.disk, LockKind::None, ASKING);
        }
        if is_refused(&taken) {
            return Err(Error::InUse);
        }
        taken?;
        turn.held = true;
        self.refresh(node, &open.file);
        Ok(())
    }

    /// After a failure the turn is kept, since what is dirty still has its place in the file.
    fn pass_turn(&self, open: &Open, turn: &mut Turn) -> Result<()> {
        if turn.held {
            open.file.flush()?;
            self.drop_turn(open, turn);
        }
        Ok(())
    }

    /// The file has nothing dirty.
    fn drop_turn(&self, open: &Open, turn: &mut Turn) {
        match self.is_shared() {
            // Closing the file drops the lock too.
            true if turn.held => _ = sys::try_lock(&*open.disk, LockKind::None, APPENDING),
            false if turn.held => open.disk.unclaim(),
            _ => {}
        }
        turn.held = false;
    }

    /// After the last writer.
    pub(super) fn end_turns(&self, open: &Open) {
        let mut turn = open.turn.write();
        self.drop_turn(open, &mut turn);
        *turn = Turn::default();
    }

    pub(super) fn opened(&self, id: NodeId) -> Option<Open> {
        self.nodes.get(id).ok()?.state.lock().open.clone()
    }

    pub(super) fn has_turn(&self, id: NodeId) -> bool {
        self.opened(id).is_some_and(|open| open.turn.try_read().is_some_and(|turn| turn.held))
    }

    pub fn note_lock(&self, id: NodeId) {
        self.opened(id).inspect(|open| open.turn.write().locked = true);
    }

    /// Whether another daemon waits for a turn that this one can pass on.
    pub fn is_asked_for(&self, id: NodeId) -> bool {
        self.opened(id).is_some_and(|open| {
            let turn = open.turn.try_read_for(GLANCE);
            turn.is_some_and(|turn| turn.held && (turn.locked || !turn.cached))
                && matches!(sys::blocking_lock(&*open.disk, LockKind::Write, ASKING), Ok(Some(_)))
        })
    }

    /// The kernel must have sent its dirty pages.
    pub fn yield_turn(&self, id: NodeId) -> Result<()> {
        let Some(open) = self.opened(id) else { return Ok(()) };
        let mut turn = open.turn.write();
        turn.contended = true;
        self.pass_turn(&open, &mut turn)
    }
}

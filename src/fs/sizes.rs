//! Keeps the kernel from holding on to a size that a file no longer has.
//!
//! With its writeback cache on, the kernel takes a size from the reply that it makes an inode of, and
//! never another. While the reply to a lookup is on its way, a writer may close the file and the kernel
//! drop the writer's inode. The new one then has the old size.
//!
//! If that is too small, an append would overwrite data. The daemon may hear of the dropped inode only
//! after the next open, so it sends the end of any file that has grown since a lookup. A size that is too
//! large cannot be mended, and takes a new node, with a new number. So that waits for the proof.

use super::nodes::{Node, NodeState};
use super::{Fs, NodeId};
use crate::error::Result;

impl NodeState {
    /// A doubt arises only while the file is closed, since a handle keeps the kernel's inode.
    pub(super) fn weigh_size(&mut self) -> bool {
        if let (None, Some(seen)) = (&self.open, self.seen) {
            let has_grown = self.least_told.take_if(|told| *told < seen.size).is_some();
            self.size_in_doubt |= has_grown || self.outgrown;
        }
        self.size_in_doubt
    }
}

impl Fs {
    /// For a size in the reply to a lookup.
    pub(super) fn note_told_size(&self, node: &Node, size: u64) {
        if node.is_file() && !self.is_shared() {
            let mut state = node.state.lock();
            state.least_told = Some(state.least_told.map_or(size, |told| told.min(size)));
            state.most_told = state.most_told.max(size);
        }
    }

    /// The kernel has dropped its inode, and those lookups with it. Says whether it must be told to ask
    /// for attributes, since it makes another of a size that is too large.
    pub fn note_dropped(&self, id: NodeId, lookups: u64) -> bool {
        let Ok(node) = self.nodes.get(id) else { return false };
        self.forget(id, lookups);
        let mut state = node.state.lock();
        let most_told = std::mem::take(&mut state.most_told);
        let is_written = state.open.as_ref().is_some_and(|open| open.writers > 0);
        let was_cut = !is_written && state.seen.is_some_and(|seen| seen.size < most_told);
        drop(state);
        let is_stale = was_cut && self.nodes.lookups(id) > self.backlog.holds(&node).into();
        if is_stale {
            self.nodes.retire(&node);
            node.state.lock().seen.as_mut().map(|seen| seen.version.take());
        }
        is_stale
    }

    /// Gives `store` the last byte if the kernel's size is in doubt. Every open and getattr passes here
    /// before its reply, so no program can be writing.
    pub fn mend_size(&self, id: NodeId, store: impl FnOnce((u64, u8))) -> Result<()> {
        let node = self.nodes.get(id)?;
        if !node.state.lock().weigh_size() {
            return Ok(());
        }
        let _gate = node.gate.lock();
        if node.state.lock().size_in_doubt {
            self.live_file(&node, false, None)?.0.file.last_byte().map(store);
            node.state.lock().size_in_doubt = false;
        }
        Ok(())
    }

    /// For a truncation, which gives the kernel the size, and which no older one may follow.
    pub(super) fn end_doubt(&self, node: &Node) {
        let _gate = node.gate.lock();
        node.state.lock().size_in_doubt = false;
    }
}

//! Keeps the kernel's size of a file from falling short.
//!
//! With its writeback cache on, the kernel takes a size from the reply that it makes an inode of, and
//! never another. While the reply to a lookup is on its way, a writer may close the file and the kernel
//! drop the writer's inode. The new one then has the old size, and an append would overwrite data.
//! Nothing tells the daemon of that, so it sends the end of any file that has grown since a lookup.

use std::sync::Arc;

use super::nodes::{Node, NodeState};
use super::{Fs, NodeId};
use crate::engine::{Cursor, File};
use crate::error::Result;

/// With its offset.
fn last_byte_of(file: &Arc<File>) -> Option<(u64, u8)> {
    let offset = file.size().ok()?.checked_sub(1)?;
    Some((offset, *file.read(offset, 1, &Cursor::default()).ok()?.first()?))
}

impl NodeState {
    /// A doubt arises only while the file is closed, since a handle keeps the kernel's inode.
    pub(super) fn weigh_size(&mut self) -> bool {
        if let (None, Some(seen)) = (&self.open, self.seen) {
            self.size_in_doubt |= self.least_told.take_if(|told| *told < seen.size).is_some();
        }
        self.size_in_doubt
    }
}

impl Fs {
    /// For a size in the reply to a lookup.
    pub(super) fn note_told_size(&self, node: &Node, size: u64) {
        if node.is_file() && !self.is_shared() {
            let least_told = &mut node.state.lock().least_told;
            *least_told = Some(least_told.map_or(size, |told| told.min(size)));
        }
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
            last_byte_of(&self.live_file(&node, false, None)?.0.file).map(store);
            node.state.lock().size_in_doubt = false;
        }
        Ok(())
    }

    /// For a truncation, which gives the kernel the size, and which no older one may follow.
    pub(super) fn end_doubt(&self, node: &Node) {
        let _gate = node.gate.lock();
        node.state.lock().size_in_doubt = false;
    }

    /// Of an open file.
    pub fn last_byte(&self, id: NodeId) -> Option<(u64, u8)> {
        last_byte_of(&self.opened(id)?.file)
    }
}

//! The inodes that the kernel knows.
//!
//! A node holds no descriptor, or a walk over a large tree would run out of them. It holds its
//! names, and the identity of the backing inode to check what those names lead to.

use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::SystemTime;

use parking_lot::Mutex;
use rustix::fs::{FileType, Statx, StatxFlags};

use super::departures::Presence;
use super::open::{Fd, Open, Owners};
use crate::engine::Resizes;
use crate::error::{Errno, Result};
use crate::store::times::Times;

/// A node's number. It is the backing inode's number wherever that is free, so it is the same
/// from one mount to the next.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct NodeId(pub u64);

impl NodeId {
    pub const ROOT: Self = Self(1);
}

/// Deeper than this, names are taken to be a loop left by another node's renames.
pub const MAX_DEPTH: usize = 4096;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Identity {
    device: (u32, u32),
    pub inode: u64,
    format: u32,
    /// Tells a new file from a deleted one whose number it took.
    born: Option<(i64, u32)>,
}

impl Identity {
    pub fn of(stat: &Statx) -> Self {
        let has_birth = StatxFlags::from_bits_retain(stat.stx_mask).contains(StatxFlags::BTIME);
        Self {
            device: (stat.stx_dev_major, stat.stx_dev_minor),
            inode: stat.stx_ino,
            format: u32::from(stat.stx_mode) & libc::S_IFMT,
            born: has_birth.then_some((stat.stx_btime.tv_sec, stat.stx_btime.tv_nsec)),
        }
    }

    pub fn kind(self) -> FileType {
        FileType::from_raw_mode(self.format)
    }
}

pub struct Node {
    pub id: NodeId,
    pub identity: Identity,
    /// Held while the file is opened or released, and while its mode is changed.
    pub gate: Mutex<()>,
    /// Held while the kernel is told of another run's change.
    pub telling: Mutex<()>,
    pub locks: Mutex<Owners>,
    pub state: Mutex<NodeState>,
    /// Last, so that it goes after the descriptors above.
    pub presence: Arc<Presence>,
}

#[derive(Default)]
pub struct NodeState {
    /// The names that it has been seen under, newest last.
    pub names: Vec<(Arc<Node>, OsString)>,
    /// Keeps it reachable while a name is changing, and after the last one has gone.
    pub pin: Option<Fd>,
    pub pinners: usize,
    pub open: Option<Open>,
    pub seen: Option<Seen>,
    /// The time of the last direct write, until the kernel is told.
    pub untold: Option<SystemTime>,
    /// The kernel's idea of this file is wrong for good; a lookup makes a new node.
    pub retired: bool,
    /// Another run has changed its size, and the kernel has not been told.
    pub outgrown: bool,
    /// Those of the open file that have been seen to.
    pub resizes: Resizes,
    /// The smallest size that a lookup has given, and whether the kernel may have kept one too small.
    pub least_told: Option<u64>,
    pub size_in_doubt: bool,
    /// The largest that one has given since the file last got a first writer.
    pub most_told: u64,
}

/// What a closed file shows, and the state of the backing file that this was read from.
#[derive(Clone, Copy)]
pub struct Seen {
    pub version: Option<(u64, Times)>,
    pub size: u64,
    pub times: Times,
    /// Whether pages in the kernel's cache are of this size and mtime.
    pub cached: bool,
}

impl Seen {
    pub fn version(stat: &Statx) -> Option<(u64, Times)> {
        Some((stat.stx_size, Times::of(stat)))
    }
}

impl NodeState {
    pub fn remove_name(&mut self, parent: &Node, name: &OsStr) {
        self.names.retain(|(dir, known)| !(dir.identity == parent.identity && known == name));
    }
}

impl Node {
    fn new(id: NodeId, identity: Identity) -> Arc<Self> {
        Arc::new(Self {
            id,
            identity,
            gate: Mutex::new(()),
            telling: Mutex::new(()),
            locks: Mutex::default(),
            state: Mutex::default(),
            presence: Arc::default(),
        })
    }

    pub fn is_file(&self) -> bool {
        self.identity.kind() == FileType::RegularFile
    }

    pub fn is_dir(&self) -> bool {
        self.identity.kind() == FileType::Directory
    }

    pub fn add_name(&self, parent: &Arc<Self>, name: &OsStr) {
        self.presence.note_name();
        let mut state = self.state.lock();
        if self.is_dir() {
            state.names.clear();
        }
        state.remove_name(parent, name);
        state.names.reserve_exact(1);
        state.names.push((parent.clone(), name.into()));
        if state.pinners == 0 {
            state.pin = None;
        }
    }

    pub fn last_name(&self) -> Option<(Arc<Self>, OsString)> {
        self.state.lock().names.last().cloned()
    }

    /// Its path in the store, for messages.
    pub fn path(&self) -> PathBuf {
        let names = std::iter::successors(self.last_name(), |(parent, _)| parent.last_name());
        let names: Vec<_> = names.take(MAX_DEPTH).map(|(_, name)| name).collect();
        names.iter().rev().collect()
    }
}

pub struct Table(Mutex<Maps>);

struct Maps {
    /// With the number of lookups that the kernel has not forgotten.
    by_id: HashMap<NodeId, (Arc<Node>, u64)>,
    by_identity: HashMap<Identity, NodeId>,
    device: (u32, u32),
    spare_id: u64,
}

impl Table {
    pub fn new(root: &Statx) -> Self {
        let identity = Identity::of(root);
        Self(Mutex::new(Maps {
            by_id: [(NodeId::ROOT, (Node::new(NodeId::ROOT, identity), 1))].into(),
            by_identity: [(identity, NodeId::ROOT)].into(),
            device: identity.device,
            spare_id: 1 << 62,
        }))
    }

    pub fn get(&self, id: NodeId) -> Result<Arc<Node>> {
        Ok(self.0.lock().by_id.get(&id).ok_or(Errno::STALE)?.0.clone())
    }

    pub fn find(&self, identity: Identity) -> Option<Arc<Node>> {
        let maps = self.0.lock();
        Some(maps.by_id[maps.by_identity.get(&identity)?].0.clone())
    }

    /// The node for a backing inode, with one more lookup counted.
    pub fn remember(&self, identity: Identity) -> Arc<Node> {
        let maps = &mut *self.0.lock();
        let id = *maps.by_identity.entry(identity).or_insert_with(|| {
            let mut id = NodeId(if identity.device == maps.device { identity.inode } else { 0 });
            while id.0 == 0 || maps.by_id.contains_key(&id) {
                maps.spare_id += 1;
                id = NodeId(maps.spare_id);
            }
            id
        });
        let (node, lookups) = maps.by_id.entry(id).or_insert_with(|| (Node::new(id, identity), 0));
        *lookups += 1;
        node.clone()
    }

    pub fn lookups(&self, id: NodeId) -> u64 {
        self.0.lock().by_id.get(&id).map_or(0, |(_, lookups)| *lookups)
    }

    /// Counts one more lookup, of the daemon's own.
    pub fn hold(&self, id: NodeId) {
        self.0.lock().by_id.entry(id).and_modify(|(_, lookups)| *lookups += 1);
    }

    /// Gives the node if that was its last lookup.
    pub fn forget(&self, id: NodeId, count: u64) -> Option<Arc<Node>> {
        let mut maps = self.0.lock();
        let (_, lookups) = maps.by_id.get_mut(&id).filter(|_| id != NodeId::ROOT)?;
        *lookups = lookups.saturating_sub(count);
        if *lookups > 0 {
            return None;
        }
        let (node, _) = maps.by_id.remove(&id)?;
        maps.detach(&node);
        Some(node)
    }

    /// Makes the next lookup of this backing inode give a new node.
    pub fn retire(&self, node: &Node) {
        node.state.lock().retired = true;
        self.0.lock().detach(node);
    }
}

impl Maps {
    fn detach(&mut self, node: &Node) {
        if self.by_identity.get(&node.identity) == Some(&node.id) {
            self.by_identity.remove(&node.identity);
        }
    }
}

//! The inodes that the kernel knows.
//!
//! A node holds no descriptor, or a walk over a large tree would run out of them. It holds its
//! names, and the identity of the backing inode to check what those names lead to.

use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::os::fd::AsFd;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Instant;

use crossbeam::atomic::AtomicCell;
use parking_lot::Mutex;
use rustix::fs::{FileType, Statx, StatxFlags};

use super::deletes::Presence;
use super::kernel_cache::KernelCache;
use super::locks::Locks;
use super::version::{Summary, Version};
use crate::engine::File;
use crate::error::{Errno, Result};
use crate::store::FileDisk;

pub type Fd = Arc<dyn AsFd + Send + Sync>;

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
    /// It changes only under `opening`, when the backing file is [replaced](super::replaced).
    identity: AtomicCell<Identity>,
    /// Held while the file is opened or released, and while its mode is changed.
    pub opening: Mutex<()>,
    pub locks: Mutex<Locks>,
    /// Whether it was setuid or setgid when its attributes were last read.
    pub is_set_id: AtomicBool,
    /// Whether the kernel may have pages of it.
    pub has_pages: AtomicBool,
    pub kernel_cache: KernelCache,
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
    /// Open for a program that may come, until then.
    pub kept: Option<(Live, Instant)>,
    pub summary: Option<Summary>,
    /// When a lookup last went past a client's cache.
    pub revalidated_at: Option<Instant>,
}

/// A file that the engine has open.
#[derive(Clone)]
pub struct Live {
    pub file: Arc<File>,
    pub disk: Arc<FileDisk>,
}

impl Live {
    /// With `or_size` if its header cannot be read.
    pub fn version(&self, or_size: u64) -> Result<Version> {
        let times = self.file.times()?;
        Ok(Version { size: self.file.size().unwrap_or(or_size), times })
    }
}

/// A file that has handles.
#[derive(Clone)]
pub struct Open {
    pub live: Live,
    pub handles: isize,
    pub writers: isize,
    /// Those for which the kernel may hold written pages.
    pub dirtiers: isize,
}

impl Open {
    pub fn new(live: Live) -> Self {
        Self { live, handles: 0, writers: 0, dirtiers: 0 }
    }

    pub fn count(&mut self, writes: bool, dirties_pages: bool, change: isize) {
        self.handles += change;
        self.writers += change * isize::from(writes);
        self.dirtiers += change * isize::from(dirties_pages);
        debug_assert!(
            0 <= self.dirtiers && self.dirtiers <= self.writers && self.writers <= self.handles
        );
    }
}

impl NodeState {
    pub fn remove_name(&mut self, parent: &Node, name: &OsStr) {
        self.names.retain(|(dir, known)| !(dir.identity() == parent.identity() && known == name));
    }
}

impl Node {
    fn new(id: NodeId, identity: Identity) -> Arc<Self> {
        Arc::new(Self {
            id,
            identity: identity.into(),
            opening: Mutex::new(()),
            is_set_id: false.into(),
            has_pages: false.into(),
            locks: Mutex::default(),
            kernel_cache: KernelCache::default(),
            state: Mutex::default(),
            presence: Arc::default(),
        })
    }

    pub fn identity(&self) -> Identity {
        self.identity.load()
    }

    pub fn is_file(&self) -> bool {
        self.identity().kind() == FileType::RegularFile
    }

    pub fn has_writers(&self) -> bool {
        self.state.lock().open.as_ref().is_some_and(|open| open.writers > 0)
    }

    /// Comes after a lookup has seen all that the store had at that time.
    pub fn note_revalidated(&self, at: Option<Instant>) {
        let known = &mut self.state.lock().revalidated_at;
        *known = at.max(*known);
    }

    pub fn is_dir(&self) -> bool {
        self.identity().kind() == FileType::Directory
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
    /// The nodes whose inode's number was taken, by that number.
    renumbered: HashMap<u64, NodeId>,
    device: (u32, u32),
    spare_id: u64,
}

impl Table {
    pub fn new(root: &Statx) -> Self {
        let identity = Identity::of(root);
        Self(Mutex::new(Maps {
            by_id: [(NodeId::ROOT, (Node::new(NodeId::ROOT, identity), 1))].into(),
            by_identity: [(identity, NodeId::ROOT)].into(),
            renumbered: [(identity.inode, NodeId::ROOT)].into(),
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
            match id.0 == identity.inode || identity.device != maps.device {
                true => maps.renumbered.remove(&id.0),
                false => maps.renumbered.insert(identity.inode, id),
            };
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
        self.0.lock().detach(node);
    }

    /// Makes a node stand for another backing inode, under the number that it has.
    pub fn rebind(&self, node: &Node, identity: Identity) {
        let mut maps = self.0.lock();
        maps.detach(node);
        node.identity.store(identity);
        if maps.by_id.contains_key(&node.id) {
            maps.by_identity.insert(identity, node.id);
            maps.renumbered.insert(identity.inode, node.id);
        }
    }

    pub fn is_current(&self, node: &Node) -> bool {
        self.0.lock().by_identity.get(&node.identity()) == Some(&node.id)
    }

    /// The number that the kernel has for a backing inode.
    pub fn number_of(&self, inode: u64) -> u64 {
        self.0.lock().renumbered.get(&inode).map_or(inode, |id| id.0)
    }
}

impl Maps {
    fn detach(&mut self, node: &Node) {
        if self.by_identity.get(&node.identity()) == Some(&node.id) {
            self.by_identity.remove(&node.identity());
        }
        if self.renumbered.get(&node.identity().inode) == Some(&node.id) {
            self.renumbered.remove(&node.identity().inode);
        }
    }
}

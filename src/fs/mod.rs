//! What POSIX calls mean on a store: inodes, names, attributes, handles and locks.
//!
//! Nothing here knows FUSE. Names, modes, owners and xattrs are the backing filesystem's own, and
//! the kernel has checked the caller's rights before a call arrives. No call waits for another
//! program or mount: it gives `Error::WouldBlock`, and can be made again.
//!
//! [`Fs`] has the calls, and its parts have the state. Locks are taken in this order: a node's
//! `opening`, its `locks`, any lock of the engine, and last the ones that are never held across a
//! call on the store (a node's `state` and `kernel_cache`, the tables).

mod attr;
mod backlog;
mod control;
mod deletes;
mod dirs;
mod exclude;
mod files;
mod handles;
mod io;
mod kernel_cache;
mod lock_calls;
mod locks;
mod names;
mod nodes;
mod open;
mod policy;
mod prefetch;
mod readers;
mod replaced;
mod space;
#[cfg(test)]
mod tests;
mod tree;
mod version;
mod writeback_cache;
mod xattr;

use std::os::fd::OwnedFd;
use std::sync::{Arc, OnceLock};

pub use attr::{Attr, Change, SetTime};
pub use backlog::Backlog;
pub use control::{MountStatus, Query};
pub use dirs::DirEntry;

pub use io::Origin;
pub use locks::{HandleId, LockRequest, LockStyle};
pub use names::New;
pub use nodes::NodeId;
pub use open::Opened;
pub use policy::{Options, Policy};

use crate::engine::Engine;
use crate::error::Result;

/// Who asks.
#[derive(Debug, Clone, Copy)]
pub struct Caller {
    pub uid: u32,
    pub gid: u32,
    /// The calling thread.
    pub pid: u32,
}

pub struct Fs {
    pub options: Options,
    pub policy: Policy,
    pub backlog: Backlog,
    tree: Arc<tree::Tree>,
    files: Arc<files::Files>,
    space: Arc<space::Space>,
    prefetch: Arc<prefetch::Prefetch>,
    handles: handles::Table<handles::Handle>,
    listings: handles::Table<dirs::Listing>,
    control: control::Control,
    /// Only with the writeback cache.
    kernel_sizes: Option<writeback_cache::KernelSizes>,
    /// Set if the kernel keeps its cached pages and mappings right under direct writes.
    has_coherent_direct_io: OnceLock<()>,
}

impl Fs {
    /// `root` is the store, opened before anything was mounted over it.
    pub fn new(root: OwnedFd, engine: Engine, options: Options) -> Result<Self> {
        let policy = Policy::new(engine.config().access, &options);
        let tree = Arc::new(tree::Tree::new(root, options.client_cache)?);
        let files = Arc::new(files::Files::new(tree.clone(), engine, &options, policy));
        let space = Arc::new(space::Space::new(files.clone())?);
        Ok(Self {
            options: options.clone(),
            policy,
            backlog: Backlog::new(files.clone(), space.clone()),
            prefetch: prefetch::Prefetch::new(files.clone()),
            kernel_sizes: options
                .writeback_cache
                .then(|| writeback_cache::KernelSizes::new(files.clone())),
            tree,
            files,
            space,
            handles: handles::Table::default(),
            listings: handles::Table::default(),
            control: control::Control::default(),
            has_coherent_direct_io: OnceLock::new(),
        })
    }

    /// For Linux 6.6 and later.
    pub fn note_coherent_direct_io(&self) {
        self.has_coherent_direct_io.get_or_init(|| ());
    }

    pub fn engine(&self) -> &Engine {
        &self.files.engine
    }

    pub fn statfs(&self) -> Result<rustix::fs::StatVfs> {
        Ok(rustix::fs::fstatvfs(&self.tree.root)?)
    }

    /// With the writeback cache, gives `store` the file's last byte if the kernel may take it for shorter.
    pub fn repair_kernel_size(&self, id: NodeId, store: impl FnOnce(u64, u8)) -> Result<()> {
        self.kernel_sizes
            .as_ref()
            .map_or(Ok(()), |sizes| sizes.repair(&self.tree.nodes.get(id)?, store))
    }

    /// The kernel has dropped its inode. Says whether it must be told to ask for attributes again.
    pub fn forget(&self, id: NodeId, lookups: u64) -> bool {
        self.tree.forget(id, lookups);
        self.kernel_sizes
            .as_ref()
            .is_some_and(|sizes| sizes.note_dropped(id, |node| self.backlog.holds(node)))
    }
}

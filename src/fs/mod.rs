//! What POSIX calls mean on a store: inodes, names, attributes, handles and locks.
//!
//! Nothing here knows FUSE. Names, modes, owners and xattrs are the backing filesystem's own, and
//! the kernel has checked the caller's rights before a call arrives.
//!
//! Locks are taken in this order: a node's `gate`, its `locks`, an open file's `turn`, any lock of the engine, and last
//! the ones that are never held across a system call (a node's `state`, the tables).

mod attr;
mod company;
mod control;
mod dirs;
mod handles;
mod locate;
mod locks;
mod names;
mod nodes;
#[cfg(test)]
mod tests;
mod turns;
mod xattr;

use std::os::fd::OwnedFd;
use std::sync::Arc;

pub use attr::{Attr, Change};
pub use company::GLANCE;
pub use control::{MountStatus, Query};
pub use handles::{HandleId, Opened, Origin};
pub use locks::LockRequest;
pub use names::New;
pub use nodes::NodeId;

use crate::engine::Engine;
use crate::error::Result;
use crate::store::{Access, ClientCache};

/// Who asks.
#[derive(Debug, Clone, Copy)]
pub struct Caller {
    pub uid: u32,
    pub gid: u32,
    /// The calling thread.
    pub pid: u32,
}

#[derive(Debug, Clone, Copy, Default)]
pub struct Options {
    pub client_cache: ClientCache,
    pub noatime: bool,
    /// It serves one `floatfs run`, and other runs may have the store mounted too.
    pub for_run: bool,
}

pub struct Fs {
    root: Arc<OwnedFd>,
    options: Options,
    nodes: nodes::Table,
    dir_fds: locate::DirFds,
    handles: handles::Table<handles::Handle>,
    dir_handles: handles::Table<dirs::DirHandle>,
    engine: Engine,
    control: control::State,
    company: company::Company,
}

impl Fs {
    /// `root` is the store, opened before anything was mounted over it.
    pub fn new(root: OwnedFd, engine: Engine, options: Options) -> Result<Self> {
        Ok(Self {
            nodes: nodes::Table::new(&locate::stat(&root)?),
            root: Arc::new(root),
            options,
            dir_fds: locate::DirFds::new(),
            handles: handles::Table::default(),
            dir_handles: handles::Table::default(),
            engine,
            control: control::State::default(),
            company: company::Company::default(),
        })
    }

    pub fn is_shared(&self) -> bool {
        self.engine.config().access == Access::Shared
    }

    pub fn engine(&self) -> &Engine {
        &self.engine
    }

    pub fn statfs(&self) -> Result<rustix::fs::StatVfs> {
        Ok(rustix::fs::fstatvfs(&self.root)?)
    }
}

//! What POSIX calls mean on a store: inodes, names, attributes, handles and locks.
//!
//! Nothing here knows FUSE. Names, modes, owners and xattrs are the backing filesystem's own, and
//! the kernel has checked the caller's rights before a call arrives.
//!
//! Locks are taken in this order: a node's `telling`, its `gate`, its `locks`, an open file's `turn`, any
//! lock of the engine, and last the ones that are never held across a system call (a node's `state`, the tables).

mod attr;
mod backlog;
mod company;
mod content;
mod control;
mod departures;
mod dirs;
mod habits;
mod handles;
mod largest;
mod live;
mod locate;
mod locks;
mod names;
mod nodes;
mod open;
mod room;
mod siblings;
mod sizes;
#[cfg(test)]
mod tests;
mod times;
mod turns;
mod xattr;

use std::ffi::CString;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

pub use attr::{Attr, Change};
pub use company::GLANCE;
pub use content::Origin;
pub use control::{MountStatus, Query};
pub use dirs::DirEntry;
pub use handles::Opened;
pub use locks::LockRequest;
pub use names::New;
pub use nodes::NodeId;
pub use open::HandleId;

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
    pub read_only: bool,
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
    live: live::Table,
    backlog: backlog::Backlog,
    room: room::Room,
    departures: departures::Departures,
    habits: habits::Habits,
    siblings: siblings::Siblings,
    /// Of the backing filesystem, to ask for a quota.
    device: Option<CString>,
    /// Whether the kernel can map a file whose handle bypasses its cache.
    maps_direct: AtomicBool,
    /// Set once a note has given a size that the file's header does not.
    distrusts_notes: AtomicBool,
    /// How many descriptors files that no program has open may hold.
    most_files: usize,
}

/// More files than this share one flush no better.
const MOST_FILES: u64 = 8192;

impl Fs {
    /// `root` is the store, opened before anything was mounted over it.
    pub fn new(root: OwnedFd, engine: Engine, options: Options) -> Result<Self> {
        let stat = locate::stat(&root)?;
        let number = format!("{}:{}", stat.stx_dev_major, stat.stx_dev_minor);
        let mount = crate::sys::mounts::all()?.into_iter().find(|mount| mount.device == number);
        let descriptors = rustix::process::getrlimit(rustix::process::Resource::Nofile).current;
        Ok(Self {
            live: live::Table::default(),
            backlog: backlog::Backlog::new(),
            room: room::Room::new(engine.config().chunk_size),
            departures: departures::Departures::default(),
            habits: habits::Habits::new(),
            siblings: siblings::Siblings::new(),
            device: mount
                .and_then(|it| CString::new(it.source.into_os_string().into_encoded_bytes()).ok()),
            maps_direct: false.into(),
            distrusts_notes: false.into(),
            most_files: descriptors.map_or(MOST_FILES, |limit| MOST_FILES.min(limit / 4)) as usize,
            nodes: nodes::Table::new(&stat),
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

    pub fn note_direct_maps(&self) {
        self.maps_direct.store(true, Ordering::Relaxed);
    }

    pub fn engine(&self) -> &Engine {
        &self.engine
    }

    pub fn statfs(&self) -> Result<rustix::fs::StatVfs> {
        Ok(rustix::fs::fstatvfs(&self.root)?)
    }
}

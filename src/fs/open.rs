//! What an inode has while programs have it open.

use std::collections::HashMap;
use std::ops::Range;
use std::os::fd::AsFd;
use std::sync::Arc;

use parking_lot::RwLock;

use crate::engine::File;
use crate::store::times::Times;
use crate::store::{FIRST_RESERVED_LOCK, FileDisk};
use crate::sys::{self, LockKind};

pub type Fd = Arc<dyn AsFd + Send + Sync>;

/// The bytes that programs may lock.
pub const LOCKABLE: Range<u64> = 0..FIRST_RESERVED_LOCK;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct HandleId(pub u64);

/// An inode that has handles.
#[derive(Clone)]
pub struct Open {
    pub file: Arc<File>,
    pub disk: Arc<FileDisk>,
    pub handles: usize,
    pub writers: usize,
    pub turn: Arc<RwLock<Turn>>,
    /// Its times at the first open, if any change since then would have moved them.
    pub first_times: Option<Times>,
}

/// A mount's turn at changing a file.
#[derive(Default)]
pub struct Turn {
    pub held: bool,
    /// Another mount has wanted it, or has had it, since the file was opened.
    pub contended: bool,
    /// The kernel caches writes to the file.
    pub cached: bool,
    /// A program has taken a lock on the file.
    pub locked: bool,
}

/// A backing descriptor for each owner of locks, since the backing filesystem tells them apart by it.
#[derive(Default)]
pub struct Owners(pub HashMap<u64, (Arc<std::fs::File>, HandleId)>);

fn unlock(file: &std::fs::File) {
    // Closing unlocks too, but some network filesystems take their time over that.
    let _ = sys::try_lock(file, LockKind::None, LOCKABLE);
}

impl Owners {
    pub fn release_owner(&mut self, owner: u64) {
        self.0.remove(&owner).inspect(|(file, _)| unlock(file));
    }

    pub fn release_handle(&mut self, handle: HandleId) {
        self.0
            .extract_if(|_, (_, through)| *through == handle)
            .for_each(|(_, (file, _))| unlock(&file));
    }
}

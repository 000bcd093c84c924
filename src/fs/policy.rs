//! What follows from a mount's options. It is decided once, and never discovered later.

use std::time::Duration;

use crate::store::{Access, ClientCache};

/// How long attributes are trusted that another mount may change.
pub const BRIEF: Duration = Duration::from_millis(20);

#[derive(Debug, Clone, Default)]
pub struct Options {
    pub exclude: crate::offline::exclude::Exclude,
    pub client_cache: ClientCache,
    /// Whether calls on the store may go to a server.
    pub is_remote: bool,
    pub noatime: bool,
    pub read_only: bool,
    /// It serves a `floatfs run`.
    pub for_run: bool,
    /// The kernel gathers writes, and keeps the sizes and times of files itself.
    pub writeback_cache: bool,
}

/// How long the kernel may go by what it was told.
#[derive(Debug, Clone, Copy)]
pub struct Lifetimes {
    pub name: Duration,
    pub file: Duration,
    pub directory: Duration,
}

#[derive(Debug, Clone, Copy)]
pub struct Policy {
    /// Whether other mounts change the store. Programs' locks then go to the backing files, and the
    /// kernel drops a file's pages when its time or size changes.
    pub has_peers: bool,
    pub lifetimes: Lifetimes,
    /// Whether a deleted file that is still open may keep a hidden name, as on NFS, and so block the
    /// removal of its directory.
    pub hides_open_files: bool,
    /// Whether only a header can be believed about a file's size. A server may round the times that
    /// tell whether an extended attribute still holds.
    pub reads_headers: bool,
}

impl Policy {
    pub fn new(access: Access, options: &Options) -> Self {
        let long = Duration::from_secs(30);
        Self {
            has_peers: access != Access::Exclusive,
            lifetimes: match access {
                Access::Exclusive => Lifetimes { name: long, file: long, directory: long },
                _ => Lifetimes { name: Duration::ZERO, file: BRIEF, directory: BRIEF },
            },
            hides_open_files: options.is_remote,
            reads_headers: access == Access::Shared,
        }
    }
}

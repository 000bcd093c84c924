//! Getting past a network filesystem's client-side caches.
//!
//! A transaction that started from a stale header would overwrite another node's commit, so every
//! read of a header must reach the server. Taking a lock does not ensure that everywhere.

use std::fs::File;
use std::path::Path;
use std::time::{Duration, SystemTime};

use rustix::fs::{AtFlags, FallocateFlags, OFlags, Statx, StatxFlags};

use crate::error::Result;
use crate::sys::fd_path;
use crate::sys::mounts::{Mount, Reach, reach_of};

/// How long GlusterFS's quick-read keeps a small file's content.
const QUICK_READ_TIMEOUT: Duration = Duration::from_secs(1);
/// A change older than this has left that cache, even if the nodes' clocks disagree a little.
const SURELY_EXPIRED: Duration = Duration::from_secs(5);

/// What to ask of `statx`. NFS would go to the server for the access time after each read, and
/// gives its cached one without being asked.
pub const STATS: StatxFlags = StatxFlags::BASIC_STATS.difference(StatxFlags::ATIME);

/// What stands between a backing file and its server.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub enum ClientCache {
    /// Nothing, or caches that the filesystem keeps right by itself.
    #[default]
    Coherent,
    /// The kernel's pages and attributes.
    Kernel,
    /// The kernel's caches, and the GlusterFS client's attributes and perhaps its copies of small
    /// files.
    Gluster { quick_read: bool },
}

fn fresh_stat(file: &File) -> Result<Statx> {
    let flags = AtFlags::EMPTY_PATH | AtFlags::STATX_FORCE_SYNC;
    Ok(rustix::fs::statx(file, c"", flags, StatxFlags::BASIC_STATS)?)
}

fn has_quick_read(mount_point: &Path) -> bool {
    let Ok(translators) = std::fs::read_dir(mount_point.join(".meta/graphs/active")) else {
        return true;
    };
    translators.flatten().any(|entry| entry.file_name().to_string_lossy().ends_with("-quick-read"))
}

impl ClientCache {
    pub fn of(mount: &Mount) -> Self {
        match reach_of(&mount.kind) {
            _ if mount.kind == "fuse.glusterfs" => {
                Self::Gluster { quick_read: has_quick_read(&mount.point) }
            }
            Reach::Cached => Self::Kernel,
            Reach::Local | Reach::Coherent => Self::Coherent,
        }
    }

    /// What a `statx` needs to see other nodes' changes.
    pub fn stat_flags(self) -> AtFlags {
        if self == Self::Coherent { AtFlags::empty() } else { AtFlags::STATX_FORCE_SYNC }
    }

    /// Turns the kernel's page cache off for a file. It is set after opening, because GlusterFS
    /// would pass a flag given to `open` on to its bricks, which then refuse unaligned I/O.
    pub fn bypass(self, file: &File) -> Result<()> {
        if self != Self::Coherent {
            rustix::fs::fcntl_setfl(file, rustix::fs::fcntl_getfl(file)? | OFlags::DIRECT)?;
        }
        Ok(())
    }

    /// Makes the next read of `file` see every write that other nodes have synced. Gives the
    /// file's size, if it had to ask the server.
    pub fn revalidate(self, file: &File, writable: bool) -> Result<Option<u64>> {
        Ok(match self {
            Self::Coherent => None,
            Self::Kernel => Some(fresh_stat(file)?.stx_size),
            Self::Gluster { quick_read } => {
                // The one call that changes nothing and always brings new attributes.
                file.sync_data()?;
                let stat = fresh_stat(file)?;
                let changed = SystemTime::UNIX_EPOCH
                    + Duration::from_secs(stat.stx_ctime.tv_sec.max(0) as u64);
                if quick_read
                    && (writable || !changed.elapsed().is_ok_and(|age| age > SURELY_EXPIRED))
                {
                    drop_quick_read(file, writable)?;
                }
                Some(stat.stx_size)
            }
        })
    }
}

/// Only an attempt to change a file makes quick-read forget it. This one is far beyond any data.
fn drop_quick_read(file: &File, writable: bool) -> Result<()> {
    let writer =
        if writable { Ok(None) } else { File::options().write(true).open(fd_path(file)).map(Some) };
    let Ok(writer) = writer else {
        std::thread::sleep(QUICK_READ_TIMEOUT);
        return Ok(());
    };
    let writer = writer.as_ref().unwrap_or(file);
    let modified = file.metadata()?.modified()?;
    let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
    // Bricks on ext4 refuse the offset, which serves as well; others count it as a change.
    if rustix::fs::fallocate(writer, punch, 1 << 62, 1).is_ok() {
        let _ = writer.set_modified(modified);
    }
    Ok(())
}

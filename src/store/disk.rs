//! Everything that the store asks of a backing file, as a trait, so that tests can fail, drop
//! and reorder any of it.

use std::ops::Range;
use std::time::SystemTime;

use super::link::LinkSpeed;
use super::peers::Peers;
use super::times::{HeaderTimestamps, Stage, Times, TimestampXattr};
use crate::error::{Errno, Result};
use crate::sys::LockKind;

/// How much a sync covers.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Flush {
    /// Bytes and length.
    Data,
    /// Times and modes too.
    All,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Seek {
    Data,
    Hole,
}

/// Who else may write a store's files. It is fixed at the mount.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Access {
    /// Nobody.
    #[default]
    Exclusive,
    /// Other daemons on this node, with which the page cache is common.
    Node,
    /// Other nodes.
    Shared,
}

pub trait Disk: Send + Sync {
    /// Fills `buf`, unless the file ends first. Gives the count.
    fn read_at(&self, buf: &mut [u8], offset: u64) -> Result<usize>;
    fn write_at(&self, bytes: &[u8], offset: u64) -> Result<()>;
    fn size(&self) -> Result<u64>;
    /// For the caller of the last [`Self::revalidate`]: the size then or later, with no second call to a server.
    fn revalidated_size(&self) -> Result<u64> {
        self.size()
    }
    fn set_size(&self, size: u64) -> Result<()>;
    /// Shortens a file that nobody else may write to, and frees all else that the filesystem can.
    fn trim(&self, size: u64) -> Result<()> {
        self.set_size(size)
    }
    fn sync(&self, what: Flush) -> Result<()>;
    /// Zeroes a range and frees its blocks. `EOPNOTSUPP` where the filesystem cannot.
    fn punch(&self, range: Range<u64>) -> Result<()>;
    fn access(&self) -> Access;
    /// Takes the lock that a mount needs to change the file, one that only keeps such mounts out,
    /// or drops either. `Error::WouldBlock` if another mount is in the way.
    fn lock(&self, lock: LockKind) -> Result<()>;
    fn inode(&self) -> Result<u64>;
    /// When its bytes were last written, by anyone.
    fn written_at(&self) -> Result<SystemTime>;
    /// The times to show. `in_header` serves where the file has no timestamp xattr.
    fn times(&self, in_header: Option<HeaderTimestamps>) -> Result<Times>;
    /// Makes the file show these times, as far as the daemon may.
    fn keep_times(&self, times: Times, stage: Stage);
    /// Copies bytes that are about to be overwritten, and may be somebody's, to a safe place.
    fn keep_stray(&self, range: Range<u64>) -> Result<()>;

    /// What a header that is written now should say of these times.
    fn timestamps_for_header(&self, _times: Times) -> Option<TimestampXattr> {
        None
    }
    /// How fast the store is, unless it is on this node.
    fn link(&self) -> Option<&LinkSpeed> {
        None
    }
    /// The other daemons that use this page cache, if they can be identified.
    fn peers(&self) -> Option<&Peers> {
        None
    }
    /// Whether the file is to be stored only if its bytes would pass for a stored file.
    fn stays_plain(&self) -> bool {
        false
    }
    /// Whether background work may write to the file. That could clear setuid, for one.
    fn allows_background_writes(&self) -> bool {
        true
    }
    /// Whether a program on this node has the backing file open, as a backup does.
    fn is_open_elsewhere(&self) -> bool {
        false
    }
    /// Names the filesystem, if [`Self::sync_filesystem`] can be trusted with its files.
    fn filesystem(&self) -> Option<u64> {
        None
    }
    fn sync_filesystem(&self) -> Result<()> {
        Err(Errno::OPNOTSUPP.into())
    }
    /// Fails if writing the file out has failed.
    fn check_writes(&self) -> Result<()> {
        Ok(())
    }
    /// Whether other nodes see a write before it is synced.
    fn is_coherent(&self) -> bool {
        false
    }
    /// Makes the next read see what other nodes have synced.
    fn revalidate(&self) -> Result<()> {
        Ok(())
    }
    /// The next data or hole of a plain file, if the filesystem tells and there is one.
    fn seek(&self, _offset: u64, _to: Seek) -> Result<Option<u64>> {
        Err(Errno::OPNOTSUPP.into())
    }
    /// A hint that a range will be synced, so that the disk can start on it.
    fn will_sync(&self, _range: Range<u64>) {}
    /// A hint that a range will be read.
    fn will_read(&self, _range: Range<u64>) {}
    /// A hint that a range will not be read again soon.
    fn done_with(&self, _range: Range<u64>) {}
}

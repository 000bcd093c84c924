//! Everything that the store asks of a backing file, as a trait, so that tests can fail, drop
//! and reorder any of it.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::OnceLock;
use std::time::{Duration, SystemTime};

use rustix::fs::{Advice, FallocateFlags, SeekFrom};

use super::remote::{self, ClientCache};
use crate::error::{Errno, Error, Result};
use crate::sys::{self, LockKind};

/// Byte-range locks from here up belong to floatfs; programs' own locks stay below.
pub const FIRST_RESERVED_LOCK: u64 = i64::MAX as u64 - 16;
/// Held while a mount has the file open for writing: shared by `shared` mounts, else alone.
const WRITERS_LOCK: Range<u64> = FIRST_RESERVED_LOCK + 2..FIRST_RESERVED_LOCK + 3;
/// Held by a `shared` mount for the length of one transaction.
const TRANSACTION_LOCK: Range<u64> = FIRST_RESERVED_LOCK + 4..FIRST_RESERVED_LOCK + 5;

pub type Lock = LockKind;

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

/// Whether other mounts may write the same files.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Access {
    Exclusive,
    Shared,
}

pub trait Disk: Send + Sync {
    /// Fills `buf`, unless the file ends first. Gives the count.
    fn read_at(&self, buf: &mut [u8], offset: u64) -> Result<usize>;
    fn write_at(&self, bytes: &[u8], offset: u64) -> Result<()>;
    fn size(&self) -> Result<u64>;
    fn set_size(&self, size: u64) -> Result<()>;
    fn sync(&self, what: Flush) -> Result<()>;
    /// Zeroes a range and frees its blocks. `EOPNOTSUPP` where the filesystem cannot.
    fn punch(&self, range: Range<u64>) -> Result<()>;
    /// Takes or drops the transaction lock, waiting for other mounts.
    fn lock(&self, lock: Lock) -> Result<()>;
    fn mtime(&self) -> Result<SystemTime>;
    fn set_mtime(&self, time: SystemTime) -> Result<()>;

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
}

/// A real file. It may be opened for reading first and gain a descriptor for writing later.
pub struct FileDisk {
    reader: Option<File>,
    writer: OnceLock<File>,
    cache: ClientCache,
}

impl FileDisk {
    pub fn reading(file: File) -> Self {
        Self { reader: Some(file), writer: OnceLock::new(), cache: ClientCache::Coherent }
    }

    /// `file` is open for reading and writing.
    pub fn writing(file: File) -> Self {
        Self { reader: None, writer: file.into(), cache: ClientCache::Coherent }
    }

    /// For a file that other nodes may change.
    pub fn behind(self, cache: ClientCache) -> Result<Self> {
        cache.bypass(self.file())?;
        Ok(Self { cache, ..self })
    }

    pub fn is_writable(&self) -> bool {
        self.writer.get().is_some()
    }

    pub fn allow_writing(&self, file: File) -> Result<()> {
        self.cache.bypass(&file)?;
        self.writer.get_or_init(|| file);
        Ok(())
    }

    pub fn file(&self) -> &File {
        self.writer.get().or(self.reader.as_ref()).expect("both constructors set a file")
    }

    /// Announces a writer, and fails if that cannot be squared with other mounts' writers.
    pub fn claim(&self, access: Access) -> Result<()> {
        let kind = if access == Access::Shared { Lock::Read } else { Lock::Write };
        // The other mount hears of a close a moment after its program has gone on.
        for _ in 0..100 {
            match sys::try_lock(self.file(), kind, WRITERS_LOCK) {
                Err(Errno::AGAIN) => std::thread::sleep(Duration::from_millis(10)),
                Err(Errno::NOLCK | Errno::NOSYS | Errno::OPNOTSUPP)
                    if access == Access::Exclusive =>
                {
                    return Ok(());
                }
                other => return Ok(other?),
            }
        }
        Err(Error::InUse)
    }

    pub fn unclaim(&self) {
        // Closing the file drops the lock too, so a failure only delays other mounts.
        let _ = sys::try_lock(self.file(), Lock::None, WRITERS_LOCK);
    }
}

impl Disk for FileDisk {
    fn read_at(&self, buf: &mut [u8], offset: u64) -> Result<usize> {
        let mut done = 0;
        while done < buf.len() {
            let at = offset + done as u64;
            match rustix::io::retry_on_intr(|| {
                rustix::io::pread(self.file(), &mut buf[done..], at)
            })? {
                0 => break,
                count => done += count,
            }
        }
        Ok(done)
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> Result<()> {
        Ok(self.file().write_all_at(bytes, offset)?)
    }

    fn size(&self) -> Result<u64> {
        // A network filesystem's cached length may predate another node's write.
        Ok(remote::fresh_stat(self.file())?.stx_size)
    }

    fn set_size(&self, size: u64) -> Result<()> {
        Ok(self.file().set_len(size)?)
    }

    fn sync(&self, what: Flush) -> Result<()> {
        Ok(match what {
            Flush::Data => self.file().sync_data(),
            Flush::All => self.file().sync_all(),
        }?)
    }

    fn punch(&self, range: Range<u64>) -> Result<()> {
        let mode = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        Ok(rustix::fs::fallocate(self.file(), mode, range.start, range.end - range.start)?)
    }

    fn lock(&self, lock: Lock) -> Result<()> {
        Ok(sys::wait_for_lock(self.file(), lock, TRANSACTION_LOCK)?)
    }

    fn mtime(&self) -> Result<SystemTime> {
        Ok(self.file().metadata()?.modified()?)
    }

    fn set_mtime(&self, time: SystemTime) -> Result<()> {
        Ok(self.file().set_modified(time)?)
    }

    fn revalidate(&self) -> Result<()> {
        self.cache.revalidate(self.file(), self.is_writable())
    }

    fn seek(&self, offset: u64, to: Seek) -> Result<Option<u64>> {
        let from = if to == Seek::Data { SeekFrom::Data(offset) } else { SeekFrom::Hole(offset) };
        match rustix::fs::seek(self.file(), from) {
            Err(Errno::NXIO) => Ok(None),
            Err(Errno::INVAL) => Err(Errno::OPNOTSUPP.into()),
            found => Ok(Some(found?)),
        }
    }

    fn will_sync(&self, range: Range<u64>) {
        sys::start_writeback(self.file(), range);
    }

    fn will_read(&self, range: Range<u64>) {
        if self.cache != ClientCache::Coherent {
            // Reads go past the page cache, so the bytes would cross the network twice.
            return;
        }
        let len = std::num::NonZeroU64::new(range.end - range.start);
        let _ = rustix::fs::fadvise(self.file(), range.start, len, Advice::WillNeed);
    }
}

impl std::os::fd::AsFd for FileDisk {
    fn as_fd(&self) -> std::os::fd::BorrowedFd<'_> {
        self.file().as_fd()
    }
}

//! Everything that the store asks of a backing file, as a trait, so that tests can fail, drop
//! and reorder any of it.

use std::fs::File;
use std::num::NonZeroU64;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use rustix::fs::{Advice, FallocateFlags, SeekFrom};

use super::behind::Behind;
use super::remote::{self, ClientCache};
use crate::error::{Errno, Error, Result};
use crate::sys::{self, LockKind};

/// Byte-range locks from here up belong to floatfs; programs' own locks stay below.
pub const FIRST_RESERVED_LOCK: u64 = i64::MAX as u64 - 16;
/// Held while a mount has the file open for writing: shared by `shared` mounts, else alone.
const WRITERS_LOCK: Range<u64> = FIRST_RESERVED_LOCK + 2..FIRST_RESERVED_LOCK + 3;
/// Held by a `shared` mount for the length of one transaction.
const TRANSACTION_LOCK: Range<u64> = FIRST_RESERVED_LOCK + 4..FIRST_RESERVED_LOCK + 5;

/// A stream of appended records is synced, and dropped from the page cache, in steps of this size.
const STREAM_STEP: u64 = 32 << 20;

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
    fn lock(&self, lock: LockKind) -> Result<()>;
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
    /// Like [`Self::will_sync`], for records that follow those of the last call.
    fn appended(&self, _range: Range<u64>) {}
    /// A hint that a range will be read.
    fn will_read(&self, _range: Range<u64>) {}
    /// A hint that a range will not be read again soon.
    fn done_with(&self, _range: Range<u64>) {}
}

/// A real file. It may be opened for reading first and gain a descriptor for writing later.
pub struct FileDisk {
    reader: Option<Arc<File>>,
    writer: OnceLock<Arc<File>>,
    cache: ClientCache,
    /// Held across a sync, so that no sync passes while the failure of another is on its way.
    stream: Mutex<Stream>,
}

#[derive(Default)]
struct Stream {
    /// Where the bytes begin that no sync has been started for.
    start: Option<u64>,
    behind: Behind,
}

impl FileDisk {
    pub fn reading(file: File) -> Self {
        Self::new(Some(file.into()), OnceLock::new())
    }

    /// `file` is open for reading and writing.
    pub fn writing(file: File) -> Self {
        Self::new(None, Arc::new(file).into())
    }

    fn new(reader: Option<Arc<File>>, writer: OnceLock<Arc<File>>) -> Self {
        Self { reader, writer, cache: ClientCache::Coherent, stream: Mutex::default() }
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
        self.writer.get_or_init(|| file.into());
        Ok(())
    }

    pub fn file(&self) -> &Arc<File> {
        self.writer.get().or(self.reader.as_ref()).expect("both constructors set a file")
    }

    /// Announces a writer, and fails if that cannot be squared with other mounts' writers.
    pub fn claim(&self, access: Access) -> Result<()> {
        // The other mount hears of a close a moment after its program has gone on.
        for _ in 0..100 {
            match self.try_claim(access) {
                Err(Error::Os(Errno::AGAIN)) => std::thread::sleep(Duration::from_millis(10)),
                other => return other,
            }
        }
        Err(Error::InUse)
    }

    /// `EAGAIN` if another mount's writer is in the way.
    pub fn try_claim(&self, access: Access) -> Result<()> {
        let kind = if access == Access::Shared { LockKind::Read } else { LockKind::Write };
        match sys::try_lock(self.file(), kind, WRITERS_LOCK) {
            Err(Errno::NOLCK | Errno::NOSYS | Errno::OPNOTSUPP) if access == Access::Exclusive => {
                Ok(())
            }
            other => Ok(other?),
        }
    }

    pub fn unclaim(&self) {
        // Closing the file drops the lock too, so a failure only delays other mounts.
        let _ = sys::try_lock(self.file(), LockKind::None, WRITERS_LOCK);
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
        let mut stream = self.stream.lock();
        stream.start = None;
        let synced = match what {
            Flush::Data => self.file().sync_data(),
            Flush::All => self.file().sync_all(),
        };
        stream.behind.finish().and(synced.map_err(Into::into))
    }

    fn punch(&self, range: Range<u64>) -> Result<()> {
        let mode = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        Ok(rustix::fs::fallocate(self.file(), mode, range.start, range.end - range.start)?)
    }

    fn lock(&self, lock: LockKind) -> Result<()> {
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

    /// A disk with a cache of its own would leave all its work to the commit. And the kernel caches
    /// what programs wrote above the mount, so a compressed copy would only take memory from that.
    fn appended(&self, range: Range<u64>) {
        self.will_sync(range.clone());
        let mut stream = self.stream.lock();
        let start = *stream.start.get_or_insert(range.start);
        let (file, len) = (self.file().clone(), range.end.saturating_sub(start));
        let sync = move || {
            file.sync_data()?;
            advise(&file, start..start + len, Advice::DontNeed);
            Ok(())
        };
        if len >= STREAM_STEP && stream.behind.start(sync) {
            stream.start = Some(range.end);
        }
    }

    fn will_read(&self, range: Range<u64>) {
        if self.cache != ClientCache::Coherent {
            // Reads go past the page cache, so the bytes would cross the network twice.
            return;
        }
        advise(self.file(), range, Advice::WillNeed);
    }

    fn done_with(&self, range: Range<u64>) {
        advise(self.file(), range, Advice::DontNeed);
    }
}

fn advise(file: &File, range: Range<u64>, advice: Advice) {
    if let Some(len) = NonZeroU64::new(range.end - range.start) {
        let _ = rustix::fs::fadvise(file, range.start, Some(len), advice);
    }
}

impl std::os::fd::AsFd for FileDisk {
    fn as_fd(&self) -> std::os::fd::BorrowedFd<'_> {
        self.file().as_fd()
    }
}

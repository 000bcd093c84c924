//! A backing file on a real filesystem.

use std::fs::File;
use std::num::NonZeroU64;
use std::ops::Range;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::{Instant, SystemTime};

use crossbeam::atomic::AtomicCell;
use parking_lot::Mutex;
use rustix::fs::{Advice, AtFlags, FallocateFlags, OFlags, SeekFrom, Statx, StatxFlags};

use super::disk::{Access, Disk, Flush, Seek};
use super::kept_times::KeptTimes;
use super::link::{LinkSpeed, Transfer};
use super::peers::Peers;
use super::remote::{ClientCache, STATS};
use super::setting::{SYNCS_WHOLE, Setting};
use super::times::{HeaderTimestamps, Stage, Times, TimestampXattr};
use crate::error::{Errno, Error, Result};
use crate::sys::parking::Parkable;
use crate::sys::{self, LockKind};

/// Byte-range locks from here up belong to floatfs; programs' own locks stay below.
pub const FIRST_RESERVED_LOCK: u64 = i64::MAX as u64 - 16;
/// Held by an exclusive mount. Daemons that write format 2 hold it while a file is open for writing.
const WRITER: Range<u64> = FIRST_RESERVED_LOCK + 2..FIRST_RESERVED_LOCK + 3;
/// Held by those for a transaction on a shared store, and shared by a reader that keeps writers out.
const TRANSACTION: Range<u64> = FIRST_RESERVED_LOCK + 4..FIRST_RESERVED_LOCK + 5;
/// Held by any other mount. It covers both, and the byte that those daemons lock to append.
const LEASE: Range<u64> = WRITER.start..FIRST_RESERVED_LOCK + 7;
/// Shared by the daemons whose descriptors must stay the file's.
pub const IN_USE: Range<u64> = FIRST_RESERVED_LOCK + 10..FIRST_RESERVED_LOCK + 11;

/// How a writable descriptor keeps `pack` from replacing its file.
#[derive(Clone, Copy, PartialEq)]
enum Protection {
    /// By [`IN_USE`].
    Announced,
    /// It is empty or under its first lease, and is announced before that ends.
    New,
    /// Its writers were done by then, which spares most small files the call.
    None,
}

/// A real file. It may be opened for reading first and for writing later.
pub struct FileDisk {
    file: Parkable,
    writable: AtomicBool,
    protection: Mutex<Protection>,
    setting: Arc<Setting>,
    keeper: Option<Keeper>,
    times: KeptTimes,
    transfer: Mutex<Transfer>,
    stays_plain: AtomicBool,
    inode: Mutex<Option<u64>>,
    revalidated_size: AtomicCell<Option<u64>>,
    /// Looks at the filesystem when it is first needed.
    filesystem: OnceLock<Option<u64>>,
    /// Last, so that it goes after the descriptor.
    _witness: Option<Arc<dyn Send + Sync>>,
}

/// Copies a range of a backing file to a file of its own.
pub type Keeper = Box<dyn Fn(&File, Range<u64>) -> Result<()> + Send + Sync>;

impl FileDisk {
    pub fn reading(file: File) -> Self {
        Self {
            file: Parkable::new(file),
            writable: false.into(),
            protection: Protection::Announced.into(),
            setting: Arc::default(),
            keeper: None,
            times: KeptTimes::default(),
            transfer: Mutex::default(),
            stays_plain: false.into(),
            inode: None.into(),
            revalidated_size: None.into(),
            filesystem: OnceLock::new(),
            _witness: None,
        }
    }

    /// `file` is open for reading and writing.
    pub fn writing(file: File) -> Self {
        Self { writable: true.into(), ..Self::reading(file) }
    }

    /// Like that, for a file that has just been made with these times.
    pub fn made(file: File, times: Times) -> Self {
        Self {
            times: KeptTimes::of_new_file(times),
            protection: Protection::New.into(),
            ..Self::writing(file)
        }
    }

    /// For a file of a mount.
    pub fn within(self, setting: Arc<Setting>) -> Result<Self> {
        setting.client_cache.bypass(&*self.file()?)?;
        Ok(Self { setting, ..self })
    }

    /// Without a keeper, a file with stray bytes cannot be changed.
    pub fn with_keeper(self, keeper: Keeper) -> Self {
        Self { keeper: Some(keeper), ..self }
    }

    /// Keeps `witness` until the file has been closed.
    pub fn witnessed_by(self, witness: Arc<dyn Send + Sync>) -> Self {
        Self { _witness: Some(witness), ..self }
    }

    pub fn is_writable(&self) -> bool {
        self.writable.load(Relaxed)
    }

    /// For a file whose last writer has gone, with all its data committed.
    pub fn note_closed(&self) {
        let mut protection = self.protection.lock();
        if *protection == Protection::New {
            *protection = Protection::None;
        }
    }

    pub fn is_protected(&self) -> bool {
        self.is_writable() && *self.protection.lock() != Protection::None
    }

    /// For a caller that has locked [`IN_USE`] through this descriptor.
    pub fn note_announced(&self) {
        *self.protection.lock() = Protection::Announced;
    }

    /// Puts `file` in the place of the descriptor that only reads, which holds no lock.
    pub fn allow_writing(&self, file: File) -> Result<()> {
        self.setting.client_cache.bypass(&file)?;
        sys::replace_descriptor(self.file()?, OwnedFd::from(file))?;
        self.writable.store(true, Relaxed);
        Ok(())
    }

    /// Goes on with another descriptor, perhaps of another file. The old one's locks go.
    pub fn move_to(&self, file: File, writable: bool) -> Result<()> {
        self.setting.client_cache.bypass(&file)?;
        sys::replace_descriptor(self.file()?, OwnedFd::from(file))?;
        self.writable.store(writable, Relaxed);
        *self.inode.lock() = None;
        Ok(())
    }

    pub fn keep_plain(&self, stays_plain: bool) {
        self.stays_plain.store(stays_plain, Relaxed);
    }

    /// Reads a byte as a program would, so that the filesystem updates the access time by its own
    /// rules. The daemon's other reads leave it alone.
    pub fn note_access(&self) {
        if let Ok(file) = self.file()
            && let Ok(flags) = rustix::fs::fcntl_getfl(&file)
            && flags.contains(OFlags::NOATIME)
            && self.is_coherent()
            && rustix::fs::fcntl_setfl(&file, flags - OFlags::NOATIME).is_ok()
        {
            let _ = self.read_at(&mut [0], 0);
            let _ = rustix::fs::fcntl_setfl(&file, flags);
        }
    }

    pub fn file(&self) -> Result<Arc<File>> {
        Ok(self.file.get()?)
    }

    /// A descriptor that keeps this disk too.
    pub fn descriptor(self: Arc<Self>) -> Result<impl AsFd + Send + Sync> {
        Ok(Descriptor { file: self.file()?, _disk: self })
    }

    fn stat(&self) -> Result<Statx> {
        Ok(rustix::fs::statx(self.file()?, c"", AtFlags::EMPTY_PATH, STATS)?)
    }

    /// Asks no server.
    fn cached_stat(&self) -> Result<Statx> {
        let flags = AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC;
        Ok(rustix::fs::statx(self.file()?, c"", flags, STATS)?)
    }
}

impl Disk for FileDisk {
    fn read_at(&self, buf: &mut [u8], offset: u64) -> Result<usize> {
        let (file, mut done) = (self.file()?, 0);
        while done < buf.len() {
            let at = offset + done as u64;
            match rustix::io::retry_on_intr(|| rustix::io::pread(&file, &mut buf[done..], at))? {
                0 => break,
                count => done += count,
            }
            // Past a client's cache, a read that only finds the end would be a call to the server.
            let is_at_end = |stat: Statx| stat.stx_size == offset + done as u64;
            if done < buf.len() && !self.is_coherent() && self.cached_stat().is_ok_and(is_at_end) {
                break;
            }
        }
        Ok(done)
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> Result<()> {
        loop {
            let start = Instant::now();
            let written = self.file()?.write_all_at(bytes, offset).map_err(Error::from);
            self.transfer.lock().add(start, bytes.len());
            if !(written.is_err_and(Error::is_no_space)
                && self.setting.reserve.draw(bytes.len() as u64))
            {
                return written;
            }
        }
    }

    fn size(&self) -> Result<u64> {
        // A client's cached length may predate another node's write.
        let flags = AtFlags::EMPTY_PATH | self.setting.client_cache.stat_flags();
        Ok(rustix::fs::statx(self.file()?, c"", flags, StatxFlags::SIZE)?.stx_size)
    }

    fn revalidated_size(&self) -> Result<u64> {
        self.revalidated_size.load().map_or_else(|| self.size(), Ok)
    }

    fn set_size(&self, size: u64) -> Result<()> {
        Ok(self.file()?.set_len(size)?)
    }

    fn trim(&self, size: u64) -> Result<()> {
        self.set_size(size)?;
        // Once a file has had more than four extents, ext4 keeps a block for them until it gets
        // another.
        let end = size.next_multiple_of(super::BLOCK);
        if self.stat()?.stx_blocks * 512 == end + super::BLOCK
            && rustix::fs::fallocate(self.file()?, FallocateFlags::KEEP_SIZE, end, 1).is_ok()
        {
            self.set_size(size)?;
        }
        Ok(())
    }

    fn sync(&self, what: Flush) -> Result<()> {
        let (start, mut transfer) = (Instant::now(), std::mem::take(&mut *self.transfer.lock()));
        match what {
            Flush::Data => self.file()?.sync_data(),
            Flush::All => self.file()?.sync_all(),
        }?;
        transfer.add(start, 0);
        if let Some(link) = self.link() {
            link.note_transfer(transfer);
        }
        Ok(())
    }

    fn punch(&self, range: Range<u64>) -> Result<()> {
        let mode = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        Ok(rustix::fs::fallocate(self.file()?, mode, range.start, range.end - range.start)?)
    }

    fn access(&self) -> Access {
        self.setting.access
    }

    fn lock(&self, lock: LockKind) -> Result<()> {
        if lock == LockKind::None && *self.protection.lock() == Protection::New {
            // Only a filesystem with no locks refuses it.
            let _ = sys::try_lock(self.file()?, LockKind::Read, IN_USE);
            self.note_announced();
        }
        let range = match (lock, self.access()) {
            (LockKind::Read, _) => TRANSACTION,
            (LockKind::Write, Access::Exclusive) => WRITER,
            _ => LEASE,
        };
        match sys::try_lock(self.file()?, lock, range) {
            Err(Errno::AGAIN) => Err(Error::WouldBlock),
            // The lock on the store's directory keeps other mounts out.
            Err(Errno::NOLCK | Errno::NOSYS | Errno::OPNOTSUPP)
                if self.access() != Access::Shared =>
            {
                Ok(())
            }
            locked => Ok(locked?),
        }
    }

    fn inode(&self) -> Result<u64> {
        let known = *self.inode.lock();
        known.map_or_else(|| self.cached_stat().map(|it| *self.inode.lock().insert(it.stx_ino)), Ok)
    }

    fn written_at(&self) -> Result<SystemTime> {
        Ok(Times::of(&self.stat()?).modified)
    }

    fn times(&self, in_header: Option<HeaderTimestamps>) -> Result<Times> {
        Ok(self.times.shown(&*self.file()?, &self.stat()?, in_header))
    }

    fn keep_times(&self, times: Times, stage: Stage) {
        let _ = self.file().map(|file| self.times.keep(&file, times, stage, || self.stat().ok()));
    }

    fn keep_stray(&self, range: Range<u64>) -> Result<()> {
        let unkept =
            Error::Damaged("bytes were appended to it beneath the mount; write to it through one");
        self.keeper.as_ref().ok_or(unkept)?(&*self.file()?, range)
    }

    fn timestamps_for_header(&self, times: Times) -> Option<TimestampXattr> {
        TimestampXattr::for_header(times, &self.cached_stat().ok()?)
    }

    fn link(&self) -> Option<&LinkSpeed> {
        self.setting.link.as_ref()
    }

    fn stays_plain(&self) -> bool {
        self.stays_plain.load(Relaxed)
    }

    fn peers(&self) -> Option<&Peers> {
        self.setting.peers.as_ref()
    }

    fn allows_background_writes(&self) -> bool {
        let Ok(file) = self.file() else { return false };
        let set_ids = (libc::S_ISUID | libc::S_ISGID) as u16;
        let has_capabilities =
            || rustix::fs::fgetxattr(&file, c"security.capability", &mut [0u8; 0]).is_ok();
        let is_privileged = |stat: Statx| {
            stat.stx_mode & set_ids != 0 || stat.stx_mode & 0o111 != 0 && has_capabilities()
        };
        self.is_writable() && !self.cached_stat().is_ok_and(is_privileged)
    }

    fn is_open_elsewhere(&self) -> bool {
        // A network filesystem refuses leases for other reasons.
        self.filesystem().is_some() && self.file().is_ok_and(sys::is_open_elsewhere)
    }

    fn filesystem(&self) -> Option<u64> {
        *self.filesystem.get_or_init(|| {
            self.setting.link.is_none().then_some(())?;
            let (kind, stat) =
                (rustix::fs::fstatfs(self.file().ok()?).ok()?.f_type, self.stat().ok()?);
            let device = rustix::fs::makedev(stat.stx_dev_major, stat.stx_dev_minor);
            SYNCS_WHOLE.contains(&(kind as u32)).then_some(device)
        })
    }

    fn sync_filesystem(&self) -> Result<()> {
        Ok(rustix::fs::syncfs(self.file()?)?)
    }

    fn check_writes(&self) -> Result<()> {
        Ok(sys::wait_for_writeback(self.file()?)?)
    }

    fn is_coherent(&self) -> bool {
        self.setting.client_cache == ClientCache::Coherent
    }

    fn revalidate(&self) -> Result<()> {
        let size = self.setting.client_cache.revalidate(&*self.file()?, self.is_writable())?;
        self.revalidated_size.store(size);
        Ok(())
    }

    fn seek(&self, offset: u64, to: Seek) -> Result<Option<u64>> {
        let from = if to == Seek::Data { SeekFrom::Data(offset) } else { SeekFrom::Hole(offset) };
        match rustix::fs::seek(self.file()?, from) {
            Err(Errno::NXIO) => Ok(None),
            Err(Errno::INVAL) => Err(Errno::OPNOTSUPP.into()),
            found => Ok(Some(found?)),
        }
    }

    fn will_sync(&self, range: Range<u64>) {
        let _ = self.file().map(|file| sys::start_writeback(file, range));
    }

    fn will_read(&self, range: Range<u64>) {
        if self.setting.client_cache != ClientCache::Coherent {
            // Reads go past the page cache, so the bytes would cross the network twice.
            return;
        }
        advise(self.file(), range, Advice::WillNeed);
    }

    fn done_with(&self, range: Range<u64>) {
        advise(self.file(), range, Advice::DontNeed);
    }
}

fn advise(file: Result<Arc<File>>, range: Range<u64>, advice: Advice) {
    if let Some((file, len)) = file.ok().zip(NonZeroU64::new(range.end - range.start)) {
        let _ = rustix::fs::fadvise(file, range.start, Some(len), advice);
    }
}

struct Descriptor {
    file: Arc<File>,
    _disk: Arc<FileDisk>,
}

impl AsFd for Descriptor {
    fn as_fd(&self) -> std::os::fd::BorrowedFd<'_> {
        self.file.as_fd()
    }
}

//! A backing file on a real filesystem.

use std::fs::File;
use std::num::NonZeroU64;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;
use rustix::fs::{Advice, AtFlags, FallocateFlags, SeekFrom, Statx, StatxFlags};

use super::disk::{Access, Disk, Flush, Seek};
use super::remote::{self, ClientCache};
use super::reserve::Reserve;
use super::times::{Note, Stage, Times};
use crate::error::{Errno, Error, Result};
use crate::sys::{self, LockKind};

/// Byte-range locks from here up belong to floatfs; programs' own locks stay below.
pub const FIRST_RESERVED_LOCK: u64 = i64::MAX as u64 - 16;
/// Held while a mount has the file open for writing: shared by `shared` mounts, else alone.
const WRITERS_LOCK: Range<u64> = FIRST_RESERVED_LOCK + 2..FIRST_RESERVED_LOCK + 3;
/// Held by a `shared` mount for the length of one transaction.
const TRANSACTION_LOCK: Range<u64> = FIRST_RESERVED_LOCK + 4..FIRST_RESERVED_LOCK + 5;

/// How long a writer waits for another mount to let go of a file.
const CLAIM_PATIENCE: Duration = Duration::from_secs(3);

/// Where `syncfs` does all that a sync of each file would: ext4, XFS, btrfs, f2fs, ZFS and tmpfs.
const SYNCS_WHOLE: [u32; 6] =
    [0xef53, 0x5846_5342, 0x9123_683e, 0xf2f5_2010, 0x2fc1_2fc1, 0x0102_1994];

/// A real file. It may be opened for reading first and gain a descriptor for writing later.
pub struct FileDisk {
    reader: Option<Arc<File>>,
    writer: OnceLock<Arc<File>>,
    cache: ClientCache,
    /// How many users in this process need the writers' lock.
    claims: Mutex<usize>,
    reserve: Option<Arc<Reserve>>,
    keeper: Option<Keeper>,
    /// The last note, unless the file has it as an extended attribute.
    unattached: Mutex<Option<Note>>,
    /// Looks at the filesystem when it is first needed.
    filesystem: OnceLock<Option<u64>>,
    /// Last, so that it goes after the descriptors.
    _witness: Option<Arc<dyn Send + Sync>>,
}

/// Copies a range of a backing file to a file of its own.
pub type Keeper = Box<dyn Fn(&File, Range<u64>) -> Result<()> + Send + Sync>;

impl FileDisk {
    pub fn reading(file: File) -> Self {
        Self::new(Some(file.into()), OnceLock::new())
    }

    /// `file` is open for reading and writing.
    pub fn writing(file: File) -> Self {
        Self::new(None, Arc::new(file).into())
    }

    fn new(reader: Option<Arc<File>>, writer: OnceLock<Arc<File>>) -> Self {
        Self {
            reader,
            writer,
            cache: ClientCache::Coherent,
            claims: 0.into(),
            reserve: None,
            keeper: None,
            unattached: None.into(),
            filesystem: OnceLock::new(),
            _witness: None,
        }
    }

    /// For a file that other nodes may change.
    pub fn behind(self, cache: ClientCache) -> Result<Self> {
        cache.bypass(self.file())?;
        Ok(Self { cache, ..self })
    }

    /// Writes that find the disk full take their space from `reserve`.
    pub fn drawing_on(self, reserve: Arc<Reserve>) -> Self {
        Self { reserve: Some(reserve), ..self }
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
        let mut pause = Duration::from_micros(200);
        let start = Instant::now();
        loop {
            match self.try_claim(access) {
                Err(Error::Os(Errno::AGAIN)) if start.elapsed() > CLAIM_PATIENCE => {
                    return Err(Error::InUse);
                }
                Err(Error::Os(Errno::AGAIN)) => std::thread::sleep(pause),
                claimed => return claimed,
            }
            pause = (2 * pause).min(Duration::from_millis(10));
        }
    }

    /// `EAGAIN` if another mount's writer is in the way. Each success needs its [`Self::unclaim`].
    pub fn try_claim(&self, access: Access) -> Result<()> {
        let kind = if access == Access::Shared { LockKind::Read } else { LockKind::Write };
        let mut claims = self.claims.lock();
        match (*claims == 0).then(|| sys::try_lock(self.file(), kind, WRITERS_LOCK)) {
            Some(Err(Errno::NOLCK | Errno::NOSYS | Errno::OPNOTSUPP))
                if access == Access::Exclusive => {}
            locked => locked.unwrap_or(Ok(()))?,
        }
        *claims += 1;
        Ok(())
    }

    pub fn unclaim(&self) {
        let mut claims = self.claims.lock();
        *claims = claims.saturating_sub(1);
        if *claims == 0 {
            // Closing the file drops the lock too, so a failure only delays other mounts.
            let _ = sys::try_lock(self.file(), LockKind::None, WRITERS_LOCK);
        }
    }

    /// Whether it is setuid or setgid, or has capabilities. Any write may clear those.
    fn has_privileges(&self) -> bool {
        let set_ids = (libc::S_ISUID | libc::S_ISGID) as u16;
        self.stat().is_ok_and(|stat| {
            let has_capabilities = || {
                rustix::fs::fgetxattr(self.file(), c"security.capability", &mut [0u8; 0]).is_ok()
            };
            stat.stx_mode & set_ids != 0 || stat.stx_mode & 0o111 != 0 && has_capabilities()
        })
    }

    fn stat(&self) -> Result<Statx> {
        Ok(rustix::fs::statx(self.file(), c"", AtFlags::EMPTY_PATH, StatxFlags::BASIC_STATS)?)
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
        loop {
            let written = self.file().write_all_at(bytes, offset).map_err(Error::from);
            let draw = |reserve: &Arc<Reserve>| reserve.draw(bytes.len() as u64);
            if !(written.is_err_and(Error::is_no_space) && self.reserve.as_ref().is_some_and(draw))
            {
                return written;
            }
        }
    }

    fn size(&self) -> Result<u64> {
        // A network filesystem's cached length may predate another node's write.
        Ok(remote::fresh_stat(self.file())?.stx_size)
    }

    fn set_size(&self, size: u64) -> Result<()> {
        Ok(self.file().set_len(size)?)
    }

    fn trim(&self, size: u64) -> Result<()> {
        self.set_size(size)?;
        // Once a file has had more than four extents, ext4 keeps a block for them until it gets
        // another.
        let end = size.next_multiple_of(super::BLOCK);
        if self.stat()?.stx_blocks * 512 == end + super::BLOCK
            && rustix::fs::fallocate(self.file(), FallocateFlags::KEEP_SIZE, end, 1).is_ok()
        {
            self.set_size(size)?;
        }
        Ok(())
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

    fn lock(&self, lock: LockKind) -> Result<()> {
        Ok(sys::wait_for_lock(self.file(), lock, TRANSACTION_LOCK)?)
    }

    fn written_at(&self) -> Result<SystemTime> {
        Ok(Times::of(&self.stat()?).modified)
    }

    fn times(&self, in_header: Option<Note>) -> Result<Times> {
        let (stat, unattached) = (self.stat()?, *self.unattached.lock());
        let own = || Note::fetch(|name, value| rustix::fs::fgetxattr(self.file(), name, value));
        Ok(Times::shown(
            &stat,
            unattached.filter(|it| it.read(&stat).is_some()).or_else(own),
            in_header,
        )
        .0)
    }

    fn keep_times(&self, times: Times, stage: Stage) {
        if stage != Stage::Working {
            // Only a file's owner may. For other writers the note must do.
            let _ = self.file().set_modified(times.modified);
        }
        let attached = stage != Stage::Committed && Note::attach(self.file(), times, stage);
        *self.unattached.lock() =
            (!attached).then(|| Note::new(times, &self.stat().ok()?, stage)).flatten();
    }

    fn keep_stray(&self, range: Range<u64>) -> Result<()> {
        let unkept =
            Error::Damaged("bytes were appended to it beneath the mount; write to it through one");
        self.keeper.as_ref().ok_or(unkept)?(self.file(), range)
    }

    fn note_for_header(&self, times: Times) -> Option<Note> {
        self.unattached.lock().and_then(|_| Note::for_header(times, &self.stat().ok()?))
    }

    fn hold(&self, access: Access) -> bool {
        self.is_writable() && !self.has_privileges() && self.try_claim(access).is_ok()
    }

    fn let_go(&self) {
        self.unclaim();
    }

    fn filesystem(&self) -> Option<u64> {
        *self.filesystem.get_or_init(|| {
            let (kind, stat) = (rustix::fs::fstatfs(self.file()).ok()?.f_type, self.stat().ok()?);
            let device = rustix::fs::makedev(stat.stx_dev_major, stat.stx_dev_minor);
            SYNCS_WHOLE.contains(&(kind as u32)).then_some(device)
        })
    }

    fn sync_filesystem(&self) -> Result<()> {
        Ok(rustix::fs::syncfs(self.file())?)
    }

    fn check_writes(&self) -> Result<()> {
        Ok(sys::wait_for_writeback(self.file())?)
    }

    fn is_coherent(&self) -> bool {
        self.cache == ClientCache::Coherent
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

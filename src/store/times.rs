//! The times that a file shows, kept apart from those that the daemon's own work gives it.
//!
//! No call sets a backing file's ctime, and a kill can come before its mtime is put back. So the
//! timestamp xattr says what both should be, and the header has a copy. The xattr is valid until
//! something else changes the backing file.

use std::ffi::CStr;
use std::os::fd::AsFd;
use std::path::Path;
use std::time::{Duration, SystemTime};

use rustix::fs::{AtFlags, CWD, Statx, StatxTimestamp, Timespec, Timestamps, XattrFlags};

use super::remote::STATS;
use super::{hash, u64_at};
use crate::error::Errno;
use crate::sys::fd_path;

/// Short, so that the xattr fits in the inode.
const ATTRIBUTE: &CStr = c"user.floatfs.t";
/// Writing the xattr moves the ctime too, by a clock that may be a server's.
const SLACK: Duration = Duration::from_secs(2);
/// How long an xattr written before some work stays valid, whatever that does to the file.
pub const LEASE: Duration = Duration::from_secs(60);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Times {
    pub modified: SystemTime,
    pub changed: SystemTime,
}

/// How far the daemon's work on a file has come.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Stage {
    /// More changes to the backing file follow.
    Working,
    /// A program's change is committed, and more may follow soon.
    Committed,
    Paused,
    /// All is on the disk, and the file has this logical size.
    Settled(u64),
}

/// The value of the xattr. Times are in nanoseconds since 1970.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct TimestampXattr {
    modified: i64,
    changed: i64,
    /// A backing file with a later ctime was changed by somebody else.
    until: i64,
    digest: u64,
    size: Option<u64>,
}

/// The copy of the timestamp xattr in a stored file's header.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct HeaderTimestamps {
    pub timestamps: TimestampXattr,
    /// Whether the header's commit is tentative, so that the writer may not have put the mtime back
    /// yet.
    pub is_tentative: bool,
}

impl HeaderTimestamps {
    pub fn modified(self) -> SystemTime {
        from_nanos(self.timestamps.modified)
    }
}

pub fn system_time(time: StatxTimestamp) -> SystemTime {
    let (epoch, whole) = (SystemTime::UNIX_EPOCH, Duration::from_secs(time.tv_sec.unsigned_abs()));
    (if time.tv_sec < 0 { epoch - whole } else { epoch + whole })
        + Duration::from_nanos(time.tv_nsec.into())
}

pub fn nanos(time: SystemTime) -> i128 {
    match time.duration_since(SystemTime::UNIX_EPOCH) {
        Ok(after) => after.as_nanos() as i128,
        Err(before) => -(before.duration().as_nanos() as i128),
    }
}

fn from_nanos(nanos: i64) -> SystemTime {
    let span = Duration::from_nanos(nanos.unsigned_abs());
    if nanos < 0 { SystemTime::UNIX_EPOCH - span } else { SystemTime::UNIX_EPOCH + span }
}

fn timespec(time: Option<SystemTime>) -> Timespec {
    let Some(nanos) = time.map(nanos) else {
        return Timespec { tv_sec: 0, tv_nsec: rustix::fs::UTIME_OMIT };
    };
    Timespec {
        tv_sec: nanos.div_euclid(1_000_000_000) as i64,
        tv_nsec: nanos.rem_euclid(1_000_000_000) as i64,
    }
}

/// Sets those times of a file that are given.
pub fn set(path: &Path, atime: Option<SystemTime>, mtime: Option<SystemTime>) -> Result<(), Errno> {
    let set = |last_access, last_modification| {
        let times = Timestamps { last_access, last_modification };
        rustix::fs::utimensat(CWD, path, &times, AtFlags::empty())
    };
    match (atime.or(mtime).is_some()).then(|| set(timespec(atime), timespec(mtime))) {
        // A writer who is not the owner may only set both to the present.
        Some(Err(Errno::PERM)) => {
            let now = Timespec { tv_sec: 0, tv_nsec: rustix::fs::UTIME_NOW };
            set(now, now)
        }
        other => other.unwrap_or(Ok(())),
    }
}

/// Sets the modification time of a name itself, also if that is a symbolic link.
pub fn set_at(dir: impl AsFd, name: &std::ffi::OsStr, mtime: SystemTime) -> Result<(), Errno> {
    let times =
        Timestamps { last_access: timespec(None), last_modification: timespec(Some(mtime)) };
    rustix::fs::utimensat(dir, name, &times, AtFlags::SYMLINK_NOFOLLOW)
}

/// Of what must stay as it is for the xattr to be valid. Work changes the length and the mtime.
fn digest(stat: &Statx, at_rest: bool) -> u64 {
    let fixed = [stat.stx_mode.into(), stat.stx_uid, stat.stx_gid, stat.stx_nlink].map(u64::from);
    let moving = [stat.stx_size, stat.stx_mtime.tv_sec as u64, stat.stx_mtime.tv_nsec.into()];
    let words = fixed.iter().chain(moving.iter().filter(|_| at_rest));
    hash(stat.stx_ino, &words.flat_map(|word| word.to_le_bytes()).collect::<Vec<_>>())
}

impl Times {
    pub fn of(stat: &Statx) -> Self {
        Self { modified: system_time(stat.stx_mtime), changed: system_time(stat.stx_ctime) }
    }

    /// What a file shows, given its xattr and its header's copy, with its logical size if one of
    /// them knows that.
    pub fn shown(
        stat: &Statx,
        timestamps: Option<TimestampXattr>,
        in_header: Option<HeaderTimestamps>,
    ) -> (Self, Option<u64>) {
        let own = Self::of(stat);
        // A header knows nothing of `utimes` after its writer has put the mtime back. Until then
        // the filesystem's coarser clock may give several commits one time.
        let coarseness = if own.modified == own.changed { SLACK } else { Duration::ZERO };
        let in_header = in_header.filter(|it| {
            it.is_tentative
                || it.modified().duration_since(own.modified).is_ok_and(|ahead| ahead <= coarseness)
        });
        let in_header = in_header.map(|it| it.timestamps);
        timestamps
            .iter()
            .chain(&in_header)
            .find_map(|timestamps| timestamps.read(stat))
            .unwrap_or((own, None))
    }
}

impl TimestampXattr {
    /// Without the size.
    pub const BYTES: usize = 32;

    /// `None` for times that are centuries away.
    pub fn new(times: Times, stat: &Statx, stage: Stage) -> Option<Self> {
        let lasts = if stage == Stage::Working { LEASE } else { SLACK };
        let until = SystemTime::now().max(system_time(stat.stx_ctime)) + lasts;
        Some(Self {
            modified: nanos(times.modified).try_into().ok()?,
            changed: nanos(times.changed).try_into().ok()?,
            until: nanos(until).try_into().ok()?,
            digest: digest(stat, stage != Stage::Working),
            size: if let Stage::Settled(size) = stage { Some(size) } else { None },
        })
    }

    /// A file's timestamp xattr. `get` reads an extended attribute.
    pub fn fetch(get: impl FnOnce(&CStr, &mut [u8]) -> rustix::io::Result<usize>) -> Option<Self> {
        let mut value = [0; Self::BYTES + 8];
        let len = get(ATTRIBUTE, &mut value).ok()?;
        Self::decode(&value[..len])
    }

    /// Sets a file's timestamp xattr, unless the filesystem refuses it or it costs the file a
    /// block.
    pub fn attach(fd: impl AsFd, times: Times, stage: Stage) -> bool {
        let stat = || rustix::fs::statx(&fd, c"", AtFlags::EMPTY_PATH, STATS).ok();
        let attached = stat().and_then(|before| {
            let value = Self::new(times, &before, stage)?.encode();
            match rustix::fs::fsetxattr(&fd, ATTRIBUTE, &value, XattrFlags::empty()) {
                Err(rustix::io::Errno::BADF) => {
                    rustix::fs::setxattr(fd_path(&fd), ATTRIBUTE, &value, XattrFlags::empty())
                }
                set => set,
            }
            .ok()?;
            (stat()?.stx_blocks <= before.stx_blocks).then_some(())
        });
        if attached.is_none() {
            Self::detach(&fd);
        }
        attached.is_some()
    }

    /// Lets a file show its own times again.
    pub fn detach(fd: impl AsFd) {
        // The call fails if there is no xattr.
        let _ = rustix::fs::removexattr(fd_path(fd), ATTRIBUTE);
    }

    /// For a header that is written just now.
    pub fn for_header(times: Times, stat: &Statx) -> Option<Self> {
        Some(Self { digest: digest(stat, false), ..Self::new(times, stat, Stage::Paused)? })
    }

    /// The times and perhaps the logical size, if the xattr is still valid.
    pub fn read(&self, stat: &Statx) -> Option<(Times, Option<u64>)> {
        let holds = nanos(system_time(stat.stx_ctime)) <= self.until.into()
            && [true, false].iter().any(|at_rest| digest(stat, *at_rest) == self.digest);
        let times =
            Times { modified: from_nanos(self.modified), changed: from_nanos(self.changed) };
        holds.then_some((times, self.size))
    }

    pub fn encode(&self) -> Vec<u8> {
        let times = [self.modified, self.changed, self.until].map(|time| time as u64);
        let words = times.into_iter().chain([self.digest]).chain(self.size);
        words.flat_map(u64::to_le_bytes).collect()
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let time = |at| u64_at(bytes, at) as i64;
        (bytes.len() >= Self::BYTES && time(16) != 0).then(|| Self {
            modified: time(0),
            changed: time(8),
            until: time(16),
            digest: u64_at(bytes, 24),
            size: (bytes.len() >= Self::BYTES + 8).then(|| u64_at(bytes, Self::BYTES)),
        })
    }
}

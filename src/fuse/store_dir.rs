//! The store's directory: opening it, and making sure that nobody else's use of it is in the way.

use std::fs::File;
use std::os::fd::OwnedFd;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use rustix::fs::{Access, AtFlags, FlockOperation, Mode, OFlags};
use rustix::io::Errno;

use crate::store::FIRST_RESERVED_LOCK;
use crate::sys::mounts::{self, Mount};
use crate::sys::{self, LockKind};

/// How long a daemon may take to finish after a plain `umount`, in steps of [`STEP`].
const PATIENCE: usize = 1500;
const STEP: Duration = Duration::from_millis(10);

pub fn open(store: &Path, writable: bool) -> Result<OwnedFd> {
    let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
    let fd = rustix::fs::open(store, flags, Mode::empty())
        .with_context(|| format!("cannot open the store {store:?}"))?;
    if writable {
        rustix::fs::accessat(&fd, c".", Access::WRITE_OK, AtFlags::EACCESS).with_context(|| {
            format!(
                "the store {store:?} is not writable (fix its permissions, or mount with -o ro)"
            )
        })?;
    }
    Ok(fd)
}

/// Locks the store for as long as `fd` is open: alone, or together with other runs and `shared` mounts.
/// This reaches one machine only; between machines each file has its own locks.
pub fn claim(fd: &OwnedFd, store: &Path, shared: bool) -> Result<()> {
    let how = if shared {
        FlockOperation::NonBlockingLockShared
    } else {
        FlockOperation::NonBlockingLockExclusive
    };
    for _ in 0..PATIENCE {
        if rustix::fs::flock(fd, how) != Err(Errno::WOULDBLOCK) {
            return Ok(());
        }
        if let Some(mount) =
            mounts::all()?.iter().find(|mount| mount.is_floatfs() && mount.source == store)
        {
            bail!(
                "the store {store:?} is already mounted at {:?}; unmount it, or give every mount -o shared",
                mount.point
            );
        }
        std::thread::sleep(STEP);
    }
    bail!(
        "the store {store:?} is in use: it is being packed, or is already mounted where this process cannot see"
    )
}

/// Undoes [`claim`].
pub fn release(fd: &OwnedFd) {
    // Closing does it too, so a failure only delays the next mount.
    let _ = rustix::fs::flock(fd, FlockOperation::Unlock);
}

/// Fails unless two descriptors of one file in the store keep each other out.
pub fn check_locks(fd: &OwnedFd, store: &Path, backing: Option<&Mount>) -> Result<()> {
    let works = || -> Result<bool> {
        let name = format!(
            ".floatfs-lock-test-{}-{:x}",
            std::process::id(),
            std::time::UNIX_EPOCH.elapsed()?.as_nanos()
        );
        let open = |flags| {
            rustix::fs::openat(
                fd,
                &name,
                flags | OFlags::RDWR | OFlags::CLOEXEC,
                Mode::RUSR | Mode::WUSR,
            )
        };
        let first = File::from(open(OFlags::CREATE | OFlags::EXCL)?);
        let second = open(OFlags::empty());
        let lock = |fd: &dyn std::os::fd::AsFd| {
            sys::try_lock(fd, LockKind::Write, FIRST_RESERVED_LOCK..FIRST_RESERVED_LOCK + 1)
        };
        let excluded =
            second.map(|second| lock(&first).is_ok() && lock(&second) == Err(Errno::AGAIN));
        drop(first);
        rustix::fs::unlinkat(fd, &name, AtFlags::empty())?;
        Ok(excluded?)
    };
    let fix = match backing.and_then(lock_fix) {
        Some(fix) => fix,
        // A full or read-only store must still mount. If its locks fail, so will each write.
        None if works().unwrap_or(true) => return Ok(()),
        None => {
            "Lustre needs -o flock; NFS needs -o lock,local_lock=none and a running lock daemon"
        }
    };
    bail!(
        "the filesystem under {store:?} has no locks that hold between machines, and a shared store \
         needs them. {fix}. If only this machine uses the store, mount it with -o noshared"
    )
}

/// What to change, if the mount's options say that its locks stay on this machine. No test on
/// one machine can see that.
fn lock_fix(mount: &Mount) -> Option<&'static str> {
    let has = |option| mount.options.split(',').any(|it| it == option);
    match mount.kind.as_str() {
        "lustre" if has("localflock") || has("noflock") || has("nolock") => {
            Some("Mount Lustre with -o flock")
        }
        "nfs" | "nfs4" if has("nolock") || has("local_lock=all") || has("local_lock=posix") => {
            Some("Mount NFS with -o lock,local_lock=none")
        }
        "gfs2" | "ocfs2" if has("localflocks") => Some("Mount it without -o localflocks"),
        "cifs" | "smb3" if has("nobrl") => Some("Mount it without -o nobrl"),
        "fuse.sshfs" => Some("No mount option gives sshfs such locks"),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn options_that_keep_locks_local_are_refused_with_the_fix() {
        let fix = |kind: &str, options: &str| {
            let (kind, options) = (kind.into(), options.into());
            lock_fix(&Mount {
                device: String::new(),
                point: "/".into(),
                source: "/".into(),
                kind,
                options,
            })
        };
        assert!(fix("lustre", "rw,localflock").unwrap().contains("-o flock"));
        assert!(fix("nfs", "rw,vers=3,nolock,local_lock=all").unwrap().contains("local_lock=none"));
        assert_eq!(fix("lustre", "rw,flock"), None);
        assert_eq!(fix("nfs4", "rw,vers=4.2,local_lock=none"), None);
    }
}

//! A mount point, seen from outside: finding it, asking its daemon, and taking it away.

use std::io::ErrorKind;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use rustix::io::Errno;
use rustix::mount::UnmountFlags;

use crate::fs::{MountStatus, Query};
use crate::sys::mounts;

/// The canonical path, also of a mount point whose daemon has died.
pub fn resolve(path: &Path) -> std::io::Result<PathBuf> {
    path.canonicalize().or_else(|error| {
        let path: PathBuf = std::path::absolute(path)?.components().collect();
        match (path.parent(), path.file_name()) {
            (Some(parent), Some(name)) if error.kind() == ErrorKind::NotConnected => {
                Ok(parent.canonicalize()?.join(name))
            }
            _ => Err(error),
        }
    })
}

/// Whether a floatfs is mounted here and its daemon is gone.
pub fn is_stale(point: &Path) -> bool {
    // The kernel may answer `stat` from its cache, but never this.
    mounts::floatfs_at(point).is_ok_and(|mount| mount.is_some())
        && matches!(rustix::fs::statfs(point), Err(Errno::NOTCONN | Errno::CONNABORTED))
}

/// Resolves a path, after clearing a dead daemon's mount from it.
pub fn settle(path: &Path, role: &str) -> Result<PathBuf> {
    let path = resolve_as(path, role)?;
    while is_stale(&path) {
        unmount(&path, true)?;
    }
    Ok(path)
}

/// [`resolve`], with an error for people.
pub fn resolve_as(path: &Path, role: &str) -> Result<PathBuf> {
    resolve(path).map_err(|error| match error.kind() {
        ErrorKind::NotFound => anyhow!("the {role} {path:?} does not exist; make it with mkdir"),
        _ => anyhow!(error).context(format!("cannot reach the {role} {path:?}")),
    })
}

/// The right to look at a mount point and then change it, among one user's processes on this machine.
/// It is a name in the kernel's table of sockets, so it needs no file and dies with its holder.
pub struct Turn {
    _name: Option<UnixDatagram>,
}

impl Turn {
    /// Goes on without after 30 seconds, since the holder may be a suspended job.
    pub fn take(point: &Path) -> Self {
        let uid = rustix::process::geteuid().as_raw();
        let name =
            format!("floatfs-{:x}", crate::store::hash(uid.into(), point.as_os_str().as_bytes()));
        for _ in 0..6000 {
            match SocketAddr::from_abstract_name(&name)
                .and_then(|name| UnixDatagram::bind_addr(&name))
            {
                Err(error) if error.kind() == ErrorKind::AddrInUse => {
                    std::thread::sleep(Duration::from_millis(5))
                }
                bound => return Self { _name: bound.ok() },
            }
        }
        Self { _name: None }
    }
}

/// Reads one of the daemon's control attributes.
pub fn ask(point: &Path, query: Query) -> Result<MountStatus> {
    let mut json = vec![0; 64 << 10];
    let len =
        rustix::fs::getxattr(point, query.name(), &mut json[..]).map_err(|errno| match errno {
            Errno::NOTCONN => anyhow!(
                "the daemon of {point:?} has died; `floatfs mount` or `floatfs unmount` clears it"
            ),
            errno => anyhow!(errno),
        })?;
    serde_json::from_slice(&json[..len]).context("the daemon's answer is not understood")
}

#[derive(Debug, thiserror::Error)]
#[error("{0:?} is busy: a program has a file or its working directory there (see `fuser -vm`)")]
pub struct Busy(PathBuf);

/// `lazy` takes a busy mount out of the tree too.
pub fn unmount(point: &Path, lazy: bool) -> Result<()> {
    let busy = || anyhow!(Busy(point.into()));
    let flags =
        UnmountFlags::NOFOLLOW | if lazy { UnmountFlags::DETACH } else { UnmountFlags::empty() };
    match rustix::mount::unmount(point, flags) {
        Err(Errno::PERM) => {}
        Err(Errno::BUSY) => return Err(busy()),
        done => return done.with_context(|| format!("cannot unmount {point:?}")),
    }
    let run = |helper| {
        Command::new(helper)
            .arg(if lazy { "-uz" } else { "-u" })
            .arg("--")
            .arg(point)
            .env("LC_ALL", "C")
            .output()
    };
    let output = run("fusermount3")
        .or_else(|_| run("fusermount"))
        .context("cannot run fusermount3; install the fuse3 package")?;
    match String::from_utf8_lossy(&output.stderr).trim() {
        _ if output.status.success() => Ok(()),
        message if message.ends_with("busy") => Err(busy()),
        message => bail!("cannot unmount {point:?}: {message:?}"),
    }
}

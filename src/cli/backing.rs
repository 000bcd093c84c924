//! From a path in a store or on a mount to the backing file.

use std::fs::File;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};

use crate::fs::Query;
use crate::fuse::mountpoint;
use crate::store::FileDisk;
use crate::sys::mounts;

/// A path that leads to the store's own file or directory, even if the store is under its mount.
pub fn path(path: &Path) -> Result<PathBuf> {
    let resolved = path.canonicalize().with_context(|| format!("cannot reach {path:?}"))?;
    let Some(mount) = mounts::containing(&resolved)?.filter(|mount| mount.is_floatfs()) else {
        return Ok(path.into());
    };
    if resolved.is_file() {
        // So that what a running program has written is in the store. Damage is reported later.
        let _ = File::open(&resolved).and_then(|file| file.sync_data());
    }
    let status = mountpoint::ask(&mount.point, Query::Status)
        .context("only the mount's owner can reach its store")?;
    Ok(status.store().join(resolved.strip_prefix(&mount.point)?))
}

pub fn open(shown: &Path) -> Result<Arc<FileDisk>> {
    // Opening a FIFO must not wait.
    let file = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path(shown)?);
    let file = file.with_context(|| format!("cannot open {shown:?}"))?;
    ensure!(file.metadata()?.is_file(), "{shown:?} is not a regular file");
    Ok(Arc::new(FileDisk::reading(file)))
}

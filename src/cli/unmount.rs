//! `floatfs unmount`.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};

use super::Exit;
use super::output::complain;
use crate::fs::{STATUS_XATTR, SYNC_XATTR};
use crate::fuse::mountpoint;
use crate::sys::{mounts, process};

/// Unmount; returns once everything is in the store and the daemon has gone
#[derive(clap::Args)]
#[command(after_help = "Example:\n  floatfs unmount ~/data && echo all stored")]
#[command(visible_alias = "umount")]
pub struct Args {
    /// Where the store is mounted
    mountpoint: PathBuf,
}

/// The canonical path, if a floatfs is mounted there.
pub fn mounted_at(path: &Path) -> Result<PathBuf> {
    let point = mountpoint::resolve(path).with_context(|| format!("cannot reach {path:?}"))?;
    mounts::floatfs_at(&point)?
        .map(|mount| mount.point)
        .with_context(|| format!("{path:?} is not a floatfs mount point"))
}

pub fn run(args: Args) -> Result<Exit> {
    let point = mounted_at(&args.mountpoint)?;
    // This process must not be what keeps the mount busy.
    std::env::set_current_dir("/")?;
    unmount(&point)
}

pub fn unmount(point: &Path) -> Result<Exit> {
    if mountpoint::is_stale(point) {
        mountpoint::unmount(point, true)?;
        complain(format_args!(
            "the daemon of {point:?} had died; files that were open then may lack their last writes"
        ));
        return Ok(Exit::DataLost);
    }
    // Root may unmount another user's private mount, but not ask it anything.
    let synced = mountpoint::ask(point, SYNC_XATTR);
    let status = synced.as_ref().cloned().or_else(|_| mountpoint::ask(point, STATUS_XATTR)).ok();
    mountpoint::unmount(point, false)?;
    let Some(status) = status else { return Ok(Exit::Success) };
    wait_for_exit(status.pid);
    match (status.engine.errors.last_failed_write, synced) {
        (Some(failure), _) => {
            complain(format_args!("unmounted, but not everything was stored: {failure}"))
        }
        (None, Err(error)) => {
            complain(format_args!("unmounted, but the store could not be synced: {error:#}"))
        }
        (None, Ok(_)) => return Ok(Exit::Success),
    }
    Ok(Exit::DataLost)
}

fn wait_for_exit(pid: u32) {
    // A bind mount, or a copy of the mount in another namespace, keeps the daemon in service.
    for _ in 0..10_000 {
        if !process::is_running(pid) {
            return;
        }
        std::thread::sleep(Duration::from_millis(2));
    }
    complain(format_args!(
        "the store is synced, but daemon {pid} still serves it at another mount point"
    ));
}

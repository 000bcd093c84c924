//! A mount table of one's own, with or without root.

use std::io;
use std::sync::OnceLock;

use rustix::io::Errno;
use rustix::mount::MountPropagationFlags;

use super::checked;

/// The only user and group that exist in this process's user namespace, if it made one.
static ONLY_IDS: OnceLock<(u32, u32)> = OnceLock::new();

fn unshare(flags: libc::c_int) -> rustix::io::Result<()> {
    // SAFETY: takes an integer, and no caller unshares the descriptor table.
    checked(unsafe { libc::unshare(flags) }).map(drop)
}

/// From here on, this process and its children may mount, and nobody else sees it. Mounts that
/// others make still arrive, so an automounter works. Must be called while there is one thread.
///
/// Without privilege that takes a user namespace, in which the user and the group stay the same.
pub fn enter_own() -> io::Result<()> {
    match unshare(libc::CLONE_NEWNS) {
        Err(Errno::PERM) => {
            let uid = rustix::process::geteuid().as_raw();
            let gid = rustix::process::getegid().as_raw();
            unshare(libc::CLONE_NEWUSER | libc::CLONE_NEWNS)?;
            std::fs::write("/proc/self/setgroups", "deny")?;
            std::fs::write("/proc/self/uid_map", format!("{uid} {uid} 1"))?;
            std::fs::write("/proc/self/gid_map", format!("{gid} {gid} 1"))?;
            ONLY_IDS.get_or_init(|| (uid, gid));
        }
        entered => entered?,
    }
    let inward_only = MountPropagationFlags::DOWNSTREAM | MountPropagationFlags::REC;
    Ok(rustix::mount::mount_change("/", inward_only)?)
}

/// The owner to tell the kernel of. It refuses every change to a file whose owner or group the
/// mount's user namespace lacks, such as a project's directory. The backing filesystem still
/// checks the true ones.
pub fn shown_owner(uid: u32, gid: u32) -> (u32, u32) {
    ONLY_IDS.get().copied().unwrap_or((uid, gid))
}

//! What is left of a quota on a local filesystem. `statfs` does not show it.

use std::ffi::CStr;
use std::os::fd::{AsFd, AsRawFd};

const USER: i32 = 0;
const GROUP: i32 = 1;
/// The same on every architecture, since Linux 5.14.
const QUOTACTL_FD: libc::c_long = 443;
const QUOTA_BLOCK: u64 = 1024;

/// The bytes that this process's user and group may still use where `fd` is. Older kernels need
/// the filesystem's `device`.
pub fn left(fd: impl AsFd, device: Option<&CStr>) -> Option<u64> {
    let ids =
        [(USER, rustix::process::geteuid().as_raw()), (GROUP, rustix::process::getegid().as_raw())];
    let left = |(kind, id): (i32, u32)| {
        let command = libc::QCMD(libc::Q_GETQUOTA, kind);
        // SAFETY: `dqblk` is integers, for which zeros are valid.
        let mut quota: libc::dqblk = unsafe { std::mem::zeroed() };
        let into = &raw mut quota;
        // SAFETY: both calls fill one `dqblk`, which outlives them, as does the path.
        let found = unsafe {
            libc::syscall(QUOTACTL_FD, fd.as_fd().as_raw_fd(), command, id, into) == 0
                || device.is_some_and(|it| {
                    libc::quotactl(command, it.as_ptr(), id as i32, into.cast()) == 0
                })
        };
        // A soft limit is as good as a hard one, once its grace has run out.
        let limits = [quota.dqb_bhardlimit, quota.dqb_bsoftlimit]
            .into_iter()
            .take(1 + usize::from(has_run_out(quota.dqb_btime)));
        let limit = limits.filter(|limit| found && *limit > 0).min()?;
        Some(limit.saturating_mul(QUOTA_BLOCK).saturating_sub(quota.dqb_curspace))
    };
    ids.into_iter().filter_map(left).min()
}

fn has_run_out(deadline: u64) -> bool {
    deadline != 0 && std::time::UNIX_EPOCH.elapsed().is_ok_and(|now| now.as_secs() >= deadline)
}

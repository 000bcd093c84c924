//! The three ways in which people come to have a mount.

use super::{Ran, Sandbox};

#[derive(Debug, Clone, Copy)]
pub enum Who {
    Root,
    /// Mounts through fusermount3.
    User,
    /// Has no fusermount3, so only `run` works.
    UserWithoutHelper,
}

pub const EVERYONE: [Who; 3] = [Who::Root, Who::User, Who::UserWithoutHelper];
pub const MOUNTERS: [Who; 2] = [Who::Root, Who::User];

impl Sandbox {
    /// Runs a script that may use `job-tools.sh`. Whatever it starts or mounts ends with it.
    pub fn job_script(&self, who: Who, script: &str) -> Ran {
        self.write("job-tools.sh", include_str!("../scripts/job-tools.sh"));
        self.write("user-script", format!(". ./job-tools.sh; {script}"));
        let script = "bash -euo pipefail user-script";
        let as_user = format!("chown -R nobody store mnt plain; bash $SCRIPTS/as-user {script}");
        self.try_sh(&match who {
            Who::Root => format!("unshare --mount --pid --fork --mount-proc bash -c '{script}; exit'"),
            Who::User => as_user,
            Who::UserWithoutHelper => format!(
                "unshare --mount bash -euc 'mount --bind /dev/null $(command -v fusermount3); {as_user}'"
            ),
        })
    }
}

/// Runs a script that must succeed as each of these, side by side in new sandboxes.
pub fn as_each(users: &[Who], script: &str) {
    std::thread::scope(|scope| {
        for who in users {
            let named = std::thread::Builder::new().name(format!("{who:?}"));
            named.spawn_scoped(scope, || Sandbox::new().job_script(*who, script).ok()).unwrap();
        }
    });
}

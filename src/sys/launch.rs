//! The parallel launch that this process is a rank of: one `srun`, or one `mpirun`. Its ranks are
//! started together and killed together, so those on a node can share a daemon.

use rustix::thread::{sched_getaffinity, sched_setaffinity};
use serde::{Deserialize, Serialize};

/// What launchers put in each rank's environment: the launch's name, and the rank. The innermost
/// launcher comes first, since `mpirun` starts its helpers through `srun`.
const MARKS: [(&[&str], &str); 2] =
    [(&["PMIX_NAMESPACE"], "PMIX_RANK"), (&["SLURM_JOB_ID", "SLURM_STEP_ID"], "SLURM_PROCID")];

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Rank {
    launch: String,
    number: String,
}

impl Rank {
    pub fn of_this_process() -> Option<Self> {
        MARKS.iter().find_map(|(launch, rank)| {
            let parts: Result<Vec<_>, _> = launch.iter().map(std::env::var).collect();
            Some(Self { launch: parts.ok()?.join("."), number: std::env::var(rank).ok()? })
        })
    }

    /// The commands that one rank starts are not: they begin and end as their script likes.
    pub fn is_peer_of(&self, other: &Self) -> bool {
        self.launch == other.launch && self.number != other.number
    }
}

/// A rank is often bound to one core, which would be all that the node's daemon had. This gives
/// the calling thread the CPUs of the launcher, as far as the job's cgroup allows them.
pub fn unbind(launcher: Option<rustix::process::Pid>) {
    if Rank::of_this_process().is_some()
        && let Ok(cpus) = sched_getaffinity(launcher)
    {
        let _ = sched_setaffinity(None, &cpus);
    }
}

//! Where a run's mount goes.
//!
//! A scheduler ends a job by killing all its processes, so a daemon that served several jobs would
//! take them all with it. Each run has its own. The first mounts for everyone to see, which `srun`,
//! `ssh` and setuid programs need. One that finds the place taken mounts in a namespace of its own,
//! unless it is another rank of the same launch: those share the first one's mount.

use std::io::PipeWriter;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow};
use rustix::fs::{FlockOperation, Mode, OFlags, flock};
use rustix::io::Errno;

use super::Order;
use crate::cli::background;
use crate::cli::logging::Sink;
use crate::cli::output::complain;
use crate::fs::{MountStatus, Query};
use crate::fuse::daemon::{self, Checked, NotAllowed, WITHOUT_FUSE};
use crate::fuse::mountpoint::{self, Turn};
use crate::fuse::serve::Owner;
use crate::sys::launch::{self, Rank};
use crate::sys::{mounts, namespace};

pub struct Placed {
    /// Keeps the mount busy, also while the job has nothing open.
    hold: OwnedFd,
    /// The daemon leaves when this is closed. `None` if the mount is somebody else's.
    pub lifeline: Option<PipeWriter>,
}

impl Placed {
    /// Whether no other rank uses the mount any more. From then on none can begin to.
    pub fn is_last(&self) -> bool {
        flock(&self.hold, FlockOperation::NonBlockingLockExclusive) != Err(Errno::WOULDBLOCK)
    }

    /// Stops keeping the mount busy, and gives the lifeline.
    pub fn let_go(self) -> Option<PipeWriter> {
        self.lifeline
    }
}

fn hold(point: &Path) -> Result<OwnedFd> {
    let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
    Ok(rustix::fs::open(point, flags, Mode::empty())?)
}

/// The kernel keeps a lock on a mount's directory by itself, so only this node's ranks see it.
fn join(other: &MountStatus, point: &Path) -> Option<OwnedFd> {
    Rank::of_this_process()
        .zip(other.rank.as_ref())
        .filter(|(own, other)| own.is_peer_of(other))?;
    hold(point).ok().filter(|hold| flock(hold, FlockOperation::NonBlockingLockShared).is_ok())
}

/// The status of the floatfs at `point`, if it shows `store`.
fn serving(store: &Path, point: &Path) -> Result<Option<MountStatus>> {
    let mount = mounts::floatfs_at(point)?.filter(|mount| mount.source == store);
    let status = mount.map(|_| mountpoint::ask(point, Query::Status)).transpose();
    status.with_context(|| {
        format!("{store:?} is already mounted at {point:?}, and that mount cannot be used")
    })
}

/// A daemon must not inherit `front`, or the front would not notice the keeper's death.
pub fn place(order: &Order, front: &mut Option<UnixStream>) -> Result<Placed> {
    let Order { store, point, options, .. } = order;
    let mut turn = Some(Turn::take(point));
    mountpoint::settle(store, "store")?;
    mountpoint::settle(point, "mount point")?;
    let mut start = |checked: &Checked| {
        let (watched, lifeline) = std::io::pipe()?;
        let (sink, mut lifeline) = (Sink::choose(options.log.as_deref(), false)?, Some(lifeline));
        let prepare = || {
            drop((front.take(), turn.take(), lifeline.take()));
            launch::unbind(order.caller);
        };
        background::start(checked, Owner::Run(watched), sink, prepare)?;
        anyhow::Ok(lifeline)
    };
    let check = |directory: &Path| daemon::check(store, directory, point, options, true);
    let lifeline = match serving(store, point)? {
        Some(other) if !other.for_run => {
            complain(format_args!(
                "using the mount that is already at {point:?}, with its options"
            ));
            None
        }
        Some(other) if let Some(hold) = join(&other, point) => {
            return Ok(Placed { hold, lifeline: None });
        }
        Some(other) => {
            let checked = check(&other.store())?;
            let entered = namespace::enter_own().map_err(anyhow::Error::from);
            entered.and_then(|()| start(&checked)).unwrap_or_else(|error| {
                complain(format_args!(
                    "sharing another run's mount at {point:?}, which fails if that job is killed; \
                     give each job a mount point of its own, since a namespace was refused: {error:#}"
                ));
                None
            })
        }
        None => {
            let checked = check(&directory_of(store, point)?)?;
            start(&checked).or_else(|error| {
                let NotAllowed(why) = error.downcast()?;
                let entered = namespace::enter_own().map_err(anyhow::Error::from);
                entered.and_then(|()| start(&checked)).map_err(|error| {
                    anyhow!(
                        "{why}. A user namespace would do instead, but it failed too ({error:#}): that \
                         takes Linux 4.18, user.max_user_namespaces above 0, and no AppArmor or seccomp \
                         rule against it. {WITHOUT_FUSE}"
                    )
                })
            })?
        }
    };
    Ok(Placed { hold: hold(point)?, lifeline })
}

/// A path to the store itself, for a mount point that is free.
fn directory_of(store: &Path, point: &Path) -> Result<PathBuf> {
    match serving(store, store)? {
        Some(other) if other.for_run && mounts::floatfs_at(point)?.is_none() => Ok(other.store()),
        _ => daemon::check_vacant(store, point).map(|()| store.into()),
    }
}

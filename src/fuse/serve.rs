//! A daemon's life after it has mounted, and the ways in which that ends.
//!
//! No signal ends a daemon at once. It means: store what is dirty, since SIGKILL may follow, and
//! unmount as soon as nothing uses the mount.

use std::io::PipeReader;
use std::os::fd::{AsFd, OwnedFd};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use fuser::Session;
use rustix::process::Signal;

use super::adapter::Adapter;
use super::clock::Clock;
use super::job::Job;
use super::mountpoint::{self, Turn};
use super::purger::Purger;
use super::waits::Link;
use super::{limits, store_dir};
use crate::fs::GLANCE;
use crate::sys::mounts::{self, Mount};
use crate::sys::signals::Signals;

/// How often a daemon looks at its limits, and at whether it can leave.
const TICK: Duration = Duration::from_millis(100);
/// Storing, and asking fusermount3, cost more than looking.
const SLOW_TICK: Duration = Duration::from_secs(1);
/// For how long after a signal SIGKILL is expected. A job may also get signals that it outlives.
const ALARM_LASTS: Duration = Duration::from_secs(120);

/// Whom a mount is for.
pub enum Owner {
    /// Whoever ran `floatfs mount`. It stays until it is unmounted or signalled.
    User(Option<Job>),
    /// A `floatfs run`, which holds the other end of the pipe for as long as it needs the mount.
    Run(PipeReader),
}

/// A mounted store that does not answer yet.
pub struct Mounted {
    pub(super) session: Session<Adapter>,
    pub(super) link: Link,
    pub(super) mount: Mount,
    /// Holds the claim on the store.
    pub(super) store: OwnedFd,
    pub(super) signals: Signals,
    pub(super) owner: Owner,
    pub warnings: Vec<String>,
}

impl Mounted {
    /// Returns once the store is unmounted and everything is on the disk. An error tells of a
    /// write that failed at any time.
    pub fn serve(self) -> Result<()> {
        let Self { session, link, mount, store, signals, owner, .. } = self;
        if !link.fs.is_shared() {
            let clock = Clock::start(&link.fs, &mount)?;
            link.clock.get_or_init(|| clock);
            let purger = Purger::start(&mount.point)?;
            link.purger.get_or_init(|| purger);
        }
        let (ended, running) = std::io::pipe()?;
        let session = std::thread::Builder::new().name("session".into()).spawn(move || {
            let _running = running;
            session.run()
        })?;
        if link.fs.is_shared() || link.fs.is_unshared_run() {
            let link = link.clone();
            std::thread::Builder::new().name("others".into()).spawn(move || {
                loop {
                    std::thread::sleep(GLANCE);
                    link.mind_others();
                }
            })?;
        }
        let fs = link.fs.clone();
        std::thread::Builder::new().name("backlog".into()).spawn(move || fs.tend_backlog())?;
        let fs = link.fs.clone();
        std::thread::Builder::new()
            .name("siblings".into())
            .spawn(move || fs.read_siblings_ahead())?;
        let mut watch = Watch { link: &link, mount, signals, owner, signalled: None };
        let served = match watch.until_unmounted(&ended) {
            true => session.join().unwrap_or(Ok(())),
            false => Ok(()),
        };
        link.fs.release_all();
        if watch.signalled.is_none() && !link.fs.is_hurried() {
            link.fs.finish_backlog(&|_| watch.signals.take().is_empty() && !link.fs.is_hurried());
        }
        link.fs.end_backlog();
        link.fs.sync_all().context("cannot sync the store")?;
        store_dir::release(&store);
        served.context("the session with the kernel failed")?;
        let status = link.fs.status();
        match status.engine.errors.last_failed_write.or(status.stopped) {
            Some(failure) => Err(anyhow!(failure)),
            None => Ok(()),
        }
    }
}

struct Watch<'a> {
    link: &'a Link,
    mount: Mount,
    signals: Signals,
    owner: Owner,
    signalled: Option<Instant>,
}

impl Watch<'_> {
    /// True if the kernel ended the session. It does not while another job's mount namespace holds
    /// an idle copy of the mount, so a daemon that is leaving does not wait for that.
    fn until_unmounted(&mut self, ended: &PipeReader) -> bool {
        let (mut abandoned, mut leaving) = (false, false);
        let mut next_slow_tick = Instant::now();
        loop {
            let run = match &self.owner {
                Owner::Run(pipe) if !abandoned => Some(pipe.as_fd()),
                _ => None,
            };
            let awake = leaving || self.is_alarmed() || limits::need_watching();
            let [is_over, run_is_over] =
                self.signals.wait([Some(ended.as_fd()), run], awake.then_some(TICK));
            if self.note_signals() | run_is_over {
                next_slow_tick = Instant::now();
            }
            if is_over {
                return true;
            }
            abandoned |= run_is_over;
            self.mind_limits();
            let was_leaving = leaving;
            leaving = match &mut self.owner {
                Owner::Run(_) => abandoned,
                Owner::User(_) if self.link.fs.is_stopped() => true,
                Owner::User(job) => {
                    self.signalled.is_some() && !job.as_mut().is_some_and(Job::goes_on)
                }
            };
            if Instant::now() >= next_slow_tick || leaving && !was_leaving {
                if self.is_alarmed() {
                    self.store_everything();
                }
                if leaving && self.try_to_leave() {
                    return false;
                }
                next_slow_tick = Instant::now() + SLOW_TICK;
            }
        }
    }

    /// Says whether there were any.
    fn note_signals(&mut self) -> bool {
        let received = self.signals.take();
        for signal in &received {
            self.signalled = Some(Instant::now());
            // Other signals may come every minute of a job, which would hold the backlog for good.
            if signal.signal == Signal::TERM {
                self.link.fs.pause_backlog(ALARM_LASTS);
            }
            if let Owner::User(Some(job)) = &mut self.owner {
                job.note(*signal);
            }
        }
        !received.is_empty()
    }

    fn is_alarmed(&self) -> bool {
        self.signalled.is_some_and(|at| at.elapsed() < ALARM_LASTS)
    }

    /// Also what programs have written into the kernel's cache.
    fn store_everything(&self) {
        let fs = &self.link.fs;
        fs.written_nodes().into_iter().for_each(|id| self.link.purge_pages(id));
        // A failure is logged, and reported to the writer and at the unmount.
        let _ = fs.sync_all();
    }

    fn mind_limits(&self) {
        let fs = &self.link.fs;
        if limits::need_watching()
            && !fs.is_stopped()
            && let Some(reason) = limits::near(fs.engine().config())
        {
            let reason = format!("the daemon stopped taking work, since {reason}");
            log::error!("{reason}");
            fs.stop(reason);
            // The first round makes the kernel ask before each write. The second fetches the
            // writes that had got past that point.
            self.store_everything();
            self.store_everything();
        }
    }

    /// The kernel knows best who uses a mount, and says so by refusing to unmount it.
    fn try_to_leave(&self) -> bool {
        let Mount { point, device, .. } = &self.mount;
        if self.link.fs.status().open_files > 0 {
            return false;
        }
        let _turn = Turn::take(point);
        // After a lazy unmount, what is there now is somebody else's.
        if matches!(mounts::floatfs_at(point), Ok(Some(now)) if now.device == *device) {
            let _ = mountpoint::unmount(point, false);
        }
        mounts::all().is_ok_and(|all| all.iter().all(|mount| mount.device != *device))
    }
}

//! The command's parent.

use std::io::{ErrorKind, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::Result;
use rustix::io::Errno;
use rustix::process::{Pid, Signal, WaitOptions};

use super::Order;
use super::hand_over::Inheritance;
use super::place::{Placed, place};
use crate::cli::output::complain;
use crate::cli::unmount::Ending;
use crate::cli::{Exit, report};
use crate::fuse::mountpoint::Busy;
use crate::sys::descriptors;
use crate::sys::signals::Signals;

/// The longest that a scheduler is taken to need to signal all processes of a job.
const SWEEP: Duration = Duration::from_millis(300);
/// How long the command's children may take to follow it before `run` returns without them.
const GRACE: Duration = Duration::from_secs(1);
const TICK: Duration = Duration::from_millis(20);

/// Gives the front its exit code, and returns when the last of the command's children has gone.
pub fn keep(order: &Order, inheritance: Inheritance, signals: &Signals, front: UnixStream) {
    let mut front = Some(front);
    let placed = place(order, &mut front);
    let mut relay = Relay { signals, front, own: Vec::new(), fronts: Vec::new(), any: false };
    let (exit, still_held) = match placed {
        Ok(placed) => run(order, &inheritance, placed, &mut relay),
        Err(error) => (report(error), None),
    };
    let _ = descriptors::let_go();
    if let Some(mut front) = relay.front {
        let _ = front.write_all(&[exit.code()]);
    }
    while rustix::process::wait(WaitOptions::empty()).is_ok() {}
    drop(still_held);
}

/// Gives the mount back if the command's children need it yet.
fn run(
    order: &Order,
    inheritance: &Inheritance,
    placed: Placed,
    relay: &mut Relay<'_>,
) -> (Exit, Option<Placed>) {
    let ran = inheritance.go_through_mount().and_then(|()| supervise(order, relay));
    let has_children = outlived_by_children(relay);
    let _ = inheritance.let_go();
    let _ = std::env::set_current_dir("/");

    let is_own = placed.lifeline.is_some();
    // When the last rank has ended, the launcher kills the daemon.
    while is_own && !placed.is_last() {
        relay.listen(Some(TICK));
    }
    let mut ending = Ending::begin(&order.point);
    if is_own && !has_children {
        ending.finish_backlog(&mut || !order.now && !relay.is_signalled());
    }
    let (still_held, unmounted) = match has_children {
        true => (Some(placed), Ok(())),
        false => {
            (None, placed.let_go().map_or(Ok(()), |lifeline| ending.unmount(|| drop(lifeline))))
        }
    };

    inheritance.take_back_stderr();
    let is_busy = unmounted.as_ref().is_err_and(|error| error.is::<Busy>());
    if is_own && (has_children || is_busy) {
        complain(format_args!(
            "{:?} is still in use, and is unmounted when that ends",
            order.point
        ));
    }
    let stored = ending.report();
    let ended = unmounted.err().filter(|_| !is_busy).map_or(stored, report);
    let exit = match ran.unwrap_or_else(|error| explain(order, error)) {
        Exit::Command(0) => ended,
        failed => failed,
    };
    (exit, still_held)
}

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct CannotStart(std::io::Error);

fn explain(order: &Order, error: anyhow::Error) -> Exit {
    let Some(CannotStart(error)) = error.downcast_ref() else { return report(error) };
    complain(format_args!("cannot run {:?}: {error}", order.command[0]));
    Exit::Command(if error.kind() == ErrorKind::NotFound { 127 } else { 126 })
}

fn supervise(order: &Order, relay: &mut Relay<'_>) -> Result<Exit> {
    // Orphans among the command's children become this process's own.
    rustix::process::set_child_subreaper(Some(rustix::process::getpid()))?;
    let mut command = Command::new(&order.command[0]);
    relay.signals.unblock_in(command.args(&order.command[1..]));
    relay.listen(Some(Duration::ZERO));
    let mut due: Vec<_> = relay.own.iter().map(|(signal, _)| *signal).collect();
    let child = Pid::from_child(&command.spawn().map_err(CannotStart)?);
    loop {
        for signal in due {
            let _ = rustix::process::kill_process(child, signal);
        }
        while let Some((pid, status)) = rustix::process::wait(WaitOptions::NOHANG)? {
            if pid == child {
                let code = status.exit_status().or(status.terminating_signal().map(|it| 128 + it));
                return Ok(Exit::Command(code.unwrap_or(1) as u8));
            }
        }
        relay.listen((!relay.fronts.is_empty()).then_some(TICK));
        due = relay.due();
    }
}

fn outlived_by_children(relay: &mut Relay<'_>) -> bool {
    let start = Instant::now();
    loop {
        match rustix::process::wait(WaitOptions::NOHANG) {
            Err(Errno::CHILD) => return false,
            Ok(Some(_)) => {}
            _ if start.elapsed() > GRACE => return true,
            _ => relay.listen(Some(TICK)),
        }
    }
}

/// Sees to it that the command gets each signal once. A signal to the front alone must be passed on.
/// One to the process group or to the whole job reaches the command by itself, and the keeper too,
/// which is how it can tell.
struct Relay<'a> {
    signals: &'a Signals,
    front: Option<UnixStream>,
    own: Vec<(Signal, Instant)>,
    fronts: Vec<(Signal, Instant)>,
    any: bool,
}

impl Relay<'_> {
    fn listen(&mut self, limit: Option<Duration>) {
        let [from_front] = self.signals.wait([self.front.as_ref().map(AsFd::as_fd)], limit);
        let now = Instant::now();
        self.own.extend(self.signals.take().iter().map(|received| (received.signal, now)));
        let mut number = [0];
        if from_front && let Some(front) = &mut self.front {
            match front.read_exact(&mut number) {
                Ok(()) => {
                    self.fronts.extend(Signal::from_named_raw(number[0].into()).map(|it| (it, now)))
                }
                Err(_) => self.front = None,
            }
        }
        self.any |= !self.own.is_empty() || !self.fronts.is_empty();
    }

    /// The signals that only the front got.
    fn due(&mut self) -> Vec<Signal> {
        self.own.retain(|(_, at)| at.elapsed() < 2 * SWEEP);
        self.fronts.retain(|(signal, _)| self.own.iter().all(|(own, _)| own != signal));
        self.fronts
            .extract_if(.., |(_, at)| at.elapsed() > SWEEP)
            .map(|(signal, _)| signal)
            .collect()
    }

    fn is_signalled(&mut self) -> bool {
        self.listen(Some(Duration::ZERO));
        self.any
    }
}

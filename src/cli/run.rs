//! `floatfs run`.

use std::ffi::OsString;
use std::io::ErrorKind;
use std::os::unix::process::ExitStatusExt;
use std::process::Command;
use std::time::Duration;

use anyhow::Result;
use rustix::process::{Pid, Signal};
use signal_hook::consts::{SIGCHLD, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2};
use signal_hook::iterator::Signals;

use super::mount::{OPTIONS_HELP, Target};
use super::output::complain;
use super::{Exit, unmount};

const EXAMPLE: &str = "Example:\n  floatfs run ./out -o effort=fast -- lmp -in melt.in";

/// Mount, run a command, unmount; exits with the command's status
#[derive(clap::Args)]
#[command(after_help = format!("{OPTIONS_HELP}\n\n{EXAMPLE}"))]
pub struct Args {
    #[command(flatten)]
    target: Target,
    /// The command and its arguments
    #[arg(last = true, required = true)]
    command: Vec<OsString>,
}

pub fn run(args: Args) -> Result<Exit> {
    let directory = std::env::current_dir();
    let point = args.target.mount_in_background()?;
    let mut command = Command::new(&args.command[0]);
    command.args(&args.command[1..]);
    // A working directory that the mount now covers must be entered again, or the command would
    // write to the store underneath.
    if let Some(directory) = directory.ok().filter(|directory| directory.starts_with(&point)) {
        command.current_dir(directory);
    }
    let code = supervise(&mut command).unwrap_or_else(|error| {
        complain(format_args!("cannot run {:?}: {error}", args.command[0]));
        if error.kind() == ErrorKind::NotFound { 127 } else { 126 }
    });

    // The command's children may take a moment longer to go.
    let mut unmounted = unmount::unmount(&point);
    for _ in 0..20 {
        if unmounted.is_ok() || unmount::mounted_at(&point).is_err() {
            break;
        }
        std::thread::sleep(Duration::from_millis(250));
        unmounted = unmount::unmount(&point);
    }
    let unmounted = unmounted.unwrap_or_else(|error| {
        complain(format_args!("{error:#}"));
        Exit::Failure
    });
    Ok(if code == 0 { unmounted } else { Exit::Command(code) })
}

/// Waits for the command, and passes it the signals that a scheduler sends to end or warn a job.
fn supervise(command: &mut Command) -> std::io::Result<u8> {
    let mut signals = Signals::new([SIGCHLD, SIGTERM, SIGHUP, SIGINT, SIGQUIT, SIGUSR1, SIGUSR2])?;
    let mut child = command.spawn()?;
    loop {
        if let Some(status) = child.try_wait()? {
            return Ok(
                status.code().or(status.signal().map(|signal| 128 + signal)).unwrap_or(1) as u8
            );
        }
        // A terminal sends its signals to the command too, and twice often means "at once".
        let from_terminal = |signal| {
            [SIGINT, SIGQUIT].contains(&signal)
                && std::io::IsTerminal::is_terminal(&std::io::stdin())
        };
        for signal in signals.wait().filter(|signal| *signal != SIGCHLD && !from_terminal(*signal))
        {
            let _ = Signal::from_named_raw(signal)
                .map(|signal| rustix::process::kill_process(Pid::from_child(&child), signal));
        }
    }
}

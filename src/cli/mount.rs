//! `floatfs mount`.

use std::io::{Read, Write};
use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use clap::error::ErrorKind;

use super::Exit;
use super::logging::Sink;
use super::output::complain;
use crate::fuse::daemon::{self, Checked, Mounted};
use crate::fuse::options::MountOptions;
use crate::sys;

pub const OPTIONS_HELP: &str = "\
Options for -o:
  effort=fast|default|max   speed against size
  codec=auto|NAME           force one codec (a wrong name lists them)
  cache=SIZE                memory for decoded chunks, such as 512M or 2g
  dirty=SIZE                memory for data that is not stored yet
  workers=N                 compression threads (default: one for each CPU allowed)
  gpu=auto|on|off           run MPC on an NVIDIA GPU
  shared, noshared          other mounts use the store too (default on network filesystems)
  log=FILE                  log there, not to syslog
  ro, allow_other, noatime  and the other usual options of mount(8)";

const EXAMPLES: &str = "\
Examples:
  floatfs mount ~/data                            over the store itself
  floatfs mount /scratch/store ~/data -o effort=max,cache=1g";

/// Mount a store; returns once the mount answers
#[derive(clap::Args)]
#[command(after_help = format!("{OPTIONS_HELP}\n\n{EXAMPLES}"))]
pub struct Args {
    #[command(flatten)]
    target: Target,
    /// Stay in the foreground and log to standard error
    #[arg(short, long)]
    foreground: bool,
}

#[derive(clap::Args)]
pub struct Target {
    /// The directory that holds the compressed files
    store: PathBuf,
    /// Where they appear as ordinary files [default: STORE itself]
    mountpoint: Option<PathBuf>,
    /// Mount options, between commas
    #[arg(short, value_name = "OPT,...")]
    options: Vec<String>,
}

impl Target {
    fn check(&self, foreground: bool) -> Result<(Checked, Sink)> {
        let options = MountOptions::parse(&self.options)
            .map_err(|error| clap::Error::raw(ErrorKind::InvalidValue, format!("{error:#}")))?;
        let log = options.log.clone();
        let checked =
            daemon::check(&self.store, self.mountpoint.as_ref().unwrap_or(&self.store), options)?;
        Ok((checked, Sink::choose(log.as_deref(), foreground)?))
    }

    /// Leaves a daemon that serves the mount, and gives the mount point once it answers.
    pub fn mount_in_background(&self) -> Result<PathBuf> {
        let (checked, sink) = self.check(false)?;
        let point = checked.point.clone();
        let (mut verdict, mut tell) = std::io::pipe()?;
        if sys::fork()? {
            drop(verdict);
            let mounted = detach().and_then(|()| checked.mount());
            let _ = match &mounted {
                Ok(_) => tell.write_all(b"\0"),
                Err(error) => write!(tell, "{error:#}"),
            };
            drop(tell);
            std::process::exit(
                mounted.map_or(Exit::Failure, |mounted| serve(mounted, sink)).code().into(),
            );
        }
        drop((tell, checked));
        let mut message = String::new();
        verdict.read_to_string(&mut message)?;
        match message.as_str() {
            "\0" => rustix::fs::statfs(&point).context("the mount does not answer").map(|_| point),
            "" => bail!("the daemon ended before it had mounted; --foreground shows why"),
            _ => bail!(message),
        }
    }
}

/// Leaves the terminal, and lets go of the pipes that a caller may be reading to their end.
fn detach() -> Result<()> {
    rustix::process::setsid()?;
    let null = std::fs::File::options().read(true).write(true).open("/dev/null")?;
    rustix::stdio::dup2_stdin(&null)?;
    rustix::stdio::dup2_stdout(&null)?;
    Ok(rustix::stdio::dup2_stderr(&null)?)
}

fn serve(mounted: Mounted, sink: Sink) -> Exit {
    sink.install();
    match mounted.serve() {
        Ok(()) => Exit::Success,
        Err(error) => {
            log::error!("unmounted with an error: {error:#}");
            Exit::DataLost
        }
    }
}

pub fn run(args: Args) -> Result<Exit> {
    if !args.foreground {
        let directory = std::env::current_dir();
        let point = args.target.mount_in_background()?;
        if directory.is_ok_and(|directory| directory.starts_with(&point)) {
            complain(
                "mounted, but your shell is still in the directory underneath: run `cd \"$PWD\"`",
            );
        }
        return Ok(Exit::Success);
    }
    let (checked, sink) = args.target.check(true)?;
    Ok(serve(checked.mount()?, sink))
}

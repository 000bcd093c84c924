//! `floatfs pack` and `floatfs unpack`.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use anyhow::{Context, Result, bail, ensure};
use signal_hook::consts::{SIGHUP, SIGINT, SIGIO, SIGTERM, SIGXFSZ};

use super::Exit;
use super::output::{self, bytes, complain, say};
use crate::engine::{Config, Engine};
use crate::error::Error;
use crate::fuse::options::{parse_effort, parse_workers};
use crate::fuse::store_dir;
use crate::offline::convert::{Goal, Work};
use crate::offline::in_parallel;
use crate::select::{Effort, Settings};
use crate::sys::mounts;
use crate::sys::process::cpus;

/// Compress the files of a directory in place; safe to interrupt and run again
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  floatfs pack ~/data\n  floatfs pack --effort max ~/data    also redo what a mount wrote faster"
)]
pub struct PackArgs {
    #[command(flatten)]
    target: Target,
    /// fast, default or max; max also recompresses and compacts stored files
    #[arg(short, long, default_value = "default", value_parser = parse_effort)]
    effort: Effort,
}

/// Turn the stored files of a directory back into plain ones; safe to interrupt and run again
#[derive(clap::Args)]
#[command(after_help = "Example:\n  floatfs unmount ~/data && floatfs unpack ~/data")]
pub struct UnpackArgs {
    #[command(flatten)]
    target: Target,
}

#[derive(clap::Args)]
struct Target {
    /// A directory that is not mounted, or one file
    dir: PathBuf,
    /// How many threads [default: one for each CPU allowed]
    #[arg(short = 'j', long, value_name = "N", value_parser = parse_workers)]
    workers: Option<usize>,
}

pub fn pack(args: PackArgs) -> Result<Exit> {
    let settings = Settings { effort: args.effort, ..Settings::default() };
    convert(
        &args.target,
        Goal::Stored(&Engine::start(Config::new(settings, args.target.workers))?),
        "packed",
    )
}

pub fn unpack(args: UnpackArgs) -> Result<Exit> {
    convert(&args.target, Goal::Plain, "unpacked")
}

/// Fails if a mount is using these files, and keeps new mounts off for as long as the result lives.
fn hold(path: &Path) -> Result<impl Sized + use<>> {
    let path = path.canonicalize().with_context(|| format!("cannot reach {path:?}"))?;
    let overlaps = |other: &Path| path.starts_with(other) || other.starts_with(&path);
    for mount in mounts::all()?.iter().filter(|mount| mount.is_floatfs()) {
        if overlaps(&mount.source) || path.starts_with(&mount.point) {
            bail!("{path:?} is in use by the mount at {:?}; unmount it first", mount.point);
        }
    }
    let dir = if path.is_dir() { &path } else { path.parent().unwrap_or(&path) };
    let fd = store_dir::open(dir, false)?;
    store_dir::claim(&fd, dir, false).map(|()| fd)
}

fn convert(args: &Target, goal: Goal<'_>, verb: &str) -> Result<Exit> {
    let _held = hold(&args.dir)?;
    let stop = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM, SIGHUP] {
        signal_hook::flag::register(signal, stop.clone())?;
    }
    // A broken lease and a file size limit are noticed by the calls that they affect.
    for signal in [SIGIO, SIGXFSZ] {
        signal_hook::flag::register(signal, Arc::default())?;
    }
    let work = Work::find(&args.dir, goal)?;

    let bar = output::progress_bar("", work.jobs.iter().map(|job| job.bytes).sum());
    let skip = |path: &Path, error: &anyhow::Error| {
        bar.suspend(|| complain(format_args!("skipped {}: {error:#}", output::name(path))))
    };
    work.skipped.iter().for_each(|(path, error)| skip(path, error));
    let results = in_parallel(&work.jobs, args.workers.unwrap_or_else(cpus), |job| {
        let left = AtomicU64::new(job.bytes);
        let progress = |bytes: u64| {
            let step = (bytes / 2).min(left.load(Relaxed));
            left.fetch_sub(step, Relaxed);
            bar.inc(step);
            ensure!(!stop.load(Relaxed), "interrupted");
            Ok(())
        };
        let result = progress(0).and_then(|()| job.run(goal, &progress));
        bar.inc(left.into_inner());
        result.inspect_err(|error| {
            if !stop.load(Relaxed) {
                skip(job.file.path(), error);
            }
        })
    });
    bar.finish_and_clear();
    work.finish()?;

    let done: Vec<_> = results.iter().flatten().flatten().collect();
    let (before, after) =
        (done.iter().map(|it| it.before).sum(), done.iter().map(|it| it.after).sum());
    say!("{verb} {} files: {} on disk became {}", done.len(), bytes(before), bytes(after))?;
    ensure!(
        !stop.load(Relaxed),
        "interrupted; nothing is lost, and the same command goes on from here"
    );
    let errors: Vec<_> = results
        .iter()
        .filter_map(|it| it.as_ref().err())
        .chain(work.skipped.iter().map(|(_, error)| error))
        .collect();
    Ok(match errors.len() {
        0 => Exit::Success,
        _ if errors.iter().any(|error| matches!(error.downcast_ref(), Some(Error::Damaged(_)))) => {
            Exit::DataLost
        }
        _ => Exit::Skipped,
    })
}

//! `floatfs analyze`.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde::Serialize;

use super::Exit;
use super::output::{self, bar, bytes, complain, say};
use crate::fuse::options::parse_size;
use crate::offline::estimate::{self, METHODS, SizedFile, Sizes};
use crate::offline::{in_parallel, tree};
use crate::sys::process::cpus;

/// Smaller directories than the largest this many are reported together.
const MAX_DIRECTORIES: usize = 24;

/// Estimate what each effort would save, beside plain zstd; changes nothing
#[derive(clap::Args)]
#[command(after_help = "Example:\n  floatfs analyze /scratch/me/runs")]
pub struct Args {
    /// Files or directories, plain or stored
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// About how much data to sample; more is slower and closer
    #[arg(long, value_name = "SIZE", default_value = "256M", value_parser = parse_size)]
    sample: usize,
}

#[derive(Serialize)]
struct Outcome {
    stored_bytes: u64,
    ratio: f64,
}

#[derive(Serialize)]
struct Row {
    name: String,
    logical_bytes: u64,
    #[serde(flatten)]
    methods: BTreeMap<&'static str, Outcome>,
}

#[derive(Serialize)]
struct Report {
    estimate: bool,
    files: usize,
    sampled_bytes: u64,
    /// Of compression, on one core of this machine.
    mb_per_second: BTreeMap<&'static str, f64>,
    total: Row,
    directories: Vec<Row>,
    kinds: Vec<Row>,
}

fn row(name: String, sizes: &Sizes) -> Row {
    let logical_bytes = sizes.logical.round() as u64;
    let outcome = |stored: f64| {
        let stored_bytes = stored.round() as u64;
        Outcome { stored_bytes, ratio: crate::store::survey::ratio(logical_bytes, stored_bytes) }
    };
    Row {
        name,
        logical_bytes,
        methods: METHODS.into_iter().zip(sizes.stored.map(outcome)).collect(),
    }
}

/// The directory just below `root` that holds `file`, or else `root`.
fn directory(root: &Path, file: &Path) -> PathBuf {
    let first = file.parent().and_then(|dir| dir.strip_prefix(root).ok()?.iter().next());
    first.map_or_else(|| root.into(), |name| root.join(name))
}

pub fn run(args: Args) -> Result<Exit> {
    let walk = |path: &PathBuf| tree::walk(path).with_context(|| format!("cannot read {path:?}"));
    let trees = args.paths.iter().map(walk).collect::<Result<Vec<_>>>()?;
    let mut exit = Exit::Success;
    let mut skip = |path: &Path, error: &dyn std::fmt::Display| {
        complain(format_args!("skipped {}: {error:#}", output::name(path)));
        exit = Exit::Skipped;
    };
    let mut by_directory = BTreeMap::<PathBuf, Vec<SizedFile<'_>>>::new();
    for (root, tree) in args.paths.iter().zip(&trees) {
        tree.unreadable.iter().for_each(|(path, error)| skip(path, error));
        for (file, size) in
            tree.files.iter().zip(in_parallel(&tree.files, 4 * cpus(), estimate::logical_size))
        {
            match size {
                Ok(size) => {
                    by_directory.entry(directory(root, file.path())).or_default().push((file, size))
                }
                Err(error) => skip(file.path(), &error),
            }
        }
    }
    let mut groups: Vec<_> =
        by_directory.into_iter().map(|(dir, files)| (output::name(&dir), files)).collect();
    groups.sort_by_cached_key(|(_, files)| {
        std::cmp::Reverse(files.iter().map(|(_, size)| u128::from(*size)).sum::<u128>())
    });
    if groups.len() > MAX_DIRECTORIES {
        let rest = groups.split_off(MAX_DIRECTORIES - 1);
        groups.push((
            format!("({} more)", rest.len()),
            rest.into_iter().flat_map(|(_, files)| files).collect(),
        ));
    }
    let (names, groups): (Vec<_>, Vec<_>) = groups.into_iter().unzip();

    let estimate = estimate::estimate(&groups, args.sample as u64)?;
    estimate.unreadable.iter().for_each(|(path, error)| skip(path, error));
    let mut total = Sizes::default();
    estimate.groups.iter().for_each(|sizes| total.add(sizes, 1.0));
    let mut kinds: Vec<_> =
        estimate.kinds.iter().map(|(kind, sizes)| row(kind.clone(), sizes)).collect();
    kinds.sort_by_key(|row| std::cmp::Reverse(row.logical_bytes));
    let report = Report {
        estimate: true,
        files: groups.iter().map(Vec::len).sum(),
        sampled_bytes: estimate.sampled_bytes,
        mb_per_second: METHODS
            .into_iter()
            .zip(estimate.bytes_per_second.map(|rate| (rate / 1e6).round()))
            .collect(),
        total: row("total".into(), &total),
        directories: names
            .into_iter()
            .zip(&estimate.groups)
            .map(|(name, sizes)| row(name, sizes))
            .collect(),
        kinds,
    };
    if args.json { output::json(&report) } else { print(&report) }.map(|()| exit)
}

fn print(report: &Report) -> Result<()> {
    let logical = report.total.logical_bytes;
    say!(
        "{} files, {}. This is an estimate, from a sample of {}.\n",
        report.files,
        bytes(logical),
        bytes(report.sampled_bytes)
    )?;
    for method in METHODS {
        let Outcome { stored_bytes, ratio } = report.total.methods[method];
        let part = stored_bytes as f64 / logical.max(1) as f64;
        let (saves, speed) =
            (bytes(logical.saturating_sub(stored_bytes)), report.mb_per_second[method]);
        say!(
            "{method:<8} {} {:>11} {ratio:>6.2}x  saves {saves:>11}  {speed:>5} MB/s a core",
            bar(part),
            bytes(stored_bytes)
        )?;
    }
    for (title, rows) in [("directory", &report.directories), ("kind of data", &report.kinds)] {
        let width = rows.iter().map(|row| row.name.chars().count()).fold(title.len(), usize::max);
        say!(
            "\n{title:<width$} {:>11}{}",
            "size",
            METHODS.map(|method| format!("{method:>9}")).concat()
        )?;
        for row in rows {
            let ratios = METHODS.map(|method| format!("{:>8.2}x", row.methods[method].ratio));
            say!("{:<width$} {:>11}{}", row.name, bytes(row.logical_bytes), ratios.concat())?;
        }
    }
    Ok(())
}

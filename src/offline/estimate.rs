//! Estimates what each effort would make of some files, from a sample of bounded size.
//!
//! Each directory's bytes are laid end to end and sampled at even steps, so large files weigh in by
//! their size. `max` is too slow for as many samples; it is measured against `default` on fewer,
//! and that proportion scales the `default` estimate.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;
use std::time::Duration;

use anyhow::Result;

use super::in_parallel;
use super::tree::TreeFile;
use crate::codec::pages::{self, Paged};
use crate::select::frames::{Finder, Past};
use crate::select::{Compressor, Effort, FileMemory, GpuMode, Job, Pace, Settings, effort};
use crate::store::{self, BLOCK, FileDisk, PageReader, TINY, is_zero};
use crate::sys::process::{cpus, thread_cpu_time};

pub const METHODS: [&str; 4] = ["zstd", "fast", "default", "max"];
const DEFAULT: usize = 2;
const MAX: usize = 3;
/// More find more of what frames repeat, and fewer keep more CPUs busy on one file.
const SAMPLES_A_THREAD: usize = 32;

/// Bytes that a group of files takes, and would take by each of [`METHODS`].
#[derive(Debug, Clone, Copy, Default)]
pub struct Sizes {
    pub logical: f64,
    pub stored: [f64; 4],
}

impl Sizes {
    pub fn add(&mut self, other: &Self, weight: f64) {
        self.logical += other.logical * weight;
        self.stored.iter_mut().zip(other.stored).for_each(|(sum, size)| *sum += size * weight);
    }
}

#[derive(Default)]
pub struct Estimate {
    /// One for each group that was asked about.
    pub groups: Vec<Sizes>,
    pub kinds: BTreeMap<String, Sizes>,
    pub sampled_bytes: u64,
    /// Of compression, on one core.
    pub bytes_per_second: [f64; 4],
    pub unreadable: BTreeMap<std::path::PathBuf, anyhow::Error>,
}

/// A file and its logical size.
pub type SizedFile<'a> = (&'a TreeFile, u64);

struct Sample<'a> {
    group: usize,
    file: SizedFile<'a>,
    offset: u64,
    len: usize,
    /// How many bytes of its group it stands for.
    stands_for: f64,
}

struct Measured {
    kind: String,
    sizes: Sizes,
    times: [Duration; 4],
}

pub fn logical_size(file: &TreeFile) -> Result<u64> {
    // Files too short for a stored file's header are most of a large tree, and need not be opened.
    if file.metadata.size() <= BLOCK {
        return Ok(file.metadata.size());
    }
    Ok(store::logical_size(std::sync::Arc::new(FileDisk::reading(file.open()?)))?.0)
}

/// About `budget` bytes of windows of `unit`, and at least two from each group.
fn pick<'a>(
    groups: &[Vec<SizedFile<'a>>],
    unit: usize,
    budget: u64,
    at_least: u64,
) -> Vec<Sample<'a>> {
    let large = |files: &[SizedFile<'a>]| {
        files.iter().copied().filter(|(_, size)| *size > TINY).collect::<Vec<_>>()
    };
    let bytes =
        |files: &[SizedFile<'_>]| files.iter().map(|(_, size)| u128::from(*size)).sum::<u128>();
    let groups: Vec<_> = groups.iter().map(|files| large(files)).collect();
    let total: u128 = groups.iter().map(|files| bytes(files)).sum();
    let unit = unit as u64;
    let mut samples = Vec::new();
    for (group, files) in groups.iter().enumerate().filter(|(_, files)| !files.is_empty()) {
        let mut add = |file: SizedFile<'a>, offset: u64, stands_for: Option<f64>| {
            let len = unit.min(file.1 - offset) as usize;
            samples.push(Sample {
                group,
                file,
                offset,
                len,
                stands_for: stands_for.unwrap_or(len as f64),
            });
        };
        if total <= budget.into() {
            files.iter().for_each(|file| {
                (0..file.1).step_by(unit as usize).for_each(|at| add(*file, at, None))
            });
            continue;
        }
        let window = (bytes(files) / files.len() as u128).clamp((unit / 4).into(), unit.into());
        let count = (u128::from(budget) * bytes(files) / total / window).max(at_least.into());
        let Some(step) = bytes(files).checked_div(count) else { continue };
        // A fixed seed gives the same answer twice; the jitter keeps off the data's own period.
        let mut random = fastrand::Rng::with_seed(1);
        let mut points = (0..count).map(|at| at * step + random.u128(..step)).peekable();
        let mut start = 0;
        for file in files {
            while let Some(point) = points.next_if(|point| *point < start + u128::from(file.1)) {
                add(*file, (point - start) as u64 / unit * unit, Some(step as f64));
            }
            start += u128::from(file.1);
        }
    }
    samples
}

/// The file that a sample is from, for its chunks to refer to.
struct Earlier(RefCell<PageReader>);

impl Past for Earlier {
    fn read(&self, offset: u64, out: &mut [u8]) -> Option<u8> {
        (self.0.borrow_mut().read(out, offset) == Ok(out.len())).then_some(0)
    }
}

/// The first word of what was detected, which is the type of the values.
fn kind(detected: &str) -> String {
    detected.split([' ', ',', ';']).next().unwrap_or_default().into()
}

/// `compressors` has one for each method after zstd.
fn measure(
    sample: &Sample<'_>,
    methods: &[usize],
    compressors: &[(Effort, Compressor)],
    memory: &mut [(FileMemory, Finder); 4],
) -> Result<Measured> {
    let mut bytes = vec![0; sample.len];
    let file = Earlier(PageReader::of_file(sample.file.0.open()?)?.into());
    file.0.borrow_mut().read(&mut bytes, sample.offset)?;
    let sizes = Sizes { logical: sample.len as f64, ..Sizes::default() };
    let mut measured = Measured { kind: "zeros".into(), sizes, times: Default::default() };
    let mut paged = Paged::default();
    for &method in methods {
        let (start, mut stored) = (thread_cpu_time(), 0);
        if method == 0 {
            stored = zstd::bulk::compress(&bytes, 3)?.len();
        } else {
            let (effort, compressor) = &compressors[method - 1];
            let len = effort::chunk_size(*effort);
            let chunks = (sample.offset..).step_by(len).zip(bytes.chunks(len));
            for (offset, chunk) in chunks.filter(|(_, chunk)| !is_zero(chunk)) {
                let ((memory, finder), out) = (&mut memory[method], &mut paged);
                let echoes = finder.scan(*effort, offset, chunk, &file);
                let job =
                    Job { bytes: chunk, pace: Pace::Full, memory, echoes: Some(&echoes), out };
                compressor.compress_batch(&mut [job]);
                stored += paged.size() + store::CHUNK_OVERHEAD;
                if method == DEFAULT {
                    measured.kind = kind(&pages::describe(&paged)?.detected);
                }
            }
        }
        measured.times[method] = thread_cpu_time() - start;
        let headers = if method == 0 { 0 } else { store::FILE_OVERHEAD };
        measured.sizes.stored[method] = match sample.file.1 {
            size if size == sample.len as u64 => {
                ((stored + headers) as u64).next_multiple_of(BLOCK) as f64
            }
            // Its share of the file's headers, and of the half block that rounding wastes.
            size => {
                stored as f64
                    + (headers as f64 + BLOCK as f64 / 2.0) * sample.len as f64 / size as f64
            }
        };
    }
    Ok(measured)
}

/// Reads about `budget` bytes for the faster methods, and half of that for `max`.
pub fn estimate(groups: &[Vec<SizedFile<'_>>], budget: u64) -> Result<Estimate> {
    let start = |effort| {
        Ok((effort, Compressor::new(Settings { effort, codec: None, gpu: GpuMode::Off })?))
    };
    let compressors = effort::ALL.map(start).into_iter().collect::<Result<Vec<_>>>()?;
    let mut estimate =
        Estimate { groups: vec![Sizes::default(); groups.len()], ..Estimate::default() };
    let mut run = |samples: Vec<Sample<'_>>, methods: &[usize], timed: &[usize]| {
        // Samples of one file go to one thread, a few at a time, and learn from each other as chunks do.
        let runs: Vec<_> = samples
            .chunk_by(|a, b| std::ptr::eq(a.file.0, b.file.0))
            .flat_map(|run| run.chunks(SAMPLES_A_THREAD))
            .collect();
        let results = in_parallel(&runs, cpus(), |run| {
            let mut memory = Default::default();
            run.iter()
                .map(|sample| measure(sample, methods, &compressors, &mut memory))
                .collect::<Vec<_>>()
        });
        let mut kept = Vec::new();
        for (sample, result) in samples.iter().zip(results.into_iter().flatten()) {
            match result {
                Ok(measured) => {
                    kept.push((sample.group, sample.stands_for / sample.len as f64, measured))
                }
                Err(error) => drop(estimate.unreadable.insert(sample.file.0.path().into(), error)),
            }
        }
        let bytes: f64 = kept.iter().map(|(_, _, measured)| measured.sizes.logical).sum();
        estimate.sampled_bytes = estimate.sampled_bytes.max(bytes as u64);
        for &method in timed {
            let time: Duration = kept.iter().map(|(_, _, measured)| measured.times[method]).sum();
            estimate.bytes_per_second[method] = bytes / time.as_secs_f64().max(1e-9);
        }
        kept
    };
    let broad = run(
        pick(groups, effort::chunk_size(Effort::Default), budget, 2),
        &[0, 1, DEFAULT],
        &[0, 1, DEFAULT],
    );
    let deep =
        run(pick(groups, effort::chunk_size(Effort::Max), budget / 2, 0), &[DEFAULT, MAX], &[MAX]);

    // The proportion of the closest kin that has one: same group and kind, same kind, or any.
    let gain = |related: &dyn Fn(usize, &str) -> bool| {
        let mut sum = Sizes::default();
        deep.iter()
            .filter(|(group, _, it)| related(*group, &it.kind))
            .for_each(|(_, weight, it)| sum.add(&it.sizes, *weight));
        (sum.stored[DEFAULT] > 0.0).then(|| sum.stored[MAX] / sum.stored[DEFAULT])
    };
    for (group, weight, Measured { kind, mut sizes, .. }) in broad {
        let gain = gain(&|g, k| g == group && k == kind)
            .or_else(|| gain(&|_, k| k == kind))
            .or_else(|| gain(&|_, _| true));
        sizes.stored[MAX] = sizes.stored[DEFAULT] * gain.unwrap_or(1.0);
        estimate.groups[group].add(&sizes, weight);
        estimate.kinds.entry(kind).or_default().add(&sizes, weight);
    }
    for (group, files) in groups.iter().enumerate() {
        for (_, size) in files.iter().filter(|(_, size)| *size <= TINY) {
            let sizes =
                Sizes { logical: *size as f64, stored: [size.next_multiple_of(BLOCK) as f64; 4] };
            estimate.groups[group].add(&sizes, 1.0);
            estimate.kinds.entry("small files".into()).or_default().add(&sizes, 1.0);
        }
    }
    Ok(estimate)
}

//! Finds values that occurred before: exactly, or but for rounding and sign, forwards or mirrored.
//!
//! Symmetric problems give such repeats, and so do meshes. A first pass looks up only the values
//! whose hash is special, which finds long runs cheaply and tells whether short ones are common.

use std::ops::Range;

use super::runs::{Run, kind};
use super::sample::spread;
use crate::codec::lane::{Lane, vectorised};
use crate::codec::scratch::Scratch;
use crate::codec::search::Search;

/// The bits that a run costs besides its distance.
const RUN_COST: i32 = 9;
/// A near run ends where its gain has fallen this far below its best.
const GIVE_UP: i32 = 24;
/// An exact run this long is taken without looking for a longer near one.
const LONG_EXACT: usize = 12;
const BLOCK: usize = 1024;
const MAX_WINDOW: usize = 8;

struct Finder<'a, W> {
    values: &'a [W],
    residuals: &'a [W],
    /// The zeros that residuals end in.
    shift: u32,
    /// The low bits that hashes ignore.
    blur: u32,
    /// The values in a hash.
    window: usize,
    /// About what a predicted value costs besides its class.
    overhead: i32,
}

/// The runs of one pass.
#[derive(Default)]
struct Found {
    runs: Vec<Run>,
    /// The bits that they save.
    gain: i64,
    /// The part of that in runs so short that most like them were missed.
    short_gain: i64,
    /// The end of the furthest long run that was measured, whether or not it paid. Measuring it
    /// again from each of its values would take quadratic time.
    seen: usize,
}

/// Finds runs within `live` that are cheaper than their `residuals`.
pub fn find<W: Lane>(
    values: &[W],
    residuals: &[W],
    live: &[Range<usize>],
    search: Search,
) -> Vec<Run> {
    let sample: Vec<W> =
        spread(live, 0..values.len(), 64).iter().map(|&at| residuals[at]).collect();
    let shift = sample.iter().fold(W::ZERO, |all, &residual| all | residual).trailing_zeros();
    if sample.len() < 64 || shift == W::BITS {
        return Vec::new();
    }
    let typical =
        sample.iter().map(|residual| residual.class().saturating_sub(shift)).sum::<u32>() / 64;
    let (window, blur) = match typical {
        0..4 => (8, 0),
        4..10 => (4, 0),
        10..32 => (2, (typical - 10).min(typical / 2)),
        _ => (1, typical - 20),
    };
    let overhead = if typical < 2 { 0 } else { 1 };
    let finder = Finder {
        values,
        residuals,
        shift,
        blur: (blur + shift).min(W::MANTISSA),
        window,
        overhead,
    };
    let total = live.iter().map(|span| span.len() as i64).sum::<i64>() * i64::from(typical + 1);

    let sparsity = search.pick(32, 32, 16);
    let mut found = finder.pass(live, sparsity);
    if found.short_gain * i64::from(sparsity) > total / search.pick(6, 16, 200) {
        found = finder.pass(live, 1);
    }
    if found.gain > total / search.pick(30, 60, 400) + 400 { found.runs } else { Vec::new() }
}

impl<W: Lane> Finder<'_, W> {
    /// Looks up one position in `sparsity`, a power of two.
    fn pass(&self, live: &[Range<usize>], sparsity: u32) -> Found {
        let table_log = (self.values.len() / sparsity as usize).max(256).ilog2().min(20) + 1;
        // Each slot has a position, and above it more of its hash, to turn most strangers away.
        let mut table = Scratch::<u32>::new(1 << table_log);
        let table = &mut *table;
        table.fill(0);
        let position_mask = u32::MAX >> (self.values.len() as u32).leading_zeros();
        let mut found = Found::default();
        let mut hashes = [0; BLOCK];
        let mut spans = live.iter();
        let mut free = 0..0;
        let mut start = 1;
        while start + BLOCK / 16 + MAX_WINDOW <= self.values.len() {
            let len = BLOCK.min((self.values.len() - start - MAX_WINDOW) / 64 * 64);
            let anchors = self.hash(start, &mut hashes[..len], sparsity);
            for (group, mut anchors) in anchors.into_iter().enumerate() {
                while anchors != 0 {
                    let index = group * 64 + anchors.trailing_zeros() as usize;
                    anchors &= anchors - 1;
                    let at = start + index;
                    while at >= free.end {
                        let Some(span) = spans.next() else { return found };
                        free = span.clone();
                    }
                    if at < free.start.max(found.seen) {
                        continue;
                    }
                    let hash = hashes[index % BLOCK];
                    let check = hash.wrapping_mul(0x2545_f491) & !position_mask;
                    let slot = &mut table[(hash >> (32 - table_log)) as usize];
                    let seen = std::mem::replace(slot, check | at as u32) ^ check;
                    if seen.wrapping_sub(1) < position_mask {
                        self.try_run(at, seen as usize, &mut free, &mut found);
                    }
                }
            }
            start = (start + len).max(free.start).max(found.seen);
        }
        found
    }

    /// Hashes the windows from `start`, and returns a bit for each that is to be looked up.
    fn hash(&self, start: usize, hashes: &mut [u32], sparsity: u32) -> [u64; BLOCK / 64] {
        let values = &self.values[start..][..hashes.len() + MAX_WINDOW];
        let (blur, window) = (self.blur, self.window);
        vectorised!({
            let mut singles = [0u32; BLOCK + MAX_WINDOW];
            for (single, &value) in singles.iter_mut().zip(values) {
                let kept = ((value & !W::SIGN) >> blur).widen();
                let mixed = (kept as u32 ^ (kept >> 31) as u32).wrapping_mul(0x9e37_79b1);
                *single = (mixed ^ mixed >> 15).wrapping_mul(0x85eb_ca6b);
            }
            // A sum is the same for a window and its mirror image.
            hashes.copy_from_slice(&singles[..hashes.len()]);
            for offset in 1..window {
                for (hash, single) in hashes.iter_mut().zip(&singles[offset..]) {
                    *hash = hash.wrapping_add(*single);
                }
            }
            let mut anchors = [0; BLOCK / 64];
            for (anchors, hashes) in anchors.iter_mut().zip(hashes.as_chunks::<64>().0) {
                for (at, hash) in hashes.iter().enumerate() {
                    *anchors |= u64::from((hash >> 4) & (sparsity - 1) == 0) << at;
                }
            }
            anchors
        })
    }

    /// Adds the best run in `free` through `at`, whose window is like that at `seen`, if one pays.
    fn try_run(&self, at: usize, seen: usize, free: &mut Range<usize>, found: &mut Found) {
        let last = found.runs.last().map_or(0, |run| run.distance as usize);
        let mirror = seen + self.window - 1;
        let mut best: Option<(i32, Run)> = None;
        for (source, mirrored) in [(at - last.min(at), false), (seen, false), (mirror, true)] {
            if source >= at {
                continue;
            }
            let (gain, run) = self.grow(at, source, mirrored, free);
            if run.len as usize >= LONG_EXACT {
                found.seen = found.seen.max(run.range().end);
            }
            let distance_cost =
                if run.distance as usize == last { 0 } else { run.distance.ilog2() + 2 };
            let gain = gain - RUN_COST - distance_cost as i32;
            if gain > best.map_or(0, |best| best.0) {
                best = Some((gain, run));
                if run.len as usize >= 4 * LONG_EXACT {
                    break;
                }
            }
        }
        if let Some((gain, run)) = best {
            found.gain += i64::from(gain);
            if run.len < 16 {
                found.short_gain += i64::from(gain / run.len as i32);
            }
            free.start = run.range().end;
            found.runs.push(run);
        }
    }

    /// The best run in which `at` copies `source`, and the bits that it saves.
    #[inline(always)]
    fn grow(&self, at: usize, source: usize, mirrored: bool, free: &Range<usize>) -> (i32, Run) {
        let (ahead, behind) = match mirrored {
            true => ((free.end - at).min(source + 1), (at - free.start).min((at - source - 1) / 2)),
            false => (free.end - at, (at - free.start).min(source)),
        };
        let step = if mirrored { -1 } else { 1 };
        let forwards = |near| self.extend(at, source, (1, step), ahead, near);
        let backwards = |near| {
            self.extend(at - 1, source.wrapping_add_signed(-step), (-1, -step), behind, near)
        };
        let (mut after, mut before) = (forwards(false), backwards(false));
        let mut kind = if mirrored { kind::MIRRORED } else { 0 };
        if after.1 + before.1 < LONG_EXACT {
            let (near_after, near_before) = (forwards(true), backwards(true));
            if near_after.0 + near_before.0 > after.0 + before.0 {
                (after, before, kind) = (near_after, near_before, kind | kind::NEAR);
            }
        }
        let distance = at - source - if mirrored { 2 * before.1 } else { 0 };
        let (start, len) = ((at - before.1) as u32, (before.1 + after.1) as u32);
        (after.0 + before.0, Run { start, len, distance: distance as u32, kind })
    }

    /// The bits saved by the best number of steps, up to `limit`, and that number.
    #[inline(always)]
    fn extend(
        &self,
        mut at: usize,
        mut source: usize,
        steps: (isize, isize),
        limit: usize,
        near: bool,
    ) -> (i32, usize) {
        let bits = |residual: W| residual.class().saturating_sub(self.shift) as i32;
        let (mut gain, mut best) = (0, (0, 0));
        for len in 1..=limit {
            let residual = self.values[at].wrapping_sub(self.values[source]);
            gain += bits(self.residuals[at]) + self.overhead;
            if near {
                gain -= bits(residual) + 2;
                if gain > best.0 {
                    best = (gain, len);
                } else if gain < best.0 - GIVE_UP || len > best.1 + 2 + best.1.min(8) {
                    break;
                }
            } else if residual == W::ZERO {
                best = (gain, len);
            } else {
                break;
            }
            at = at.wrapping_add_signed(steps.0);
            source = source.wrapping_add_signed(steps.1);
        }
        best
    }
}

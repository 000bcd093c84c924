//! Finds values that occurred before: exactly, or but for rounding and sign, forwards or mirrored.
//!
//! Symmetric problems give such repeats, and so do meshes. A first pass looks up only the values
//! whose hash is special, which finds long runs cheaply and tells whether short ones are common.

use std::ops::Range;

use super::runs::{Run, kind};
use super::sample::spread;
use crate::codec::parts::lane::{Lane, bit_mask, vectorised};
use crate::codec::parts::scratch::Scratch;
use crate::codec::search::Search;

/// The bits that a run costs besides its distance.
const RUN_COST: i32 = 9;
/// A near run ends where its gain has fallen this far below its best.
const GIVE_UP: i32 = 24;
/// An exact run this long is taken without looking for a longer near one.
const LONG_EXACT: usize = 12;
const BLOCK: usize = 1024;
/// Values compared at once in a run that is under way.
const STRIDE: usize = 16;
const MAX_WINDOW: usize = 8;

#[derive(Clone, Copy)]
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
    distances: Distances,
}

/// How often each distance has come up lately, to tell what naming it would cost.
struct Distances {
    counts: [(u32, u32); 256],
    total: u32,
}

impl Default for Distances {
    fn default() -> Self {
        Self { counts: [(0, 0); 256], total: 0 }
    }
}

impl Distances {
    /// Counts a distance, and gives the bits that a run at it costs.
    #[inline(always)]
    fn cost(&mut self, distance: u32) -> i32 {
        let (known, count) = &mut self.counts[(distance.wrapping_mul(0x9e37_79b1) >> 24) as usize];
        match *count {
            _ if *known == distance => *count += 1,
            0 | 1 => (*known, *count) = (distance, 1),
            _ => *count -= 1,
        }
        let cost = match *known == distance && *count >= 4 && *count * 32 > self.total {
            true => RUN_COST / 2 + (self.total / *count + 1).ilog2() as i32,
            false => RUN_COST + distance.ilog2() as i32 + 2,
        };
        self.total += 1;
        if self.total == 1024 {
            self.total /= 2;
            self.counts.iter_mut().for_each(|(_, count)| *count /= 2);
        }
        cost
    }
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
        // Blurred short words match by chance so often that checking them takes a while.
        10..32 => (2, u32::from(search.tuning().blurred_repeats) * (typical - 10).min(typical / 2)),
        _ => (1, typical - 20),
    };
    let overhead = if typical < 2 { 0 } else { 1 };
    let mut finder = Finder {
        values,
        residuals,
        shift,
        blur: (blur + shift).min(W::MANTISSA),
        window,
        overhead,
    };
    let total = live.iter().map(|span| span.len() as i64).sum::<i64>() * i64::from(typical + 1);

    let sparsity = search.tuning().repeat_sparsity;
    let mut found = finder.pass(live, sparsity);
    let promise = |found: &Found| found.gain + found.short_gain * i64::from(sparsity);
    // Single short words repeat by chance, but in a mesh they do so at the same few distances.
    if let (2..=4, Some(bar)) = (window, search.tuning().single_repeat_bar) {
        let singles = Finder { window: 1, blur: 0, ..finder };
        let single = singles.pass(live, sparsity);
        if promise(&single) > promise(&found).max(total / bar) {
            (finder, found) = (singles, single);
        }
    }
    if found.short_gain * i64::from(sparsity) > total / search.tuning().short_repeat_bar {
        found = finder.pass(live, 1);
    }
    if found.gain > total / search.tuning().repeat_bar + 400 { found.runs } else { Vec::new() }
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
                        vectorised!(self.try_run(at, seen as usize, &mut free, &mut found));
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
        vectorised!(hash_windows(values, self.blur, self.window, sparsity, hashes))
    }

    /// Adds the best run in `free` through `at`, whose window is like that at `seen`, if one pays.
    #[inline(always)]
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
            let gain = gain
                - match run.len {
                    0 => continue,
                    _ if source == seen && !mirrored => found.distances.cost(run.distance),
                    _ if run.distance as usize == last => RUN_COST,
                    _ => RUN_COST + run.distance.ilog2() as i32 + 2,
                };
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

        let previous = source.wrapping_add_signed(-step);
        let mut after = self.extend(at, source, (1, step), ahead, false);
        let mut before = self.extend(at - 1, previous, (-1, -step), behind, false);
        let mut kind = if mirrored { kind::MIRRORED } else { 0 };
        if after.1 + before.1 < LONG_EXACT {
            let near_after = self.extend(at, source, (1, step), ahead, true);
            let near_before = self.extend(at - 1, previous, (-1, -step), behind, true);
            if near_after.0 + near_before.0 > after.0 + before.0 {
                (after, before, kind) = (near_after, near_before, kind | kind::NEAR);
            }
        }
        let distance = at - source - if mirrored { 2 * before.1 } else { 0 };
        let (start, len) = ((at - before.1) as u32, (before.1 + after.1) as u32);
        (after.0 + before.0, Run { start, len, distance: distance as u32, kind })
    }

    /// The bits saved by the next `STRIDE` steps, if all of them belong in the run.
    #[inline(always)]
    fn stride(&self, at: usize, source: usize, steps: (isize, isize), near: bool) -> Option<i32> {
        let first = |at: usize, step: isize| if step < 0 { at + 1 - STRIDE } else { at };
        let here: &[W; STRIDE] = self.values[first(at, steps.0)..].first_chunk()?;
        let residuals: &[W; STRIDE] = self.residuals[first(at, steps.0)..].first_chunk()?;
        let mut there: [W; STRIDE] = *self.values[first(source, steps.1)..].first_chunk()?;
        if steps.0 != steps.1 {
            there.reverse();
        }
        let (mut before, mut after, mut worst) = (0, 0, 0);
        let mut any = W::ZERO;
        for lane in 0..STRIDE {
            let residual = here[lane].wrapping_sub(there[lane]);
            let (old, new) = (self.bits(residuals[lane]), self.bits(residual));
            (before, after, any) = (before + old, after + new, any | residual);
            worst = worst.max(new - old);
        }
        let gain = before + self.overhead * STRIDE as i32;
        match near {
            true => Some(gain - after - 2 * STRIDE as i32).filter(|&gain| gain > 0 && worst < 4),
            false => (any == W::ZERO).then_some(gain),
        }
    }

    #[inline(always)]
    fn bits(&self, residual: W) -> i32 {
        residual.class().saturating_sub(self.shift) as i32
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
        let (mut gain, mut best, mut len) = (0, (0, 0), 0);
        let mut next_stride = STRIDE / 2;
        while len < limit {
            if len >= next_stride && len == best.1 && len + STRIDE <= limit {
                if let Some(more) = self.stride(at, source, steps, near) {
                    (gain, len) = (gain + more, len + STRIDE);
                    best = (gain, len);
                    at = at.wrapping_add_signed(steps.0 * STRIDE as isize);
                    source = source.wrapping_add_signed(steps.1 * STRIDE as isize);
                    continue;
                }
                next_stride = len + STRIDE;
            }
            len += 1;
            let residual = self.values[at].wrapping_sub(self.values[source]);
            gain += self.bits(self.residuals[at]) + self.overhead;
            if near {
                gain -= self.bits(residual) + 2;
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

#[inline(always)]
fn hash_windows<W: Lane>(
    values: &[W],
    blur: u32,
    window: usize,
    sparsity: u32,
    hashes: &mut [u32],
) -> [u64; BLOCK / 64] {
    let single = |value: W| {
        let kept = (value & !W::SIGN) >> blur;
        let mixed = ((kept ^ kept >> 31).widen() as u32).wrapping_mul(0x9e37_79b1);
        mixed ^ mixed >> 15
    };
    // A sum is the same for a window and its mirror image.
    for (hash, &value) in hashes.iter_mut().zip(values) {
        *hash = single(value);
    }
    for offset in 1..window {
        for (hash, &value) in hashes.iter_mut().zip(&values[offset..]) {
            *hash = hash.wrapping_add(single(value));
        }
    }
    let mut anchors = [0; BLOCK / 64];
    for (anchors, hashes) in anchors.iter_mut().zip(hashes.as_chunks::<64>().0) {
        *anchors = bit_mask(hashes, |hash| (hash >> 4) & (sparsity - 1) == 0);
    }
    anchors
}

//! Cuts a column where its character changes, as it does from one variable to the next.

use std::ops::Range;

use crate::codec::parts::lane::Lane;
use crate::codec::search::{Search, Stage, jitter};

const BLOCK: usize = 512;
/// Neighbouring pairs measured in each block.
const PROBES: usize = 8;

/// Running sums over blocks of two measures: the bits in which neighbours differ, and exponents.
struct Profile(Vec<[f64; 2]>);

impl Profile {
    fn new<W: Lane>(values: &[W]) -> Self {
        let mut sums = vec![[0.0; 2]];
        let mut total = [0.0; 2];
        let mut last = [0.0; 2];
        for (index, block) in values.as_chunks::<BLOCK>().0.iter().enumerate() {
            let (mut classes, mut exponents, mut count) = (0, 0, 0);
            let offset = jitter(index, BLOCK / PROBES - 1);
            for pair in block.as_chunks::<{ BLOCK / PROBES }>().0.iter().map(|part| &part[offset..])
            {
                let differs = u32::from(pair[0] != pair[1]);
                classes += pair[1].wrapping_sub(pair[0]).class();
                exponents += differs * ((pair[0] & !W::SIGN) >> W::MANTISSA).widen() as u32;
                count += differs;
            }
            // Fill values and other constant stretches cost nothing in any segment.
            if count > 0 {
                last = [classes, exponents].map(|sum| f64::from(sum) / f64::from(count));
            }
            total = [total[0] + last[0], total[1] + last[1]];
            sums.push(total);
        }
        Self(sums)
    }

    /// The best place to cut `blocks`, and about how many bits that saves.
    fn best_cut(&self, blocks: Range<usize>) -> (f64, usize) {
        let (first, last) = (self.0[blocks.start], self.0[blocks.end]);
        let mut best = (0.0, 0);
        for cut in blocks.start + 2..blocks.end.saturating_sub(1) {
            let (left, right) = ((cut - blocks.start) as f64, (blocks.end - cut) as f64);
            let gap = |measure: usize| {
                let middle = self.0[cut][measure];
                (middle - first[measure]) / left - (last[measure] - middle) / right
            };
            let spread = (gap(0) * gap(0) + 0.25 * gap(1) * gap(1)) * left * right / (left + right);
            if spread > best.0 {
                best = (spread, cut);
            }
        }
        // Mixing two spreads of about two bits whose means differ by d costs about d^2 / 24 bits.
        (best.0 * BLOCK as f64 / 6.0, best.1)
    }
}

/// The ends of the segments of `values`.
pub fn cut<W: Lane>(values: &[W], search: Search) -> Vec<usize> {
    if !search.uses(Stage::Segments) {
        return vec![values.len()];
    }
    let profile = Profile::new(values);
    let whole = 0..values.len() / BLOCK;
    let mut parts = vec![(profile.best_cut(whole.clone()), whole)];
    while parts.len() <= values.len() / search.tuning().values_per_cut {
        let best = (0..parts.len()).max_by(|&a, &b| parts[a].0.0.total_cmp(&parts[b].0.0));
        let Some(at) = best.filter(|&at| parts[at].0.0 > search.tuning().cut_gain) else {
            break;
        };
        let ((_, cut), Range { start, end }) = parts[at].clone();
        parts.splice(
            at..=at,
            [start..cut, cut..end].map(|part| (profile.best_cut(part.clone()), part)),
        );
    }
    // Even where the measures stay level, the best weights drift.
    let longest = search.tuning().longest_segment / BLOCK;
    let mut ends = Vec::new();
    for (_, part) in parts {
        let count = part.len().div_ceil(longest).max(1);
        ends.extend((1..=count).map(|index| (part.start + part.len() * index / count) * BLOCK));
    }
    ends.pop();
    ends.push(values.len());
    ends
}

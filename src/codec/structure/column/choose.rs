//! Chooses the predictor of a segment by trying each kind on a sample.

use std::ops::Range;

use super::fit::{self, Budget};
use super::lags::{Lags, Survey};
use super::model::Segment;
use super::predict::Predictor;
use super::sample::spread;
use crate::codec::parts::entropy;
use crate::codec::parts::lane::Lane;
use crate::codec::search::{Search, Stage};

/// A stretch shorter than this is not worth a predictor of its own.
const MIN_SEGMENT: usize = 768;

/// Plans the segments of one column, in order.
pub struct Planner<'a, W: Lane> {
    pub values: &'a [W],
    /// The positions that are not fill values.
    pub live: &'a [Range<usize>],
    pub search: Search,
    pub lags: Lags,
    pub segments: Vec<Segment<W>>,
}

impl<W: Lane> Planner<'_, W> {
    /// Adds one segment for `range`, or more if its first values lack the neighbours of the rest.
    pub fn plan(&mut self, range: Range<usize>) {
        let shift = entropy::common_zeros(&self.values[range.clone()]).min(W::MANTISSA);
        if self.search.uses(Stage::Grids) && range.len() >= MIN_SEGMENT {
            let &mut Self { values, live, search, .. } = self;
            self.lags =
                Survey { values, live, range: range.clone(), shift, search }.find(self.lags);
        }
        self.add(range, shift);
    }

    fn add(&mut self, range: Range<usize>, shift: u32) {
        let predictor = self.choose(range.clone(), shift);
        if predictor.reach() >= range.start + MIN_SEGMENT {
            self.add(range.start..predictor.reach(), shift);
        }
        let row = if self.lags.row < range.end { self.lags.row } else { 0 };
        self.segments.push(Segment { end: range.end, shift, row, predictor });
    }

    fn choose(&self, range: Range<usize>, shift: u32) -> Predictor<W> {
        let Self { values, live, search, .. } = *self;
        let mut lags = self.candidate_lags();
        lags.retain(|&lag| lag <= range.start + range.len() / 2);
        let reach = lags.last().copied().unwrap_or(0).max(3);
        let usable = range.start.max(reach)..range.end;
        let count = search.tuning().predictor_sample.min(range.len() / 16 + 32);
        let points = spread(live, usable.clone(), count);
        let mut best = (Predictor::Offset { lag: 1, addend: W::ZERO }, f64::MAX);
        if points.is_empty() {
            return best.0;
        }

        let mask = W::MAX << shift;
        let mut consider = |predictor: Predictor<W>, handicap: f64| {
            let residual = |&at: &usize| values[at].wrapping_sub(predictor.at(values, at) & mask);
            let bits = entropy::estimate(points.iter().map(residual)) * (1.0 + handicap);
            if bits < best.1 {
                best = (predictor, bits);
            }
            best.1
        };
        let few = || points.iter().step_by(points.len().div_ceil(31));
        let middle = median(few().map(|&at| values[at] & !W::SIGN));
        let mut bits = consider(Predictor::Offset { lag: 0, addend: middle }, 0.0);
        let Lags { row, plane, frame } = self.lags;
        for lag in [1, row, plane, frame].into_iter().filter(|lag| lags.contains(lag)) {
            let steps = || few().map(|&at| values[at].wrapping_sub(values[at - lag]));
            let drift = median(steps());
            let steady = steps().filter(|&step| step == drift).count() * 2 > steps().count();
            let addend = if steady { drift } else { W::ZERO };
            bits = consider(Predictor::Offset { lag, addend }, 0.0);
        }
        if search.uses(Stage::Stencil) && bits > 0.5 {
            let rows = search.tuning().stencil_sample.min(range.len() / 24 + 96);
            let budget = Budget {
                taps: search.tuning().stencil_taps,
                tap_cost: f64::from(W::BITS + 16) / range.len() as f64 + search.tuning().tap_price,
            };
            if let Some(stencil) = fit::stencil(values, &spread(live, usable, rows), &lags, &budget)
            {
                // A stencil is slower to decode, so it has to be clearly better.
                consider(Predictor::Stencil(stencil), search.tuning().stencil_handicap);
            }
        }
        best.0
    }

    /// The lags of the neighbours that a stencil may use, shortest first.
    fn candidate_lags(&self) -> Vec<usize> {
        let Lags { row, plane, frame } = self.lags;
        let wide = self.search.tuning().wide_stencils;
        let mut lags: Vec<usize> = (1..=if wide { 12 } else { 5 }).collect();
        let mut around = |centre: usize, side: usize| {
            lags.extend(centre.saturating_sub(side).max(1)..=centre + side)
        };
        if row > 0 {
            let sides: &[usize] = if wide { &[4, 3, 2, 2, 1, 0] } else { &[2, 1, 0] };
            (1..).zip(sides).for_each(|(rows, &side)| around(rows * row, side));
        }
        for far in [plane, frame].into_iter().filter(|&far| far > 2 * row) {
            let wider = usize::from(wide);
            around(far, 1 + wider);
            around(far - row, wider);
            around(far + row, 1);
            around(2 * far, wider);
            if wide {
                for lag in
                    [far - 2 * row, far + 2 * row, 2 * far - row, 2 * far + row, 3 * far, 4 * far]
                {
                    around(lag, 0);
                }
            }
        }
        lags.sort_unstable();
        lags.dedup();
        lags
    }
}

fn median<W: Lane>(words: impl Iterator<Item = W>) -> W {
    let mut words: Vec<W> = words.collect();
    let middle = words.len() / 2;
    *words.select_nth_unstable(middle).1
}

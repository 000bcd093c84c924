//! Finds the model of a whole column, and what each place for a cut would cost it.

use std::ops::Range;

use super::choose::Planner;
use super::dictionary::Lifted;
use super::find_lifts::{Corrections, lift_column};
use super::lags::Lags;
use super::model::Model;
use super::runs::{self, MAX_RUNS, Run, kind};
use super::sample::clip;
use super::{repeats, segments};
use crate::codec::parts::cuts::Stakes;
use crate::codec::parts::lane::Lane;
use crate::codec::parts::scratch::Scratch;
use crate::codec::parts::sheets::pieces;
use crate::codec::search::{Search, Stage};

/// About the bits that it takes to start a stream in a page.
const STREAM_BITS: f32 = 64.0;
/// The values of a run that its gain is judged on.
const RUN_SAMPLE: usize = 8;

/// A column, taken apart.
pub struct Analysis<W: Lane> {
    pub model: Model<W>,
    /// Lifted, and with fill values hidden.
    pub values: Scratch<W>,
    /// From the last predictor of each segment.
    pub residuals: Scratch<W>,
    pub runs: Vec<Run>,
    pub corrections: Corrections<W>,
    pub lifted: Lifted,
    /// For each segment, the bits a value that each predictor leaves.
    rung_bits: Vec<Vec<f64>>,
}

impl<W: Lane> Analysis<W> {
    /// `values` were stored in `bits` bits.
    pub fn new(mut values: Scratch<W>, bits: u32, search: Search, lags: &mut Lags) -> Self {
        let len = values.len();
        let found = search.uses(Stage::Fill).then(|| runs::find_fill(&values)).flatten();
        let (fill, mut runs) = found.map_or((None, Vec::new()), |(fill, runs)| (Some(fill), runs));
        let live = runs::gaps(&runs, len);
        values[0] = values[live.first().map_or(0, |span| span.start)];
        // Fill values are hidden twice: from the search for lifts, and then among the lifted values.
        runs.iter().for_each(|run| run.restore(&mut values));
        let (lifts, mut corrections) = lift_column(&mut values, bits, search);
        runs.iter().for_each(|run| run.restore(&mut values));
        corrections.keep_within(&live);

        let mut planner = Planner { values: &values, live: &live, search, lags: *lags };
        let (mut ends, mut start) = (Vec::new(), 0);
        for alike in lifts.chunk_by(|a, b| a.lift.resembles(b.lift)) {
            let end = alike[alike.len() - 1].end;
            ends.extend(segments::cut(&values[start..end], search).iter().map(|cut| start + cut));
            start = end;
        }
        let (segments, rung_bits) = pieces(&ends).map(|range| planner.plan(range)).unzip();
        *lags = planner.lags;
        let corrected = !corrections.positions.is_empty();
        let mut model = Model { fill, repeats: false, corrected, pieces: lifts, segments };

        let mut residuals = Scratch::<W>::new(len);
        for (segment, range) in model.segments.iter().zip(pieces(&ends)) {
            for (predictor, range) in segment.rungs(range) {
                predictor.subtract(&values, range, segment.mask(), &mut residuals);
            }
        }
        if search.uses(Stage::Repeats) {
            let copies = repeats::find(&values, &residuals, &live, search);
            model.repeats = !copies.is_empty();
            if model.repeats {
                runs.extend(copies.into_iter().take(MAX_RUNS - runs.len()));
                runs.sort_by_key(|run| run.start);
            }
        }
        let lifted = Lifted { live, corrections: corrections.positions.len() };
        Self { model, values, residuals, runs, corrections, lifted, rung_bits }
    }

    /// Each segment's range, how many of its values `spans` cover, and its predictors' bits.
    fn coverage(
        &self,
        spans: &[Range<usize>],
    ) -> impl Iterator<Item = (Range<usize>, f64, &[f64])> {
        self.model.segments_in(0..self.values.len()).map(|(number, range)| {
            let covered: usize = clip(spans, range.clone()).map(|span| span.len()).sum();
            (range, covered as f64, &self.rung_bits[number][..])
        })
    }

    /// About the bits that it takes, if none are saved by repeats.
    pub fn bits(&self) -> f64 {
        let coverage = self.coverage(&self.lifted.live);
        let predicted: f64 = coverage.map(|(_, count, bits)| count * bits[bits.len() - 1]).sum();
        predicted + (self.lifted.corrections as u32 * W::BITS / 4) as f64
    }

    pub fn stake(&self, stakes: &mut Stakes) {
        let (len, model) = (self.values.len(), &self.model);
        let predicted = runs::gaps(&self.runs, len);
        for (segment, (range, count, bits)) in model.segments.iter().zip(self.coverage(&predicted))
        {
            stakes.total_bits += (count * bits[bits.len() - 1]) as f32;
            for (predictor, pair) in segment.ladder[1..].iter().zip(bits.windows(2)) {
                let (reach, gain) = (predictor.reach(), pair[0] - pair[1]);
                let gain = (gain * count / range.len() as f64) as f32;
                stakes.add(len, range.start.max(reach)..range.end, gain, |at| at - reach);
            }
        }
        for run in self.runs.iter().filter(|run| !run.is(kind::FILL)) {
            let places = run.range().step_by((run.len as usize).div_ceil(RUN_SAMPLE));
            let (mut before, mut after) = (0, 0);
            for at in places.clone() {
                before += self.residuals[at].class() + 2;
                let near = self.values[at].wrapping_sub(self.values[run.source(at)]).class() + 2;
                after += if run.is(kind::NEAR) { near } else { 0 };
            }
            let mean = |bits: u32| bits as f32 / places.len() as f32;
            let naming = (run.distance.ilog2() + 6) as f32 / run.len as f32;
            stakes.total_bits += (mean(after) + naming) * run.len as f32;
            let gain = (mean(before) - mean(after) - naming).max(0.0);
            stakes.add(len, run.range(), gain, |at| run.source(at));
        }
        let streams = 1 + 4 * u8::from(model.has_runs()) + 2 * u8::from(model.corrected);
        stakes.page_bits += W::BITS as f32 + f32::from(streams) * STREAM_BITS;
    }
}

//! Models a column and writes what the model does not explain.

use std::ops::Range;

use super::choose::Planner;
use super::dictionary::Lifted;
use super::find_lifts::{Corrections, lift_column};
use super::lags::Lags;
use super::model::{Model, Segment};
use super::runs::{self, MAX_RUNS, Run, kind};
use super::sample::clip;
use super::{ADAPTIVE, TABLES, repeats, run_list, segments};
use crate::codec::parts::entropy::{self, context};
use crate::codec::parts::lane::{Lane, vectorised};
use crate::codec::parts::scratch::Scratch;
use crate::codec::parts::wire::put_varint;
use crate::codec::search::{Search, Stage};

/// Appends a modelled column, and leaves `values` lifted.
pub fn encode<W: Lane>(
    values: &mut [W],
    bits: u32,
    search: Search,
    lags: &mut Lags,
    out: &mut Vec<u8>,
) -> Lifted {
    let len = values.len();
    let found = search.uses(Stage::Fill).then(|| runs::find_fill(values)).flatten();
    let (fill, mut runs) = found.map_or((None, Vec::new()), |(fill, runs)| (Some(fill), runs));
    let live = runs::gaps(&runs, len);
    // Fill values are hidden twice: from the search for lifts, and then among the lifted values.
    runs.iter().for_each(|run| run.restore(values));
    let (pieces, corrections) = lift_column(values, bits, search);
    runs.iter().for_each(|run| run.restore(values));
    let values = &*values;

    let mut planner = Planner { values, live: &live, search, lags: *lags, segments: Vec::new() };
    let mut start = 0;
    for alike in pieces.chunk_by(|a, b| a.lift.resembles(b.lift)) {
        let base = start;
        for end in segments::cut(&values[base..alike[alike.len() - 1].end], search) {
            planner.plan(start..base + end);
            start = base + end;
        }
    }
    *lags = planner.lags;
    let mut model = Model { fill, repeats: false, pieces, segments: planner.segments };

    let mut residuals = Scratch::<W>::new(len);
    for (segment, range) in with_ranges(&model.segments) {
        segment.predictor.subtract(values, range, segment.mask(), &mut residuals);
    }
    if search.uses(Stage::Repeats) {
        let copies = repeats::find(values, &residuals, &live, search);
        model.repeats = !copies.is_empty();
        if model.repeats {
            runs.extend(copies.into_iter().take(MAX_RUNS - runs.len()));
            runs.sort_by_key(|run| run.start);
        }
    }

    let kind_at = out.len();
    out.push(TABLES);
    model.write(out);
    run_list::write(&runs, search, out);
    write_near_residuals(values, &runs, search, out);
    write_corrections(&corrections, &live, out);
    let predicted = if model.repeats { runs::gaps(&runs, len) } else { live.clone() };
    let adaptive = search
        .uses(Stage::Context)
        .then(|| code_adaptively(values, &residuals, &model, &predicted));
    let residuals_at = out.len();
    for (_, range) in with_ranges(&model.segments) {
        let mut end = range.start;
        for span in clip(&predicted, range.clone()) {
            if span.start > end {
                residuals.copy_within(span.clone(), end);
            }
            end += span.len();
        }
        entropy::encode_bulk(&residuals[range.start..end], search, out);
    }
    // Tables decode several times faster, which is worth a little.
    if let Some(coded) =
        adaptive.filter(|coded| coded.len() + coded.len() / 200 < out.len() - residuals_at)
    {
        out.truncate(residuals_at);
        out.extend_from_slice(&coded);
        out[kind_at] = ADAPTIVE;
    }
    Lifted { live, corrections: corrections.positions.len() }
}

fn with_ranges<W: Lane>(
    segments: &[Segment<W>],
) -> impl Iterator<Item = (&Segment<W>, Range<usize>)> {
    let starts = [0].into_iter().chain(segments.iter().map(|segment| segment.end));
    segments.iter().zip(starts).map(|(segment, start)| (segment, start..segment.end))
}

fn write_near_residuals<W: Lane>(values: &[W], runs: &[Run], search: Search, out: &mut Vec<u8>) {
    let near = || runs.iter().filter(|run| run.is(kind::NEAR));
    let mut residuals = Scratch::<W>::new(near().map(|run| run.len as usize).sum());
    let mut start = 0;
    vectorised!(for run in near() {
        run.subtract(values, &mut residuals[start..]);
        start += run.len as usize;
    });
    entropy::encode_bulk(&residuals, search, out);
}

/// Writes the corrections of the values that are not fill values.
fn write_corrections<W: Lane>(all: &Corrections<W>, live: &[Range<usize>], out: &mut Vec<u8>) {
    let (mut gaps, mut amounts) = (Vec::new(), Vec::new());
    let mut spans = live.iter().peekable();
    let mut next = 0;
    for (&position, &amount) in all.positions.iter().zip(&all.amounts) {
        while spans.next_if(|span| span.end <= position as usize).is_some() {}
        if spans.peek().is_some_and(|span| span.start <= position as usize) {
            gaps.push(position - next);
            amounts.push(amount);
            next = position + 1;
        }
    }
    put_varint(out, gaps.len());
    entropy::encode(&gaps, out);
    entropy::encode(&amounts, out);
}

fn code_adaptively<W: Lane>(
    values: &[W],
    residuals: &[W],
    model: &Model<W>,
    predicted: &[Range<usize>],
) -> Vec<u8> {
    let mut raw = Scratch::<u8>::new(size_of_val(values) + 8);
    let mut encoder = context::Encoder::new(values.len(), &mut raw);
    for (segment, range) in with_ranges(&model.segments) {
        for span in clip(predicted, range) {
            vectorised!(for at in span {
                encoder.put(
                    at,
                    values[at],
                    values[at].wrapping_sub(residuals[at]),
                    segment.shape(),
                );
            });
        }
    }
    let mut coded = Vec::new();
    encoder.finish(&mut coded);
    coded
}

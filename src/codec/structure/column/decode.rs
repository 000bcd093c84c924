//! Rebuilds a modelled column: runs and predictions in order, then lifts, corrections and fill.

use std::ops::Range;

use super::model::{Model, Segment};
use super::predict::{Residuals, Source};
use super::runs::{self, Run, kind};
use super::sample::clip;
use super::{Nesting, run_list};
use crate::codec::DecodeError;
use crate::codec::parts::cursor::Cursor;
use crate::codec::parts::entropy::{self, context};
use crate::codec::parts::lane::{Lane, vectorised};

/// Residuals are unpacked this many at a time, so that the predictor finds them in the cache.
const BATCH: usize = 2048;

pub(super) fn decode<W: Lane>(
    nesting: Nesting,
    cursor: &mut Cursor<'_>,
    adaptive: bool,
    values: &mut [W],
) -> Result<(), DecodeError> {
    let len = values.len();
    let model = Model::<W>::read(cursor, len)?;
    let runs = run_list::read(cursor, if nesting == Nesting::Outer { len } else { 0 })?;
    if runs.iter().any(|run| if run.is(kind::FILL) { model.fill.is_none() } else { !model.repeats })
    {
        return Err(DecodeError("a run of a kind that the header rules out"));
    }
    let near_len = runs.iter().filter(|run| run.is(kind::NEAR)).map(|run| run.len as usize).sum();
    let near = entropy::decode::<W>(cursor, near_len)?;
    let corrections = cursor.varint(len)?;
    let gaps = entropy::decode::<u32>(cursor, corrections)?;
    let amounts = entropy::decode::<W>(cursor, corrections)?;

    let predicted = runs::gaps(&runs, len);
    let mut copier = Copier { runs: &runs, near: &near };
    let mut context = adaptive.then(|| context::Decoder::new(cursor, len)).transpose()?;
    let mut start = 0;
    for segment in &model.segments {
        let spans = clip(&predicted, start..segment.end);
        match &mut context {
            Some(decoder) => restore_adaptively(decoder, segment, spans, &mut copier, values),
            None => restore_from_table(cursor, segment, spans, &mut copier, values)?,
        }
        start = segment.end;
    }
    vectorised!(copier.catch_up(values, len));
    context.map_or(Ok(()), context::Decoder::finish)?;

    let mut start = 0;
    for piece in &model.pieces {
        piece.lift.lower_all(&mut values[start..piece.end]);
        start = piece.end;
    }
    let mut rest = &mut *values;
    for (&gap, &amount) in gaps.iter().zip(amounts.iter()) {
        let value = rest.split_off_mut(..=gap as usize).and_then(<[W]>::last_mut);
        let value = value.ok_or(DecodeError("correction outside its column"))?;
        *value = value.wrapping_add(amount);
    }
    if let Some(fill) = model.fill {
        runs.iter().filter(|run| run.is(kind::FILL)).for_each(|run| values[run.range()].fill(fill));
    }
    Ok(())
}

/// The runs that are still to be restored, and their residuals.
struct Copier<'a, W> {
    runs: &'a [Run],
    near: &'a [W],
}

impl<W: Lane> Copier<'_, W> {
    /// Restores the runs that start before `position`.
    #[inline(always)]
    fn catch_up(&mut self, values: &mut [W], position: usize) {
        while let [run, rest @ ..] = self.runs
            && (run.start as usize) < position
        {
            if run.is(kind::NEAR) {
                let (residuals, later) = self.near.split_at(run.len as usize);
                values[run.range()].copy_from_slice(residuals);
                self.near = later;
            }
            run.restore(values);
            self.runs = rest;
        }
    }
}

fn restore_from_table<W: Lane>(
    cursor: &mut Cursor<'_>,
    segment: &Segment<W>,
    spans: impl Iterator<Item = Range<usize>> + Clone,
    copier: &mut Copier<'_, W>,
    values: &mut [W],
) -> Result<(), DecodeError> {
    let mut left: usize = spans.clone().map(|span| span.len()).sum();
    let mut decoder = entropy::Decoder::new(cursor, left)?;
    let mut batch = [W::ZERO; BATCH];
    let mut unused = 0..0;
    vectorised!(for mut span in spans {
        copier.catch_up(values, span.start);
        while !span.is_empty() {
            if unused.is_empty() {
                unused = 0..left.min(BATCH);
                left -= unused.len();
                decoder.read(&mut batch[unused.clone()]);
            }
            let len = span.len().min(unused.len());
            let mut source =
                Residuals { residuals: &batch[unused.start..][..len], start: span.start };
            segment.predictor.restore(
                values,
                span.start..span.start + len,
                segment.mask(),
                &mut source,
            );
            span.start += len;
            unused.start += len;
        }
    });
    decoder.finish()
}

struct Adaptive<'a, 'b> {
    decoder: &'a mut context::Decoder<'b>,
    shape: context::Shape,
}

impl<W: Lane> Source<W> for Adaptive<'_, '_> {
    #[inline(always)]
    fn value(&mut self, at: usize, predicted: W) -> W {
        self.decoder.take(at, predicted, self.shape)
    }
}

fn restore_adaptively<W: Lane>(
    decoder: &mut context::Decoder<'_>,
    segment: &Segment<W>,
    spans: impl Iterator<Item = Range<usize>>,
    copier: &mut Copier<'_, W>,
    values: &mut [W],
) {
    let mut source = Adaptive { decoder, shape: segment.shape() };
    vectorised!(for span in spans {
        copier.catch_up(values, span.start);
        segment.predictor.restore(values, span, segment.mask(), &mut source);
    });
}

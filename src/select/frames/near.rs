//! Finds the stretches of a chunk that an earlier frame predicts.

use std::iter::repeat;
use std::ops::Range;

use super::lines::Lines;
use super::rhythm::Rhythm;
use super::view::View;
use super::{Form, Span, Told};
use crate::codec::frames;
use crate::codec::layout::Layout;
use crate::codec::parts::lane::Lane;
use crate::codec::search::{Depth, Search};
use crate::select::cost::Probe;
use crate::select::shape::{Content, Shape};
use crate::select::sniff::sniff;

/// A shorter stretch does not pay for its models.
const SHORTEST: usize = 8 << 10;
/// The bytes that a guess is judged on.
const SAMPLE: usize = 6 << 10;
/// The bytes for which a judgement holds.
const TRUSTED: usize = 256 << 10;
/// The most chunks that are passed over after one in which no frame helped.
const LONGEST_REST: usize = 32;

#[derive(Default)]
pub struct Near {
    rhythm: Rhythm,
    lines: Lines,
    /// How many chunks are still to be passed over, and how many were the last time.
    resting: usize,
    rest: usize,
}

/// The share of their bits that records starting at `bytes` save, given those at `base`.
fn saving(bytes: &[u8], base: &[u8], layout: &Layout) -> f64 {
    let (stride, big_endian) = (layout.stride(), layout.big_endian);
    let count = ((bytes.len() - 8) / stride).min(256);
    let (mut alone, mut told) = (1.0, 1.0);
    for ((start, width), gain) in layout.fields().zip(frames::gains(bytes, base, layout)) {
        let probe = Probe { start, stride, count, width, big_endian };
        let values = |bytes| (0..count).map(move |index| probe.read(bytes, start + index * stride));
        // The fewest bits that words take, as they are or given those just before them.
        let bits = |words: Vec<u64>| {
            let mut sums = [0; 4];
            for last in words.windows(4) {
                let step = |to: usize, from: usize| last[to].wrapping_sub(last[from]);
                let guesses =
                    [last[3], step(3, 2), step(3, 0), step(3, 2).wrapping_sub(step(2, 1))];
                for (sum, residual) in sums.iter_mut().zip(guesses) {
                    *sum += (residual.class() + 2 * u32::from(residual != 0))
                        .saturating_sub(64 - 8 * width as u32);
                }
            }
            f64::from(sums.into_iter().min().unwrap_or(0))
        };
        let spatial = bits(values(bytes).collect());
        alone += spatial;
        let steps = bits(values(bytes).zip(values(base)).map(|(a, b)| a.wrapping_sub(b)).collect());
        told += spatial.min((steps - gain * count as f64).max(steps / 4.0));
    }
    1.0 - told / alone
}

impl Near {
    /// Takes note of a chunk.
    pub fn hear(&mut self, offset: u64, bytes: &[u8]) {
        self.lines.hear(offset, bytes);
        if !self.lines.is_open() {
            self.rhythm.hear(offset, bytes);
        }
    }

    /// Whether it would lose track if it missed a chunk.
    pub fn is_counting(&self) -> bool {
        self.lines.is_open()
    }

    /// The spans in the `free` ranges of a chunk that it has heard, in order.
    pub fn find(
        &mut self,
        view: &mut View<'_>,
        free: &[Range<usize>],
        search: Search,
    ) -> Vec<Span> {
        self.resting = self.resting.saturating_sub(1);
        if self.resting > 0 || !self.rhythm.is_found() && !self.lines.is_found() {
            return Vec::new();
        }
        let mut walk = Walk { view, near: self, search, spans: Vec::new(), misses: 0, last: None };
        for free in free.iter().filter(|free| free.len() >= SHORTEST) {
            if self.lines.is_open() {
                walk.cover(&Shape { content: Content::Text, origin: 0 }, free.clone());
                continue;
            }
            let bytes = &walk.view.bytes[free.clone()];
            for region in sniff(bytes, &mut None, search.at_most(Depth::Normal)) {
                let range = free.start + region.range.start..free.start + region.range.end;
                if let Content::Numbers(_) = region.content {
                    walk.cover(&Shape { content: region.content, origin: range.start }, range);
                } else {
                    walk.misses += 1;
                }
            }
        }
        let Walk { spans, misses, .. } = walk;
        if !spans.is_empty() {
            self.rest = 0;
        } else if misses > 0 {
            self.rest = (2 * self.rest).clamp(1, LONGEST_REST);
            self.resting = self.rest;
        }
        spans
    }
}

/// How far back an earlier frame is, in bytes and, if it is text, in lines.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Lag {
    bytes: u64,
    lines: u64,
}

struct Walk<'a, 'b> {
    view: &'a mut View<'b>,
    near: &'a Near,
    search: Search,
    spans: Vec<Span>,
    /// How many stretches were looked at in vain.
    misses: usize,
    /// The lag of the page before, what it seemed to save, and where that was last measured.
    last: Option<(Lag, f64, usize)>,
}

impl Walk<'_, '_> {
    /// Adds a span for each page of `range` that some frame helps. The others are key frames.
    fn cover(&mut self, shape: &Shape, Range { mut start, end }: Range<usize>) {
        let (page, stride) = (self.search.tuning().frame_page, shape.content.layout().stride());
        self.last = None;
        while end - start >= SHORTEST {
            // Whole records, so that the next page has its fields in the same order.
            let even =
                (end - start).div_ceil((end - start).div_ceil(page)).next_multiple_of(stride);
            start += self.page(shape, start..end.min(start + even));
        }
    }

    fn lags(&self, shape: &Shape, place: u64, back: usize) -> Vec<Lag> {
        let lags = match shape.content {
            Content::Text => self.near.lines.distances(place, back),
            _ => self.near.rhythm.distances(place, back).into_iter().zip(repeat(0)).collect(),
        };
        lags.into_iter().map(|(bytes, lines)| Lag { bytes, lines }).collect()
    }

    /// Tries the nearest frame that is not too deep for the start of `range`. Gives how many bytes
    /// are settled.
    fn page(&mut self, shape: &Shape, range: Range<usize>) -> usize {
        let (tuning, place) = (self.search.tuning(), self.view.offset + range.start as u64);
        let mut settled = range.len();
        for back in 1..=tuning.frames_back {
            let mut best = (tuning.frame_saving, None);
            let mut is_tried = false;
            for lag in self.lags(shape, place, back) {
                if lag.bytes > place {
                    settled = settled.min((lag.bytes - place) as usize);
                    continue;
                }
                let whole = range.start..range.end.min(range.start + lag.bytes as usize);
                let source = self.view.source(&whole, lag.bytes);
                let (is_shallow, len) = self.view.depths.run(source, tuning.frame_depth);
                if is_shallow && len >= SHORTEST {
                    let range = range.start..range.start + len;
                    let (saving, at) = self.saving(shape, &range, lag).unwrap_or_default();
                    best = if saving > best.0 { (saving, Some((range, lag, at))) } else { best };
                    is_tried = true;
                } else {
                    settled = settled.min(len);
                }
            }
            self.last = best.1.as_ref().map(|&(_, lag, at)| (lag, best.0, at)).or(self.last);
            if let Some(len) = best.1.and_then(|(range, lag, _)| self.add(shape, range, lag)) {
                return len;
            } else if is_tried {
                (self.misses, self.last) = (self.misses + 1, None);
                // The more often in vain, the longer the step.
                let step = (range.len() / 4) << (self.misses / 4).min(2);
                return settled.min(step).max(SHORTEST);
            }
        }
        settled.max(SHORTEST / 8)
    }

    /// What the frame at `lag` seems to save in `range`, and where that was measured.
    fn saving(&self, shape: &Shape, range: &Range<usize>, lag: Lag) -> Option<(f64, usize)> {
        if let Some((last, saving, at)) = self.last
            && (last == lag || lag.lines > 0 && last.lines == lag.lines)
            && range.end - at < TRUSTED
        {
            return Some((saving, at));
        }
        let mut base = [0; SAMPLE];
        let mut at = |quarters: usize| {
            let (start, content) =
                shape.snap(range.start + (range.len() - SAMPLE - 8) * quarters / 4);
            let from = self.view.offset + start as u64 - lag.bytes;
            self.view.read(from, &mut base, self.search.tuning().frame_depth)?;
            let bytes = &self.view.bytes[start..start + SAMPLE];
            Some(match content {
                Content::Text => frames::text_saving(bytes, &base, self.skew(start, &base, lag)?),
                _ => saving(bytes, &base, &content.layout()),
            })
        };
        Some(((at(1)? + at(3)?) / 2.0, range.start))
    }

    /// Which line of `base`, the text at `lag`, is like the one at `start`.
    fn skew(&self, start: usize, base: &[u8], lag: Lag) -> Option<i64> {
        let (lines, place) = (&self.near.lines, self.view.offset + start as u64);
        let line = lines.exact(place, &self.view.bytes[start..])?;
        Some(line - lag.lines as i64 - lines.exact(place - lag.bytes, base)?)
    }

    fn add(&mut self, shape: &Shape, range: Range<usize>, lag: Lag) -> Option<usize> {
        let (tuning, place) = (self.search.tuning(), self.view.offset + range.start as u64);
        let mut base = vec![0; range.len()];
        let depth = self.view.read(place - lag.bytes, &mut base, tuning.frame_depth)?;
        let (first, content) = shape.snap(range.start);
        let form = match content {
            Content::Text => Form::Text { skew: self.skew(range.start, &base, lag)? },
            _ => Form::Records { lead: first - range.start, layout: content.layout() },
        };
        self.view.refer(&range, lag.bytes, depth).then_some(())?;
        let mut distances = vec![lag.bytes];
        if tuning.two_frames && lag.lines == 0 {
            // Only the frame that the earlier one refers to, which a read decodes anyway.
            let before = self.lags(shape, place - lag.bytes, 1).into_iter();
            let before = before.min_by_key(|other| other.bytes.abs_diff(lag.bytes));
            let mut older = vec![0; range.len()];
            if let Some(distance) = before.map(|before| lag.bytes + before.bytes)
                && distance <= place
                && self.view.read(place - distance, &mut older, depth).is_some()
                && self.view.refer(&range, distance, depth)
            {
                distances.push(distance);
                base.extend(older);
            }
        }
        let span = Span { range, distances, told: Told::Nearly { base, form } };
        Some(self.spans.push_mut(span).range.len())
    }
}

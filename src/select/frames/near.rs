//! Finds the stretches of a chunk that an earlier frame predicts.

use std::ops::Range;

use super::rhythm::Rhythm;
use super::view::View;
use super::{Span, Told};
use crate::codec::layout::Layout;
use crate::codec::parts::lane::Lane;
use crate::codec::search::{Depth, Search};
use crate::select::cost::Probe;
use crate::select::shape::{Content, Shape};
use crate::select::sniff::sniff;

/// A shorter stretch does not pay for its models.
const SHORTEST: usize = 8 << 10;
/// The bytes that a guess is judged on.
const SAMPLE: usize = 4 << 10;
/// The most chunks that are passed over after one in which no frame helped.
const LONGEST_REST: usize = 32;

#[derive(Default)]
pub struct Near {
    rhythm: Rhythm,
    /// How many chunks are still to be passed over, and how many were the last time.
    resting: usize,
    rest: usize,
}

/// The share of their bits that records starting at `bytes` save, given those at `base`.
fn saving(bytes: &[u8], base: &[u8], layout: &Layout) -> f64 {
    let (stride, big_endian) = (layout.stride(), layout.big_endian);
    let count = ((bytes.len() - 8) / stride).min(256);
    let (mut alone, mut told) = (1, 1);
    for (start, width) in layout.fields() {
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
            sums.into_iter().min().unwrap_or(0)
        };
        let spatial = bits(values(bytes).collect());
        alone += spatial;
        told += spatial
            .min(bits(values(bytes).zip(values(base)).map(|(a, b)| a.wrapping_sub(b)).collect()));
    }
    1.0 - f64::from(told) / f64::from(alone)
}

impl Near {
    /// Takes note of a chunk, and gives the spans in its `free` ranges, in order.
    pub fn find(
        &mut self,
        view: &mut View<'_>,
        free: &[Range<usize>],
        search: Search,
    ) -> Vec<Span> {
        self.rhythm.hear(view.offset, view.bytes);
        self.resting = self.resting.saturating_sub(1);
        if self.resting > 0 || !self.rhythm.is_found() {
            return Vec::new();
        }
        let mut walk = Walk { view, rhythm: &self.rhythm, search, spans: Vec::new(), misses: 0 };
        for free in free.iter().filter(|free| free.len() >= SHORTEST) {
            for region in
                sniff(&walk.view.bytes[free.clone()], &mut None, search.at_most(Depth::Normal))
            {
                let range = free.start + region.range.start..free.start + region.range.end;
                if let Content::Numbers(_) = region.content {
                    walk.cover(&Shape { content: region.content, origin: range.start }, range);
                } else {
                    walk.misses += 1;
                }
            }
        }
        if !walk.spans.is_empty() {
            self.rest = 0;
        } else if walk.misses > 0 {
            self.rest = (2 * self.rest).clamp(1, LONGEST_REST);
            self.resting = self.rest;
        }
        walk.spans
    }
}

struct Walk<'a, 'b> {
    view: &'a mut View<'b>,
    rhythm: &'a Rhythm,
    search: Search,
    spans: Vec<Span>,
    /// How many stretches were looked at in vain.
    misses: usize,
}

impl Walk<'_, '_> {
    /// Adds a span for each page of `range` that some frame helps. The others are key frames.
    fn cover(&mut self, shape: &Shape, Range { mut start, end }: Range<usize>) {
        let (page, stride) = (self.search.tuning().frame_page, shape.content.layout().stride());
        while end - start >= SHORTEST {
            // Whole records, so that the next page has its fields in the same order.
            let even =
                (end - start).div_ceil((end - start).div_ceil(page)).next_multiple_of(stride);
            start += self.page(shape, start..end.min(start + even));
        }
    }

    /// Tries the nearest frame that is not too deep for the start of `range`. Gives how many bytes
    /// are settled.
    fn page(&mut self, shape: &Shape, range: Range<usize>) -> usize {
        let (tuning, place) = (self.search.tuning(), self.view.offset + range.start as u64);
        let mut settled = range.len();
        for back in 1..=tuning.frames_back {
            let mut best = (tuning.frame_saving, None);
            let mut is_tried = false;
            for distance in self.rhythm.distances(place, back) {
                if distance > place {
                    settled = settled.min((distance - place) as usize);
                    continue;
                }
                let whole = range.start..range.end.min(range.start + distance as usize);
                let (is_shallow, len) =
                    self.view.depths.run(self.view.source(&whole, distance), tuning.frame_depth);
                if is_shallow && len >= SHORTEST {
                    let range = range.start..range.start + len;
                    let saving = self.saving(shape, &range, distance).unwrap_or(0.0);
                    best = if saving > best.0 { (saving, Some((range, distance))) } else { best };
                    is_tried = true;
                } else {
                    settled = settled.min(len);
                }
            }
            if let Some(len) = best.1.and_then(|(range, distance)| self.add(shape, range, distance))
            {
                return len;
            } else if is_tried {
                self.misses += 1;
                return settled.max(SHORTEST).min(range.len() / 4).max(SHORTEST);
            }
        }
        settled
    }

    /// The mean saving at two places in `range`.
    fn saving(&self, shape: &Shape, range: &Range<usize>, distance: u64) -> Option<f64> {
        let mut base = [0; SAMPLE];
        let mut at = |quarters: usize| {
            let (start, content) =
                shape.snap(range.start + (range.len() - SAMPLE - 8) * quarters / 4);
            let from = self.view.offset + start as u64 - distance;
            self.view.read(from, &mut base, self.search.tuning().frame_depth)?;
            Some(saving(&self.view.bytes[start..start + SAMPLE], &base, &content.layout()))
        };
        Some((at(1)? + at(3)?) / 2.0)
    }

    fn add(&mut self, shape: &Shape, range: Range<usize>, distance: u64) -> Option<usize> {
        let (mut base, from) = (vec![0; range.len()], self.view.source(&range, distance).start);
        let depth = self.view.read(from, &mut base, self.search.tuning().frame_depth)?;
        self.view.refer(&range, distance, depth).then_some(())?;
        let (first, content) = shape.snap(range.start);
        let told = Told::Nearly { base, lead: first - range.start, layout: content.layout() };
        Some(self.spans.push_mut(Span { range, distance, told }).range.len())
    }
}

//! Repeatable choices of positions to look at.

use std::ops::Range;

use crate::codec::search::jitter;

/// The parts of sorted `spans` that lie within `range`.
pub fn clip(
    spans: &[Range<usize>],
    range: Range<usize>,
) -> impl Iterator<Item = Range<usize>> + Clone {
    let first = spans.partition_point(|span| span.end <= range.start);
    let overlapping = spans[first..].iter().take_while(move |span| span.start < range.end);
    overlapping
        .map(move |span| span.start.max(range.start)..span.end.min(range.end))
        .filter(|span| !span.is_empty())
}

/// Up to `count` rising positions, one from each equal share of the `spans` within `range`.
///
/// Even steps would fall in step with rows and tuples.
pub fn spread(spans: &[Range<usize>], range: Range<usize>, count: usize) -> Vec<usize> {
    let spans = clip(spans, range);
    let total: usize = spans.clone().map(|span| span.len()).sum();
    let count = count.min(total);
    let share = ((total as u64) << 16) / count.max(1) as u64;
    let rank = |index: usize| {
        ((index as u64 * share) >> 16) as usize + jitter(index + count, (share >> 16) as usize)
    };
    let mut positions = Vec::with_capacity(count);
    let (mut before, mut next) = (0, rank(0));
    for span in spans {
        while positions.len() < count && next < before + span.len() {
            positions.push(span.start + next - before);
            next = rank(positions.len());
        }
        before += span.len();
    }
    positions
}

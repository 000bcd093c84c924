//! Cuts a chunk into regions that each hold one kind of content.
//!
//! Classifying is too slow to do everywhere. The sniffer classifies once, then walks on and takes
//! a cheap signature every few kilobytes, and classifies again only where that changes.

use std::ops::Range;

use super::shape::{Content, Shape, WINDOW, is_text, likeness};
use crate::codec::MAX_REGIONS;
use crate::codec::lane::vectorised;
use crate::codec::search::{Search, Stage};

/// The bytes that a signature is taken from.
const GLANCE: usize = 512;
/// The signature of bytes that repeat exactly.
const STEADY: u32 = 3 * GLANCE as u32 / 8;
/// Interruptions up to this long stay inside an array, which would lose its history if cut.
const BRIDGE: usize = 12 << 10;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Region {
    pub range: Range<usize>,
    pub content: Content,
}

/// For each position modulo eight, how alike bytes are to those one record on.
#[derive(Clone, Copy)]
struct Signature([u32; 8]);

impl Signature {
    /// `at` is a multiple of eight.
    fn take(bytes: &[u8], at: usize, content: &Content) -> Option<Self> {
        let lag = match content {
            Content::Numbers(layout) if layout.widths.len() > 1 => layout.stride(),
            _ => 8,
        };
        let (here, there) = (bytes.get(at..at + GLANCE)?, bytes.get(at + lag..at + lag + GLANCE)?);
        Some(Self(vectorised!({
            let mut sums = [0u8; 64];
            for (here, there) in here.as_chunks::<64>().0.iter().zip(there.as_chunks::<64>().0) {
                for lane in 0..64 {
                    sums[lane] = sums[lane].wrapping_add(likeness(here[lane], there[lane]));
                }
            }
            std::array::from_fn(|phase| {
                sums[phase..].iter().step_by(8).map(|&sum| u32::from(sum)).sum()
            })
        })))
    }

    fn total(self) -> u32 {
        self.0.iter().sum()
    }

    /// Zeros and fill values fit every layout, so they say nothing.
    fn is_blank(self) -> bool {
        self.total() > STEADY * 8 - STEADY / 4
    }

    fn differs_from(self, other: Self) -> bool {
        let gaps = self.0.iter().zip(other.0).map(|(a, b)| a.abs_diff(b));
        gaps.clone().sum::<u32>() > STEADY * 5 / 4 || gaps.max() > Some(STEADY / 2)
    }
}

/// The regions of `bytes`, in order. `expected` is what the file's last chunk mostly held.
pub fn sniff(bytes: &[u8], expected: Option<&Content>, search: Search) -> Vec<Region> {
    let whole = !search.uses(Stage::Regions);
    let mut at = first_change(bytes, if whole { bytes.len() / 16 * 8 } else { 0 });
    let first = expected.and_then(|content| confirm(bytes, at, content));
    let mut shapes = vec![(0, first.unwrap_or_else(|| Shape::classify(bytes, at, search)))];
    let mut reference = Signature::take(bytes, at, &shapes[0].1.content);
    let base_step = search.pick(8192, 4096, 2048);
    let (mut step, mut last_seen, mut classified) = (1024, at, at);
    // Records of one type can follow an array of that type without moving the signature.
    let recheck = search.pick(usize::MAX, 384 << 10, 64 << 10);
    while !whole && at + step + 2 * WINDOW <= bytes.len() && shapes.len() < MAX_REGIONS / 2 {
        at += step;
        step = step.max(base_step);
        let (start, current) = &shapes[shapes.len() - 1];
        let Some(signature) = Signature::take(bytes, at, &current.content) else { break };
        let changed = match current.content {
            Content::Text => !is_text(&bytes[at..at + GLANCE]),
            _ if signature.is_blank() && bytes[at..][..GLANCE] == bytes[at + 8..][..GLANCE] => {
                continue;
            }
            _ => reference.is_none_or(|reference| signature.differs_from(reference)),
        };
        let due = at - classified > recheck;
        if changed || due {
            let dropped = due
                || reference.is_none_or(|reference| signature.total() * 3 < reference.total() * 2);
            if dropped {
                last_seen = if changed { last_seen } else { classified };
                classified = at;
            }
            reference = Some(signature);
            if let Some(next) = successor(bytes, at, current, dropped, search) {
                let cut = boundary(bytes, last_seen.max(*start)..at + WINDOW / 2, current, &next);
                reference = Signature::take(bytes, at, &next.content);
                shapes.push((cut, next));
                // Data that changes all the time is not arrays, and must not use up the time.
                step = base_step << (shapes.len() / search.pick(8, 16, 64)).min(5);
            } else {
                step = (step + step / 2).next_multiple_of(8).min(8 * base_step);
            }
        }
        last_seen = at;
    }
    regions(bridge(shapes), bytes.len())
}

/// Where, from `start` on, bytes stop repeating, as a multiple of eight that leaves a window.
fn first_change(bytes: &[u8], start: usize) -> usize {
    let words = bytes[start..].as_chunks::<8>().0;
    let steady = words.windows(2).take_while(|pair| pair[0] == pair[1]).count();
    (start + 8 * steady).min(bytes.len().saturating_sub(WINDOW) / 8 * 8)
}

/// Records like the `expected` ones, if they are what is at `at`. This spares the search for a
/// stride.
fn confirm(bytes: &[u8], at: usize, expected: &Content) -> Option<Shape> {
    let Content::Numbers(layout) = expected else { return None };
    let found =
        Shape::best_records(bytes, at, layout.stride()).filter(|_| layout.widths.len() > 1)?;
    let array = Shape::best_array(bytes, at);
    (found.cost(bytes, at, WINDOW) < array.cost(bytes, at, WINDOW) * 1.005).then_some(found)
}

/// The shape at `at`, if it is clearly better there than the `current` one.
fn successor(
    bytes: &[u8],
    at: usize,
    current: &Shape,
    dropped: bool,
    search: Search,
) -> Option<Shape> {
    let is_array = matches!(&current.content, Content::Numbers(layout) if layout.widths.len() == 1);
    // An array's signature also moves when its values just get rougher or smoother.
    if is_array
        && !dropped
        && !is_text(&bytes[at..at + GLANCE])
        && current.agrees_with(&Shape::best_array(bytes, at))
    {
        return None;
    }
    let next = Shape::classify(bytes, at, search);
    // Judged on bytes that it was not fitted to as well, and past any short header.
    let better = |at| next.cost(bytes, at, WINDOW) < current.cost(bytes, at, WINDOW) * 0.98 - 0.08;
    (!next.agrees_with(current) && better(at) && better(at + WINDOW)).then_some(next)
}

/// Where in `range` it costs least to change from one shape to the other.
fn boundary(bytes: &[u8], range: Range<usize>, before: &Shape, after: &Shape) -> usize {
    let mut range = range;
    loop {
        let step = (range.len() / 8).max(32);
        let (mut sum, mut best) = (0.0, (0.0, range.start));
        for at in range.clone().step_by(step) {
            let len = step.min(GLANCE / 2);
            let middle = at + (step - len) / 2;
            sum += before.cost(bytes, middle, len) - after.cost(bytes, middle, len);
            if sum < best.0 {
                best = (sum, at + step);
            }
        }
        if step == 32 {
            return best.1;
        }
        range = best.1.saturating_sub(step).max(range.start)..(best.1 + step).min(range.end);
    }
}

/// Drops short interruptions after which the same shape goes on.
fn bridge(shapes: Vec<(usize, Shape)>) -> Vec<(usize, Shape)> {
    let mut kept: Vec<(usize, Shape)> = Vec::new();
    for (start, shape) in shapes {
        let resumed = kept.windows(2).rposition(|pair| {
            let gap = start - pair[1].0;
            gap <= BRIDGE && gap * 8 <= pair[1].0 - pair[0].0 && pair[0].1.agrees_with(&shape)
        });
        match resumed {
            Some(index) => kept.truncate(index + 1),
            None => kept.push((start, shape)),
        }
    }
    kept
}

/// Regions that cover `len` bytes, with numbers starting on a field.
fn regions(shapes: Vec<(usize, Shape)>, len: usize) -> Vec<Region> {
    let mut regions = vec![Region { range: 0..len, content: Content::Bytes }];
    for (start, shape) in shapes {
        let (start, content) = shape.snap(start);
        if start < len {
            regions.retain(|region| region.range.start < start);
            regions.last_mut().into_iter().for_each(|last| last.range.end = start);
            regions.push(Region { range: start..len, content });
        }
    }
    regions
}

//! Works out what a window of bytes holds: text, records of numbers, or neither.
//!
//! A layout is scored by the bits in which each field differs from the same field of the record
//! before. Only the right width, byte order and alignment put the steady bytes on top.

use crate::codec::lane::{Lane, vectorised};
use crate::codec::layout::{Layout, MAX_FIELDS};
use crate::codec::search::{Search, Stage};

/// The bytes that layouts are compared on.
pub const WINDOW: usize = 2048;
/// The bits that it takes to say how large a difference is.
const CLASS_BITS: f32 = 1.7;
/// What each field is charged, so that of two equal layouts the one with fewer wins.
const FIELD_BITS: f32 = 1.5;
/// A layout must cost fewer bits a byte than this to count as one.
const NOISE: f32 = 7.95;
const TEXT_BITS: f32 = 3.5;
/// What a byte that is not text counts against text.
const STRAY_BITS: f32 = 24.0;

/// What a stretch of bytes holds.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Content {
    Bytes,
    Text,
    Numbers(Layout),
}

impl Content {
    /// The layout for codecs that need one; f64 where nothing is known.
    pub fn layout(&self) -> Layout {
        match self {
            Self::Numbers(layout) => layout.clone(),
            Self::Bytes | Self::Text => Layout::array(8, false),
        }
    }

    /// Whether the two are the same but for the field that records start at.
    pub fn is_like(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Numbers(a), Self::Numbers(b)) => {
                a.stride() == b.stride() && a.elem(2) == b.elem(2)
            }
            _ => self == other,
        }
    }
}

/// A content, placed in the chunk.
#[derive(Debug, Clone)]
pub struct Shape {
    pub content: Content,
    /// Where some record starts.
    pub origin: usize,
}

pub fn is_text(bytes: &[u8]) -> bool {
    bytes.iter().map(|&byte| u32::from(is_printable(byte))).sum::<u32>() as usize * 16
        >= bytes.len() * 15
}

#[inline(always)]
fn is_printable(byte: u8) -> bool {
    (b' '..=b'~').contains(&byte) | (b'\t'..=b'\r').contains(&byte)
}

/// From 0 for unrelated bytes to 3 for the same, whatever their sign bits.
#[inline(always)]
pub fn likeness(a: u8, b: u8) -> u8 {
    let gap = (a & 0x7f).abs_diff(b & 0x7f);
    u8::from(gap == 0) + u8::from(gap < 3) + u8::from(gap < 10)
}

/// The field at `at`, in the top bytes of a word. Eight bytes must be there.
#[inline(always)]
fn field(bytes: &[u8], at: usize, width: usize, big_endian: bool) -> u64 {
    let word: u64 = bytemuck::pod_read_unaligned(&bytes[at..at + 8]);
    let unused = 64 - 8 * width as u32;
    if big_endian { u64::from_be(word) >> unused << unused } else { u64::from_le(word) << unused }
}

/// A column of values to be scored.
#[derive(Clone, Copy)]
struct Probe {
    start: usize,
    stride: usize,
    count: usize,
    width: usize,
    big_endian: bool,
}

impl Probe {
    /// The mean bits that a value takes, given the one `lag` bytes before it.
    #[inline(always)]
    fn cost(self, bytes: &[u8], lag: usize) -> f32 {
        let (width, unused) = (8 * self.width as u32, 64 - 8 * self.width as u32);
        // The top bytes of floats of everyday size, and the most bits that such floats differ in.
        let (lowest, span, cap) = match self.width {
            8 => (0x38, 0x10, 54),
            4 => (0x2a, 0x26, 25),
            _ => (0, 0, 0),
        };
        let (mut classes, mut capped, mut changes, mut floats, mut zeros) = (0, 0, 0, 0, 0);
        let (mut changed, mut used, mut recent) = (0u64, 0u64, [0; 2]);
        for at in (0..self.count).map(|index| self.start + index * self.stride) {
            let value = field(bytes, at + lag, self.width, self.big_endian);
            let step = value.wrapping_sub(field(bytes, at, self.width, self.big_endian));
            if step != 0 {
                // The largest of three, since the digits of decimals often agree by chance.
                let class =
                    (step.magnitude() | recent[0] | recent[1] | 1).ilog2().saturating_sub(unused);
                let flipped = u32::from((step ^ step << 1) >= u64::SIGN);
                recent = [step.magnitude(), recent[0]];
                classes += class + flipped;
                capped += class.min(cap) + flipped;
                changes += 1;
            }
            floats += u32::from(((value >> 56) as u8 & 0x7f).wrapping_sub(lowest) < span);
            zeros += u32::from(value == 0);
            changed |= step;
            used |= value;
        }
        let is_float = floats * 4 > (self.count as u32 - zeros) * 3;
        if !is_float && changes > 2 && classes + 3 * changes >= width * changes {
            // The low half of a decimal is noise, however often it happens to repeat.
            return width as f32 + FIELD_BITS;
        }
        // Low bits that never change are free, but unless they are the zeros that a mantissa ends
        // in, they hint at a wrong alignment.
        let low = |bits: u64| bits.trailing_zeros().min(63).saturating_sub(unused) as f32;
        let (classes, saved, bonus) = match is_float {
            true => (capped, low(changed) * 0.95 + low(used) * 0.1, self.width as f32 / 4.0),
            false => (classes, low(changed) * 0.8, 0.0),
        };
        let bits = (classes as f32 - saved * changes as f32).max(0.0)
            + (CLASS_BITS - bonus) * changes as f32;
        bits / self.count as f32 + FIELD_BITS - bonus / 8.0
    }
}

impl Shape {
    /// The bits a byte that the window at `start` would take.
    pub fn cost(&self, bytes: &[u8], start: usize, len: usize) -> f32 {
        let window = &bytes[start..bytes.len().min(start + len)];
        match &self.content {
            Content::Bytes => NOISE,
            Content::Text => {
                let strays = window.iter().filter(|&&byte| !is_printable(byte)).count();
                TEXT_BITS + STRAY_BITS * strays as f32 / window.len().max(1) as f32
            }
            Content::Numbers(layout) => self.lag_cost(layout, bytes, start, len, layout.stride()),
        }
    }

    fn lag_cost(&self, layout: &Layout, bytes: &[u8], start: usize, len: usize, lag: usize) -> f32 {
        let (stride, big_endian) = (layout.stride(), layout.big_endian);
        let first = start + (self.origin % stride + stride - start % stride) % stride;
        let count = (len / stride).max(1).min(bytes.len().saturating_sub(first + lag + 8) / stride);
        if count == 0 {
            return NOISE;
        }
        let mut bits = 0.0;
        vectorised!(for (offset, width) in layout.fields() {
            bits +=
                Probe { start: first + offset, stride, count, width, big_endian }.cost(bytes, lag);
        });
        bits / stride as f32
    }

    /// The first field at or after `at`, and the content as it lies from there.
    pub fn snap(&self, at: usize) -> (usize, Content) {
        let Content::Numbers(layout) = &self.content else { return (at, self.content.clone()) };
        let stride = layout.stride();
        let into = (at + stride - self.origin % stride) % stride;
        let next = layout.fields().enumerate().find(|(_, (offset, _))| *offset >= into);
        let (index, offset) = next.map_or((0, stride), |(index, (offset, _))| (index, offset));
        let mut layout = layout.clone();
        layout.widths.rotate_left(index);
        (at + offset - into, Content::Numbers(layout))
    }

    /// Whether the two put the same fields in the same places.
    pub fn agrees_with(&self, other: &Self) -> bool {
        self.snap(other.origin) == other.snap(other.origin)
    }

    /// The best plain array for the bytes at `start`.
    pub fn best_array(bytes: &[u8], start: usize) -> Self {
        let room = bytes.len().saturating_sub(start + 24).min(384);
        let mut best = (f32::MAX, 8, false, 0);
        vectorised!(for width in [8, 4, 2].into_iter().filter(|_| room >= 8) {
            for (offset, big_endian) in
                (0..width).flat_map(|offset| [(offset, false), (offset, true)])
            {
                let probe = Probe {
                    start: start + offset,
                    stride: width,
                    count: room / width,
                    width,
                    big_endian,
                };
                let cost = probe.cost(bytes, width) / width as f32;
                if cost < best.0 {
                    best = (cost, width, big_endian, offset);
                }
            }
        });
        let (_, width, big_endian, offset) = best;
        Self {
            content: Content::Numbers(Layout::array(width as u8, big_endian)),
            origin: start + offset,
        }
    }

    /// Puts an array of noisy floats in the right byte order.
    ///
    /// Read the other way round from the same top bytes, noise costs about the same. But only in
    /// the right order are the bits after the top byte, being exponent, far from uniform.
    fn settle_order(self, bytes: &[u8], start: usize) -> Self {
        let Content::Numbers(Layout { ref widths, big_endian }) = self.content else { return self };
        let [width @ (4 | 8)] = widths[..] else { return self };
        let other = Self {
            content: Content::Numbers(Layout::array(width, !big_endian)),
            origin: self.origin + if big_endian { 1 } else { usize::from(width) - 1 },
        };
        let collisions = |shape: &Self, big_endian| {
            let mut counts = [0u32; 1024];
            let places = (shape.snap(start).0..bytes.len().saturating_sub(8)).step_by(width.into());
            for at in places.take(2048) {
                counts[(field(bytes, at, width.into(), big_endian) >> 53) as usize % 1024] += 1;
            }
            counts.iter().map(|count| count * count).sum::<u32>()
        };
        let close = other.cost(bytes, start, WINDOW)
            < self.cost(bytes, start, WINDOW) + 0.75 / f32::from(width);
        if close && collisions(&other, !big_endian) > collisions(&self, big_endian) {
            other
        } else {
            self
        }
    }

    /// The best way to cut records of `stride` bytes at `start` into fields.
    pub fn best_records(bytes: &[u8], start: usize, stride: usize) -> Option<Self> {
        let count = (1024 / stride)
            .clamp(8, 32)
            .min(bytes.len().saturating_sub(start + 16) / stride)
            .checked_sub(1)?;
        if count < 4 {
            return None;
        }
        // Compilers align fields; only packed records, of odd length, need every placement tried.
        let grain = 1 << stride.trailing_zeros().min(2);
        let widths = if grain == 1 { &[8, 4, 2, 1][..] } else { &[8, 4, 2] };
        let mut best: Option<(f32, Self)> = None;
        for big_endian in [false, true] {
            let mut costs = vec![[0.0; 4]; stride];
            vectorised!(for (offset, costs) in costs.iter_mut().enumerate() {
                for (cost, &width) in costs.iter_mut().zip(widths) {
                    *cost = Probe { start: start + offset, stride, count, width, big_endian }
                        .cost(bytes, stride);
                }
            });
            for origin in 0..8.min(stride) {
                // The cheapest cut of the record from each offset on, and its first field.
                let mut rest = vec![(0.0, 0); stride + 1];
                for offset in (0..stride).rev() {
                    let costs = costs[(origin + offset) % stride].iter().zip(widths);
                    let fitting = costs.filter(|&(_, &width)| {
                        offset + width <= stride && offset.is_multiple_of(width.min(grain))
                    });
                    let cuts = fitting.map(|(cost, &width)| (cost + rest[offset + width].0, width));
                    rest[offset] =
                        cuts.min_by(|a, b| a.0.total_cmp(&b.0)).unwrap_or((f32::INFINITY, 1));
                }
                if best.as_ref().is_none_or(|best| rest[0].0 < best.0) {
                    let offsets = std::iter::successors(Some(0), |&offset| {
                        Some(offset + rest[offset].1).filter(|&next| next < stride)
                    });
                    let widths: Vec<u8> = offsets.map(|offset| rest[offset].1 as u8).collect();
                    if widths.len() <= MAX_FIELDS {
                        let content = Content::Numbers(Layout { widths, big_endian });
                        best = Some((rest[0].0, Self { content, origin: start + origin }));
                    }
                }
            }
        }
        best.map(|best| best.1)
    }

    /// What the bytes at `start` hold.
    pub fn classify(bytes: &[u8], start: usize, search: Search) -> Self {
        if is_text(&bytes[start..bytes.len().min(start + WINDOW / 2)]) {
            return Self { content: Content::Text, origin: start };
        }
        let array = Self::best_array(bytes, start).settle_order(bytes, start);
        let array_cost = array.cost(bytes, start, WINDOW);
        let mut best = (
            array_cost.min(NOISE),
            if array_cost < NOISE {
                array.clone()
            } else {
                Self { content: Content::Bytes, origin: start }
            },
        );
        for stride in strides(&bytes[start..], search) {
            let Some(records) = Self::best_records(bytes, start, stride) else { continue };
            let cost = records.cost(bytes, start, WINDOW);
            if cost < best.0 * 0.985 - 0.02 {
                best = (cost, records.as_grid(bytes, start, cost).unwrap_or(records));
            }
        }
        best.1
    }

    /// The plain array, if these records are really the rows of one: along a row, near values are
    /// more alike than far ones, and among a record's fields they are not.
    fn as_grid(&self, bytes: &[u8], start: usize, records_cost: f32) -> Option<Self> {
        let Content::Numbers(Layout { widths, big_endian }) = &self.content else { return None };
        let layout = Layout::array(
            *widths.iter().min().filter(|&least| Some(least) == widths.iter().max())?,
            *big_endian,
        );
        let width = layout.stride();
        let cost = |lag| self.lag_cost(&layout, bytes, start, WINDOW, lag * width);
        let (near, far) = (cost(1), cost(widths.len() / 2));
        let is_grid = widths.len() >= 6
            && near < far - 0.75 / width as f32
            && near - records_cost < 6.0 / width as f32;
        is_grid.then_some(Self { content: Content::Numbers(layout), origin: self.origin })
    }
}

/// Likely record lengths: the shortest distances at which bytes are nearly as alike as at any.
fn strides(bytes: &[u8], search: Search) -> Vec<usize> {
    let len = search.pick(512, 1024, 2048).min(bytes.len() / 128 * 64);
    let longest = search.pick(256, 512, 512).min(bytes.len() / 8);
    if !search.uses(Stage::Records) || longest < 4 {
        return Vec::new();
    }
    let here = bytes[..len].as_chunks::<64>().0;
    let mut scores = vec![0u32; longest];
    vectorised!(for (score, lag) in scores.iter_mut().zip(1..) {
        let mut sums = [0u8; 64];
        for (here, there) in here.iter().zip(bytes[lag..].as_chunks::<64>().0) {
            for lane in 0..64 {
                sums[lane] = sums[lane].wrapping_add(likeness(here[lane], there[lane]));
            }
        }
        *score = sums.iter().map(|&sum| u32::from(sum)).sum();
    });
    let (least, most) = scores
        .iter()
        .fold((u32::MAX, 0), |(least, most), &score| (least.min(score), most.max(score)));
    let first_above = |percent: u32| {
        scores.iter().position(|&score| (score - least) * 100 >= (most - least) * percent)
    };
    let mut strides: Vec<usize> =
        [75, 92].into_iter().filter_map(first_above).map(|index| index + 1).collect();
    strides.dedup();
    strides.retain(|&stride| stride > 2 && most - least > len as u32 / 8);
    strides
}

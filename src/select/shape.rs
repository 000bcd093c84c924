//! What a stretch of a chunk holds, and how well that fits the bytes at some place.

use super::cost::Probe;
use crate::codec::layout::Layout;
use crate::codec::parts::lane::vectorised;

/// The bytes that layouts are compared on. More judge better, and blur the edges of regions.
pub const WINDOW: usize = 2048;
/// A layout must cost fewer bits a byte than this to count as one.
pub const NOISE: f32 = 7.95;
/// The bits a byte that text is taken to cost. Fewer lets text reach further into numbers.
const TEXT_BITS: f32 = 3.5;
/// What a byte that is not text counts against text.
const STRAY_BITS: f32 = 24.0;
/// Text has at most one stray byte in so many. Fewer takes more binary headers for text.
const STRAY_RARITY: usize = 16;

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

    /// Whether the two are the same but for the field that tuples start at.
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
    /// Where some tuple starts.
    pub origin: usize,
}

pub fn is_text(bytes: &[u8]) -> bool {
    let strays = bytes.iter().map(|&byte| u32::from(!is_printable(byte))).sum::<u32>();
    strays as usize * STRAY_RARITY <= bytes.len()
}

#[inline(always)]
fn is_printable(byte: u8) -> bool {
    (b' '..=b'~').contains(&byte) | (b'\t'..=b'\r').contains(&byte)
}

impl Shape {
    /// The bits a byte that the window at `start` would take.
    pub fn cost(&self, bytes: &[u8], start: usize, len: usize) -> f32 {
        let window = &bytes[start.min(bytes.len())..bytes.len().min(start + len)];
        match &self.content {
            Content::Bytes => NOISE,
            Content::Text => {
                let strays = window.iter().filter(|&&byte| !is_printable(byte)).count();
                TEXT_BITS + STRAY_BITS * strays as f32 / window.len().max(1) as f32
            }
            Content::Numbers(layout) => self.cost_at_lag(bytes, start, len, layout.stride()),
        }
    }

    /// The cost of numbers if each were predicted by the one `lag` bytes before it.
    pub fn cost_at_lag(&self, bytes: &[u8], start: usize, len: usize, lag: usize) -> f32 {
        let Content::Numbers(layout) = &self.content else { return NOISE };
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

    /// For an array, the one that has the same top bytes and the other byte order.
    pub fn mirror(&self) -> Option<Self> {
        let Content::Numbers(Layout { ref widths, big_endian }) = self.content else { return None };
        let [width @ 2..=8] = widths[..] else { return None };
        let origin = self.origin + if big_endian { 1 } else { usize::from(width) - 1 };
        Some(Self { content: Content::Numbers(Layout::array(width, !big_endian)), origin })
    }

    /// Whether the two put the same fields in the same places.
    pub fn is_same(&self, other: &Self) -> bool {
        self.snap(other.origin) == other.snap(other.origin)
    }

    /// The same, but an array agrees with its mirror image too: no file changes its byte order and
    /// keeps its top bytes in step.
    pub fn agrees_with(&self, other: &Self) -> bool {
        self.is_same(other) || self.mirror().is_some_and(|mirror| mirror.is_same(other))
    }
}

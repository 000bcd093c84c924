//! Guesses what a codec would make of a region, for much less than finding out would cost.

use crate::codec::layout::Layout;
use crate::codec::registry::{Codec, Learnt};
use crate::codec::search::{Depth, Search};

/// A piece of the sample is one part in so many of its region. Fewer judge better, slowly.
const PIECE_PARTS: usize = 256;
/// It is no shorter than this, or headers would outweigh what codecs find.
const SHORTEST_PIECE: usize = 1024;
/// How much more than its trial a codec may find, as a share of what that found. Larger values try
/// it in vain more often. This is for zstd, judged by a sample.
const SAMPLE_DOUBT: f64 = 0.25;
/// For zstd at its best, judged by its usual level on all the bytes.
const LEVEL_DOUBT: f64 = 0.1;
/// For LZMA, judged by the same.
const LZMA_DOUBT: f64 = 0.6;
/// For LZMA, judged also by its lead over zstd on a sample.
const LEAD_DOUBT: f64 = 0.35;
/// That sample's pieces, and how many parts of the region each is one of.
const LEAD_SAMPLE: (usize, usize) = (4, 64);
/// A shorter region is quicker to give to LZMA than to sample.
const SHORTEST_LEAD: usize = 64 << 10;

pub struct Trials<'a> {
    bytes: &'a [u8],
    layout: Layout,
    search: Search,

    sample: Vec<u8>,
    /// The share of all the bytes that a quick zstd leaves, once that is known.
    repeats: Option<f64>,
}

impl<'a> Trials<'a> {
    pub fn new(bytes: &'a [u8], layout: Layout, search: Search) -> Self {
        let sample =
            sample(bytes, &layout, search.tuning().trial_pieces, bytes.len() / PIECE_PARTS);
        Self { bytes, layout, search, sample, repeats: None }
    }

    /// The fewest bytes that the codec is at all likely to need. It is worked out with care only
    /// if it may be below `bar`.
    pub fn hope(&mut self, codec: Codec, learnt: &Learnt, bar: f64) -> f64 {
        let share = |codec: Codec, bytes: &[u8], depth| {
            let mut body = Vec::new();
            codec.encode(
                bytes,
                &self.layout,
                self.search.at_most(depth),
                &mut learnt.clone(),
                &mut body,
            );
            body.len() as f64 / bytes.len() as f64
        };
        // `doubt` is how much more the real thing may find, of what the trial found.
        let len = self.bytes.len() as f64;
        let size = |share: f64, doubt: f64| share * (1.0 - doubt * (1.0 - share)) * len;
        if !matches!(codec, Codec::Zstd | Codec::Lzma) {
            return size(share(codec, &self.sample, Depth::Thorough), 0.0);
        }
        let sampled = share(Codec::Zstd, &self.sample, Depth::Quick);
        match self.search.tuning().far_repeats {
            None => return size(sampled, SAMPLE_DOUBT),
            Some(doubt) if doubt.is_finite() && size(sampled, doubt) >= bar => {
                return size(sampled, doubt);
            }
            // No sample shows repeats that are far apart.
            Some(_) => {}
        }
        let whole =
            *self.repeats.get_or_insert_with(|| share(Codec::Zstd, self.bytes, Depth::Normal));
        if codec == Codec::Zstd {
            return size(whole, LEVEL_DOUBT);
        } else if size(whole, LZMA_DOUBT) >= bar || self.bytes.len() < SHORTEST_LEAD {
            return size(whole, LZMA_DOUBT);
        }
        let sample =
            sample(self.bytes, &self.layout, LEAD_SAMPLE.0, self.bytes.len() / LEAD_SAMPLE.1);
        let gain = share(Codec::Lzma, &sample, Depth::Thorough)
            / share(Codec::Zstd, &sample, Depth::Normal);
        size(whole * gain, LEAD_DOUBT)
    }
}

/// Evenly placed pieces of about `len` bytes, each a whole number of tuples.
fn sample(bytes: &[u8], layout: &Layout, pieces: usize, len: usize) -> Vec<u8> {
    let unit = (layout.stride() * 8) >> layout.stride().trailing_zeros().min(3);
    let len = len.max(SHORTEST_PIECE).next_multiple_of(unit);
    if bytes.len() < 2 * pieces * len {
        return bytes.to_vec();
    }
    let start = |piece| (bytes.len() * (2 * piece + 1) / (2 * pieces) - len / 2) / unit * unit;
    (0..pieces).map(|piece| &bytes[start(piece)..][..len]).collect::<Vec<_>>().concat()
}

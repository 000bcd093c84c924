//! Guesses what a codec would make of a region, for much less than finding out would cost.

use crate::codec::layout::Layout;
use crate::codec::registry::{Codec, Learnt};
use crate::codec::search::{Depth, Search, Stage};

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
        let sample = sample(bytes, &layout, search.tuning().trial_pieces, bytes.len() / 256);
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
        } else if !self.search.tuning().whole_trials {
            return size(share(codec, &self.sample, Depth::Quick), 0.25);
        }
        // No sample shows repeats that are far apart, and max has time to look at everything.
        let whole =
            *self.repeats.get_or_insert_with(|| share(Codec::Zstd, self.bytes, Depth::Normal));
        if codec == Codec::Zstd {
            return size(whole, 0.1);
        } else if size(whole, 0.45) >= bar || self.bytes.len() < 64 << 10 {
            return size(whole, 0.45);
        }
        let sample = sample(self.bytes, &self.layout, 4, self.bytes.len() / 64);
        let gain = share(Codec::Lzma, &sample, Depth::Thorough)
            / share(Codec::Zstd, &sample, Depth::Normal);
        size(whole * gain, 0.2)
    }
}

/// Evenly placed pieces of about `len` bytes, each a whole number of records.
fn sample(bytes: &[u8], layout: &Layout, pieces: usize, len: usize) -> Vec<u8> {
    let unit = (layout.stride() * 8) >> layout.stride().trailing_zeros().min(3);
    let len = len.max(1024).next_multiple_of(unit);
    if bytes.len() < 2 * pieces * len {
        return bytes.to_vec();
    }
    let start = |piece| (bytes.len() * (2 * piece + 1) / (2 * pieces) - len / 2) / unit * unit;
    (0..pieces).map(|piece| &bytes[start(piece)..][..len]).collect::<Vec<_>>().concat()
}

/// The layout that the column codec does best with on a stretch from the middle of `bytes`.
///
/// Neighbouring bytes do not show everything: the parts of complex numbers look alike, but their
/// mirror images repeat only once they are apart.
pub fn best_layout(bytes: &[u8], sniffed: Layout, search: Search) -> Layout {
    let (width, fields) = (sniffed.widths[0], sniffed.widths.len());
    if !search.uses(Stage::Records)
        || sniffed.widths.iter().any(|&other| other != width)
        || bytes.len() < 64 << 10
    {
        return sniffed;
    }
    let sample = sample(bytes, &sniffed, 1, (bytes.len() / 8).clamp(32 << 10, 256 << 10));
    let size = |&count: &usize| {
        let layout = Layout { widths: vec![width; count], ..sniffed };
        let mut body = Vec::new();
        Codec::Columns.encode(
            &sample,
            &layout,
            search.at_most(Depth::Normal),
            &mut Learnt::default(),
            &mut body,
        );
        // The stretch is too short to show what the sniffed layout finds far back.
        body.len() * if count == fields { 95 } else { 100 }
    };
    let mut counts = vec![1, 2, 3];
    counts.extend(Some(fields).filter(|&fields| fields > 3));
    Layout { widths: vec![width; counts.into_iter().min_by_key(size).unwrap_or(fields)], ..sniffed }
}

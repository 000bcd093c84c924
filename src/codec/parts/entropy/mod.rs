//! Streams of words that cluster near zero: residuals, lengths and distances.
//!
//! From quickest to smallest there are three coders: `packed`, `tabled` and `context`. The first
//! two make the streams here. The last works on whole columns.

mod adaptive;
mod bins;
mod bits;
pub mod context;
mod packed;
pub mod range;
mod tabled;
mod tans;

use self::packed::GROUP;
pub use self::tabled::encode;
use crate::codec::DecodeError;
use crate::codec::parts::cursor::Cursor;
use crate::codec::parts::lane::{Lane, log2, vectorised};
use crate::codec::parts::scratch::Scratch;
use crate::codec::parts::wire::put_word;
use crate::codec::search::{Search, Stage, jitter};

/// Set in the first byte of a packed stream. The other bits are its shift.
const PACKED: u8 = 0x80;
/// Shorter streams take no time worth saving.
const MIN_PACKED: usize = 1024;

/// The zeros that all of `words` end in: the word's width if all are zero.
pub fn common_zeros<W: Lane>(words: &[W]) -> u32 {
    let mut all = W::ZERO;
    for block in words.chunks(1024) {
        all = all | vectorised!(block.iter().fold(W::ZERO, |all, &word| all | word));
        if all & W::ONE == W::ONE {
            break;
        }
    }
    all.trailing_zeros()
}

/// About how many bits each word of a tabled stream takes, judged by a sample of it.
#[inline(always)]
pub fn estimate<W: Lane>(sample: impl Iterator<Item = W>) -> f64 {
    let mut counts = [0u32; 256];
    let mut all = W::ZERO;
    for word in sample {
        counts[(word.class() << 2 | (word >> (W::BITS - 2)).widen() as u32) as usize % 256] += 1;
        all = all | word;
    }
    group_entropy(&counts, all.trailing_zeros())
}

fn group_entropy(counts: &[u32; 256], shift: u32) -> f64 {
    let total = f64::from(counts.iter().sum::<u32>().max(1));
    let groups = (0u32..).zip(counts).filter(|&(_, &count)| count > 0);
    let bits = groups.map(|(group, &count)| {
        let free_bits = f64::from((group / 4).saturating_sub(1 + shift));
        // A sample's entropy falls short of its source's by about 0.7 bits for each symbol seen.
        f64::from(count) * (free_bits - log2(count.into())) + 0.7
    });
    bits.sum::<f64>() / total + log2(total)
}

/// Appends a stream that may be long, packed if `search` cannot spare the time for better.
pub fn encode_bulk<W: Lane>(words: &[W], search: Search, out: &mut Vec<u8>) {
    let (groups, tail) = words.as_chunks::<GROUP>();
    let shift = common_zeros(words);
    if words.len() < MIN_PACKED || shift > W::BITS - 2 || !should_pack(groups, shift, search) {
        return encode(words, out);
    }
    out.push(PACKED | shift as u8);
    tail.iter().for_each(|&word| put_word(out, word));
    packed::encode(groups, shift, out);
}

fn should_pack<W: Lane>(groups: &[[W; GROUP]], shift: u32, search: Search) -> bool {
    if search.tuning().packing_allowance == 0.0 && search.uses(Stage::Entropy) {
        return false;
    }
    let count = search.tuning().packing_sample;
    let share = groups.len() / count;
    let sample = || (0..count).map(|index| &groups[index * share + jitter(index, share)]);
    let (packed, tabled) = vectorised!({
        let packed = sample().map(|group| packed::cost(group, shift)).sum::<f64>() / count as f64;
        (packed, estimate(sample().flatten().copied()))
    });
    // Where most bits are noise, entropy coding has little to gain.
    packed < tabled * search.tuning().packing_allowance || !search.uses(Stage::Entropy)
}

/// Hands out the words of a stream in pieces.
pub struct Decoder<'a, W> {
    coder: Coder<'a, W>,
}

enum Coder<'a, W> {
    Tabled(Box<tabled::Decoder<'a, W>>),
    /// The groups, and the words after the last whole one.
    Packed(packed::Decoder<'a>, &'a [u8]),
}

impl<'a, W: Lane> Decoder<'a, W> {
    /// Reads a stream of `len` words.
    pub fn new(cursor: &mut Cursor<'a>, len: usize) -> Result<Self, DecodeError> {
        let Some(shift) =
            cursor.0.first().filter(|_| len > 0).and_then(|head| head.checked_sub(PACKED))
        else {
            return Ok(Self { coder: Coder::Tabled(Box::new(tabled::Decoder::new(cursor, len)?)) });
        };
        if u32::from(shift) > W::BITS - 2 {
            return Err(DecodeError("shift wider than its words"));
        }
        let tail = &cursor.take(1 + len % GROUP * W::BYTES)?[1..];
        Ok(Self {
            coder: Coder::Packed(
                packed::Decoder::new::<W>(cursor, len / GROUP, shift.into())?,
                tail,
            ),
        })
    }

    /// Fills `words` with the next ones: a multiple of sixteen, or all that are left.
    pub fn read(&mut self, words: &mut [W]) {
        match &mut self.coder {
            Coder::Tabled(decoder) => decoder.read(words),
            Coder::Packed(decoder, tail) => {
                let (groups, rest) = words.as_chunks_mut();
                decoder.read(groups);
                crate::codec::parts::word::load_words(tail, false, rest);
            }
        }
    }

    pub fn finish(self) -> Result<(), DecodeError> {
        match self.coder {
            Coder::Tabled(decoder) => decoder.finish(),
            Coder::Packed(..) => Ok(()),
        }
    }
}

/// Reads a whole stream of `len` words.
pub fn decode<W: Lane>(cursor: &mut Cursor<'_>, len: usize) -> Result<Scratch<W>, DecodeError> {
    let mut words = Scratch::new(len);
    if len > 0 {
        let mut decoder = Decoder::new(cursor, len)?;
        decoder.read(&mut words);
        decoder.finish()?;
    }
    Ok(words)
}

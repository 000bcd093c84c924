//! What fzip range-codes: bits with learnt odds, shares of a total, plain bits and numbers.

use crate::codec::DecodeError;
use crate::codec::parts::entropy::range;

/// The most bits that one step codes as they are.
const PLAIN_STEP: u32 = 24;

/// The chance of a zero bit in 65,536, learnt from the bits so far.
#[derive(Clone, Copy)]
pub struct BitModel(u16);

impl Default for BitModel {
    fn default() -> Self {
        Self(1 << 15)
    }
}

impl BitModel {
    /// The part of `range` that stands for a zero.
    #[inline]
    fn split(self, range: u64) -> u64 {
        (range >> 16) * u64::from(self.0)
    }

    #[inline]
    fn learn(&mut self, bit: bool) {
        self.0 = if bit { self.0 - (self.0 >> 5) } else { self.0 + (!self.0 >> 5) };
    }
}

/// Learns how many bits numbers of one kind tend to have.
pub struct NumberModel([BitModel; 128]);

impl Default for NumberModel {
    fn default() -> Self {
        Self([BitModel::default(); _])
    }
}

pub struct Encoder<'a> {
    coder: range::Encoder,
    out: &'a mut Vec<u8>,
}

impl<'a> Encoder<'a> {
    pub fn new(out: &'a mut Vec<u8>) -> Self {
        Self { coder: range::Encoder::default(), out }
    }

    /// Codes the outcome that has `weight` of `total` slots from `start` on.
    #[inline]
    pub fn share(&mut self, start: u32, weight: u32, total: u32) {
        let slot = self.coder.range() / u64::from(total);
        self.coder.narrow(slot * u64::from(start), slot * u64::from(weight));
    }

    /// Codes `bit`, and gives it back.
    #[inline]
    pub fn bit(&mut self, model: &mut BitModel, bit: bool) -> bool {
        let zero = model.split(self.coder.range());
        let (offset, range) = if bit { (zero, self.coder.range() - zero) } else { (0, zero) };
        self.coder.narrow(offset, range);
        model.learn(bit);
        bit
    }

    /// Codes the low `count` bits of `value` as they are.
    #[inline]
    pub fn plain(&mut self, value: u64, count: u32) {
        for done in (0..count).step_by(PLAIN_STEP as usize) {
            let bits = PLAIN_STEP.min(count - done);
            let slot = self.coder.range() >> bits;
            self.coder.narrow(slot * (value >> done & ((1 << bits) - 1)), slot);
        }
    }

    pub fn number(&mut self, model: &mut NumberModel, value: u64) {
        let len = u64::BITS - value.leading_zeros();
        let mut node = 1;
        for place in (0..7).rev() {
            node = 2 * node + usize::from(self.bit(&mut model.0[node], len >> place & 1 == 1));
        }
        self.plain(value, len.saturating_sub(1));
    }

    pub fn finish(self) {
        self.out.extend(self.coder.finish().iter().flat_map(|word| word.to_be_bytes()));
    }
}

/// Gives some outcome whatever its input is. Only `finish` tells whether the length was right.
pub struct Decoder<'a> {
    coder: range::Decoder<'a, true>,
}

impl<'a> Decoder<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        Self { coder: range::Decoder::new(bytes) }
    }

    /// Finds one of `total` slots, and has `outcome` say which start and weight cover it.
    #[inline]
    pub fn share(&mut self, total: u32, outcome: impl FnOnce(u32) -> (u32, u32)) {
        let slot = self.coder.range() / u64::from(total);
        let (start, weight) =
            outcome((self.coder.offset() / slot).min(u64::from(total) - 1) as u32);
        self.coder.narrow(slot * u64::from(start), slot * u64::from(weight));
    }

    /// Reads one of `total` equally likely numbers.
    pub fn uniform(&mut self, total: u32) -> u32 {
        let mut found = 0;
        self.share(total, |slot| {
            found = slot;
            (slot, 1)
        });
        found
    }

    #[inline]
    pub fn bit(&mut self, model: &mut BitModel) -> bool {
        let zero = model.split(self.coder.range());
        let bit = self.coder.offset() >= zero;
        let (offset, range) = if bit { (zero, self.coder.range() - zero) } else { (0, zero) };
        self.coder.narrow(offset, range);
        model.learn(bit);
        bit
    }

    /// Reads at most 64 bits that were coded as they are.
    #[inline]
    pub fn plain(&mut self, count: u32) -> u64 {
        let mut value = 0;
        for done in (0..count).step_by(PLAIN_STEP as usize) {
            let bits = PLAIN_STEP.min(count - done);
            let slot = self.coder.range() >> bits;
            let found = (self.coder.offset() / slot).min((1 << bits) - 1);
            self.coder.narrow(slot * found, slot);
            value |= found << done;
        }
        value
    }

    pub fn number(&mut self, model: &mut NumberModel) -> Result<u64, DecodeError> {
        let mut node = 1;
        while node < model.0.len() {
            node = 2 * node + usize::from(self.bit(&mut model.0[node]));
        }
        match (node - model.0.len()) as u32 {
            0 => Ok(0),
            len @ ..=64 => Ok(1 << (len - 1) | self.plain(len - 1)),
            _ => Err(DecodeError("fzip number too long")),
        }
    }

    pub fn finish(self) -> Result<(), DecodeError> {
        if self.coder.is_at_end() { Ok(()) } else { Err(DecodeError("wrong fzip length")) }
    }
}

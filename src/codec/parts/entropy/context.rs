//! Codes a value given its prediction and how wrong the predictions around it were.
//!
//! The neighbours' errors give an expected error. The residual's class is coded relative to that,
//! so that one set of adaptive distributions serves calm and rough parts of a field alike.

use super::adaptive::{Distribution, SymbolDecoder, SymbolEncoder};
use super::bins::{self, Bin};
use super::bits::{BitReader, BitWriter, keep};
use crate::codec::DecodeError;
use crate::codec::parts::cursor::Cursor;
use crate::codec::parts::lane::Lane;
use crate::codec::parts::scratch::Scratch;
use crate::codec::parts::wire::put_block;

/// The first symbol is zero for an exact prediction, `ESCAPE` for a class that is far from the
/// expected one, and otherwise the class's place in a window around it.
const ESCAPE: usize = 15;
const WINDOW_BELOW: i32 = 8;
/// Levels for errors of a few units, where the exact size matters.
const SMALL_LEVELS: i32 = 24;
/// Levels for errors near the prediction's own size, where signs and exponents change.
const LARGE_LEVELS: i32 = 14;
const LEVELS: usize = (SMALL_LEVELS + LARGE_LEVELS + 2) as usize;
const TRENDS: usize = 4;
const LARGEST_ERROR: f64 = 1e300;

/// What holds for all values of a segment.
#[derive(Debug, Clone, Copy)]
pub struct Shape {
    /// The distance to the neighbour in the row above, or zero.
    pub row: usize,
    /// The zeros that values and predictions end in.
    pub shift: u32,
}

/// What the neighbours say about one value.
struct Expectation<W> {
    /// What the residual is taken from.
    base: W,
    /// The class of symbol 1.
    window: u32,
    level: usize,
    trend: usize,
}

/// The state that encoder and decoder keep in step.
struct Model {
    /// The upper half of the bits of each position's absolute error.
    errors: Scratch<u32>,
    /// Positions before this one have an error.
    known: usize,
    last: f64,
    fast: f64,
    slow: f64,
    last_top: usize,
    classes: Vec<Distribution>,
    escapes: [Distribution; 5],
    details: Vec<Distribution>,
}

impl Model {
    fn new(len: usize) -> Self {
        Self {
            errors: Scratch::new(len),
            known: 0,
            last: 0.0,
            fast: 0.0,
            slow: 0.0,
            last_top: 0,
            classes: vec![Distribution::default(); LEVELS * TRENDS],
            escapes: Default::default(),
            details: vec![Distribution::default(); LEVELS * 16 * 2],
        }
    }

    #[inline(always)]
    fn expect<W: Lane>(&mut self, at: usize, predicted: W, shape: Shape) -> Expectation<W> {
        let errors = &mut *self.errors;
        if self.known < at {
            errors[self.known..at].fill(upper_half(self.slow));
        }
        let expected = if shape.row > 2 && at >= shape.row + 2 {
            let above = &errors[at - shape.row - 2..][..5];
            let error = |at: usize| f64::from_bits(u64::from(above[at]) << 32);
            let around = (error(1) + error(3)) * 0.109375 + (error(0) + error(4)) * 0.046875;
            (around + error(2) * 0.1875 + self.slow * 0.125) + self.fast * 0.375
        } else {
            self.slow * 0.5 + self.fast * 0.5
        };

        // Sizes in half bits: a float's exponent and the first bit of its mantissa.
        let half_bits = |word: W| ((word & !W::SIGN) >> (W::MANTISSA - 1)).widen() as i32;
        let error = W::from_f64(expected) & W::MAX << shape.shift & !W::SIGN;
        let relative = half_bits(error) - (half_bits(predicted) & !1);
        // A prediction smaller than its error says little; the error's size says more.
        let swamped = error > predicted & !W::SIGN;
        let base = if swamped { error | predicted & W::SIGN } else { predicted };
        let units = (relative.min(0) + 2 * (W::MANTISSA as i32 - shape.shift as i32) + 6).max(0);
        let level = if relative >= -8 {
            SMALL_LEVELS + (relative + 8).min(LARGE_LEVELS - 1)
        } else if units < SMALL_LEVELS {
            units
        } else {
            SMALL_LEVELS + LARGE_LEVELS + units % 2
        };
        let trend = usize::from(self.last > 0.0)
            + usize::from(self.last > expected * 0.5)
            + usize::from(self.last > expected * 1.5);
        let window = (units / 2 - 2 - WINDOW_BELOW).max(0) as u32 + shape.shift;
        Expectation { base, window, level: level as usize, trend }
    }

    #[inline(always)]
    fn learn<W: Lane>(&mut self, at: usize, value: W, predicted: W, group: u32) {
        let error = (value.to_f64() - predicted.to_f64()).abs();
        // A NaN must not reach the averages, whose bits choose the context.
        let error = if error < LARGEST_ERROR { error } else { self.slow };
        self.errors[at] = upper_half(error);
        self.known = at + 1;
        self.last = error;
        // The floor keeps long exact stretches out of the slow denormal range.
        let floored = error + f64::MIN_POSITIVE * 64.0;
        self.fast = self.fast * 0.625 + floored * 0.375;
        // One wild value is forgotten as quickly as the fast average lets go of it.
        let slow = self.slow * 0.9375 + floored * 0.0625;
        let limit = self.fast * 16.0;
        self.slow = if slow < limit { slow } else { limit };
        self.last_top = group as usize % 2;
    }

    #[inline(always)]
    fn detail(&mut self, level: usize, symbol: usize) -> &mut Distribution {
        &mut self.details[(level * 16 + symbol) * 2 + self.last_top]
    }
}

#[inline(always)]
fn upper_half(error: f64) -> u32 {
    (error.to_bits() >> 32) as u32
}

/// The bin whose class, top two bits and next two bits the symbols give.
#[inline(always)]
fn bin(class: u32, detail: u32, shift: u32) -> Bin {
    let group = class << 2 | detail >> 2;
    let depth = bins::deepest(group, shift).min(2);
    Bin { group, depth, index: (detail % 4) >> (2 - depth) }
}

pub struct Encoder<'a> {
    model: Model,
    symbols: SymbolEncoder,
    raw: BitWriter<'a>,
}

impl<'a> Encoder<'a> {
    /// An encoder for a column of `len` values. `raw` has room for all their bits and 8 bytes.
    pub fn new(len: usize, raw: &'a mut [u8]) -> Self {
        Self { model: Model::new(len), symbols: SymbolEncoder::default(), raw: BitWriter::new(raw) }
    }

    /// Codes the value at a position past the last one coded.
    #[inline(always)]
    pub fn put<W: Lane>(&mut self, at: usize, value: W, predicted: W, shape: Shape) {
        let Expectation { base, window, level, trend } = self.model.expect(at, predicted, shape);
        let residual = value.wrapping_sub(base);
        let key = u32::from(bins::key(residual));
        let (class, detail) = (key >> 6, (key >> 2) % 16);
        let place = class.wrapping_sub(window) as usize;
        let symbol = if value == predicted { 0 } else { place.saturating_add(1).min(ESCAPE) };
        self.symbols.put(&mut self.model.classes[level * TRENDS + trend], symbol);
        if symbol == 0 {
            return self.model.learn(at, value, predicted, 0);
        }
        if symbol == ESCAPE {
            self.symbols.put(&mut self.model.escapes[4], class as usize / 16);
            self.symbols.put(&mut self.model.escapes[class as usize / 16], class as usize % 16);
        }
        self.symbols.put(self.model.detail(level, symbol), detail as usize);
        let bin = bin(class, detail, shape.shift);
        let bits = bin.free_bits().saturating_sub(shape.shift);
        match W::BITS {
            32 => self.raw.put(keep(residual.widen() >> shape.shift, bits), bits),
            _ => self.raw.put_wide(residual.widen() >> shape.shift, bits),
        }
        self.model.learn(at, value, predicted, bin.group);
    }

    pub fn finish(self, out: &mut Vec<u8>) {
        put_block(out, &self.symbols.finish());
        put_block(out, self.raw.finish());
    }
}

pub struct Decoder<'a> {
    model: Model,
    symbols: SymbolDecoder<'a>,
    raw: BitReader<'a>,
}

impl<'a> Decoder<'a> {
    pub fn new(cursor: &mut Cursor<'a>, len: usize) -> Result<Self, DecodeError> {
        let symbols = SymbolDecoder::new(cursor.block()?);
        Ok(Self { model: Model::new(len), symbols, raw: BitReader::new(cursor.block()?) })
    }

    #[inline(always)]
    pub fn take<W: Lane>(&mut self, at: usize, predicted: W, shape: Shape) -> W {
        let Expectation { base, window, level, trend } = self.model.expect(at, predicted, shape);
        let symbol = self.symbols.take(&mut self.model.classes[level * TRENDS + trend]);
        if symbol == 0 {
            self.model.learn(at, predicted, predicted, 0);
            return predicted;
        }
        let mut class = window + symbol as u32 - 1;
        if symbol == ESCAPE {
            let high = self.symbols.take(&mut self.model.escapes[4]) % 4;
            class = (high * 16 + self.symbols.take(&mut self.model.escapes[high])) as u32;
        }
        let detail = self.symbols.take(self.model.detail(level, symbol));
        let bin = bin(class.min(W::BITS - 2), detail as u32, shape.shift);
        let bits = bin.free_bits().saturating_sub(shape.shift);
        let low = if W::BITS == 32 { self.raw.take(bits) } else { self.raw.take_wide(bits) };
        let residual = bin.prefix::<W>() & W::MAX << shape.shift | W::truncate(low) << shape.shift;
        let value = base.wrapping_add(residual);
        self.model.learn(at, value, predicted, bin.group);
        value
    }

    pub fn finish(self) -> Result<(), DecodeError> {
        self.raw.finish()
    }
}

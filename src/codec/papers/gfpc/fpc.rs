//! FPC on one block: predict each value twice, and keep the low end of the smaller XOR.
//!
//! Lengths count eighths of a word: FPC's bytes for f64, and half-bytes for f32.

use std::hint::select_unpredictable;
use std::ops::RangeInclusive;

use crate::codec::DecodeError;
use crate::codec::parts::cursor::Cursor;
use crate::codec::parts::word::Word;

const TABLE_BITS: u8 = 14;
const TABLE: usize = 1 << TABLE_BITS;

/// The eighths that each length code keeps. Four is the rarest, and has no code.
const EIGHTHS: [u8; 8] = [0, 1, 2, 3, 5, 6, 7, 8];

/// The length code of a residual with this many eighths.
const CODES: [u8; 9] = [0, 1, 2, 3, 4, 4, 5, 6, 7];

/// The bit of a code that says that dfcm made the prediction.
const DFCM: u8 = 8;

/// The hash functions: fcm's left and right shift, then dfcm's.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Shifts(pub [u8; 4]);

impl Shifts {
    /// FPC's own. For f32 the right shifts keep as many mantissa bits as they do for f64.
    pub fn fpc(word_bits: u32) -> Self {
        Self(if word_bits == 64 { [6, 48, 2, 40] } else { [6, 19, 2, 11] })
    }

    /// The values that the shift at `index` may have.
    pub fn range(index: usize, word_bits: u32) -> RangeInclusive<u8> {
        if index.is_multiple_of(2) { 1..=TABLE_BITS } else { 0..=word_bits as u8 - 1 }
    }

    pub fn write(self, out: &mut Vec<u8>) {
        out.extend_from_slice(&self.0);
    }

    pub fn read(cursor: &mut Cursor<'_>, word_bits: u32) -> Result<Self, DecodeError> {
        let shifts = cursor.word::<u32>()?.to_le_bytes();
        if (0..4).all(|index| Self::range(index, word_bits).contains(&shifts[index])) {
            Ok(Self(shifts))
        } else {
            Err(DecodeError("gFPC shift out of range"))
        }
    }
}

/// What the predictors remember of the latest values.
#[derive(Clone, Copy, Default)]
struct Context<W> {
    fcm_hash: usize,
    dfcm_hash: usize,
    last: W,
}

/// What followed each context: a value for fcm, a difference for dfcm.
type Tables<W> = [[W; TABLE]; 2];

impl<W: Word> Context<W> {
    /// fcm's and dfcm's guess at the next value.
    #[inline(always)]
    fn predict(&self, [fcm, dfcm]: &Tables<W>) -> [W; 2] {
        [fcm[self.fcm_hash % TABLE], dfcm[self.dfcm_hash % TABLE].wrapping_add(self.last)]
    }

    #[inline(always)]
    fn learn(&mut self, [fcm, dfcm]: &mut Tables<W>, Shifts(shifts): Shifts, value: W) {
        let difference = value.wrapping_sub(self.last);
        fcm[self.fcm_hash % TABLE] = value;
        dfcm[self.dfcm_hash % TABLE] = difference;
        // Bits above a table's index only ever move further up, so they need no clearing.
        let mix = |hash: usize, left, word: W, right: u8| {
            hash << left ^ (word >> right.into()).widen() as usize
        };
        self.fcm_hash = mix(self.fcm_hash, shifts[0], value, shifts[1]);
        self.dfcm_hash = mix(self.dfcm_hash, shifts[2], difference, shifts[3]);
        self.last = value;
    }
}

/// All that is carried from one block of a payload to the next.
#[derive(Clone)]
pub struct Predictors<W> {
    tables: Box<Tables<W>>,
    context: Context<W>,
}

impl<W: Word> Predictors<W> {
    /// Bits in an eighth of a word.
    const EIGHTH: usize = W::BYTES;

    pub fn new() -> Self {
        let tables = vec![[W::ZERO; TABLE]; 2].try_into().expect("two tables");
        Self { tables, context: Context::default() }
    }

    pub fn copy_from(&mut self, other: &Self) {
        self.tables.copy_from_slice(&*other.tables);
        self.context = other.context;
    }

    /// Appends the codes and the residuals of `block`.
    pub fn encode(&mut self, shifts: Shifts, block: &[u8], big_endian: bool, out: &mut Vec<u8>) {
        let (start, codes_len) = (out.len(), (block.len() / W::BYTES).div_ceil(2));
        out.resize(start + codes_len + block.len() + size_of::<u64>(), 0);
        let (codes, residuals) = out[start..].split_at_mut(codes_len);
        let (mut context, tables) = (self.context, &mut *self.tables);
        let (mut bit, mut pending, mut previous_code) = (0, 0, 0);
        for (index, value) in block.chunks_exact(W::BYTES).enumerate() {
            let value = W::load(value, big_endian);
            let [by_fcm, by_dfcm] = context.predict(tables).map(|guess| guess ^ value);
            context.learn(tables, shifts, value);
            let residual = by_fcm.min(by_dfcm);
            let length = CODES[8 - residual.leading_zeros() as usize / Self::EIGHTH];
            let code = length | (u8::from(by_dfcm < by_fcm) * DFCM);
            codes[index / 2] = if index % 2 == 0 { code } else { previous_code | code << 4 };
            previous_code = code;

            let bits = usize::from(EIGHTHS[usize::from(length)]) * Self::EIGHTH;
            if Self::EIGHTH == 8 {
                residual.widen().store(&mut residuals[bit / 8..][..8], false);
            } else {
                pending |= residual.widen() << (bit % 8);
                pending.store(&mut residuals[bit / 8..][..8], false);
                pending >>= (bit % 8 + bits) / 8 * 8;
            }
            bit += bits;
        }
        self.context = context;
        out.truncate(start + codes_len + bit.div_ceil(8));
    }

    /// Reads the codes and the residuals of `block`.
    pub fn decode(
        &mut self,
        shifts: Shifts,
        cursor: &mut Cursor<'_>,
        big_endian: bool,
        block: &mut [u8],
    ) -> Result<(), DecodeError> {
        let codes = cursor.take((block.len() / W::BYTES).div_ceil(2))?;
        let masks = EIGHTHS.map(|eighths| (1u128 << (usize::from(eighths) * Self::EIGHTH)) - 1);
        let (mut context, tables) = (self.context, &mut *self.tables);
        let mut bit = 0;
        for (index, out) in block.chunks_exact_mut(W::BYTES).enumerate() {
            let code = codes[index / 2] >> (index % 2 * 4);
            let length = usize::from(code % DFCM);
            let residual = peek(cursor.0, bit / 8) >> (bit % 8) & masks[length] as u64;
            bit += usize::from(EIGHTHS[length]) * Self::EIGHTH;
            let [by_fcm, by_dfcm] = context.predict(tables);
            let guess = select_unpredictable(code & DFCM == 0, by_fcm, by_dfcm);
            let value = guess ^ W::truncate(residual);
            context.learn(tables, shifts, value);
            value.store(out, big_endian);
        }
        self.context = context;
        cursor.take(bit.div_ceil(8)).map(drop)
    }
}

/// The eight bytes at `at`, with zeros for any beyond the end.
#[inline(always)]
fn peek(bytes: &[u8], at: usize) -> u64 {
    match bytes.get(at..at + 8) {
        Some(word) => u64::load(word, false),
        None => bytes.iter().skip(at).rev().fold(0, |word, &byte| word << 8 | u64::from(byte)),
    }
}

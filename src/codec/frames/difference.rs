//! One column of a page, given the same column of its base.

use crate::codec::DecodeError;
use crate::codec::parts::cursor::Cursor;
use crate::codec::parts::lane::{Lane, vectorised};
use crate::codec::parts::wire::put_block;
use crate::codec::search::Search;
use crate::codec::structure::column::{self, Column, Lags};
use crate::codec::wrapped::deflate::bits::{Reader, Writer};

/// The most low bits that `Mode::Scaled` sets aside for one value.
const MOST_ASIDE: u32 = 16;
/// The values that modes are tried on.
const TRIAL: usize = 4096;

/// The discriminants are the numbers in pages.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    Same,
    Alone,
    /// The difference of the bits, as integers.
    Difference,
    /// The same in the units of the largest floats. A step of one size is twice as many units for
    /// a float half as large, so smaller floats have their lowest bits set aside as they are.
    Scaled,
}

impl Mode {
    pub fn read(cursor: &mut Cursor<'_>) -> Result<Self, DecodeError> {
        Ok([Self::Same, Self::Alone, Self::Difference, Self::Scaled][cursor.varint(3)?])
    }
}

#[inline(always)]
fn exponent<W: Lane>(word: W) -> u32 {
    ((word & !W::SIGN) >> W::MANTISSA).widen() as u32
}

/// How many bits are set aside for a value whose base is `word`.
#[inline(always)]
fn aside<W: Lane>(word: W, top: u32) -> u32 {
    // Zeros mostly stay zeros.
    if exponent(word) == 0 { 0 } else { top.saturating_sub(exponent(word)).min(MOST_ASIDE) }
}

/// `word` times -1 if `base` is negative, so that a difference has the sign of the real one.
#[inline(always)]
fn with_sign<W: Lane>(word: W, base: W) -> W {
    if base & W::SIGN == W::ZERO { word } else { W::ZERO.wrapping_sub(word) }
}

fn encode_as<W: Lane>(
    mode: Mode,
    (values, base, bits): (&[W], &[W], u32),
    search: Search,
    lags: &mut Lags,
    out: &mut Vec<u8>,
) {
    out.push(mode as u8);
    let (pairs, unused) = (values.iter().zip(base), W::BITS - bits);
    let words: Vec<W> = match mode {
        Mode::Same => return,
        Mode::Alone => values.to_vec(),
        Mode::Difference => {
            let signed = |step: W| W::truncate(((step << unused).signed() >> unused) as u64);
            pairs.map(|(value, &base)| signed(value.wrapping_sub(base))).collect()
        }
        Mode::Scaled => {
            // Not the very largest, which may be a fill value.
            let mut exponents: Vec<u32> =
                base.iter().step_by((base.len() / 128) | 1).map(|&word| exponent(word)).collect();
            exponents.sort_unstable();
            let (top, mut low) = (exponents[exponents.len() * 15 / 16], Writer::default());
            let words = pairs.map(|(value, &base)| {
                let (step, count) = (with_sign(value.wrapping_sub(base), base), aside(base, top));
                low.put((step & W::low_mask(count)).widen() as usize, count as usize);
                W::truncate((step.signed() >> count) as u64)
            });
            let words = words.collect();
            out.extend((top as u16).to_le_bytes());
            put_block(out, &low.finish());
            words
        }
    };
    let bits = if mode == Mode::Alone { bits } else { W::BITS };
    let fetch = &|copy: &mut [W]| copy.copy_from_slice(&words);
    column::encode(&Column { len: words.len(), bits, fetch }, search, lags, out);
}

/// Appends a mode and a column of values of `bits` bits. `habit` has the mode to use, if any.
pub fn encode<W: Lane>(
    values: &[W],
    base: &[W],
    bits: u32,
    search: Search,
    (habit, lags): &mut (Option<Mode>, Lags),
    out: &mut Vec<u8>,
) {
    let size = |&mode: &Mode| {
        let (start, mut body) = (values.len().saturating_sub(TRIAL) / 2, Vec::new());
        let trial = start..values.len().min(start + TRIAL);
        encode_as(
            mode,
            (&values[trial.clone()], &base[trial], bits),
            search,
            &mut lags.clone(),
            &mut body,
        );
        body.len()
    };
    let modes = [Mode::Alone, Mode::Difference, Mode::Scaled];
    let best = || modes[..2 + usize::from(bits == W::BITS)].iter().copied().min_by_key(size);
    let mode = if values == base { None } else { habit.or_else(best) };
    *habit = mode.or(*habit);
    encode_as(mode.unwrap_or(Mode::Same), (values, base, bits), search, lags, out);
}

/// Fills `values` from what follows a mode other than `Same`.
pub fn decode<W: Lane>(
    mode: Mode,
    cursor: &mut Cursor<'_>,
    base: &[W],
    values: &mut [W],
) -> Result<(), DecodeError> {
    if mode == Mode::Scaled {
        let top = u32::from(u16::from_le_bytes([cursor.byte()?, cursor.byte()?]));
        let mut low = Reader { bytes: cursor.block()?, at: 0 };
        column::decode(cursor, values)?;
        vectorised!(for (value, &base) in values.iter_mut().zip(base) {
            let count = aside(base, top);
            let step = *value << count | W::truncate(low.take(count as usize) as u64);
            *value = base.wrapping_add(with_sign(step, base));
        });
        return match low.at.div_ceil(8) == low.bytes.len() {
            true => Ok(()),
            false => Err(DecodeError("low bits do not match their values")),
        };
    }
    column::decode(cursor, values)?;
    if mode == Mode::Difference {
        values.iter_mut().zip(base).for_each(|(value, &base)| *value = value.wrapping_add(base));
    }
    Ok(())
}

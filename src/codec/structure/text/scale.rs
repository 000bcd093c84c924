//! Turns a column's decimal numbers into words that the column codec can predict.

use super::binary;
use super::token::{Decimal, MAX_DIGITS, POWERS};
use crate::codec::DecodeError;
use crate::codec::parts::lane::Lane;

/// Digits beyond these go in a second word, to leave room for the exponent in the first.
const MAIN_DIGITS: u32 = 15;
/// Powers of ten run from minus this to this.
const MAX_POWER: i32 = 400;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Scale {
    /// Multiples of ten to the minus this, as `%.3f` gives.
    Decimals(u32),
    /// Numbers with at most this many significant digits, as `%g` and `%e` give. The word counts
    /// them in order of size, under a sign bit, as a float's bits do.
    Significant(u32),
    /// Floats with so many significant bits, printed to so many digits, or with 0 to as few as tell
    /// them apart. The word is the float, as a double.
    Binary { precision: u32, digits: u32 },
}

impl Scale {
    /// Whether each number has a second word.
    pub fn is_long(self) -> bool {
        matches!(self, Self::Significant(digits) if digits > MAIN_DIGITS)
    }

    #[inline(always)]
    pub fn pack(self, value: Decimal) -> Option<(u64, u32)> {
        match self {
            Self::Decimals(decimals) => {
                let size = value.digits_at(-(decimals as i32)).filter(|&size| size < u64::SIGN)?;
                // The complement keeps minus zero apart from zero.
                Some((if value.negative { !size } else { size }, 0))
            }
            Self::Binary { precision, .. } => {
                let word = binary::parse(value, precision)?;
                let spelt = self.unpack(word, 0)?;
                (spelt.digits_at(value.power) == Some(value.digits)).then_some((word, 0))
            }
            Self::Significant(_) if value.digits == 0 => Some((u64::from(value.negative) << 63, 0)),
            Self::Significant(digits) => {
                let power = value.power + value.digit_count() - digits as i32;
                let all = value.digits_at(power).filter(|_| power.abs() <= MAX_POWER)?;
                let (least, split) = Self::units(digits);
                let (main, rest) = if split == 1 { (all, 0) } else { (all / split, all % split) };
                let rank = (power + MAX_POWER) as u64 * 9 * least + main - least;
                Some((u64::from(value.negative) << 63 | (u64::BIAS + rank), rest as u32))
            }
        }
    }

    #[inline(always)]
    pub fn unpack(self, word: u64, rest: u32) -> Option<Decimal> {
        let negative = word >= u64::SIGN;
        match self {
            Self::Decimals(decimals) => {
                let digits = if negative { !word } else { word };
                Some(Decimal { negative, digits, power: -(decimals as i32) })
            }
            Self::Binary { precision, digits: 0 } => binary::print_shortest(word, precision),
            Self::Binary { digits, .. } => binary::print(word, digits),
            Self::Significant(_) if word << 1 == 0 => {
                Some(Decimal { negative, digits: 0, power: 0 })
            }
            Self::Significant(digits) => {
                let (least, split) = Self::units(digits);
                let rank = (word & !u64::SIGN).checked_sub(u64::BIAS)?;
                let decade =
                    Some(rank / (9 * least)).filter(|&decade| decade <= 2 * MAX_POWER as u64)?;
                let digits = (rank % (9 * least) + least) * split + u64::from(rest);
                Some(Decimal { negative, digits, power: decade as i32 - MAX_POWER })
            }
        }
    }

    /// The least number that the first word's digits spell, and what a one in the last is worth.
    #[inline(always)]
    pub fn units(digits: u32) -> (u64, u64) {
        let main = digits.min(MAIN_DIGITS);
        (POWERS[main as usize - 1], POWERS[(digits - main) as usize])
    }

    pub fn to_byte(self) -> u8 {
        match self {
            Self::Decimals(decimals) => decimals as u8,
            Self::Significant(digits) => 0x80 | digits as u8,
            Self::Binary { precision: f64::MANTISSA_DIGITS, digits } => 0xa0 | digits as u8,
            Self::Binary { digits, .. } => 0xc0 | digits as u8,
        }
    }

    pub fn from_byte(byte: u8) -> Result<Self, DecodeError> {
        match (byte >> 5, u32::from(byte & 0x1f)) {
            (0..4, _) => Ok(Self::Decimals(byte.into())),
            (4, digits @ 1..=MAX_DIGITS) => Ok(Self::Significant(digits)),
            (5, digits @ ..=MAX_DIGITS) => {
                Ok(Self::Binary { precision: f64::MANTISSA_DIGITS, digits })
            }
            (6, digits @ ..=MAX_DIGITS) => {
                Ok(Self::Binary { precision: f32::MANTISSA_DIGITS, digits })
            }
            _ => Err(DecodeError("bad number scale")),
        }
    }
}

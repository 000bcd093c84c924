//! ALP proper: floats that were once decimals become the integers of their digits.
//!
//! Digits are held in f64 throughout. That is exact for them, serves f32 with fewer exceptions
//! than its own arithmetic would, and avoids the 64-bit conversions that AVX2 lacks.

use super::{Aligned, VECTOR, exceptions, lanes};
use crate::codec::DecodeError;
use crate::codec::parts::cursor::Cursor;
use crate::codec::parts::word::{Word, append_words};

pub const POWERS: [f64; 19] = [
    1e0, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9, 1e10, 1e11, 1e12, 1e13, 1e14, 1e15, 1e16,
    1e17, 1e18,
];
const INVERSE_POWERS: [f64; 19] = [
    1e0, 1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-9, 1e-10, 1e-11, 1e-12, 1e-13, 1e-14,
    1e-15, 1e-16, 1e-17, 1e-18,
];

/// 2^52: added to a smaller whole number, it leaves that number in the mantissa.
const SHIFTER: f64 = (1u64 << 52) as f64;

/// The digits of a value that is an exception. They pack as zero.
const EXCEPTION: f64 = f64::INFINITY;

/// Stands in a vector's width field if its values are stored as they are.
const VERBATIM: u8 = 255;

/// The bits of an f32 or an f64.
pub trait Float: Word {
    const MAX_EXPONENT: u8;
    /// A factor only makes up for rounding errors, and f32 has none that f64 arithmetic shows.
    const MAX_FACTOR: u8;
    /// The most bits that digits are packed in.
    const MAX_WIDTH: u32;
    /// Bits a value from which ALP-RD takes over.
    const REAL_THRESHOLD: usize;

    fn to_f64(self) -> f64;
    fn from_f64(value: f64) -> Self;
    /// The number that these bits are as an integer of at most `MAX_WIDTH` bits.
    fn integer_to_f64(self) -> f64;
}

impl Float for u32 {
    const MAX_EXPONENT: u8 = 10;
    const MAX_FACTOR: u8 = 0;
    const MAX_WIDTH: u32 = 31;
    const REAL_THRESHOLD: usize = 22;

    #[inline(always)]
    fn to_f64(self) -> f64 {
        f32::from_bits(self).into()
    }

    #[inline(always)]
    fn from_f64(value: f64) -> Self {
        (value as f32).to_bits()
    }

    #[inline(always)]
    fn integer_to_f64(self) -> f64 {
        self.cast_signed().into()
    }
}

impl Float for u64 {
    const MAX_EXPONENT: u8 = 18;
    const MAX_FACTOR: u8 = 18;
    const MAX_WIDTH: u32 = 52;
    const REAL_THRESHOLD: usize = 48;

    #[inline(always)]
    fn to_f64(self) -> f64 {
        f64::from_bits(self)
    }

    #[inline(always)]
    fn from_f64(value: f64) -> Self {
        value.to_bits()
    }

    #[inline(always)]
    fn integer_to_f64(self) -> f64 {
        f64::from_bits(SHIFTER.to_bits() | self) - SHIFTER
    }
}

/// The paper's `e` and `f`: digits are a value times 10^e times 10^-f.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Scale {
    pub exponent: u8,
    pub factor: u8,
}

/// A `Scale` as the numbers to multiply by.
#[derive(Clone, Copy)]
struct Multipliers {
    to_digits: [f64; 2],
    to_value: [f64; 2],
}

impl Multipliers {
    #[inline(always)]
    fn new<F: Float>(scale: Scale) -> Self {
        // The bound lets the compiler drop f32's multiplications by one.
        let factor = usize::from(scale.factor.min(F::MAX_FACTOR));
        let exponent = usize::from(scale.exponent);
        Self {
            to_digits: [POWERS[exponent], INVERSE_POWERS[factor]],
            to_value: [POWERS[factor], INVERSE_POWERS[exponent]],
        }
    }

    #[inline(always)]
    fn value<F: Float>(self, digits: f64) -> F {
        F::from_f64(digits * self.to_value[0] * self.to_value[1])
    }

    /// The digits that give back exactly the bits of `value`, or `EXCEPTION`.
    #[inline(always)]
    fn digits<F: Float>(self, value: F) -> f64 {
        let scaled = value.to_f64() * self.to_digits[0] * self.to_digits[1];
        // Adding zero drops the sign of -0.0, which packing could not keep.
        let digits = scaled.round_ties_even() + 0.0;
        // The limit turns away NaNs, infinities and fill values such as 1e20.
        let in_range = digits.abs() < (1u64 << (F::BITS - 2)) as f64;
        if in_range & (self.value::<F>(digits) == value) { digits } else { EXCEPTION }
    }
}

/// What a scale makes of some values.
pub struct Fit {
    pub exceptions: usize,
    /// The smallest digits.
    base: f64,
    /// Bits that the digits need once `base` is subtracted.
    width: u32,
}

impl Fit {
    /// Writes the digits of `values` to `digits`.
    #[inline(always)]
    pub fn new<F: Float>(values: &[F], scale: Scale, digits: &mut [f64]) -> Self {
        // Floats as integers in the same order, because only integer extremes vectorise.
        let ordered = |bits: i64| bits ^ (bits >> 63 & i64::MAX);
        let multipliers = Multipliers::new::<F>(scale);
        let (mut min, mut max, mut exceptions) = (i64::MAX, i64::MIN, 0);
        for (digits, &value) in digits.iter_mut().zip(values) {
            *digits = multipliers.digits(value);
            let key = ordered(digits.to_bits() as i64);
            min = min.min(key);
            max = max.max(if *digits == EXCEPTION { i64::MIN } else { key });
            exceptions = usize::wrapping_add(exceptions, usize::from(*digits == EXCEPTION));
        }
        if exceptions == values.len() {
            return Self { exceptions, base: 0.0, width: 0 };
        }
        let [base, top] = [min, max].map(|key| f64::from_bits(ordered(key) as u64));
        Self { exceptions, base, width: u64::BITS - ((top - base) as u64).leading_zeros() }
    }

    /// Makes exceptions of all but the commonest digits, if that is smaller. In sparse data a
    /// single value would otherwise widen a whole vector of zeros.
    #[inline(always)]
    fn or_sparse<F: Float>(self, digits: &mut [f64]) -> Self {
        let [first, middle, last] = [0, digits.len() / 2, digits.len() - 1].map(|at| digits[at]);
        let base = if first == middle { first } else { last };
        if self.width == 0 || base == EXCEPTION || (base != first && base != middle) {
            return self;
        }
        let exceptions = digits.iter().filter(|&&digits| digits != base).count();
        let sparse = Self { exceptions, base, width: 0 };
        if sparse.bits::<F>(digits.len()) >= self.bits::<F>(digits.len()) {
            return self;
        }
        for digits in digits {
            *digits = if *digits == base { base } else { EXCEPTION };
        }
        sparse
    }

    /// Bits that `count` values take.
    pub fn bits<F: Float>(&self, count: usize) -> usize {
        count * self.width as usize + self.exceptions * (16 + F::BITS as usize)
    }
}

/// Appends the first `count` of `values`. The rest repeat one of those, up to a multiple of 64.
#[inline(always)]
pub fn encode<F: Float>(
    values: &[F],
    count: usize,
    scale: Scale,
    Aligned(digits): &mut Aligned<f64>,
    out: &mut Vec<u8>,
) {
    let digits = &mut digits[..values.len()];
    let fit = Fit::new(values, scale, digits).or_sparse::<F>(digits);
    if fit.width > F::MAX_WIDTH || fit.bits::<F>(values.len()) >= count * F::BITS as usize {
        out.push(VERBATIM);
        return append_words(&values[..count], out);
    }
    out.extend_from_slice(&[fit.width as u8, scale.exponent, scale.factor]);
    append_words(&[fit.base.to_bits()], out);
    lanes::pack(
        &digits[..count.next_multiple_of(lanes::lanes::<F>())],
        fit.width,
        out,
        #[inline(always)]
        |digits| F::truncate((digits - fit.base + SHIFTER).to_bits()),
    );
    exceptions::append(
        &values[..count],
        digits,
        fit.exceptions > 0,
        out,
        #[inline(always)]
        |digits| digits == EXCEPTION,
    );
}

/// Reads a vector of `count` values into `rows`, in little-endian order.
#[inline(always)]
pub fn decode<F: Float>(
    cursor: &mut Cursor<'_>,
    count: usize,
    rows: &mut [u8],
) -> Result<(), DecodeError> {
    let width = cursor.byte()?;
    if width == VERBATIM {
        rows[..count * F::BYTES].copy_from_slice(cursor.take(count * F::BYTES)?);
        return Ok(());
    }
    let (width, exponent, factor) = (u32::from(width), cursor.byte()?, cursor.byte()?);
    let base = f64::from_bits(cursor.word()?);
    let scale_is_valid = exponent <= F::MAX_EXPONENT && factor <= exponent.min(F::MAX_FACTOR);
    if width > F::MAX_WIDTH || !scale_is_valid || !base.is_finite() {
        return Err(DecodeError("ALP parameter out of range"));
    }
    let multipliers = Multipliers::new::<F>(Scale { exponent, factor });
    if width == 0 {
        let value: F = multipliers.value(0.0 + base);
        rows.chunks_exact_mut(F::BYTES).for_each(|out| value.store(out, false));
    } else {
        lanes::unpack(
            cursor.take(lanes::packed_len::<F>(count, width))?,
            width,
            &[(); VECTOR],
            rows,
            #[inline(always)]
            |offset: F, ()| multipliers.value(offset.integer_to_f64() + base),
        );
    }
    exceptions::patch::<F>(cursor, &mut rows[..count * F::BYTES])
}

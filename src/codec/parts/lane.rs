//! Words of 32 or 64 bits that are read both as integers and as floats.
//!
//! The column codec holds every value as a float's bits. An integer `k` becomes the float
//! `1.5 * 2^MANTISSA + k`, whose bits are `BIAS + k`, so one predictor serves both kinds.

use std::fmt::Debug;
use std::ops::{Add, Mul, Sub};

use crate::codec::parts::simd::Level;
use crate::codec::parts::word::Word;

pub trait Lane: Word {
    type Real: Copy
        + Debug
        + Default
        + PartialEq
        + Add<Output = Self::Real>
        + Sub<Output = Self::Real>
        + Mul<Output = Self::Real>;

    const MANTISSA: u32;
    /// The bits that stand for the integer zero.
    const BIAS: Self;
    const SIGN: Self;
    const ONE: Self;

    fn real(self) -> Self::Real;
    fn from_real(real: Self::Real) -> Self;
    fn is_nan(real: Self::Real) -> bool;
    fn to_f64(self) -> f64;
    fn from_f64(value: f64) -> Self;
    /// The word as a two's complement integer.
    fn signed(self) -> i64;
    fn trailing_zeros(self) -> u32;

    /// A word with its lowest `bits` bits set; `bits` is less than the width.
    #[inline(always)]
    fn low_mask(bits: u32) -> Self {
        !(Self::MAX << bits)
    }

    /// How far a residual is from zero, or from the sign bit alone, which is what is left when a
    /// float differs from its prediction only in sign. Negative residuals are complemented.
    #[inline(always)]
    fn magnitude(self) -> Self {
        let negative = Self::ZERO.wrapping_sub((self >> (Self::BITS - 2)) & Self::ONE);
        (self ^ negative) & (Self::MAX >> 2)
    }

    /// The number of bits in `magnitude`.
    #[inline(always)]
    fn class(self) -> u32 {
        Self::BITS - self.magnitude().leading_zeros()
    }
}

macro_rules! impl_lane {
    ($word:ty, $signed:ty, $real:ty) => {
        impl Lane for $word {
            type Real = $real;

            const MANTISSA: u32 = <$real>::MANTISSA_DIGITS - 1;
            const BIAS: Self = ((3u64 << (Self::MANTISSA - 1)) as $real).to_bits();
            const SIGN: Self = 1 << (<$word>::BITS - 1);
            const ONE: Self = 1;

            #[inline(always)]
            fn real(self) -> $real {
                <$real>::from_bits(self)
            }

            #[inline(always)]
            fn from_real(real: $real) -> Self {
                real.to_bits()
            }

            #[inline(always)]
            fn is_nan(real: $real) -> bool {
                real.is_nan()
            }

            #[inline(always)]
            fn to_f64(self) -> f64 {
                self.real().into()
            }

            #[inline(always)]
            fn from_f64(value: f64) -> Self {
                (value as $real).to_bits()
            }

            #[inline(always)]
            fn signed(self) -> i64 {
                (self as $signed).into()
            }

            #[inline(always)]
            fn trailing_zeros(self) -> u32 {
                <$word>::trailing_zeros(self)
            }
        }
    };
}

impl_lane!(u32, i32, f32);
impl_lane!(u64, i64, f64);

#[cfg(test)]
thread_local! {
    /// Lets a test hold every level's output against the others'.
    pub static TEST_LEVEL: std::cell::Cell<Level> = std::cell::Cell::new(Level::best());
}

/// The vector instructions that this thread's loops use.
#[inline]
pub fn level() -> Level {
    #[cfg(test)]
    return TEST_LEVEL.get();
    #[cfg(not(test))]
    Level::best()
}

/// Evaluates an expression compiled for the CPU's widest vectors. Only what is inlined gains.
macro_rules! vectorised {
    ($body:expr) => {
        $crate::codec::parts::lane::level().run(
            #[inline(always)]
            || $body,
        )
    };
}
pub(crate) use vectorised;

/// A bit for each of up to 64 `items`, set where `test` holds.
#[inline(always)]
pub fn bit_mask<T: Copy>(items: &[T], test: impl Fn(T) -> bool) -> u64 {
    // Comparing into bytes vectorises, and a multiplication gathers eight of them into bits.
    let mut flags = [0; 64];
    for (flag, &item) in flags.iter_mut().zip(items) {
        *flag = u8::from(test(item));
    }
    let eights = flags.as_chunks().0.iter().rev();
    eights.fold(0, |mask, &eight| {
        mask << 8 | u64::from_le_bytes(eight).wrapping_mul(0x0102_0408_1020_4080) >> 56
    })
}

/// The base-2 logarithm of a positive number, to five places and the same on every platform.
#[inline(always)]
pub fn log2(value: f64) -> f64 {
    let bits = value.to_bits();
    let mantissa = f64::from_bits(bits & u64::low_mask(52) | 1f64.to_bits());
    let z = (mantissa - 1.0) / (mantissa + 1.0);
    let zz = z * z;
    let series = z * (1.0 + zz * (1.0 / 3.0 + zz * (0.2 + zz * (1.0 / 7.0))));
    f64::from((bits >> 52) as i32 - 1023) + 2.0 * std::f64::consts::LOG2_E * series
}

//! Converts between floats and the decimals that programs print for them.
//!
//! These functions are part of the format, so they use integers only, and no library's. They agree
//! with a correct `printf` and `strtod` but for about one number in 2^60, which the encoder notices.

use std::sync::LazyLock;

use super::token::{Decimal, POWERS};

/// The table runs from ten to the minus this, to ten to this.
const REACH: i32 = 350;

/// Each power of ten, as 128 bits of which the first is set, and the power of two to scale them by.
static TENS: LazyLock<Vec<(u128, i32)>> = LazyLock::new(|| {
    let normal = |bits: u128, scale: i32| {
        (bits << bits.leading_zeros(), scale - bits.leading_zeros() as i32)
    };
    let steps = |step: &dyn Fn(u128, i32) -> (u128, i32)| -> Vec<_> {
        let all =
            std::iter::successors(Some((1 << 127, -127)), |&(bits, scale)| Some(step(bits, scale)));
        all.take(REACH as usize + 1).collect()
    };
    let mut tens = steps(&|bits, scale| normal(bits / 5, scale - 1));
    tens.reverse();
    tens.extend(&steps(&|bits, scale| normal((bits >> 3) * 5, scale + 4))[1..]);
    tens
});

/// About `number * 10^power`, as 127 or 128 bits and a power of two. `number` is not zero.
#[inline]
fn scaled(number: u64, power: i32) -> Option<(u128, i32)> {
    let (bits, scale) = *TENS.get(usize::try_from(power + REACH).ok()?)?;
    let zeros = number.leading_zeros();
    let number = u128::from(number << zeros);
    let product = number * (bits >> 64) + ((number * u128::from(bits as u64)) >> 64);
    Some((product, scale + 64 - zeros as i32))
}

/// `bits` less its lowest `dropped` bits, to the nearest, and at a tie to the even one.
#[inline]
fn rounded(bits: u128, dropped: i32) -> Option<u128> {
    let dropped = u32::try_from(dropped).ok().filter(|dropped| (1..128).contains(dropped))?;
    let (whole, rest) = (bits >> dropped, bits << (128 - dropped));
    Some(whole + u128::from(rest | whole & 1 > 1 << 127))
}

/// The bits of the nearest double that has `precision` significant bits, unless that is denormal
/// or infinite.
#[inline]
pub fn parse(value: Decimal, precision: u32) -> Option<u64> {
    let sign = u64::from(value.negative) << 63;
    if value.digits == 0 {
        return Some(sign);
    }
    let (bits, scale) = scaled(value.digits, value.power)?;
    let top = bits.ilog2() as i32;
    let mantissa = rounded(bits, top + 1 - precision as i32)? as u64;
    let exponent = Some(top + scale + 1023).filter(|exponent| (1..2046).contains(exponent))?;
    // The mantissa's first bit adds one to the exponent, or two if rounding carried.
    Some(sign | (((exponent as u64 - 1) << 52) + (mantissa << (53 - precision))))
}

/// The double with these bits, to `digits` significant digits: 1 to 19.
#[inline]
pub fn print(bits: u64, digits: u32) -> Option<Decimal> {
    let (negative, exponent) = (bits >> 63 == 1, (bits >> 52) as i32 & 0x7ff);
    if bits << 1 == 0 {
        return Some(Decimal { negative, digits: 0, power: 0 });
    } else if !(1..0x7ff).contains(&exponent) {
        return None;
    }
    let mantissa = bits & u64::MAX >> 12 | 1 << 52;
    // The power of the first digit is this or one more. 78913 / 2^18 is the logarithm of two.
    let first = ((exponent - 1023) * 78913) >> 18;
    (first..first + 2).find_map(|first| {
        let power = first + 1 - digits as i32;
        let (product, scale) = scaled(mantissa, -power)?;
        let number = rounded(product, 1075 - exponent - scale)?;
        let fits = number < POWERS[digits as usize].into();
        fits.then_some(Decimal { negative, digits: number as u64, power })
    })
}

/// The same in the fewest digits that `parse` gives the bits back from.
#[inline]
pub fn print_shortest(bits: u64, precision: u32) -> Option<Decimal> {
    let lengths = if precision > f32::MANTISSA_DIGITS { 15..=17 } else { 6..=9 };
    let spellings = lengths.filter_map(|digits| print(bits, digits));
    spellings.into_iter().find(|&spelt| parse(spelt, precision) == Some(bits))
}

#[cfg(test)]
mod tests {
    use super::super::token::Tokens;
    use super::*;

    fn read(text: &str) -> Decimal {
        let token = Tokens { text: text.as_bytes(), at: 0 }.next();
        token.and_then(|token| token.value).expect(text).trimmed()
    }

    #[test]
    fn numbers_are_printed_and_parsed_as_the_standard_library_does() {
        let mut rng = fastrand::Rng::with_seed(1);
        for round in 0..20_000 {
            let bits = rng.u64(1 << 52..2045 << 52) | u64::from(rng.bool()) << 63;
            let value = [f64::from_bits(bits), f64::from(rng.i32(1..1 << 20)) / 1024.0][round % 2];
            let (bits, digits) = (value.to_bits(), rng.usize(17..=19));
            let spelt = read(&format!("{value:.*e}", digits - 1));
            assert_eq!(print(bits, digits as u32).map(Decimal::trimmed), Some(spelt), "{value:e}");
            assert_eq!(parse(spelt, 53), Some(bits), "{value:e}");
            let single = rng.f32() + 0.01;
            let widened = f64::from(single).to_bits();
            assert_eq!(parse(read(&format!("{single:e}")), 24), Some(widened), "{single:e}");
        }
        let shortest = print_shortest((0.1f64 + 0.2).to_bits(), 53);
        assert_eq!(shortest, Some(read("0.30000000000000004")));
    }
}

//! Finds the numbers in text.

/// The most digits that a number may have after its leading zeros.
pub const MAX_DIGITS: u32 = 19;
/// The most characters before a number's exponent.
pub const MAX_LEN: usize = 60;

pub const POWERS: [u64; 20] = {
    let mut powers = [1; 20];
    let mut at = 1;
    while at < powers.len() {
        powers[at] = powers[at - 1] * 10;
        at += 1;
    }
    powers
};

/// The number `digits * 10^power`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Decimal {
    pub negative: bool,
    pub digits: u64,
    pub power: i32,
}

impl Decimal {
    #[inline(always)]
    pub fn digit_count(self) -> i32 {
        self.digits.checked_ilog10().map_or(0, |log| log as i32 + 1)
    }

    /// The same number without the zeros that its digits end in.
    pub fn trimmed(mut self) -> Self {
        while self.digits != 0 && self.digits.is_multiple_of(10) {
            self.digits /= 10;
            self.power += 1;
        }
        if self.digits == 0 { Self { power: 0, ..self } } else { self }
    }

    /// The digits of the same number at another power, if it has no more than fit.
    #[inline(always)]
    pub fn digits_at(self, power: i32) -> Option<u64> {
        let factor = POWERS.get(self.power.abs_diff(power) as usize);
        match self.power >= power {
            _ if self.digits == 0 => Some(0),
            true => self.digits.checked_mul(*factor?),
            false => {
                self.digits.is_multiple_of(*factor?).then(|| self.digits / factor.unwrap_or(&1))
            }
        }
    }
}

/// How an exponent was written.
#[derive(Debug, Clone, Copy, Default)]
pub struct Exponent {
    /// Zero if there is no exponent.
    pub letter: u8,
    /// `+`, `-` or zero.
    pub sign: u8,
    pub digits: u8,
    pub value: i32,
}

/// A number and its spelling.
#[derive(Debug, Clone, Copy, Default)]
pub struct Token {
    /// Where the text between the last number and this one starts.
    pub gap: usize,
    pub start: usize,
    pub end: usize,
    pub starts_line: bool,
    /// `None` if it is too long.
    pub value: Option<Decimal>,
    /// The digits before and after the point.
    pub whole: usize,
    pub fraction: usize,
    pub point: bool,
    pub exponent: Exponent,
}

pub struct Tokens<'a> {
    pub text: &'a [u8],
    pub at: usize,
}

impl Tokens<'_> {
    #[inline(always)]
    fn peek(&self, ahead: usize) -> u8 {
        self.text.get(self.at + ahead).copied().unwrap_or(0)
    }

    /// Reads digits onto the end of `digits`, which may wrap, and counts them.
    #[inline(always)]
    fn digits(&mut self, digits: &mut u64) -> usize {
        let start = self.at;
        // Eight at a time, since the end of a loop over single digits is a wrong guess each time.
        while let Some(bytes) = self.text.get(self.at..self.at + 8) {
            let word = u64::from_le(bytemuck::pod_read_unaligned(bytes)) ^ 0x3030_3030_3030_3030;
            let others = (word.wrapping_add(0x7676_7676_7676_7676) | word) & 0x8080_8080_8080_8080;
            let count = others.trailing_zeros() / 8;
            let word = word.unbounded_shl(64 - 8 * count);
            let pairs = (word.wrapping_mul(10 << 8 | 1) >> 8) & 0x00ff_00ff_00ff_00ff;
            let fours = (pairs.wrapping_mul(100 << 16 | 1) >> 16) & 0x0000_ffff_0000_ffff;
            let value = fours.wrapping_mul(10_000 << 32 | 1) >> 32;
            *digits = digits.wrapping_mul(POWERS[count as usize]).wrapping_add(value);
            self.at += count as usize;
            if count < 8 {
                return self.at - start;
            }
        }
        while self.peek(0).is_ascii_digit() {
            *digits = digits.wrapping_mul(10).wrapping_add(u64::from(self.peek(0) - b'0'));
            self.at += 1;
        }
        self.at - start
    }

    #[inline(always)]
    fn exponent(&mut self) -> Exponent {
        let (start, letter) = (self.at, self.peek(0));
        if matches!(letter, b'e' | b'E' | b'd' | b'D') {
            let sign = Some(self.peek(1)).filter(|sign| matches!(sign, b'+' | b'-')).unwrap_or(0);
            self.at += 1 + usize::from(sign != 0);
            let mut value = 0;
            if let digits @ 1..=3 = self.digits(&mut value) {
                let value = if sign == b'-' { -(value as i32) } else { value as i32 };
                return Exponent { letter, sign, digits: digits as u8, value };
            }
            self.at = start;
        }
        Exponent::default()
    }
}

impl Iterator for Tokens<'_> {
    type Item = Token;

    #[inline(always)]
    fn next(&mut self) -> Option<Token> {
        let gap = self.at;
        let mut starts_line = false;
        let mut first = gap;
        while let byte = *self.text.get(first)?
            && !byte.is_ascii_digit()
        {
            starts_line |= byte == b'\n' || byte == b'\r';
            first += 1;
        }
        let follows = |at: usize, byte: u8| (at > gap) & (self.text[at.saturating_sub(1)] == byte);
        // A point straight after a number, as in a version, starts no fraction.
        first -= usize::from(follows(first, b'.') & (first != gap + 1));
        let negative = follows(first, b'-');
        self.at = first;

        let mut digits = 0;
        let whole = self.digits(&mut digits);
        let point = self.peek(0) == b'.';
        self.at += usize::from(point);
        let fraction = if point { self.digits(&mut digits) } else { 0 };
        let written = &self.text[first..self.at];
        let fits = whole + fraction <= MAX_DIGITS as usize || {
            let significant =
                written.iter().filter(|&&byte| byte != b'.').skip_while(|&&byte| byte == b'0');
            written.len() <= MAX_LEN && significant.count() <= MAX_DIGITS as usize
        };
        let exponent = self.exponent();
        let value =
            fits.then(|| Decimal { negative, digits, power: exponent.value - fraction as i32 });
        let start = first - usize::from(negative);
        Some(Token {
            gap,
            start,
            end: self.at,
            starts_line,
            value,
            whole,
            fraction,
            point,
            exponent,
        })
    }
}

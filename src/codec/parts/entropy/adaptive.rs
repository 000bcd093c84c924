//! Codes symbols of 16 values, with probabilities that learn as it goes.

use super::range;

const SYMBOLS: usize = 16;
const PRECISION: u32 = 20;
const TOTAL: i32 = 1 << PRECISION;
/// After this many symbols a distribution learns no slower.
const SETTLED: u32 = 500;

/// For each symbol, the distribution that is as sure of it as one can be.
static CERTAIN: [[i32; SYMBOLS]; SYMBOLS] = {
    let mut all = [[0; SYMBOLS]; SYMBOLS];
    let mut index = 0;
    while index < SYMBOLS * SYMBOLS {
        let (symbol, at) = (index / SYMBOLS, index % SYMBOLS);
        all[symbol][at] = at as i32 + 1 + if at >= symbol { TOTAL - SYMBOLS as i32 } else { 0 };
        index += 1;
    }
    all
};

/// The cumulative frequencies of one context.
#[derive(Clone)]
#[repr(align(64))]
pub struct Distribution {
    /// Where each symbol's range ends. Every range keeps a width of at least one.
    ends: [i32; SYMBOLS],
    seen: u32,
}

impl Default for Distribution {
    fn default() -> Self {
        Self { ends: std::array::from_fn(|symbol| (symbol as i32 + 1) * (TOTAL / 16)), seen: 0 }
    }
}

impl Distribution {
    /// The symbol's start and width, as they were before it is learnt from.
    #[inline(always)]
    fn take(&mut self, symbol: usize) -> (u64, u64) {
        // The last end is the total, which this wraps to the first start.
        let start = self.ends[(symbol + SYMBOLS - 1) % SYMBOLS] & (TOTAL - 1);
        let width = self.ends[symbol % SYMBOLS] - start;
        let rate = (self.seen + 12).ilog2();
        self.seen += u32::from(self.seen < SETTLED);
        for (end, target) in self.ends.iter_mut().zip(&CERTAIN[symbol % SYMBOLS]) {
            *end += (target - *end) >> rate;
        }
        (start as u64, width as u64)
    }
}

#[derive(Default)]
pub struct SymbolEncoder(range::Encoder);

impl SymbolEncoder {
    #[inline(always)]
    pub fn put(&mut self, distribution: &mut Distribution, symbol: usize) {
        let (start, width) = distribution.take(symbol);
        let unit = self.0.range() >> PRECISION;
        self.0.narrow(unit * start, unit * width);
    }

    pub fn finish(self) -> Vec<u8> {
        self.0.finish_short().iter().flat_map(|word| word.to_le_bytes()).collect()
    }
}

pub struct SymbolDecoder<'a>(range::Decoder<'a, false>);

impl<'a> SymbolDecoder<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        Self(range::Decoder::new(bytes))
    }

    #[inline(always)]
    pub fn take(&mut self, distribution: &mut Distribution) -> usize {
        let unit = self.0.range() >> PRECISION;
        let point = (self.0.offset() / unit).min(TOTAL as u64 - 1) as i32;
        // Sign bits, because the compiler takes a vector of comparisons apart lane by lane.
        let passed = |&end: &i32| (end - 1).wrapping_sub(point) as u32 >> 31;
        let symbol = distribution.ends.iter().map(passed).sum::<u32>();
        let (start, width) = distribution.take(symbol as usize);
        self.0.narrow(unit * start, unit * width);
        symbol as usize
    }
}

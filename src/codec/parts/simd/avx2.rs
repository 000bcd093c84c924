//! `Vector` on AVX2.

use std::arch::x86_64::*;

use super::vector::{Vector, byte_table};
use super::{Isa, Level};
use crate::codec::parts::word::Word;

/// For each mask of 32-bit lanes, eight indices: the lanes that are set.
static COMPRESS: [u8; 2048] = byte_table!(2048, |i| {
    let (mut mask, mut skip) = (i / 8, i % 8);
    while skip > 0 {
        mask &= mask.wrapping_sub(1);
        skip -= 1;
    }
    mask.trailing_zeros() % 8
});

/// For each mask of 32-bit lanes, eight indices: how many set lanes come before, or -1.
static EXPAND_32: [u8; 2048] = byte_table!(2048, |i| rank(i / 8, i % 8));

/// The same for masks of four 64-bit lanes.
static EXPAND_64: [u8; 128] = byte_table!(128, |i| 2 * rank(i / 8, i % 8 / 2) + i as i32 % 2);

const fn rank(mask: usize, lane: usize) -> i32 {
    if mask >> lane & 1 == 1 { (mask % (1 << lane)).count_ones() as i32 } else { -1 }
}

/// Swaps the middle two of four 64-bit lanes, since packing and unpacking stay within a half.
const SWAP_MIDDLE: i32 = 0b11_01_10_00;

/// For each of `$gaps` in turn, replaces every two registers that are so far apart.
macro_rules! in_pairs {
    ($regs:ident, [$($gap:literal),*], |$pair:ident| $step:expr) => {$(
        for low in 0..$regs.len() {
            if low & $gap == 0 {
                let $pair = [$regs[low], $regs[low | $gap]];
                [$regs[low], $regs[low | $gap]] = $step;
            }
        }
    )*};
}

/// Proof that the CPU has `Isa::Avx2`.
#[derive(Clone, Copy)]
pub struct Avx2(());

impl Avx2 {
    #[inline(always)]
    pub fn new(level: Level) -> Option<Self> {
        (level.isa() == Isa::Avx2).then_some(Self(()))
    }

    /// As `Level::run`, compiled for this level alone.
    #[inline(always)]
    pub fn run<R>(self, body: impl FnOnce() -> R) -> R {
        // SAFETY: `self` proves the features.
        unsafe { super::x86::with_avx2(body) }
    }

    /// Replaces each word by the sum of all up to it. Unlike sums by `pick`, this crosses between
    /// a register's halves once, and no register waits for that.
    #[inline(always)]
    pub fn running_sum<W: Word>(self, words: &mut [W]) {
        // SAFETY: `self` proves the features.
        unsafe {
            let (mut before, upper) = (_mm256_setzero_si256(), _mm256_set_epi64x(-1, -1, 0, 0));
            for words in words.chunks_exact_mut(32 / W::BYTES) {
                let mut sums = self.load(words);
                sums = self.add::<W>(sums, _mm256_slli_si256::<8>(sums));
                let halves = if W::BYTES == 4 {
                    sums = self.add::<W>(sums, _mm256_slli_si256::<4>(sums));
                    _mm256_shuffle_epi32::<0xff>(sums)
                } else {
                    _mm256_shuffle_epi32::<0xee>(sums)
                };
                let others = _mm256_permute2x128_si256::<1>(halves, halves);
                sums = self.add::<W>(sums, _mm256_and_si256(others, upper));
                self.store(self.add::<W>(sums, before), words);
                before = self.add::<W>(before, self.add::<W>(halves, others));
            }
        }
    }

    /// Swaps the upper of each two runs of `BITS` bits in the first with the lower in the second.
    #[inline(always)]
    fn trade_bits<const BITS: i32>(self, [a, b]: [__m256i; 2]) -> [__m256i; 2] {
        // SAFETY: `self` proves the features.
        unsafe {
            let lower = _mm256_set1_epi8((0xff / ((1 << BITS) + 1)) as i8);
            let differing =
                _mm256_and_si256(_mm256_xor_si256(_mm256_srli_epi16::<BITS>(a), b), lower);
            let raised = _mm256_slli_epi16::<BITS>(differing);
            [_mm256_xor_si256(a, raised), _mm256_xor_si256(b, differing)]
        }
    }

    /// Swaps the upper half of the first with the lower half of the second.
    #[inline(always)]
    fn trade_halves(self, [a, b]: [__m256i; 2]) -> [__m256i; 2] {
        // SAFETY: `self` proves the features.
        unsafe {
            [_mm256_permute2x128_si256::<0x20>(a, b), _mm256_permute2x128_si256::<0x31>(a, b)]
        }
    }

    /// Takes `BYTES` bytes from each in turn, within each half.
    #[inline(always)]
    fn interleave<const BYTES: usize>(self, [a, b]: [__m256i; 2]) -> [__m256i; 2] {
        // SAFETY: `self` proves the features.
        unsafe {
            match BYTES {
                1 => [_mm256_unpacklo_epi8(a, b), _mm256_unpackhi_epi8(a, b)],
                4 => [_mm256_unpacklo_epi32(a, b), _mm256_unpackhi_epi32(a, b)],
                _ => [_mm256_unpacklo_epi64(a, b), _mm256_unpackhi_epi64(a, b)],
            }
        }
    }

    #[inline(always)]
    fn indices(self, table: &[u8], row: u8) -> __m256i {
        let row = bytemuck::pod_read_unaligned(&table[usize::from(row) * 8..][..8]);
        // SAFETY: `self` proves the features.
        unsafe { _mm256_cvtepi8_epi32(_mm_cvtsi64_si128(row)) }
    }
}

impl Vector for Avx2 {
    type Reg = __m256i;

    #[inline(always)]
    fn zip(self, even: __m256i, odd: __m256i) -> [__m256i; 2] {
        // SAFETY: `self` proves the features.
        unsafe {
            let even = _mm256_permute4x64_epi64::<SWAP_MIDDLE>(even);
            let odd = _mm256_permute4x64_epi64::<SWAP_MIDDLE>(odd);
            [_mm256_unpacklo_epi8(even, odd), _mm256_unpackhi_epi8(even, odd)]
        }
    }

    #[inline(always)]
    fn unzip(self, first: __m256i, second: __m256i) -> [__m256i; 2] {
        let evens_first = self.load(&byte_table!(32, |i| i % 8 * 2 + i / 8 % 2));
        // SAFETY: `self` proves the features.
        unsafe {
            let first = _mm256_shuffle_epi8(first, evens_first);
            let second = _mm256_shuffle_epi8(second, evens_first);
            [
                _mm256_permute4x64_epi64::<SWAP_MIDDLE>(_mm256_unpacklo_epi64(first, second)),
                _mm256_permute4x64_epi64::<SWAP_MIDDLE>(_mm256_unpackhi_epi64(first, second)),
            ]
        }
    }

    #[inline(always)]
    fn add<W: Word>(self, a: __m256i, b: __m256i) -> __m256i {
        // SAFETY: `self` proves the features.
        unsafe { if W::BYTES == 4 { _mm256_add_epi32(a, b) } else { _mm256_add_epi64(a, b) } }
    }

    #[inline(always)]
    fn pick(self, reg: __m256i, indices: __m256i) -> __m256i {
        // SAFETY: `self` proves the features.
        unsafe {
            let negative = _mm256_srai_epi32::<31>(indices);
            _mm256_andnot_si256(negative, _mm256_permutevar8x32_epi32(reg, indices))
        }
    }

    #[inline(always)]
    fn compress<W: Word>(self, reg: __m256i) -> (__m256i, u16) {
        // SAFETY: `self` proves the features.
        unsafe {
            let zeros = match W::BYTES {
                4 => _mm256_cmpeq_epi32(reg, _mm256_setzero_si256()),
                _ => _mm256_cmpeq_epi64(reg, _mm256_setzero_si256()),
            };
            let lanes = !_mm256_movemask_ps(_mm256_castsi256_ps(zeros)) as u8;
            let kept = match W::BYTES {
                4 => lanes.into(),
                _ => _mm256_movemask_pd(_mm256_castsi256_pd(zeros)) as u16 ^ 0xf,
            };
            (_mm256_permutevar8x32_epi32(reg, self.indices(&COMPRESS, lanes)), kept)
        }
    }

    #[inline(always)]
    fn expand<W: Word>(self, reg: __m256i, kept: u16) -> __m256i {
        match W::BYTES {
            4 => self.pick(reg, self.indices(&EXPAND_32, kept as u8)),
            _ => self.pick(reg, self.indices(&EXPAND_64, kept as u8 & 0xf)),
        }
    }

    /// A bit's address is its register, its half, its byte and its place in the byte. Each step
    /// trades one part of the word's number for one of the bit's, as the comments say.
    #[inline(always)]
    fn transpose_bits<W: Word>(self, group: &mut [W]) {
        let bytes: &mut [u8] = bytemuck::cast_slice_mut(group);
        let mut regs: [__m256i; 16] = [bytemuck::Zeroable::zeroed(); 16];
        let count = W::BYTES * W::BYTES / 4;
        for at in (0..count).step_by(2) {
            let pair = [self.load(&bytes[32 * at..]), self.load(&bytes[32 * at + 32..])];
            [regs[at], regs[at + 1]] = match W::BYTES {
                // Word bit 2 for bit 2.
                4 => self.trade_halves(self.trade_bits::<4>(self.trade_halves(pair))),
                // The same, and word bit 1 for bit 1.
                _ => {
                    let pair = self.trade_halves(self.trade_bits::<4>(pair));
                    self.trade_halves(self.trade_bits::<2>(pair))
                }
            };
        }
        if W::BYTES == 4 {
            let mut four = [regs[0], regs[1], regs[2], regs[3]];
            // Word bits 4 and 3 go into the byte's number, and push out 1 and 0.
            in_pairs!(four, [2, 1], |pair| self.interleave::<1>(pair));
            in_pairs!(four, [2], |pair| self.trade_bits::<2>(pair));
            in_pairs!(four, [1], |pair| self.trade_bits::<1>(pair));
            // Bits 1 and 0 go in above them, and push out 4 and 3.
            in_pairs!(four, [2, 1], |pair| self.interleave::<4>(pair));
            bytes[..128].copy_from_slice(bytemuck::cast_slice(&four));
            return;
        }
        for odd in 0..2 {
            let mut eight: [__m256i; 8] = std::array::from_fn(|at| regs[2 * at + odd]);
            // Word bits 5 to 3 go into the byte's number, and push out word bit 0 and bits 5 and 4.
            in_pairs!(eight, [4, 2, 1], |pair| self.interleave::<1>(pair));
            in_pairs!(eight, [4], |pair| self.trade_bits::<1>(pair));
            // Bit 0 goes in above them, and pushes out bit 3.
            in_pairs!(eight, [4], |pair| self.interleave::<8>(pair));
            for (at, reg) in eight.into_iter().enumerate() {
                self.store(reg, &mut bytes[32 * (at % 4 * 4 + at / 4 * 2 + odd)..]);
            }
        }
    }
}

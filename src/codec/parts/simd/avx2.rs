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

    #[inline(always)]
    fn transpose_bits<W: Word>(self, group: &mut [W]) {
        let halves = W::BYTES / 4;
        let mut planes = [[bytemuck::Zeroable::zeroed(); 8]; 2];
        for (half, planes) in planes[..halves].iter_mut().enumerate() {
            *planes = self.split_planes::<W>(bytemuck::cast_slice(&group[32 * half..]));
        }
        let out: &mut [i32] = bytemuck::cast_slice_mut(group);
        for (half, planes) in planes[..halves].iter().enumerate() {
            for (byte, mut plane) in planes[..W::BYTES].iter().copied().enumerate() {
                for bit in (0..8).rev() {
                    // SAFETY: `self` proves the features.
                    unsafe {
                        out[(8 * byte + bit) * halves + half] = _mm256_movemask_epi8(plane);
                        plane = _mm256_add_epi8(plane, plane);
                    }
                }
            }
        }
    }
}

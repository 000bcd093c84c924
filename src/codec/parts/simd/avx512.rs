//! `Vector` on AVX-512 with VBMI and GFNI.

use std::arch::x86_64::*;

use super::vector::{Vector, byte_table};
use super::{Isa, Level};
use crate::codec::parts::word::Word;

/// Proof that the CPU has `Isa::Avx512`.
#[derive(Clone, Copy)]
pub struct Avx512(());

impl Avx512 {
    #[inline(always)]
    pub fn new(level: Level) -> Option<Self> {
        (level.isa() == Isa::Avx512).then_some(Self(()))
    }

    /// As `Level::run`, compiled for this level alone.
    #[inline(always)]
    pub fn run<R>(self, body: impl FnOnce() -> R) -> R {
        // SAFETY: `self` proves the features.
        unsafe { super::x86::with_avx512(body) }
    }

    /// Picks bytes by index from the 128 of `low` and `high`.
    #[inline(always)]
    fn pick_bytes(self, low: __m512i, high: __m512i, indices: [u8; 64]) -> __m512i {
        // SAFETY: `self` proves the features.
        unsafe { _mm512_permutex2var_epi8(low, self.load(&indices), high) }
    }

    /// For each run of eight words, gives a byte for each bit position: that bit of the eight.
    #[inline(always)]
    fn bit_planes_of_octets<W: Word>(self, words: &[W]) -> __m512i {
        // The affine instruction reads the rows of its matrix from the last byte to the first.
        let matrices =
            byte_table!(64, |i| (i / 8 / W::BYTES * 8 + 7 - i % 8) * W::BYTES + i / 8 % W::BYTES);
        let unit_vectors = byte_table!(64, |i| 1 << (i % 8));
        // SAFETY: `self` proves the features.
        unsafe {
            let matrices = _mm512_permutexvar_epi8(self.load(&matrices), self.load(words));
            _mm512_gf2p8affine_epi64_epi8::<0>(self.load(&unit_vectors), matrices)
        }
    }
}

impl Vector for Avx512 {
    type Reg = __m512i;

    #[inline(always)]
    fn zip(self, even: __m512i, odd: __m512i) -> [__m512i; 2] {
        [
            self.pick_bytes(even, odd, byte_table!(64, |i| i % 2 * 64 + i / 2)),
            self.pick_bytes(even, odd, byte_table!(64, |i| i % 2 * 64 + i / 2 + 32)),
        ]
    }

    #[inline(always)]
    fn unzip(self, first: __m512i, second: __m512i) -> [__m512i; 2] {
        [
            self.pick_bytes(first, second, byte_table!(64, |i| 2 * i)),
            self.pick_bytes(first, second, byte_table!(64, |i| 2 * i + 1)),
        ]
    }

    #[inline(always)]
    fn add<W: Word>(self, a: __m512i, b: __m512i) -> __m512i {
        // SAFETY: `self` proves the features.
        unsafe { if W::BYTES == 4 { _mm512_add_epi32(a, b) } else { _mm512_add_epi64(a, b) } }
    }

    #[inline(always)]
    fn pick(self, reg: __m512i, indices: __m512i) -> __m512i {
        // SAFETY: `self` proves the features.
        unsafe { _mm512_maskz_permutexvar_epi32(!_mm512_movepi32_mask(indices), indices, reg) }
    }

    #[inline(always)]
    fn compress<W: Word>(self, reg: __m512i) -> (__m512i, u16) {
        // In a register, because compressing to memory is microcoded on Zen 4.
        // SAFETY: `self` proves the features.
        unsafe {
            if W::BYTES == 4 {
                let kept = _mm512_test_epi32_mask(reg, reg);
                (_mm512_mask_compress_epi32(reg, kept, reg), kept)
            } else {
                let kept = _mm512_test_epi64_mask(reg, reg);
                (_mm512_mask_compress_epi64(reg, kept, reg), kept.into())
            }
        }
    }

    #[inline(always)]
    fn expand<W: Word>(self, reg: __m512i, kept: u16) -> __m512i {
        // SAFETY: `self` proves the features.
        unsafe {
            if W::BYTES == 4 {
                _mm512_maskz_expand_epi32(kept, reg)
            } else {
                _mm512_maskz_expand_epi64(kept as u8, reg)
            }
        }
    }

    #[inline(always)]
    fn transpose_bits<W: Word>(self, group: &mut [W]) {
        if W::BYTES == 4 {
            let low = self.bit_planes_of_octets(group);
            let high = self.bit_planes_of_octets(&group[16..]);
            let first = self.pick_bytes(low, high, byte_table!(64, |i| i % 4 * 32 + i / 4));
            let second = self.pick_bytes(low, high, byte_table!(64, |i| i % 4 * 32 + i / 4 + 16));
            self.store(first, group);
            self.store(second, &mut group[16..]);
        } else {
            let mut octets = [bytemuck::Zeroable::zeroed(); 8];
            for (k, octet) in octets.iter_mut().enumerate() {
                *octet = self.bit_planes_of_octets(&group[8 * k..]);
            }
            self.join_planes::<W>(octets, bytemuck::cast_slice_mut(group));
        }
    }
}

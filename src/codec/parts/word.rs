//! Elements as unsigned words, so that one generic body serves every width and byte order.

use std::fmt::Debug;
use std::hash::Hash;
use std::ops::{BitAnd, BitOr, BitXor, Not, Shl, Shr};

use crate::codec::DecodeError;

/// How one element of an array lies in memory.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Elem {
    /// Bytes in an element: 2, 4 or 8.
    pub width: u8,
    pub big_endian: bool,
}

impl Elem {
    /// How many floats `len` bytes hold, or an error if this is no whole number of f32 or f64.
    pub fn count_floats(self, len: usize) -> Result<usize, DecodeError> {
        let width = usize::from(self.width);
        if matches!(width, 4 | 8) && len.is_multiple_of(width) {
            Ok(len / width)
        } else {
            Err(DecodeError("not a whole number of floats"))
        }
    }
}

/// The bits of one element.
pub trait Word:
    bytemuck::Pod
    + Debug
    + Default
    + Ord
    + Hash
    + Not<Output = Self>
    + BitAnd<Output = Self>
    + BitOr<Output = Self>
    + BitXor<Output = Self>
    + Shl<u32, Output = Self>
    + Shr<u32, Output = Self>
{
    const BYTES: usize;
    const BITS: u32;
    const ZERO: Self;
    const MAX: Self;

    /// Reads a word from exactly `BYTES` bytes.
    fn load(bytes: &[u8], big_endian: bool) -> Self;
    /// Writes the word to exactly `BYTES` bytes.
    fn store(self, bytes: &mut [u8], big_endian: bool);
    /// Keeps the low `BITS` bits of `value`.
    fn truncate(value: u64) -> Self;
    fn widen(self) -> u64;
    fn wrapping_add(self, other: Self) -> Self;
    fn wrapping_sub(self, other: Self) -> Self;
    fn leading_zeros(self) -> u32;
}

macro_rules! impl_word {
    ($($word:ty),*) => {$(
        impl Word for $word {
            const BYTES: usize = size_of::<$word>();
            const BITS: u32 = <$word>::BITS;
            const ZERO: Self = 0;
            const MAX: Self = <$word>::MAX;

            #[inline(always)]
            fn load(bytes: &[u8], big_endian: bool) -> Self {
                let word = bytemuck::pod_read_unaligned(bytes);
                if big_endian { Self::from_be(word) } else { Self::from_le(word) }
            }

            #[inline(always)]
            fn store(self, bytes: &mut [u8], big_endian: bool) {
                let word = if big_endian { self.to_be() } else { self.to_le() };
                bytes.copy_from_slice(&word.to_ne_bytes());
            }

            #[inline(always)]
            fn truncate(value: u64) -> Self {
                value as Self
            }

            #[inline(always)]
            fn widen(self) -> u64 {
                self.into()
            }

            #[inline(always)]
            fn wrapping_add(self, other: Self) -> Self {
                <$word>::wrapping_add(self, other)
            }

            #[inline(always)]
            fn wrapping_sub(self, other: Self) -> Self {
                <$word>::wrapping_sub(self, other)
            }

            #[inline(always)]
            fn leading_zeros(self) -> u32 {
                <$word>::leading_zeros(self)
            }
        }
    )*};
}

impl_word!(u8, u16, u32, u64);

/// Fills `words` from the start of `bytes`, which may lie at any address.
#[inline(always)]
pub fn load_words<W: Word>(bytes: &[u8], big_endian: bool, words: &mut [W]) {
    // A loop for each byte order, so that both vectorise.
    let pairs = words.iter_mut().zip(bytes.chunks_exact(W::BYTES));
    if big_endian {
        pairs.for_each(|(word, bytes)| *word = W::load(bytes, true));
    } else {
        pairs.for_each(|(word, bytes)| *word = W::load(bytes, false));
    }
}

/// Writes `words` to the start of `bytes`, which may lie at any address.
#[inline(always)]
pub fn store_words<W: Word>(words: &[W], big_endian: bool, bytes: &mut [u8]) {
    let pairs = words.iter().zip(bytes.chunks_exact_mut(W::BYTES));
    if big_endian {
        pairs.for_each(|(word, bytes)| word.store(bytes, true));
    } else {
        pairs.for_each(|(word, bytes)| word.store(bytes, false));
    }
}

/// Appends `words` in little-endian order.
#[inline(always)]
pub fn append_words<W: Word>(words: &[W], out: &mut Vec<u8>) {
    if cfg!(target_endian = "little") {
        out.extend_from_slice(bytemuck::cast_slice(words));
    } else {
        let start = out.len();
        out.resize(start + size_of_val(words), 0);
        store_words(words, false, &mut out[start..]);
    }
}

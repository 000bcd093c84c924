//! Bit streams, lowest bit first.

use crate::codec::DecodeError;

/// The most bits that one write or read moves.
pub const MAX_BITS: u32 = 56;

/// Writes bits into a buffer that has eight bytes to spare.
pub struct BitWriter<'a> {
    buffer: &'a mut [u8],
    at: usize,
    pending: u64,
    filled: u32,
}

impl<'a> BitWriter<'a> {
    #[inline(always)]
    pub fn new(buffer: &'a mut [u8]) -> Self {
        Self { buffer, at: 0, pending: 0, filled: 0 }
    }

    /// Writes `value`, which has no more than `bits` bits, at most `MAX_BITS`.
    #[inline(always)]
    pub fn put(&mut self, value: u64, bits: u32) {
        self.pending |= value << self.filled;
        self.filled += bits;
        self.buffer[self.at..self.at + 8].copy_from_slice(&self.pending.to_le_bytes());
        self.at += (self.filled / 8) as usize;
        self.pending >>= self.filled & 56;
        self.filled %= 8;
    }

    /// Writes the lowest `bits` bits of `value`, up to 63.
    #[inline(always)]
    pub fn put_wide(&mut self, value: u64, bits: u32) {
        let low = bits.min(32);
        self.put(keep(value, low), low);
        self.put(keep(value >> low, bits - low), bits - low);
    }

    /// Writes `value + 1` in Elias's gamma code.
    pub fn put_gamma(&mut self, value: u32) {
        let bits = (value + 1).ilog2();
        self.put(1 << bits, bits + 1);
        self.put(keep(u64::from(value + 1), bits), bits);
    }

    /// The bytes written, the last one padded with zeros.
    #[inline(always)]
    pub fn finish(self) -> &'a [u8] {
        &self.buffer[..self.at + usize::from(self.filled > 0)]
    }
}

/// Reads bits. Past the end it reads zeros, and `finish` reports it.
#[derive(Clone, Copy)]
pub struct BitReader<'a> {
    bytes: &'a [u8],
    position: usize,
}

impl<'a> BitReader<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        Self { bytes, position: 0 }
    }

    /// At least the next `MAX_BITS` bits.
    #[inline(always)]
    pub fn peek(&self) -> u64 {
        let at = self.position / 8;
        let word = match self.bytes.get(at..at + 8) {
            Some(bytes) => u64::from_le(bytemuck::pod_read_unaligned(bytes)),
            None => padded(self.bytes, at),
        };
        word >> (self.position % 8)
    }

    #[inline(always)]
    pub fn skip(&mut self, bits: u32) {
        self.position += bits as usize;
    }

    #[inline(always)]
    pub fn take(&mut self, bits: u32) -> u64 {
        let value = keep(self.peek(), bits);
        self.skip(bits);
        value
    }

    #[inline(always)]
    pub fn take_wide(&mut self, bits: u32) -> u64 {
        let low = bits.min(32);
        self.take(low) | self.take(bits - low) << low
    }

    pub fn take_gamma(&mut self) -> Result<u32, DecodeError> {
        let bits = self.peek().trailing_zeros();
        if bits > 16 {
            return Err(DecodeError("gamma code too long"));
        }
        self.skip(bits + 1);
        Ok((1 << bits | self.take(bits) as u32) - 1)
    }

    /// The bytes that reading has touched, which may be more than there are.
    #[inline(always)]
    pub fn bytes_read(&self) -> usize {
        self.position.div_ceil(8)
    }

    /// Checks that reading ended in the last byte.
    pub fn finish(self) -> Result<(), DecodeError> {
        let whole = self.bytes_read() == self.bytes.len();
        if whole { Ok(()) } else { Err(DecodeError("bit stream of the wrong length")) }
    }
}

#[cold]
fn padded(bytes: &[u8], at: usize) -> u64 {
    let tail = bytes.get(at..).unwrap_or_default();
    tail.iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte))
}

/// The lowest `bits` bits of `value`, up to 63.
#[inline(always)]
pub fn keep(value: u64, bits: u32) -> u64 {
    value & !(u64::MAX << bits)
}

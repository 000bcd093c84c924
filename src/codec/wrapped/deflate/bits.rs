//! Deflate's bit order: each byte fills from its lowest bit.

/// Reads bits, and zeros after the end.
pub struct Reader<'a> {
    pub bytes: &'a [u8],
    /// The next bit.
    pub at: usize,
}

impl Reader<'_> {
    /// At least the next 57 bits.
    #[inline(always)]
    pub fn peek(&self) -> u64 {
        let rest = self.bytes.get(self.at / 8..).unwrap_or_default();
        let word = rest
            .first_chunk()
            .copied()
            .unwrap_or_else(|| std::array::from_fn(|index| rest.get(index).copied().unwrap_or(0)));
        u64::from_le_bytes(word) >> (self.at % 8)
    }

    #[inline(always)]
    pub fn take(&mut self, count: usize) -> usize {
        let bits = self.peek() as usize & ((1 << count) - 1);
        self.at += count;
        bits
    }

    /// Whether bits were taken that are not there.
    pub fn overran(&self) -> bool {
        self.at > 8 * self.bytes.len()
    }
}

#[derive(Default)]
pub struct Writer {
    bytes: Vec<u8>,
    held: u64,
    count: usize,
}

impl Writer {
    /// Appends the `count` bits of `bits`, at most 32.
    #[inline(always)]
    pub fn put(&mut self, bits: usize, count: usize) {
        self.held |= (bits as u64) << self.count;
        self.count += count;
        if self.count >= 32 {
            self.bytes.extend_from_slice(&(self.held as u32).to_le_bytes());
            self.held >>= 32;
            self.count -= 32;
        }
    }

    /// Appends the next `count` bits of `reader`.
    pub fn copy(&mut self, reader: &mut Reader<'_>, count: usize) {
        for start in (0..count).step_by(16) {
            let step = (count - start).min(16);
            self.put(reader.take(step), step);
        }
    }

    /// Fills the last byte with zeros, and appends `bytes`.
    pub fn put_aligned(&mut self, bytes: &[u8]) {
        self.bytes.extend_from_slice(&self.held.to_le_bytes()[..self.count.div_ceil(8)]);
        (self.held, self.count) = (0, 0);
        self.bytes.extend_from_slice(bytes);
    }

    /// The number of bits so far.
    pub fn position(&self) -> usize {
        8 * self.bytes.len() + self.count
    }

    pub fn finish(mut self) -> Vec<u8> {
        self.put_aligned(&[]);
        self.bytes
    }
}

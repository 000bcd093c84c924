//! The vector operations that compilers do not find by themselves, behind one safe trait.

use crate::codec::parts::word::Word;

/// One instruction set. A value of an implementing type proves that the CPU has it.
///
/// Operations that are generic over a word take `u32` and `u64`.
pub trait Vector: Copy {
    type Reg: bytemuck::Pod;
    const BYTES: usize = size_of::<Self::Reg>();

    /// Interleaves the bytes of `even` and `odd`, giving the first and the second half.
    fn zip(self, even: Self::Reg, odd: Self::Reg) -> [Self::Reg; 2];
    /// Undoes `zip`.
    fn unzip(self, first: Self::Reg, second: Self::Reg) -> [Self::Reg; 2];
    /// Adds word by word, wrapping.
    fn add<W: Word>(self, a: Self::Reg, b: Self::Reg) -> Self::Reg;
    /// Picks 32-bit lanes of `reg` by index; a negative index gives zero.
    fn pick(self, reg: Self::Reg, indices: Self::Reg) -> Self::Reg;
    /// Moves the words that are not zero to the front, and gives a bit for each that says so.
    fn compress<W: Word>(self, reg: Self::Reg) -> (Self::Reg, u16);
    /// Undoes `compress`. Bits of `kept` beyond the register's words are ignored.
    fn expand<W: Word>(self, reg: Self::Reg, kept: u16) -> Self::Reg;
    /// Swaps bit `i` of word `j` with bit `j` of word `i`, among `W::BITS` words.
    fn transpose_bits<W: Word>(self, group: &mut [W]);

    /// Reads a register from the start of `items`.
    #[inline(always)]
    fn load<T: bytemuck::Pod>(self, items: &[T]) -> Self::Reg {
        bytemuck::pod_read_unaligned(&bytemuck::cast_slice(items)[..Self::BYTES])
    }

    /// Writes a register to the start of `items`.
    #[inline(always)]
    fn store<T: bytemuck::Pod>(self, reg: Self::Reg, items: &mut [T]) {
        bytemuck::cast_slice_mut(items)[..Self::BYTES].copy_from_slice(bytemuck::bytes_of(&reg));
    }

    /// Reads `W::BYTES` registers of words, and gives in register `k` byte `k` of each word.
    #[inline(always)]
    fn split_planes<W: Word>(self, bytes: &[u8]) -> [Self::Reg; 8] {
        let mut regs = [bytemuck::Zeroable::zeroed(); 8];
        for (k, reg) in regs[..W::BYTES].iter_mut().enumerate() {
            *reg = self.load(&bytes[k * Self::BYTES..]);
        }
        for _ in 0..W::BYTES.ilog2() {
            let old = regs;
            for k in 0..W::BYTES / 2 {
                [regs[k], regs[k + W::BYTES / 2]] = self.unzip(old[2 * k], old[2 * k + 1]);
            }
        }
        regs
    }

    /// Undoes `split_planes`.
    #[inline(always)]
    fn join_planes<W: Word>(self, mut regs: [Self::Reg; 8], bytes: &mut [u8]) {
        for _ in 0..W::BYTES.ilog2() {
            let old = regs;
            for k in 0..W::BYTES / 2 {
                [regs[2 * k], regs[2 * k + 1]] = self.zip(old[k], old[k + W::BYTES / 2]);
            }
        }
        for (k, &reg) in regs[..W::BYTES].iter().enumerate() {
            self.store(reg, &mut bytes[k * Self::BYTES..]);
        }
    }
}

/// A `[u8; $len]` computed at compile time, whose byte `$index` is `$byte`.
macro_rules! byte_table {
    ($len:expr, |$index:ident| $byte:expr) => {
        const {
            let mut table = [0u8; $len];
            let mut $index = 0;
            while $index < $len {
                table[$index] = $byte as u8;
                $index += 1;
            }
            table
        }
    };
}
pub(super) use byte_table;

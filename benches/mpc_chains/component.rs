//! The 24 components that the MPC paper builds its chains from.

use std::fmt;

use floatfs::codec::papers::mpc::stages;
use floatfs::codec::parts::simd::Level;
use floatfs::codec::parts::word::Word;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Component {
    Identity,
    Invert,
    /// Transposes bits, in groups as MPC does.
    Bit,
    /// Gathers every nth item.
    Dimension(usize),
    /// Subtracts the item n places back.
    Subtract(usize),
    /// XORs the item n places back.
    Xor(usize),
    /// A bitmap, then the items that are not zero.
    ZeroElimination,
    /// A count and an item for each run.
    RunLength,
}

use Component::*;

/// The components that can shrink a block, one of which ends every chain.
pub const REDUCERS: [Component; 2] = [ZeroElimination, RunLength];

pub fn all() -> Vec<Component> {
    let mut all = vec![Identity, Invert, Bit];
    all.extend([2, 3, 4, 5, 8, 16, 32].map(Dimension));
    all.extend([1, 2, 3, 5, 6, 8].into_iter().flat_map(|lag| [Subtract(lag), Xor(lag)]));
    all.extend(REDUCERS);
    all
}

impl Component {
    /// Replaces `out` with what the component makes of one block.
    pub fn apply<W: Word>(self, items: &[W], out: &mut Vec<W>) {
        out.clear();
        match self {
            Identity => out.extend(items),
            Invert => out.extend(items.iter().map(|&item| !item)),
            Bit => {
                // Items after the last whole group stay as they are.
                out.extend(items);
                let level = if W::BYTES == 1 { Level::PORTABLE } else { Level::best() };
                stages::transpose(level, out);
            }
            Dimension(n) => {
                (0..n).for_each(|first| out.extend(items.iter().skip(first).step_by(n)))
            }
            Subtract(lag) => {
                out.resize(items.len(), W::ZERO);
                stages::subtract(items, lag, out);
            }
            Xor(lag) => {
                let (first, rest) = items.split_at(lag.min(items.len()));
                out.extend(first);
                out.extend(rest.iter().zip(items).map(|(&item, &back)| item ^ back));
            }
            ZeroElimination => {
                let mark = |bits, &item| bits << 1 | W::truncate(u64::from(item != W::ZERO));
                let groups = items.chunks(W::BITS as usize);
                out.extend(groups.map(|group| group.iter().rev().fold(W::ZERO, mark)));
                out.extend(items.iter().filter(|&&item| item != W::ZERO));
            }
            RunLength => {
                let longest = W::MAX.widen() as usize;
                for run in items.chunk_by(W::eq).flat_map(|run| run.chunks(longest)) {
                    out.extend([W::truncate(run.len() as u64), run[0]]);
                }
            }
        }
    }
}

/// The bytes that each of `REDUCERS` would make of `items`, without making them. Runs too long for
/// their count are not split, which matters little when ranking chains.
pub fn reduced_lens<W: Word>(items: &[W]) -> [u32; 2] {
    let lens = Level::best().run(
        #[inline(always)]
        || {
            let kept: u32 = items.iter().map(|&item| u32::from(item != W::ZERO)).sum();
            let changes: u32 = items.iter().zip(&items[1..]).map(|(a, b)| u32::from(a != b)).sum();
            [(items.len() as u32).div_ceil(W::BITS) + kept, 2 * (changes + 1)]
        },
    );
    lens.map(|len| len * W::BYTES as u32)
}

/// The paper's names.
impl fmt::Display for Component {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Identity => write!(f, "NUL"),
            Invert => write!(f, "INV"),
            Bit => write!(f, "BIT"),
            Dimension(n) => write!(f, "DIM{n}"),
            Subtract(lag) => write!(f, "LNV{lag}s"),
            Xor(lag) => write!(f, "LNV{lag}x"),
            ZeroElimination => write!(f, "ZE"),
            RunLength => write!(f, "RLE"),
        }
    }
}

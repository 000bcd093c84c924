//! What can be told of a stream without coding it.

use crate::codec::parts::lane::{Lane, log2, vectorised};

/// The zeros that all of `words` end in: the word's width if all are zero.
pub fn common_zeros<W: Lane>(words: &[W]) -> u32 {
    let mut all = W::ZERO;
    for block in words.chunks(1024) {
        all = all | vectorised!(block.iter().fold(W::ZERO, |all, &word| all | word));
        if all & W::ONE == W::ONE {
            break;
        }
    }
    all.trailing_zeros()
}

/// About how many bits each word of a tabled stream takes, judged by a sample of it.
#[inline(always)]
pub fn estimate<W: Lane>(sample: impl Iterator<Item = W>) -> f64 {
    let mut counts = [0u32; 256];
    let mut all = W::ZERO;
    for word in sample {
        counts[(word.class() << 2 | (word >> (W::BITS - 2)).widen() as u32) as usize % 256] += 1;
        all = all | word;
    }
    group_entropy(&counts, all.trailing_zeros())
}

fn group_entropy(counts: &[u32; 256], shift: u32) -> f64 {
    let total = f64::from(counts.iter().sum::<u32>().max(1));
    let groups = (0u32..).zip(counts).filter(|&(_, &count)| count > 0);
    let bits = groups.map(|(group, &count)| {
        let free_bits = f64::from((group / 4).saturating_sub(1 + shift));
        // A sample's entropy falls short of its source's by about 0.7 bits for each symbol seen.
        f64::from(count) * (free_bits - log2(count.into())) + 0.7
    });
    bits.sum::<f64>() / total + log2(total)
}

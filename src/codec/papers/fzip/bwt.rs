//! The Burrows-Wheeler transform with whole values as its symbols.
//!
//! Suffixes are sorted, a shorter one before a longer one that starts with it, and each is
//! replaced by the value before it. The whole sequence counts as preceded by its last value.

use libsais::SuffixArrayConstruction;

use crate::codec::parts::word::Word;

/// The inverse rebuilds stretches of this many values side by side, so that their cache misses
/// overlap.
pub const STRETCH: usize = 20_000;

pub struct Transformed<W> {
    /// The distinct values, in order.
    pub alphabet: Vec<W>,
    /// The transformed sequence, as places in `alphabet`.
    pub ranks: Vec<u32>,
    /// The row of the suffix that starts each stretch.
    pub starts: Vec<u32>,
}

/// Each of `words` with its position, by value and then by position.
fn sorted<W: Word>(words: impl Iterator<Item = (W, u32)>) -> Vec<(W, u32)> {
    let mut pairs: Vec<_> = words.collect();
    // One wide key compares without branches.
    pairs.sort_unstable_by_key(|&(word, at)| u128::from(word.widen()) << 32 | u128::from(at));
    pairs
}

/// The starts of the suffixes of `text` in order, in linear time. It leaves `text` as it was.
fn suffix_array(text: &mut [u32]) -> Vec<u32> {
    let sorter = SuffixArrayConstruction::for_text_mut(bytemuck::cast_slice_mut::<_, i32>(text));
    let sorted = sorter.in_owned_buffer32().single_threaded().run();
    let starts = sorted.expect("libsais has small symbols and memory").into_vec();
    starts.into_iter().map(i32::cast_unsigned).collect()
}

/// Transforms at least one value.
pub fn forward<W: Word>(words: Vec<W>) -> Transformed<W> {
    let mut text = vec![0; words.len()];
    let mut alphabet = Vec::new();
    for (word, at) in sorted(words.into_iter().zip(0..)) {
        if alphabet.last() != Some(&word) {
            alphabet.push(word);
        }
        text[at as usize] = alphabet.len() as u32 - 1;
    }
    let mut ranks = suffix_array(&mut text);
    let mut starts = vec![0; text.len().div_ceil(STRETCH)];
    for (row, entry) in (0..).zip(&mut ranks) {
        let suffix = *entry as usize;
        if suffix.is_multiple_of(STRETCH) {
            starts[suffix / STRETCH] = row;
        }
        *entry = text[suffix.checked_sub(1).unwrap_or(text.len() - 1)];
    }
    Transformed { alphabet, ranks, starts }
}

/// Undoes `forward` in place. Any words give some sequence, if `starts` are rows among them.
pub fn inverse<W: Word>(words: &mut [W], mut starts: Vec<u32>) {
    // Equal values keep their order from row to suffix, except that the last value starts the
    // shortest suffix and so comes first. Rows are one up to leave it room.
    let key = |(word, row)| (word, if row == starts[0] { 0 } else { row + 1 });
    let suffixes = sorted(words.iter().copied().zip(0..).map(key));
    for step in 0..STRETCH.min(words.len()) {
        for (place, row) in words[step..].iter_mut().step_by(STRETCH).zip(&mut starts) {
            // The row that holds a suffix's first value is the next suffix's.
            let (word, next) = suffixes[*row as usize];
            (*place, *row) = (word, next.saturating_sub(1));
        }
    }
}

//! The Burrows-Wheeler transform with whole values as its symbols.
//!
//! Suffixes are sorted, a shorter one before a longer one that starts with it, and each is
//! replaced by the value before it. The whole sequence counts as preceded by its last value.

use super::suffix::suffix_array;
use crate::codec::word::Word;

pub struct Transformed<W> {
    /// The distinct values, in order.
    pub alphabet: Vec<W>,
    /// The transformed sequence, as places in `alphabet`.
    pub ranks: Vec<u32>,
    /// Where in `ranks` the last value went.
    pub last_row: u32,
}

/// Each of `words` with its position, by value and then by position.
fn sorted<W: Word>(words: impl Iterator<Item = (W, u32)>) -> Vec<(W, u32)> {
    let mut pairs: Vec<_> = words.collect();
    // One wide key compares without branches.
    pairs.sort_unstable_by_key(|&(word, at)| u128::from(word.widen()) << 32 | u128::from(at));
    pairs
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
    let mut ranks = suffix_array(&text, alphabet.len());
    let mut last_row = 0;
    for (row, entry) in (0..).zip(&mut ranks) {
        if *entry == 0 {
            (last_row, *entry) = (row, text.len() as u32);
        }
        *entry = text[*entry as usize - 1];
    }
    Transformed { alphabet, ranks, last_row }
}

/// Undoes `forward`. Any `transformed` gives some sequence, as long as it has a `last_row`.
pub fn inverse<W: Word>(transformed: &[W], last_row: u32) -> Vec<W> {
    // Equal values keep their order from row to suffix, except that the last value starts the
    // shortest suffix and so comes first. Positions are one up to leave it room.
    let keyed = (0..).zip(transformed).map(|(row, &word)| match row == last_row {
        true => (word, 0),
        false => (word, row + 1),
    });
    let suffixes = sorted(keyed);
    // A suffix's partner is the row whose value it starts with: the next suffix's own row.
    let mut row = last_row;
    let walk = (0..suffixes.len()).map(|_| {
        let (word, partner) = suffixes[row as usize];
        row = partner.saturating_sub(1);
        word
    });
    walk.collect()
}

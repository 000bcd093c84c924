//! The prefix codes and the block header that zlib makes for given counts of symbols.
//!
//! Many codes are equally short. Which one comes out depends on how ties fall in the heap, so
//! every comparison here is part of the format.

use super::bits::Writer;
use super::codes::{HEADER_ORDER, Lengths, codes};

/// A subtree that waits to be joined. Ordered by its count and then its height, never its number.
#[derive(Clone, Copy)]
struct Tree {
    key: (u32, u8),
    node: usize,
}

/// Moves the tree at `at` down a binary heap.
fn sink(heap: &mut [Tree], mut at: usize) {
    while 2 * at + 1 < heap.len() {
        let left = 2 * at + 1;
        let child =
            left + usize::from(heap.get(left + 1).is_some_and(|right| right.key <= heap[left].key));
        if heap[at].key <= heap[child].key {
            break;
        }
        heap.swap(at, child);
        at = child;
    }
}

/// Huffman code lengths of at most `limit` bits, for at least two symbols.
fn code_lengths<const N: usize>(counts: &[u32; N], limit: usize) -> [u8; N] {
    let leaf = |node, count| Tree { key: (count, 0), node };
    let used = (0..N).filter(|&symbol| counts[symbol] > 0);
    let mut heap: Vec<Tree> = used.map(|symbol| leaf(symbol, counts[symbol])).collect();
    while heap.len() < 2 {
        let next = heap.first().map_or(0, |only| only.node + 1);
        heap.push(leaf(if next <= 2 { next } else { 0 }, 1));
    }
    (0..heap.len() / 2).rev().for_each(|at| sink(&mut heap, at));

    // Each node but the root, with its parent, in the order in which they left the heap.
    let mut joined = Vec::with_capacity(2 * heap.len());
    while heap.len() > 1 {
        let node = N + joined.len() / 2;
        let first = heap.swap_remove(0);
        sink(&mut heap, 0);
        let second = heap[0];
        joined.extend([(first.node, node), (second.node, node)]);
        heap[0] =
            Tree { key: (first.key.0 + second.key.0, first.key.1.max(second.key.1) + 1), node };
        sink(&mut heap, 0);
    }

    let (mut depths, mut leaves, mut too_deep) = (vec![0; 2 * N], [0usize; 16], 0usize);
    for &(node, parent) in joined.iter().rev() {
        too_deep += usize::from(depths[parent] == limit);
        depths[node] = limit.min(depths[parent] + 1);
        leaves[depths[node]] += usize::from(node < N);
    }
    if too_deep > 0 {
        // Each round moves a leaf down a level, to make room beside it for one of the deepest.
        for _ in 0..too_deep.div_ceil(2) {
            let Some(depth) = (1..limit).rfind(|&depth| leaves[depth] > 0) else { break };
            leaves[depth] -= 1;
            leaves[depth + 1] += 2;
            leaves[limit] -= 1;
        }
        let longest_first = (1..=limit).rev().flat_map(|depth| vec![depth; leaves[depth]]);
        for (&(node, _), depth) in joined.iter().filter(|entry| entry.0 < N).zip(longest_first) {
            depths[node] = depth;
        }
    }
    std::array::from_fn(|symbol| depths[symbol] as u8)
}

/// Appends code lengths as the header's symbols, each with the value and number of its extra bits.
fn shorten(lengths: &[u8], symbols: &mut Vec<(usize, usize, usize)>) {
    for run in lengths.chunk_by(|a, b| a == b) {
        let (length, mut left) = (usize::from(run[0]), run.len());
        if length != 0 {
            symbols.push((length, 0, 0));
            left -= 1;
        }
        while left >= 3 {
            let count = left.min(if length == 0 { 138 } else { 6 });
            symbols.push(match (length, count) {
                (1.., _) => (16, count - 3, 2),
                (0, ..=10) => (17, count - 3, 3),
                (0, _) => (18, count - 11, 7),
            });
            left -= count;
        }
        symbols.extend(std::iter::repeat_n((length, 0, 0), left));
    }
}

/// Writes the header of a dynamic block, from after its first three bits, and gives its codes.
pub fn write_header(literals: &[u32; 288], distances: &[u32; 32], out: &mut Writer) -> Lengths {
    let lengths =
        Lengths { literals: code_lengths(literals, 15), distances: code_lengths(distances, 15) };
    let mut symbols = Vec::new();
    for (lengths, fewest) in [(&lengths.literals[..], 257), (&lengths.distances[..], 1)] {
        let count = lengths.iter().rposition(|&length| length > 0).map_or(0, |last| last + 1);
        out.put(count - fewest, 5);
        shorten(&lengths[..count], &mut symbols);
    }
    let mut counts = [0; 19];
    symbols.iter().for_each(|symbol| counts[symbol.0] += 1);
    let header = codes(&code_lengths(&counts, 7));
    let count = (4..19).rfind(|&at| header[HEADER_ORDER[at]].1 > 0).map_or(4, |last| last + 1);
    out.put(count - 4, 4);
    HEADER_ORDER[..count].iter().for_each(|&symbol| out.put(header[symbol].1.into(), 3));
    for (symbol, extra, extra_len) in symbols {
        out.put(header[symbol].0.into(), header[symbol].1.into());
        out.put(extra, extra_len);
    }
    lengths
}

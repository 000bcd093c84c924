//! Tabled asymmetric numeral systems (Duda, 2013) over at most 256 symbols.
//!
//! Four states take symbols in turn, so that their table look-ups overlap.

use super::bits::{BitReader, keep};
use crate::codec::DecodeError;
use crate::codec::parts::lane::vectorised;
use crate::codec::parts::scratch::Scratch;
use crate::codec::parts::wire::put_block;

pub const MAX_SYMBOLS: usize = 256;
pub const MIN_TABLE_LOG: u32 = 5;
pub const MAX_TABLE_LOG: u32 = 12;
const MAX_TABLE: usize = 1 << MAX_TABLE_LOG;
const STATES: usize = 4;

/// Scales positive `counts` to positive weights that sum to `1 << table_log`.
pub fn weigh(counts: &[u32], table_log: u32) -> Vec<u32> {
    let mut weights = vec![0; counts.len()];
    let mut slots = 1u64 << table_log;
    let mut total: u64 = counts.iter().map(|&count| u64::from(count)).sum();
    // Rare symbols take a whole slot each, which can make others rare in what is left.
    loop {
        let before = slots;
        for (weight, &count) in weights.iter_mut().zip(counts) {
            if *weight == 0 && u64::from(count) * slots < total {
                *weight = 1;
                slots -= 1;
                total -= u64::from(count);
            }
        }
        if slots == before {
            break;
        }
    }
    let (mut seen, mut given) = (0, 0);
    for (weight, &count) in weights.iter_mut().zip(counts).filter(|(weight, _)| **weight == 0) {
        seen += u64::from(count);
        let due = (seen * slots + total / 2) / total;
        *weight = (due - given) as u32;
        given = due;
    }
    weights
}

/// The symbol of each state.
fn spread(weights: &[u32], table_log: u32) -> [u8; MAX_TABLE] {
    let size = 1 << table_log;
    let step = size / 2 + size / 8 + 3;
    let mut symbols = [0; MAX_TABLE];
    let mut state = 0;
    for (symbol, &weight) in weights.iter().enumerate() {
        for _ in 0..weight {
            symbols[state % MAX_TABLE] = symbol as u8;
            state = (state + step) & (size - 1);
        }
    }
    symbols
}

/// What encoding a symbol does to a state.
#[derive(Clone, Copy, Default)]
struct Move {
    /// Added to the state, this leaves the number of bits to write in the upper half.
    threshold: u32,
    /// Where the symbol's next states start, less its weight.
    offset: u32,
}

/// Appends `symbols` as a block.
pub fn encode(symbols: &[u8], weights: &[u32], table_log: u32, out: &mut Vec<u8>) {
    let size = 1u32 << table_log;
    let mut moves = [Move::default(); MAX_SYMBOLS];
    let mut starts = [0; MAX_SYMBOLS];
    let mut start = 0u32;
    for (symbol, &weight) in weights.iter().enumerate() {
        let bits = table_log - weight.ilog2();
        let threshold = (bits << 16).wrapping_sub(weight << bits);
        moves[symbol] = Move { threshold, offset: start.wrapping_sub(weight) };
        starts[symbol] = start as usize;
        start += weight;
    }
    let mut next = [0u16; MAX_TABLE];
    for (state, &symbol) in spread(weights, table_log)[..size as usize].iter().enumerate() {
        next[starts[usize::from(symbol)] % MAX_TABLE] = size as u16 + state as u16;
        starts[usize::from(symbol)] += 1;
    }

    let mut buffer = Scratch::<u8>::new(symbols.len() * MAX_TABLE_LOG as usize / 8 + 32);
    let start = vectorised!(write_backwards(symbols, &moves, &next, table_log, &mut buffer));
    put_block(out, &buffer[start..]);
}

/// Returns where in `buffer` the stream starts.
#[inline(always)]
fn write_backwards(
    symbols: &[u8],
    moves: &[Move; MAX_SYMBOLS],
    next: &[u16; MAX_TABLE],
    table_log: u32,
    buffer: &mut [u8],
) -> usize {
    let mut writer = BackWriter { end: buffer.len(), buffer, pending: 0, filled: 0 };
    let (groups, tail) = symbols.as_chunks::<STATES>();
    let mut states = [1 << table_log; STATES];
    for lane in (0..STATES).rev() {
        if let Some(&symbol) = tail.get(lane) {
            writer.step(&mut states[lane], moves[usize::from(symbol)], next);
        }
    }
    writer.flush();
    for group in groups.iter().rev() {
        for lane in (0..STATES).rev() {
            writer.step(&mut states[lane], moves[usize::from(group[lane])], next);
        }
        writer.flush();
    }
    for lane in (0..STATES).rev() {
        writer.push(states[lane], table_log);
    }
    writer.flush();
    // A one behind zeros marks where the stream starts in its first byte.
    writer.push(1, 1);
    writer.push(0, (8 - writer.filled) % 8);
    writer.flush();
    writer.end
}

/// Writes a bit stream from its end, since symbols come out in the reverse of their order in.
struct BackWriter<'a> {
    buffer: &'a mut [u8],
    end: usize,
    pending: u64,
    filled: u32,
}

impl BackWriter<'_> {
    #[inline(always)]
    fn push(&mut self, value: u32, bits: u32) {
        self.pending = self.pending << bits | keep(value.into(), bits);
        self.filled += bits;
    }

    #[inline(always)]
    fn step(&mut self, state: &mut u32, step: Move, next: &[u16; MAX_TABLE]) {
        let bits = state.wrapping_add(step.threshold) >> 16;
        self.push(*state, bits);
        *state = next[(*state >> bits).wrapping_add(step.offset) as usize % MAX_TABLE].into();
    }

    #[inline(always)]
    fn flush(&mut self) {
        let aligned = self.pending.rotate_right(self.filled);
        self.buffer[self.end - 8..self.end].copy_from_slice(&aligned.to_le_bytes());
        self.end -= (self.filled / 8) as usize;
        self.filled %= 8;
    }
}

#[derive(Clone, Copy, Default)]
#[repr(align(4))]
struct State {
    base: u16,
    bits: u8,
    symbol: u8,
}

/// Fills `symbols`. The weights must be positive and sum to `1 << table_log`.
pub fn decode(
    block: &[u8],
    weights: &[u32],
    table_log: u32,
    symbols: &mut [u8],
) -> Result<(), DecodeError> {
    let size = 1 << table_log;
    let mut ranks = [0; MAX_SYMBOLS];
    ranks[..weights.len()].copy_from_slice(weights);
    let mut table = [State::default(); MAX_TABLE];
    let spread = spread(weights, table_log);
    vectorised!({
        for (state, &symbol) in table[..size].iter_mut().zip(&spread) {
            let rank = ranks[usize::from(symbol)];
            ranks[usize::from(symbol)] += 1;
            let bits = table_log - (rank | 1).ilog2();
            *state =
                State { base: ((rank << bits) - size as u32) as u16, bits: bits as u8, symbol };
        }

        read_forwards(block, &table, table_log, symbols)
    })
}

#[inline(always)]
fn read_forwards(
    block: &[u8],
    table: &[State; MAX_TABLE],
    table_log: u32,
    symbols: &mut [u8],
) -> Result<(), DecodeError> {
    let mut reader = BitReader::new(block);
    reader.skip((reader.peek() as u8).trailing_zeros() + 1);
    let mut states = [0; STATES];
    for state in &mut states {
        *state = reader.take(table_log) as usize;
    }
    let (groups, tail) = symbols.as_chunks_mut::<STATES>();
    for group in groups {
        let mut window = reader.peek();
        for lane in 0..STATES {
            let state = &table[states[lane] % MAX_TABLE];
            let bits = u32::from(state.bits);
            group[lane] = state.symbol;
            states[lane] = usize::from(state.base) + keep(window, bits) as usize;
            window >>= bits;
            reader.skip(bits);
        }
    }
    for (lane, state) in states.into_iter().enumerate() {
        if let Some(symbol) = tail.get_mut(lane) {
            *symbol = table[state % MAX_TABLE].symbol;
            reader.skip(table[state % MAX_TABLE].bits.into());
        }
    }
    reader.finish()
}

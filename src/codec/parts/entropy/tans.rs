//! Tabled asymmetric numeral systems (Duda, 2013) over at most 256 symbols.
//!
//! Four states take symbols in turn, so that their table look-ups overlap. A stream may have
//! several tables of one size, and then names one before each group of symbols.

use super::bits::{BitReader, keep};
use crate::codec::DecodeError;
use crate::codec::parts::cursor::Cursor;
use crate::codec::parts::lane::vectorised;
use crate::codec::parts::scratch::Scratch;

pub const MAX_SYMBOLS: usize = 256;
pub const MIN_TABLE_LOG: u32 = 5;
pub const MAX_TABLE_LOG: u32 = 12;
const MAX_TABLE: usize = 1 << MAX_TABLE_LOG;
const STATES: usize = 4;
pub const MAX_TABLES: usize = 8;
/// The symbols that share a choice of table.
pub const GROUP: usize = 32;

/// Scales `counts` to weights that sum to `1 << table_log`, and are zero only where they are.
pub fn weigh(counts: &[u32], table_log: u32) -> Vec<u32> {
    let mut weights = vec![0; counts.len()];
    let mut slots = 1u64 << table_log;
    let mut total: u64 = counts.iter().map(|&count| u64::from(count)).sum();
    // Rare symbols take a whole slot each, which can make others rare in what is left.
    loop {
        let before = slots;
        for (weight, &count) in weights.iter_mut().zip(counts) {
            if *weight == 0 && count > 0 && u64::from(count) * slots < total {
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

/// The bits that name one of so many tables.
fn choice_bits(tables: usize) -> u32 {
    tables.next_power_of_two().ilog2()
}

/// What encoding a symbol does to a state.
#[derive(Clone, Copy, Default)]
struct Move {
    /// Added to the state, this leaves the number of bits to write in the upper half.
    threshold: u32,
    /// Where the symbol's next states start, less its weight.
    offset: u32,
}

struct Moves {
    of_symbol: [Move; MAX_SYMBOLS],
    next: [u16; MAX_TABLE],
}

impl Moves {
    fn new(weights: &[u32], table_log: u32) -> Self {
        let size = 1u16 << table_log;
        let mut moves = Self { of_symbol: [Move::default(); MAX_SYMBOLS], next: [0; MAX_TABLE] };
        let (mut starts, mut start) = ([0; MAX_SYMBOLS], 0u32);
        for (symbol, &weight) in weights.iter().enumerate().filter(|(_, weight)| **weight > 0) {
            let bits = table_log - weight.ilog2();
            let threshold = (bits << 16).wrapping_sub(weight << bits);
            moves.of_symbol[symbol] = Move { threshold, offset: start.wrapping_sub(weight) };
            starts[symbol] = start as usize;
            start += weight;
        }
        for (state, &symbol) in (size..2 * size).zip(&spread(weights, table_log)) {
            moves.next[starts[usize::from(symbol)] % MAX_TABLE] = state;
            starts[usize::from(symbol)] += 1;
        }
        moves
    }
}

pub struct Encoder {
    tables: Vec<Moves>,
    table_log: u32,
}

impl Encoder {
    /// Takes the weights of each table.
    pub fn new(weights: &[Vec<u32>], table_log: u32) -> Self {
        let tables = weights.iter().map(|weights| Moves::new(weights, table_log)).collect();
        Self { tables, table_log }
    }

    /// Appends `symbols`. If there are several tables, `choices` has one for each group.
    pub fn encode(&self, symbols: &[u8], choices: &[u8], out: &mut Vec<u8>) {
        let mut buffer = Scratch::<u8>::new(2 * symbols.len() + 32);
        let start = vectorised!(self.write_backwards(symbols, choices, &mut buffer));
        out.extend_from_slice(&buffer[start..]);
    }

    /// Returns where in `buffer` the stream starts.
    #[inline(always)]
    fn write_backwards(&self, symbols: &[u8], choices: &[u8], buffer: &mut [u8]) -> usize {
        let mut writer = BackWriter { end: buffer.len(), buffer, pending: 0, filled: 0 };
        let mut states = [1 << self.table_log; STATES];
        let bits = choice_bits(self.tables.len());
        let group_len = if bits == 0 { symbols.len().max(1) } else { GROUP };
        for (index, group) in symbols.chunks(group_len).enumerate().rev() {
            let choice = if bits == 0 { 0 } else { choices[index] };
            let Moves { of_symbol, next } = &self.tables[usize::from(choice)];
            let (rounds, tail) = group.as_chunks::<STATES>();
            for lane in (0..STATES).rev() {
                if let Some(&symbol) = tail.get(lane) {
                    writer.step(&mut states[lane], of_symbol[usize::from(symbol)], next);
                }
            }
            writer.flush();
            for round in rounds.iter().rev() {
                for lane in (0..STATES).rev() {
                    writer.step(&mut states[lane], of_symbol[usize::from(round[lane])], next);
                }
                writer.flush();
            }
            if bits > 0 {
                let changes = u32::from(choice != index.checked_sub(1).map_or(0, |at| choices[at]));
                writer.push(u32::from(choice) << 1 | changes, 1 + changes * bits);
            }
        }
        for lane in (0..STATES).rev() {
            writer.push(states[lane], self.table_log);
        }
        writer.flush();
        // A one behind zeros marks where the stream starts in its first byte.
        writer.push(1, 1);
        writer.push(0, (8 - writer.filled) % 8);
        writer.flush();
        writer.end
    }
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

pub struct Decoder {
    /// The tables, end to end. `base` plus any number of `bits` bits is less than a table's size.
    states: Vec<State>,
    table_log: u32,
}

impl Decoder {
    /// The bytes that so many tables take.
    pub fn memory(tables: usize, table_log: u32) -> usize {
        (tables * size_of::<State>()) << table_log
    }

    /// Takes the weights of each table, of which there is at least one.
    pub fn new(weights: &[Vec<u32>], table_log: u32) -> Result<Self, DecodeError> {
        let size = 1 << table_log;
        let is_sound = |weights: &Vec<u32>| {
            weights.len() <= MAX_SYMBOLS && weights.iter().sum::<u32>() == size as u32
        };
        if !(MIN_TABLE_LOG..=MAX_TABLE_LOG).contains(&table_log) || !weights.iter().all(is_sound) {
            return Err(DecodeError("bad symbol weights"));
        }
        let mut states = vec![State::default(); weights.len() * size];
        for (table, weights) in states.chunks_exact_mut(size).zip(weights) {
            let mut ranks = [0; MAX_SYMBOLS];
            ranks[..weights.len()].copy_from_slice(weights);
            let spread = spread(weights, table_log);
            // A symbol's ranks run from its weight to twice that, so `rank << bits` is at least
            // the size, and `(rank + 1) << bits` at most twice the size.
            vectorised!(for (state, &symbol) in table.iter_mut().zip(&spread) {
                let rank = ranks[usize::from(symbol)];
                ranks[usize::from(symbol)] += 1;
                let bits = table_log - (rank | 1).ilog2();
                let base = ((rank << bits) - size as u32) as u16;
                *state = State { base, bits: bits as u8, symbol };
            });
        }
        Ok(Self { states, table_log })
    }

    /// Fills `symbols` from the stream at the cursor, and moves that past it.
    pub fn decode(&self, cursor: &mut Cursor<'_>, symbols: &mut [u8]) -> Result<(), DecodeError> {
        let len = vectorised!(self.read_forwards(BitReader::new(cursor.0), symbols));
        cursor.take(len.ok_or(DecodeError("no such table"))?).map(drop)
    }

    /// Returns the bytes that it read.
    #[inline(always)]
    fn read_forwards(&self, mut reader: BitReader<'_>, symbols: &mut [u8]) -> Option<usize> {
        reader.skip((reader.peek() as u8).trailing_zeros() + 1);
        let mut states = [0; STATES];
        for state in &mut states {
            *state = reader.take(self.table_log) as usize;
        }
        let bits = choice_bits(self.states.len() >> self.table_log);
        let group_len = if bits == 0 { symbols.len().max(1) } else { GROUP };
        let mut choice = 0;
        for group in symbols.chunks_mut(group_len) {
            if bits > 0 {
                let window = reader.peek();
                let changes = window as u32 & 1;
                let named = keep(window >> 1, bits) as usize;
                choice = std::hint::select_unpredictable(changes == 1, named, choice);
                reader.skip(1 + changes * bits);
            }
            let table =
                self.states.get(choice << self.table_log..(choice + 1) << self.table_log)?;
            let (rounds, tail) = group.as_chunks_mut::<STATES>();
            for round in rounds {
                let mut window = reader.peek();
                for lane in 0..STATES {
                    // SAFETY: states start below the table's size, and `states` keeps them there.
                    let state = unsafe { table.get_unchecked(states[lane]) };
                    let bits = u32::from(state.bits);
                    round[lane] = state.symbol;
                    states[lane] = usize::from(state.base) + keep(window, bits) as usize;
                    window >>= bits;
                    reader.skip(bits);
                }
            }
            for (lane, state) in states.into_iter().enumerate() {
                if let Some(symbol) = tail.get_mut(lane) {
                    *symbol = table[state].symbol;
                    reader.skip(table[state].bits.into());
                }
            }
        }
        Some(reader.bytes_read())
    }
}

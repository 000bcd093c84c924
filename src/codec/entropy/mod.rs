//! Entropy coding of words that cluster near zero: residuals, lengths and distances.
//!
//! This module is the fast coder, with one fixed table for a stream. `context` is the slow one.

mod adaptive;
mod bins;
mod bits;
pub mod context;
mod tans;

use self::bins::{KEYS, Table};
use self::bits::{BitReader, BitWriter, MAX_BITS, keep};
use self::tans::MAX_SYMBOLS;
use super::DecodeError;
use super::cursor::Cursor;
use super::lane::{Lane, log2, vectorised};
use super::scratch::Scratch;
use super::wire::put_varint;

/// The zeros that all of `words` end in: the word's width if all are zero.
pub fn common_zeros<W: Lane>(words: &[W]) -> u32 {
    vectorised!(words.iter().fold(W::ZERO, |all, &word| all | word)).trailing_zeros()
}

/// About how many bits each word of a stream takes, judged by a sample of it.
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

/// Appends a stream. Its length is not stored.
pub fn encode<W: Lane>(words: &[W], out: &mut Vec<u8>) {
    if words.is_empty() {
        return;
    }
    let shift = common_zeros(words);
    out.push(shift as u8);
    if shift == W::BITS {
        return;
    }
    let mut keys = Scratch::<u16>::new(words.len());
    let histogram = count_keys(words, &mut keys);
    let (table, counts) = Table::fit(&histogram[..KEYS * W::BYTES / 8], shift);
    table.write(out);

    // Each key's symbol, and above it the number of its raw bits.
    let mut codes = [0u16; KEYS];
    let (mut total_bits, mut widest) = (0, 0);
    for (symbol, (bin, count)) in (0..).zip(table.bins.iter().zip(counts)) {
        let bits = bin.free_bits().saturating_sub(shift);
        codes[bin.keys()].fill((bits as u16) << 8 | symbol);
        total_bits += count as usize * bits as usize;
        widest = widest.max(bits);
    }
    put_varint(out, total_bits.div_ceil(8));
    let end = out.len() + total_bits.div_ceil(8);
    let start = out.len();
    out.resize(end + 8, 0);
    let mut symbols = Scratch::<u8>::new(words.len());
    let split = Split { words, keys: &keys, codes: &codes, shift };
    match MAX_BITS / widest.max(1) {
        0 => split.write::<1, true>(&mut symbols, &mut out[start..]),
        1 => split.write::<1, false>(&mut symbols, &mut out[start..]),
        _ => split.write::<2, false>(&mut symbols, &mut out[start..]),
    }
    out.truncate(end);
    if table.bins.len() > 1 {
        tans::encode(&symbols, &table.weights, table.table_log, out);
    }
}

fn count_keys<W: Lane>(words: &[W], keys: &mut [u16]) -> [u32; KEYS] {
    // Two counters for each key, so that a run of one key does not wait on its own stores.
    let mut counters = [[0u32; 2]; KEYS];
    vectorised!({
        for (key, &word) in keys.iter_mut().zip(words) {
            *key = bins::key(word);
        }
        let (fours, tail) = keys.as_chunks::<4>();
        for four in fours {
            for (at, &key) in four.iter().enumerate() {
                counters[usize::from(key) % KEYS][at % 2] += 1;
            }
        }
        for &key in tail {
            counters[usize::from(key) % KEYS][0] += 1;
        }
        let mut histogram = [0; KEYS];
        for (count, [even, odd]) in histogram.iter_mut().zip(&counters) {
            *count = even + odd;
        }
        histogram
    })
}

/// Words on their way to being a symbol and raw bits each.
struct Split<'a, W> {
    words: &'a [W],
    keys: &'a [u16],
    codes: &'a [u16; KEYS],
    shift: u32,
}

impl<W: Lane> Split<'_, W> {
    /// Writes `N` words' raw bits at once, or one word's in two parts if they are `WIDE`.
    fn write<const N: usize, const WIDE: bool>(&self, symbols: &mut [u8], raw: &mut [u8]) {
        let &Self { words, keys, codes, shift } = self;
        vectorised!({
            let mut writer = BitWriter::new(raw);
            let groups = words.as_chunks::<N>().0.iter().zip(keys.as_chunks::<N>().0);
            for ((words, keys), symbols) in groups.zip(symbols.as_chunks_mut::<N>().0) {
                let (mut joined, mut filled) = (0, 0);
                for at in 0..N {
                    let code = codes[usize::from(keys[at]) % KEYS];
                    symbols[at] = code as u8;
                    joined |= keep(words[at].widen() >> shift, u32::from(code >> 8)) << filled;
                    filled += u32::from(code >> 8);
                }
                if WIDE { writer.put_wide(joined, filled) } else { writer.put(joined, filled) }
            }
            for at in words.len() / N * N..words.len() {
                let code = codes[usize::from(keys[at]) % KEYS];
                symbols[at] = code as u8;
                writer.put_wide(words[at].widen() >> shift, u32::from(code >> 8));
            }
        });
    }
}

/// Hands out the words of a stream in pieces of any size.
pub struct Decoder<'a, W> {
    symbols: Scratch<u8>,
    done: usize,
    prefixes: [W; MAX_SYMBOLS],
    widths: [u8; MAX_SYMBOLS],
    widest: u32,
    shift: u32,
    raw: BitReader<'a>,
}

impl<'a, W: Lane> Decoder<'a, W> {
    /// Reads a stream of `len` words.
    pub fn new(cursor: &mut Cursor<'a>, len: usize) -> Result<Self, DecodeError> {
        let mut decoder = Self {
            symbols: Scratch::new(len),
            done: 0,
            prefixes: [W::ZERO; MAX_SYMBOLS],
            widths: [0; MAX_SYMBOLS],
            widest: 0,
            shift: 0,
            raw: BitReader::new(&[]),
        };
        let shift = if len == 0 { W::BITS } else { cursor.varint(W::BITS as usize)? as u32 };
        if shift == W::BITS {
            // Whatever the symbols are, each stands for zero.
            return Ok(decoder);
        }
        let table = Table::read(cursor.block()?, W::BITS, shift)?;
        for (symbol, bin) in table.bins.iter().enumerate() {
            let bits = bin.free_bits().saturating_sub(shift);
            decoder.prefixes[symbol] = bin.prefix::<W>() & W::MAX << shift;
            decoder.widths[symbol] = bits as u8;
            decoder.widest = decoder.widest.max(bits);
        }
        decoder.shift = shift;
        decoder.raw = BitReader::new(cursor.block()?);
        if table.bins.len() > 1 {
            tans::decode(cursor.block()?, &table.weights, table.table_log, &mut decoder.symbols)?;
        } else {
            decoder.symbols.fill(0);
        }
        Ok(decoder)
    }

    /// Fills `words` with the next ones. The stream must have that many left.
    pub fn read(&mut self, words: &mut [W]) {
        match self.widest {
            bits if bits <= MAX_BITS / 2 => self.join::<2, false>(words),
            bits if bits <= MAX_BITS => self.join::<1, false>(words),
            _ => self.join::<1, true>(words),
        }
        self.done += words.len();
    }

    fn join<const N: usize, const WIDE: bool>(&mut self, words: &mut [W]) {
        let (symbols, last_symbols) = self.symbols[self.done..][..words.len()].as_chunks::<N>();
        let (words, last_words) = words.as_chunks_mut::<N>();
        let (prefixes, widths, shift, raw) = (&self.prefixes, &self.widths, self.shift, self.raw);
        self.raw = vectorised!({
            let mut raw = raw;
            for (words, symbols) in words.iter_mut().zip(symbols) {
                let mut window = raw.peek();
                for at in 0..N {
                    let bits = u32::from(widths[usize::from(symbols[at])]);
                    let low = if WIDE { raw.take_wide(bits) } else { keep(window, bits) };
                    words[at] = prefixes[usize::from(symbols[at])] | W::truncate(low) << shift;
                    if !WIDE {
                        window >>= bits;
                        raw.skip(bits);
                    }
                }
            }
            for (word, &symbol) in last_words.iter_mut().zip(last_symbols) {
                let low = raw.take(widths[usize::from(symbol)].into());
                *word = prefixes[usize::from(symbol)] | W::truncate(low) << shift;
            }
            raw
        });
    }

    pub fn finish(self) -> Result<(), DecodeError> {
        self.raw.finish()
    }
}

/// Reads a whole stream of `len` words.
pub fn decode<W: Lane>(cursor: &mut Cursor<'_>, len: usize) -> Result<Scratch<W>, DecodeError> {
    let mut words = Scratch::new(len);
    let mut decoder = Decoder::new(cursor, len)?;
    decoder.read(&mut words);
    decoder.finish()?;
    Ok(words)
}

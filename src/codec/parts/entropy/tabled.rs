//! Codes each word as the symbol of its bin, through tANS with one table for the stream, and the
//! bits that the bin leaves open, as they are.

use super::bins::{self, KEYS, Table};
use super::bits::{BitReader, BitWriter, MAX_BITS, keep};
use super::common_zeros;
use super::tans::{self, MAX_SYMBOLS};
use crate::codec::DecodeError;
use crate::codec::parts::cursor::Cursor;
use crate::codec::parts::lane::{Lane, vectorised};
use crate::codec::parts::scratch::Scratch;
use crate::codec::parts::wire::put_varint;

/// Whether the raw bits of two words nearly always fit in one write or read.
fn pairs_fit(raw_bits: usize, len: usize) -> bool {
    raw_bits <= 24 * len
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
    let mut histogram = [0; KEYS];
    vectorised!(count_keys(words, &mut keys, &mut histogram));
    let (table, counts) = Table::fit(&histogram[..KEYS * W::BYTES / 8], shift);
    table.write(out);

    // Each key's symbol, and above it the number of its raw bits.
    let mut codes = [0u16; KEYS];
    let mut raw_bits = 0;
    for (symbol, (bin, count)) in (0..).zip(table.bins.iter().zip(counts)) {
        let bits = bin.free_bits().saturating_sub(shift);
        codes[bin.keys()].fill((bits as u16) << 8 | symbol);
        raw_bits += count as usize * bits as usize;
    }
    put_varint(out, raw_bits.div_ceil(8));
    let (start, end) = (out.len(), out.len() + raw_bits.div_ceil(8));
    out.resize(end + 8, 0);
    let mut symbols = Scratch::<u8>::new(words.len());
    vectorised!(match pairs_fit(raw_bits, words.len()) {
        true => split::<W, 2>(words, &keys, &codes, shift, &mut symbols, &mut out[start..]),
        false => split::<W, 1>(words, &keys, &codes, shift, &mut symbols, &mut out[start..]),
    });
    out.truncate(end);
    if table.bins.len() > 1 {
        tans::encode(&symbols, &table.weights, table.table_log, out);
    }
}

#[inline(always)]
fn count_keys<W: Lane>(words: &[W], keys: &mut [u16], histogram: &mut [u32; KEYS]) {
    for (key, &word) in keys.iter_mut().zip(words) {
        *key = bins::key(word);
    }
    for &key in &*keys {
        histogram[usize::from(key) % KEYS] += 1;
    }
}

/// Writes the symbols, and the raw bits of `N` words at a time.
#[inline(always)]
fn split<W: Lane, const N: usize>(
    words: &[W],
    keys: &[u16],
    codes: &[u16; KEYS],
    shift: u32,
    symbols: &mut [u8],
    raw: &mut [u8],
) {
    let mut writer = BitWriter::new(raw);
    let code = |key: u16| codes[usize::from(key) % KEYS];
    let groups = words.as_chunks::<N>().0.iter().zip(keys.as_chunks::<N>().0);
    for ((words, keys), symbols) in groups.zip(symbols.as_chunks_mut::<N>().0) {
        let (mut joined, mut filled) = (0, 0);
        for at in 0..N {
            let code = code(keys[at]);
            symbols[at] = code as u8;
            joined |= keep(words[at].widen() >> shift, u32::from(code >> 8)) << filled;
            filled += u32::from(code >> 8);
        }
        if filled <= MAX_BITS {
            writer.put(joined, filled);
        } else {
            std::hint::cold_path();
            for at in 0..N {
                writer.put_wide(words[at].widen() >> shift, u32::from(code(keys[at]) >> 8));
            }
        }
    }
    for at in words.len() / N * N..words.len() {
        symbols[at] = code(keys[at]) as u8;
        writer.put_wide(words[at].widen() >> shift, u32::from(code(keys[at]) >> 8));
    }
}

/// What each symbol stands for.
struct Meanings<W> {
    prefixes: [W; MAX_SYMBOLS],
    widths: [u8; MAX_SYMBOLS],
    shift: u32,
}

pub struct Decoder<'a, W> {
    symbols: Scratch<u8>,
    done: usize,
    meanings: Meanings<W>,
    raw: BitReader<'a>,
    raw_bits: usize,
}

impl<'a, W: Lane> Decoder<'a, W> {
    /// Reads a stream of `len` words.
    pub fn new(cursor: &mut Cursor<'a>, len: usize) -> Result<Self, DecodeError> {
        let mut symbols = Scratch::new(len);
        let mut meanings =
            Meanings { prefixes: [W::ZERO; MAX_SYMBOLS], widths: [0; MAX_SYMBOLS], shift: 0 };
        let mut raw = &[][..];
        let shift = if len == 0 { W::BITS } else { cursor.varint(W::BITS as usize)? as u32 };
        // If all words are zero there is no table, and every symbol stands for zero.
        if shift < W::BITS {
            let table = Table::read(cursor.block()?, W::BITS, shift)?;
            for (symbol, bin) in table.bins.iter().enumerate() {
                meanings.prefixes[symbol] = bin.prefix::<W>() & W::MAX << shift;
                meanings.widths[symbol] = bin.free_bits().saturating_sub(shift) as u8;
            }
            meanings.shift = shift;
            raw = cursor.block()?;
            match table.bins.len() {
                1 => symbols.fill(0),
                _ => tans::decode(cursor.block()?, &table.weights, table.table_log, &mut symbols)?,
            }
        }
        Ok(Self { symbols, done: 0, meanings, raw: BitReader::new(raw), raw_bits: 8 * raw.len() })
    }

    /// Fills `words` with the next ones. The stream must have that many left.
    pub fn read(&mut self, words: &mut [W]) {
        let symbols = &self.symbols[self.done..][..words.len()];
        self.done += words.len();
        self.raw = vectorised!(match pairs_fit(self.raw_bits, self.symbols.len()) {
            true => join::<W, 2>(symbols, &self.meanings, self.raw, words),
            false => join::<W, 1>(symbols, &self.meanings, self.raw, words),
        });
    }

    pub fn finish(self) -> Result<(), DecodeError> {
        self.raw.finish()
    }
}

/// Undoes `split`.
#[inline(always)]
fn join<'a, W: Lane, const N: usize>(
    symbols: &[u8],
    meanings: &Meanings<W>,
    mut raw: BitReader<'a>,
    words: &mut [W],
) -> BitReader<'a> {
    let (symbols, last_symbols) = symbols.as_chunks::<N>();
    let (words, last_words) = words.as_chunks_mut::<N>();
    let width = |symbol: u8| u32::from(meanings.widths[usize::from(symbol)]);
    let word = |symbol: u8, low: u64| {
        meanings.prefixes[usize::from(symbol)] | W::truncate(low) << meanings.shift
    };
    for (words, symbols) in words.iter_mut().zip(symbols) {
        let (mut window, mut used) = (raw.peek(), 0);
        for at in 0..N {
            words[at] = word(symbols[at], keep(window, width(symbols[at])));
            window >>= width(symbols[at]);
            used += width(symbols[at]);
        }
        if used <= MAX_BITS {
            raw.skip(used);
        } else {
            std::hint::cold_path();
            for at in 0..N {
                words[at] = word(symbols[at], raw.take_wide(width(symbols[at])));
            }
        }
    }
    for (slot, &symbol) in last_words.iter_mut().zip(last_symbols) {
        *slot = word(symbol, raw.take_wide(width(symbol)));
    }
    raw
}

//! The words of one page of a stream, on their way to whoever adds them to predictions.

use std::sync::Arc;

use super::bins::Table;
use super::bits::{BitReader, MAX_BITS, keep};
use super::tans::{self, MAX_SYMBOLS};
use crate::codec::DecodeError;
use crate::codec::parts::cursor::Cursor;
use crate::codec::parts::lane::{Lane, vectorised};
use crate::codec::parts::scratch::Scratch;

/// Hands out words one at a time, and any word once they have run out.
pub trait Supply<W> {
    fn next_word(&mut self) -> W;
}

impl<W: Lane> Supply<W> for std::slice::Iter<'_, W> {
    #[inline(always)]
    fn next_word(&mut self) -> W {
        self.next().copied().unwrap_or(W::ZERO)
    }
}

/// What decodes a stream's symbols, and what each stands for.
pub struct Tables<W> {
    /// `None` if there is only one symbol.
    symbols: Option<tans::Decoder>,
    prefixes: [W; MAX_SYMBOLS],
    widths: [u8; MAX_SYMBOLS],
    shift: u32,
}

impl<W: Lane> Tables<W> {
    pub fn read(block: &[u8], count: usize, shift: u32) -> Result<Arc<Self>, DecodeError> {
        let table = Table::read(block, count, W::BITS, shift)?;
        let symbols = tans::Decoder::new(&table.weights, table.table_log)?;
        let symbols = (table.bins.len() > 1).then_some(symbols);
        let (mut prefixes, mut widths) = ([W::ZERO; MAX_SYMBOLS], [0; MAX_SYMBOLS]);
        for (symbol, bin) in table.bins.iter().enumerate() {
            prefixes[symbol] = bin.prefix::<W>() & W::MAX << shift;
            widths[symbol] = bin.free_bits().saturating_sub(shift) as u8;
        }
        Ok(Arc::new(Self { symbols, prefixes, widths, shift }))
    }

    pub fn has_symbols(&self) -> bool {
        self.symbols.is_some()
    }
}

pub enum Words<'a, W> {
    Plain(Scratch<W>),
    Binned(Binned<'a, W>),
}

/// Symbols that have yet to get their raw bits. Giving them those takes many quick steps, which
/// fit in the time that a predictor waits for its slow ones.
pub struct Binned<'a, W> {
    tables: Arc<Tables<W>>,
    symbols: Scratch<u8>,
    raw: &'a [u8],
}

impl<'a, W: Lane> Words<'a, W> {
    pub fn repeated(word: W, len: usize) -> Self {
        let mut words = Scratch::new(len);
        words.fill(word);
        Self::Plain(words)
    }

    /// Reads the symbols of `len` words at the cursor. Their raw bits start `raw`, which may go on
    /// past them, and is the quicker to read if it does.
    pub fn binned(
        tables: Arc<Tables<W>>,
        raw: &'a [u8],
        cursor: &mut Cursor<'_>,
        len: usize,
    ) -> Result<Self, DecodeError> {
        let mut symbols = Scratch::new(len);
        match &tables.symbols {
            Some(decoder) => decoder.decode(cursor, &mut symbols)?,
            None if tables.widths[0] == 0 => return Ok(Self::repeated(tables.prefixes[0], len)),
            None => symbols.fill(0),
        }
        Ok(Self::Binned(Binned { tables, symbols, raw }))
    }

    pub fn collect(self) -> Scratch<W> {
        match self {
            Self::Plain(words) => words,
            Self::Binned(binned) => {
                let mut words = Scratch::new(binned.symbols.len());
                vectorised!({
                    let mut supply = binned.supply();
                    for word in words.iter_mut() {
                        *word = supply.next_word();
                    }
                });
                words
            }
        }
    }
}

impl<W: Lane> Binned<'_, W> {
    #[inline(always)]
    pub fn supply(&self) -> impl Supply<W> {
        let (tables, symbols) = (&*self.tables, self.symbols.iter());
        Joiner { tables, shift: tables.shift, symbols, raw: BitReader::new(self.raw) }
    }
}

struct Joiner<'a, W> {
    tables: &'a Tables<W>,
    shift: u32,
    symbols: std::slice::Iter<'a, u8>,
    raw: BitReader<'a>,
}

impl<W: Lane> Supply<W> for Joiner<'_, W> {
    #[inline(always)]
    fn next_word(&mut self) -> W {
        let Some(&symbol) = self.symbols.next() else {
            std::hint::cold_path();
            return W::ZERO;
        };
        let width = u32::from(self.tables.widths[usize::from(symbol)]);
        let low = if W::BITS > MAX_BITS && width > MAX_BITS {
            std::hint::cold_path();
            self.raw.take_wide(width)
        } else {
            let low = keep(self.raw.peek(), width);
            self.raw.skip(width);
            low
        };
        self.tables.prefixes[usize::from(symbol)] | W::truncate(low) << self.shift
    }
}

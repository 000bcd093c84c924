//! Compresses one column of numbers by stages that each remove one kind of structure.
//!
//! In the encoder's order: a dictionary, a fill value, lifts to integers, a predictor for each
//! segment, runs copied from earlier values, and entropy coding of what is left.

mod choose;
mod decode;
mod dictionary;
mod encode;
mod find_lifts;
mod fit;
mod lags;
mod lift;
mod model;
mod predict;
mod repeats;
mod run_list;
mod runs;
mod sample;
mod segments;

pub use self::lags::Lags;
use self::model::Model;
use crate::codec::DecodeError;
use crate::codec::parts::cursor::Cursor;
use crate::codec::parts::lane::Lane;
use crate::codec::parts::scratch::Scratch;
use crate::codec::parts::wire::{put_varint, put_word};
use crate::codec::search::{Depth, Search, Stage};

const CONSTANT: u8 = 0;
const TABLES: u8 = 1;
const ADAPTIVE: u8 = 2;
const DICTIONARY: u8 = 3;

/// A column to encode.
pub struct Column<'a, W> {
    /// How many values it has: at least one.
    pub len: usize,
    /// How many of each word's low bits are in use.
    pub bits: u32,
    /// Writes the values. Encoding works in place, so a second attempt fetches them again.
    pub fetch: &'a dyn Fn(&mut [W]),
}

/// Appends a column as a block. `lags` are tried first, and are replaced by those found.
pub fn encode<W: Lane>(column: &Column<'_, W>, search: Search, lags: &mut Lags, out: &mut Vec<u8>) {
    let start = out.len();
    out.extend([0; 4]);
    let mut values = Scratch::<W>::new(column.len);
    (column.fetch)(&mut values);
    if is_constant(&values) {
        out.push(CONSTANT);
        put_word(out, values[0]);
    } else {
        // Whether ranks do better is clear without the slowest stages, which then run only once.
        let trial =
            if search.uses(Stage::Dictionary) { search.at_most(Depth::Normal) } else { search };
        let found = encode::encode(&mut values, column.bits, trial, lags, out);
        let size = out.len() - start - 4;
        let ranks = dictionary::looks_sparse(&values, &found, size, search).then(|| {
            (column.fetch)(&mut values);
            Ranks::new(&values, column.bits, search)
        });
        let ranks = ranks
            .flatten()
            .map(|ranks| (ranks.encode(trial, lags), ranks))
            .filter(|(body, _)| body.len() < size);
        let mut body = Vec::new();
        match ranks {
            Some((_, ranks)) if search.depth > trial.depth => body = ranks.encode(search, lags),
            Some((ranked, _)) => body = ranked,
            None if search.depth > trial.depth => {
                (column.fetch)(&mut values);
                encode::encode(&mut values, column.bits, search, lags, &mut body);
            }
            None => {}
        }
        if (1..size).contains(&body.len()) {
            out.truncate(start + 4);
            out.extend_from_slice(&body);
        }
    }
    let len = (out.len() - start - 4) as u32;
    out[start..start + 4].copy_from_slice(&len.to_le_bytes());
}

/// `encode` for values that are already in a slice.
pub fn encode_slice<W: Lane>(values: &[W], bits: u32, search: Search, out: &mut Vec<u8>) {
    let column = Column { len: values.len(), bits, fetch: &|copy| copy.copy_from_slice(values) };
    encode(&column, search, &mut Lags::default(), out);
}

fn is_constant<W: Lane>(values: &[W]) -> bool {
    let differences =
        |block: &[W]| block.iter().fold(W::ZERO, |all, &value| all | value ^ values[0]);
    values.chunks(256).all(|block| differences(block) == W::ZERO)
}

/// A column as its distinct values and each value's rank among them.
struct Ranks<W> {
    distinct: Vec<W>,
    bits: u32,
    ranks: Scratch<u32>,
}

impl<W: Lane> Ranks<W> {
    /// Gives up if there are too many distinct values.
    fn new(values: &[W], bits: u32, search: Search) -> Option<Self> {
        let limit = values.len() / 16 * search.tuning().dictionary_share;
        let (distinct, ranks) =
            dictionary::build(values, limit, find_lifts::overall(values, bits, search))?;
        Some(Self { distinct, bits, ranks })
    }

    fn encode(&self, search: Search, lags: &mut Lags) -> Vec<u8> {
        let search = search.without(Stage::Dictionary);
        let mut out = vec![DICTIONARY];
        put_varint(&mut out, self.distinct.len());
        encode_slice(
            &self.distinct,
            self.bits,
            search.without(Stage::Grids).without(Stage::Repeats),
            &mut out,
        );
        let fetch = &|copy: &mut [u32]| copy.copy_from_slice(&self.ranks);
        encode(&Column { len: self.ranks.len(), bits: 32, fetch }, search, lags, &mut out);
        out
    }
}

/// Splits off the next column's block.
fn open<'a>(cursor: &mut Cursor<'a>) -> Result<(u8, Cursor<'a>), DecodeError> {
    let len = cursor.word::<u32>()?;
    let mut body = Cursor(cursor.take(len as usize)?);
    Ok((body.byte()?, body))
}

/// Fills `values` from the next column.
pub fn decode<W: Lane>(cursor: &mut Cursor<'_>, values: &mut [W]) -> Result<(), DecodeError> {
    decode_at(Nesting::Outer, cursor, values)
}

/// Columns that describe another's runs may have no runs, which bounds the decoder's recursion.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Nesting {
    Outer,
    Inner,
}

fn decode_at<W: Lane>(
    nesting: Nesting,
    cursor: &mut Cursor<'_>,
    values: &mut [W],
) -> Result<(), DecodeError> {
    let (kind, mut body) = open(cursor)?;
    if kind != DICTIONARY {
        return decode_plain(nesting, (kind, body), values);
    }
    let mut distinct = Scratch::<W>::new(body.positive(values.len())?);
    decode_plain(nesting, open(&mut body)?, &mut distinct)?;
    let mut ranks = Scratch::<u32>::new(values.len());
    decode_plain(nesting, open(&mut body)?, &mut ranks)?;
    let distinct = &*distinct;
    for (value, &rank) in values.iter_mut().zip(ranks.iter()) {
        *value = *distinct.get(rank as usize).ok_or(DecodeError("rank outside its dictionary"))?;
    }
    body.finish()
}

fn decode_plain<W: Lane>(
    nesting: Nesting,
    (kind, mut body): (u8, Cursor<'_>),
    values: &mut [W],
) -> Result<(), DecodeError> {
    match kind {
        CONSTANT => values.fill(body.word()?),
        TABLES | ADAPTIVE => decode::decode(nesting, &mut body, kind == ADAPTIVE, values)?,
        _ => return Err(DecodeError("unknown kind of column")),
    }
    body.finish()
}

/// Words for what the headers of the next column, of `len` values, say was found in it.
pub fn findings<W: Lane>(cursor: &mut Cursor<'_>, len: usize) -> Result<Vec<String>, DecodeError> {
    let (kind, mut body) = open(cursor)?;
    if kind != DICTIONARY {
        return plain_findings::<W>((kind, body), len);
    }
    body.positive(len)?;
    open(&mut body)?;
    let mut words = plain_findings::<u32>(open(&mut body)?, len)?;
    words.retain(|word| word != "integers");
    words.insert(0, "dictionary".into());
    Ok(words)
}

fn plain_findings<W: Lane>(
    (kind, mut body): (u8, Cursor<'_>),
    len: usize,
) -> Result<Vec<String>, DecodeError> {
    match kind {
        CONSTANT => Ok(vec!["constant".into()]),
        TABLES | ADAPTIVE => {
            let mut words = Model::<W>::read(&mut body, len)?.findings();
            words.extend((kind == ADAPTIVE).then(|| "context coding".into()));
            Ok(words)
        }
        _ => Err(DecodeError("unknown kind of column")),
    }
}

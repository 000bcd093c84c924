//! The `text` codec: tables of numbers in text, byte for byte.
//!
//! Each number is split into its value and its style, which includes the text before it. Values
//! go through the column codec. Whatever is odd stays as text and goes through zstd.

mod binary;
pub mod earlier;
pub mod paged;
mod scale;
mod steps;
mod style;
mod survey;
mod take_apart;
mod token;

use self::scale::Scale;
use self::style::{LITERAL, Output, STARTS_LINE, Style, VERBATIM};
use self::survey::survey;
use self::take_apart::Parts;
use crate::codec::parts::cursor::Cursor;
use crate::codec::parts::lane::{Lane, vectorised};
use crate::codec::parts::scratch::Scratch;
use crate::codec::parts::wire::put_varint;
use crate::codec::search::{Search, Stage};
use crate::codec::structure::column;
use crate::codec::{DecodeError, general};

const MAX_COLUMNS: usize = 64;
/// Longer text between numbers goes to the literals, as does any once styles are many.
const MAX_PREFIX: usize = 48;
const STYLES_WITH_PREFIX: usize = 1024;
const MAX_STYLES: usize = 4096;

/// A number's place in its line, given that of the number before.
#[inline(always)]
fn next_place(place: usize, starts_line: bool) -> usize {
    if starts_line { 0 } else { (place + 1).min(MAX_COLUMNS - 1) }
}

/// A style, and the text before its numbers with that text's length.
type Spelling = (Style, [u8; MAX_PREFIX], usize);
/// A column's scale, and its numbers' first and second words.
type Numbers = (Scale, Scratch<u64>, Scratch<u32>);

/// Numbers are at least a digit and a separator each.
fn most_numbers(len: usize) -> usize {
    len / 2 + 1
}

pub fn encode(text: &[u8], search: Search, out: &mut Vec<u8>) {
    encode_with(text, search, out, |_, _, _, words, out| {
        column::encode_slice(words, 64, search, out);
    });
}

/// `put` appends each column's first words, given its number, how many columns there are, and its
/// scale.
fn encode_with(
    text: &[u8],
    search: Search,
    out: &mut Vec<u8>,
    mut put: impl FnMut(usize, usize, Scale, &[u64], &mut Vec<u8>),
) {
    let survey = survey(text);
    let parts = Parts::new(text, &survey);
    out.push(survey.scales.len() as u8);
    for (column, (&scale, (words, rests))) in survey.scales.iter().zip(&parts.words).enumerate() {
        out.push(scale.to_byte());
        put_varint(out, words.len());
        if !words.is_empty() {
            put(column, survey.scales.len(), scale, words, out);
        }
        put_column(rests, search, out);
    }
    let places = parts.choices.iter().take_while(|choices| !choices.is_empty());
    out.push(places.clone().count() as u8);
    places.for_each(|choices| put_column(choices, search.without(Stage::Stencil), out));
    put_packed(&[parts.style_list(), parts.literals].concat(), search, out);
}

/// Appends bytes through zstd. Nothing may follow them.
fn put_packed(bytes: &[u8], search: Search, out: &mut Vec<u8>) {
    put_varint(out, bytes.len());
    general::zstd::encode(bytes, search, out);
}

/// Reads the styles or literals of `len` bytes of text.
fn take_packed(cursor: &mut Cursor<'_>, len: usize) -> Result<Scratch<u8>, DecodeError> {
    let mut bytes =
        Scratch::new(cursor.varint(2 * len + 64 * STYLES_WITH_PREFIX + 8 * MAX_STYLES)?);
    general::zstd::decode(std::mem::take(&mut cursor.0), &mut bytes).map(|()| bytes)
}

fn put_column<W: Lane>(words: &[W], search: Search, out: &mut Vec<u8>) {
    put_varint(out, words.len());
    if !words.is_empty() {
        column::encode_slice(words, W::BITS, search, out);
    }
}

/// Reads a column whose length is taken from `budget`.
fn take_column<W: Lane>(
    cursor: &mut Cursor<'_>,
    budget: &mut usize,
    take: impl FnOnce(&mut Cursor<'_>, &mut [W]) -> Result<(), DecodeError>,
) -> Result<Scratch<W>, DecodeError> {
    let mut words = Scratch::new(cursor.varint(*budget)?);
    *budget -= words.len();
    if !words.is_empty() {
        take(cursor, &mut words)?;
    }
    Ok(words)
}

pub fn decode(payload: &[u8], out: &mut [u8]) -> Result<(), DecodeError> {
    decode_with(payload, out, |_, _, _, cursor, words| column::decode(cursor, words))
}

/// `take` undoes the `put` of `encode_with`.
fn decode_with(
    payload: &[u8],
    out: &mut [u8],
    mut take: impl FnMut(usize, usize, Scale, &mut Cursor<'_>, &mut [u64]) -> Result<(), DecodeError>,
) -> Result<(), DecodeError> {
    let mut cursor = Cursor(payload);
    let mut budgets = [most_numbers(out.len()); 3];
    let mut columns = Vec::new();
    let count = cursor.positive(MAX_COLUMNS)?;
    for column in 0..count {
        let scale = Scale::from_byte(cursor.byte()?)?;
        let words = take_column(&mut cursor, &mut budgets[0], |cursor, words| {
            take(column, count, scale, cursor, words)
        })?;
        columns.push((
            scale,
            words,
            take_column::<u32>(&mut cursor, &mut budgets[1], column::decode)?,
        ));
    }
    let places = 0..cursor.varint(MAX_COLUMNS)?;
    let choices = places
        .map(|_| take_column::<u32>(&mut cursor, &mut budgets[2], column::decode))
        .collect::<Result<Vec<_>, _>>()?;
    let rest = take_packed(&mut cursor, out.len())?;
    let mut literals = Cursor(&rest);
    rebuild(&columns, &choices, &read_styles(&mut literals)?, literals, 0, out)
}

fn read_styles(cursor: &mut Cursor<'_>) -> Result<Vec<Spelling>, DecodeError> {
    let mut styles = Vec::new();
    for _ in 0..cursor.varint(MAX_STYLES)? {
        let style = Style::from_bytes(cursor.take(Style::BYTES)?)?;
        let len = cursor.varint(MAX_PREFIX)?;
        let mut prefix = [0; MAX_PREFIX];
        prefix[..len].copy_from_slice(cursor.take(len)?);
        styles.push((style, prefix, len));
    }
    Ok(styles)
}

/// Fills `out` with text that follows a number at `place` in its line.
fn rebuild(
    columns: &[Numbers],
    choices: &[Scratch<u32>],
    styles: &[Spelling],
    mut literals: Cursor<'_>,
    mut place: usize,
    out: &mut [u8],
) -> Result<(), DecodeError> {
    let mut output = Output { bytes: out, at: 0 };
    let mut columns: Vec<_> =
        columns.iter().map(|(scale, words, rests)| (*scale, words.iter(), rests.iter())).collect();
    let mut choices: Vec<_> = choices.iter().map(|choices| choices.iter()).collect();
    let total: usize = choices.iter().map(ExactSizeIterator::len).sum();
    let rebuilt = vectorised!({
        for _ in 0..total {
            let (style, prefix, len) = styles.get(*choices.get_mut(place)?.next()? as usize)?;
            if style.has(LITERAL) {
                let literal = literals.block().ok()?;
                output.put(literal, literal.len())?;
            }
            output.put(prefix, *len)?;
            place = next_place(place, style.has(STARTS_LINE));
            if !style.has(VERBATIM) {
                let column = place.min(columns.len() - 1);
                let (scale, words, rests) = &mut columns[column];
                style.spell(
                    scale.unpack(*words.next()?, rests.next().copied().unwrap_or(0))?,
                    &mut output,
                )?;
            }
        }
        output.put(literals.0, literals.0.len())
    });
    rebuilt
        .filter(|()| output.at == output.bytes.len())
        .ok_or(DecodeError("numbers and text do not add up"))
}

pub fn findings(payload: &[u8], len: usize) -> Result<Vec<String>, DecodeError> {
    let mut cursor = Cursor(payload);
    let mut columns = Vec::new();
    for _ in 0..cursor.positive(MAX_COLUMNS)? {
        let (scale, mut words) = (Scale::from_byte(cursor.byte()?)?, Vec::new());
        if let count @ 1.. = cursor.varint(len)? {
            words = column::findings::<u64>(&mut cursor, count)?;
        }
        if let count @ 1.. = cursor.varint(len)? {
            column::findings::<u32>(&mut cursor, count)?;
        }
        columns.push((scale, words));
    }
    Ok(findings_of(columns))
}

/// Words for a text, given those for each column.
fn findings_of(columns: Vec<(Scale, Vec<String>)>) -> Vec<String> {
    let plural = if columns.len() == 1 { "" } else { "s" };
    let mut words = vec![format!("text with {} column{plural} of numbers", columns.len())];
    for (scale, found) in columns {
        words.extend(matches!(scale, Scale::Binary { .. }).then(|| "printed floats".into()));
        words.extend(found.into_iter().filter(|word| word != "integers" && word != "constant"));
    }
    words
}

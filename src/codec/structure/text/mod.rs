//! The `text` codec: tables of numbers in text, byte for byte.
//!
//! Each number is split into its value and its style, which includes the text before it. Values
//! go through the column codec. Whatever is odd stays as text and goes through zstd.

mod scale;
mod style;
mod survey;
mod token;

use std::collections::HashMap;

use self::scale::Scale;
use self::style::{Habit, LITERAL, Page, STARTS_LINE, Style, VERBATIM};
use self::survey::{Survey, spaces_before, survey};
use self::token::{Token, Tokens};
use crate::codec::parts::cursor::Cursor;
use crate::codec::parts::lane::{Lane, vectorised};
use crate::codec::parts::scratch::Scratch;
use crate::codec::parts::wire::{put_block, put_varint};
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

/// A text, taken apart.
struct Parts<'a> {
    styles: Vec<(Style, &'a [u8])>,
    index: HashMap<(Style, &'a [u8]), u32>,
    /// For each place in a line, the styles of the numbers that come next after it.
    choices: Vec<Vec<u32>>,
    /// For each column, its numbers' first and second words.
    words: Vec<(Vec<u64>, Vec<u32>)>,
    literals: Vec<u8>,
}

impl<'a> Parts<'a> {
    fn new(text: &'a [u8], survey: &Survey) -> Self {
        let mut parts = Self {
            styles: Vec::new(),
            index: HashMap::new(),
            choices: vec![Vec::new(); MAX_COLUMNS],
            words: vec![Default::default(); survey.scales.len()],
            literals: Vec::new(),
        };
        let (mut place, mut end) = (0, 0);
        vectorised!(for token in (Tokens { text, at: 0 }) {
            let before = place;
            place = next_place(before, token.starts_line);
            let column = place.min(survey.scales.len() - 1);
            parts.add(&token, text, before, column, (survey.scales[column], survey.habits[column]));
            end = token.end;
        });
        parts.literals.extend_from_slice(&text[end..]);
        parts
    }

    #[inline(always)]
    fn add(
        &mut self,
        token: &Token,
        text: &'a [u8],
        before: usize,
        column: usize,
        (scale, habit): (Scale, Habit),
    ) {
        let modelled = token
            .value
            .filter(|_| self.styles.len() < MAX_STYLES - 2)
            .and_then(|value| Some((Style::of(token, value, text, habit)?, scale.pack(value)?)));
        let (mut style, mut prefix) = (Style::verbatim(), &text[token.gap..token.end]);
        if let Some((spelling, (word, rest))) = modelled {
            let spaces = if habit.aligned { spaces_before(token, text).min(128) } else { 0 };
            (style, prefix) = (spelling, &text[token.gap..token.start - spaces]);
            style.width = if habit.aligned { (spaces + token.end - token.start) as u8 } else { 0 };
            self.words[column].0.push(word);
            if scale.is_long() {
                self.words[column].1.push(rest);
            }
        }
        style.flags |= if token.starts_line { STARTS_LINE } else { 0 };
        let is_same = |&id: &u32| {
            let (known, known_prefix) = self.styles[id as usize];
            known == style && known_prefix.iter().eq(prefix)
        };
        let id = self.choices[before]
            .last()
            .copied()
            .filter(is_same)
            .unwrap_or_else(|| self.look_up(style, prefix));
        self.choices[before].push(id);
    }

    fn look_up(&mut self, mut style: Style, mut prefix: &'a [u8]) -> u32 {
        if let Some(&id) = self.index.get(&(style, prefix)) {
            return id;
        }
        if style.has(VERBATIM)
            || prefix.len() > MAX_PREFIX
            || self.styles.len() >= STYLES_WITH_PREFIX
        {
            put_block(&mut self.literals, std::mem::take(&mut prefix));
            style.flags |= LITERAL;
        }
        *self.index.entry((style, prefix)).or_insert_with(|| {
            self.styles.push((style, prefix));
            self.styles.len() as u32 - 1
        })
    }
}

pub fn encode(text: &[u8], search: Search, out: &mut Vec<u8>) {
    let survey = survey(text);
    let parts = Parts::new(text, &survey);
    out.push(survey.scales.len() as u8);
    for (scale, (words, rests)) in survey.scales.iter().zip(&parts.words) {
        out.push(scale.to_byte());
        put_column(words, search, out);
        put_column(rests, search, out);
    }
    let places = parts.choices.iter().take_while(|choices| !choices.is_empty());
    out.push(places.clone().count() as u8);
    places.for_each(|choices| put_column(choices, search.without(Stage::Stencil), out));

    let mut rest = Vec::new();
    put_varint(&mut rest, parts.styles.len());
    for (style, prefix) in parts.styles {
        rest.extend(style.to_bytes());
        put_block(&mut rest, prefix);
    }
    rest.extend(parts.literals);
    put_varint(out, rest.len());
    general::zstd::encode(&rest, search, out);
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
) -> Result<Scratch<W>, DecodeError> {
    let mut words = Scratch::new(cursor.varint(*budget)?);
    *budget -= words.len();
    if !words.is_empty() {
        column::decode(cursor, &mut words)?;
    }
    Ok(words)
}

pub fn decode(payload: &[u8], out: &mut [u8]) -> Result<(), DecodeError> {
    let mut cursor = Cursor(payload);
    // Numbers are at least a digit and a separator each.
    let mut budgets = [out.len() / 2 + 1; 3];
    let mut columns = Vec::new();
    for _ in 0..cursor.positive(MAX_COLUMNS)? {
        let scale = Scale::from_byte(cursor.byte()?)?;
        let words = take_column::<u64>(&mut cursor, &mut budgets[0])?;
        columns.push((scale, words, take_column::<u32>(&mut cursor, &mut budgets[1])?));
    }
    let places = 0..cursor.varint(MAX_COLUMNS)?;
    let choices = places
        .map(|_| take_column::<u32>(&mut cursor, &mut budgets[2]))
        .collect::<Result<Vec<_>, _>>()?;
    let mut rest = Scratch::<u8>::new(
        cursor.varint(2 * out.len() + 64 * STYLES_WITH_PREFIX + 8 * MAX_STYLES)?,
    );
    general::zstd::decode(cursor.0, &mut rest)?;

    let mut literals = Cursor(&rest);
    let mut styles = Vec::new();
    for _ in 0..literals.varint(MAX_STYLES)? {
        let style = Style::from_bytes(literals.take(Style::BYTES)?)?;
        let len = literals.varint(MAX_PREFIX)?;
        let mut prefix = [0; MAX_PREFIX];
        prefix[..len].copy_from_slice(literals.take(len)?);
        styles.push((style, prefix, len));
    }
    let mut page = Page { bytes: out, at: 0 };
    let mut columns: Vec<_> =
        columns.iter().map(|(scale, words, rests)| (*scale, words.iter(), rests.iter())).collect();
    let mut choices: Vec<_> = choices.iter().map(|choices| choices.iter()).collect();
    let total: usize = choices.iter().map(ExactSizeIterator::len).sum();
    let rebuilt = vectorised!({
        let mut place = 0;
        for _ in 0..total {
            let (style, prefix, len) = styles.get(*choices.get_mut(place)?.next()? as usize)?;
            if style.has(LITERAL) {
                let literal = literals.block().ok()?;
                page.put(literal, literal.len())?;
            }
            page.put(prefix, *len)?;
            place = next_place(place, style.has(STARTS_LINE));
            if !style.has(VERBATIM) {
                let column = place.min(columns.len() - 1);
                let (scale, words, rests) = &mut columns[column];
                style.spell(
                    scale.unpack(*words.next()?, rests.next().copied().unwrap_or(0))?,
                    &mut page,
                )?;
            }
        }
        page.put(literals.0, literals.0.len())
    });
    rebuilt
        .filter(|()| page.at == page.bytes.len())
        .ok_or(DecodeError("numbers and text do not add up"))
}

pub fn findings(payload: &[u8], len: usize) -> Result<Vec<String>, DecodeError> {
    let mut cursor = Cursor(payload);
    let columns = cursor.positive(MAX_COLUMNS)?;
    let mut words = vec![format!(
        "text with {columns} column{} of numbers",
        if columns == 1 { "" } else { "s" }
    )];
    for _ in 0..columns {
        cursor.byte()?;
        if let count @ 1.. = cursor.varint(len)? {
            words.extend(column::findings::<u64>(&mut cursor, count)?);
        }
        if let count @ 1.. = cursor.varint(len)? {
            column::findings::<u32>(&mut cursor, count)?;
        }
    }
    words.retain(|word| word != "integers" && word != "constant");
    Ok(words)
}

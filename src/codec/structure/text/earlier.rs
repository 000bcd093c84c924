//! A table in text, given an earlier frame of it. See `docs/frames.md`.
//!
//! It is the text codec, but a column's words may be differences from the earlier frame's. The
//! decoder reads that frame with `Tokens` and `Scale::pack`, which are thus part of the format.

use super::scale::Scale;
use super::token::{Decimal, Tokens};
use super::{decode_with, encode_with, next_place};
use crate::codec::DecodeError;
use crate::codec::parts::cursor::Cursor;
use crate::codec::parts::lane::{Lane, log2, vectorised};
use crate::codec::parts::wire::put_varint;
use crate::codec::search::{Depth, Search};
use crate::codec::structure::column;

/// The words that modes are tried on.
const TRIAL: usize = 2048;

/// A line, and a place in it.
type Place = (i64, usize);

/// Each number of a text, in order. The first line is numbered `line`.
#[inline(always)]
fn numbers(text: &[u8], line: i64) -> impl Iterator<Item = (Place, Decimal)> {
    Tokens { text, at: 0 }.scan((line, 0), |(line, place), token| {
        if token.starts_line {
            *line +=
                text[token.gap..token.start].iter().filter(|&&byte| byte == b'\n').count() as i64;
        }
        *place = next_place(*place, token.starts_line);
        Some(((*line, *place), token.value.unwrap_or_default()))
    })
}

/// The same for each of `count` columns.
fn columns(text: &[u8], line: i64, count: usize) -> Vec<Vec<(Place, Decimal)>> {
    let mut columns = vec![Vec::new(); count];
    vectorised!(for number in numbers(text, line) {
        columns[number.0.1.min(count - 1)].push(number);
    });
    columns
}

#[inline(always)]
fn word(scale: Scale, value: Decimal) -> u64 {
    scale.pack(value).map_or(0, |words| words.0)
}

/// The share of its bits that a text seems to save if its first line is like line `skew` of `base`.
pub fn saving(text: &[u8], base: &[u8], skew: i64) -> f64 {
    let base: Vec<_> = numbers(base, -skew).collect();
    let bits = |value: Decimal, guess: Decimal| {
        let signed = |value: Decimal| value.digits as f64 * if value.negative { -1.0 } else { 1.0 };
        let guess = signed(guess) * 10f64.powi((guess.power - value.power).clamp(-30, 30));
        log2(1.0 + 4.0 * (signed(value) - guess).abs().min(value.digits as f64))
    };
    // For each place in a line: the last two numbers, and the bits given the one before, given a
    // line through both, and given the base.
    let mut places = [([Decimal::default(); 2], [0.0; 3]); super::MAX_COLUMNS];
    for (place, value) in numbers(text, 0) {
        if let Ok(index) = base.binary_search_by_key(&place, |number| number.0) {
            let (last, sums) = &mut places[place.1];
            let line = Decimal {
                digits: last[0].digits.saturating_mul(2).saturating_sub(last[1].digits),
                ..last[0]
            };
            for (sum, guess) in sums.iter_mut().zip([last[0], line, base[index].1]) {
                *sum += bits(value, guess);
            }
            *last = [value, last[0]];
        }
    }
    let least = |ways: usize| -> f64 {
        let least = |sums: &[f64]| sums.iter().copied().fold(f64::MAX, f64::min);
        1.0 + places.iter().map(|place| least(&place.1[..ways])).sum::<f64>()
    };
    1.0 - least(3) / least(2)
}

/// Appends a text whose first line is like line `skew` of `base`.
pub fn encode(text: &[u8], base: &[u8], skew: i64, search: Search, out: &mut Vec<u8>) {
    let mut parsed = None;
    encode_with(text, search, out, |column, count, scale, words, out| {
        let (own, base) =
            parsed.get_or_insert_with(|| (columns(text, 0, count), columns(base, -skew, count)));
        let runs = pair(words, scale, &own[column], &base[column]);
        let guesses = guesses(&runs, scale, &base[column]);
        let trial = words.len().saturating_sub(TRIAL) / 2;
        let trial = trial..words.len().min(trial + TRIAL);
        let (mut alone, mut told, quick) = (vec![], vec![], search.at_most(Depth::Normal));
        column::encode_slice(&words[trial.clone()], 64, quick, &mut alone);
        put_steps(&words[trial.clone()], &guesses[trial], scale, quick, &mut told);
        if alone.len() <= told.len() + 4 * runs.len() * TRIAL / words.len().max(TRIAL) {
            out.push(0);
            return column::encode_slice(words, 64, search, out);
        }
        put_varint(out, runs.len());
        runs.iter().flatten().for_each(|&number| put_varint(out, number));
        put_steps(words, &guesses, scale, search, out);
    });
}

/// Overwrites all of `out`.
pub fn decode(payload: &[u8], base: &[u8], out: &mut [u8]) -> Result<(), DecodeError> {
    let mut parsed = None;
    decode_with(payload, out, |column, count, scale, cursor, words| {
        let (mut runs, mut left) = (Vec::new(), words.len());
        for _ in 0..cursor.varint(left)? {
            let len = cursor.positive(left)?;
            left -= len;
            runs.push([len, cursor.varint(base.len())?]);
        }
        if runs.is_empty() {
            return column::decode(cursor, words);
        } else if left > 0 {
            return Err(DecodeError("runs do not fill their column"));
        }
        let base = &parsed.get_or_insert_with(|| columns(base, 0, count))[column];
        take_steps(cursor, &guesses(&runs, scale, base), scale, words)
    })
}

/// Runs of `words` whose likes follow each other in `base`: each one's length, and its first like.
/// `own` are the numbers that the words were made of, among a few that were not taken.
fn pair(
    words: &[u64],
    scale: Scale,
    own: &[(Place, Decimal)],
    base: &[(Place, Decimal)],
) -> Vec<[usize; 2]> {
    let (mut own, mut runs, mut next) = (own.iter(), Vec::<[usize; 2]>::new(), 0);
    for &value in words {
        let place = own.find(|number| word(scale, number.1) == value).map(|number| number.0);
        next += base[next..].iter().take_while(|number| Some(number.0) < place).count();
        let is_paired = base.get(next).is_some_and(|number| Some(number.0) == place);
        match runs.last_mut() {
            Some([len, first]) if !is_paired || *first + *len == next => *len += 1,
            _ => runs.push([1, next]),
        }
        next += usize::from(is_paired);
    }
    runs
}

/// The earlier word for each of a column's. Past the end of `base`, its last stands in.
fn guesses(runs: &[[usize; 2]], scale: Scale, base: &[(Place, Decimal)]) -> Vec<u64> {
    let likes = runs.iter().flat_map(|&[len, first]| first..first + len);
    likes.map(|at| base.get(at).or(base.last()).map_or(0, |like| word(scale, like.1))).collect()
}

/// Cells as wide as the last digit of the numbers in decade `top`, so that a step of one size is
/// always as many cells. Only for numbers with a fixed count of significant digits.
#[derive(Clone, Copy)]
struct Grid {
    top: u64,
    /// The least number that a word's digits spell.
    least: u64,
}

/// What cells leave out goes into a column for each of: whole words, one digit, two, and more.
const RESTS: usize = 4;

impl Grid {
    /// The grid of the middle decade of `words`.
    fn new(scale: Scale, words: &[u64]) -> Option<Self> {
        let Scale::Significant(digits) = scale else { return None };
        let least = Scale::units(digits).0;
        let decade = |word: &u64| (word & !u64::SIGN).saturating_sub(u64::BIAS) / (9 * least);
        let mut decades: Vec<u64> = words.iter().step_by(7).map(decade).collect();
        decades.sort_unstable();
        Some(Self { top: decades.get(decades.len() * 3 / 4).copied().unwrap_or(0), least })
    }

    /// A word's cell, and what that leaves out. Negative numbers have the complement.
    #[inline(always)]
    fn cell(self, word: u64) -> (u64, u64) {
        let (size, per_decade) = (word & !u64::SIGN, 9 * self.least);
        let (cell, rest) = match size.checked_sub(u64::BIAS) {
            Some(rank) if rank >= self.top * per_decade => {
                (rank - self.top * per_decade + self.least, 0)
            }
            Some(rank) if self.top - rank / per_decade <= u64::from(self.least.ilog10()) => {
                let unit = 10u64.pow((self.top - rank / per_decade) as u32);
                let digits = rank % per_decade + self.least;
                (digits / unit, digits % unit)
            }
            _ => (0, size),
        };
        (if word == size { cell } else { !cell }, rest)
    }

    /// How many digits a cell leaves out, and the column that they are in, if any.
    #[inline(always)]
    fn left_out(self, cell: u64) -> Option<(u32, usize)> {
        match cell.min(!cell) {
            0 => Some((0, 0)),
            size if size >= self.least => None,
            size => {
                let digits = self.least.ilog10() - size.ilog10();
                Some((digits, (digits as usize).min(RESTS - 1)))
            }
        }
    }

    /// The reverse of `cell`.
    #[inline(always)]
    fn word(self, cell: u64, rest: u64) -> u64 {
        let (digits, column) = self.left_out(cell).unwrap_or((0, 1));
        let decade = self.top.wrapping_sub(digits.into()).wrapping_mul(9 * self.least);
        let spelt = (cell.min(!cell) * 10u64.pow(digits)).wrapping_add(rest);
        let size = spelt.wrapping_add(decade).wrapping_add(u64::BIAS - self.least);
        cell & u64::SIGN | if column == 0 { rest } else { size }
    }
}

fn put_steps(words: &[u64], guesses: &[u64], scale: Scale, search: Search, out: &mut Vec<u8>) {
    let (grid, mut rests) = (Grid::new(scale, words), <[Vec<u64>; RESTS]>::default());
    let step = |(&word, &guess): (&u64, &u64)| {
        let Some(grid) = grid else { return word.wrapping_sub(guess) };
        let (cell, rest) = grid.cell(word);
        grid.left_out(cell).inspect(|&(_, column)| rests[column].push(rest));
        cell.wrapping_sub(grid.cell(guess).0)
    };
    let steps: Vec<u64> = words.iter().zip(guesses).map(step).collect();
    grid.inspect(|grid| put_varint(out, grid.top as usize));
    for words in [&steps].into_iter().chain(&rests).filter(|words| !words.is_empty()) {
        column::encode_slice(words, 64, search, out);
    }
}

fn take_steps(
    cursor: &mut Cursor<'_>,
    guesses: &[u64],
    scale: Scale,
    words: &mut [u64],
) -> Result<(), DecodeError> {
    let mut grid = Grid::new(scale, &[]);
    if let Some(grid) = &mut grid {
        grid.top = cursor.varint(1000)? as u64;
    }
    column::decode(cursor, words)?;
    for (word, &guess) in words.iter_mut().zip(guesses) {
        *word = word.wrapping_add(grid.map_or(guess, |grid| grid.cell(guess).0));
    }
    let Some(grid) = grid else { return Ok(()) };
    let mut rests = <[Vec<u64>; RESTS]>::default();
    words.iter().filter_map(|&cell| grid.left_out(cell)).for_each(|(_, at)| rests[at].push(0));
    for rest in rests.iter_mut().filter(|rest| !rest.is_empty()) {
        column::decode(cursor, rest)?;
    }
    let mut rests = rests.map(Vec::into_iter);
    for word in words {
        let rest = grid.left_out(*word).and_then(|(_, column)| rests[column].next());
        *word = grid.word(*word, rest.unwrap_or(0));
    }
    Ok(())
}

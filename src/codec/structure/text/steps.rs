//! A column of a text as steps from guesses at its numbers.

use super::scale::Scale;
use crate::codec::DecodeError;
use crate::codec::parts::cursor::Cursor;
use crate::codec::parts::lane::Lane;
use crate::codec::search::Search;
use crate::codec::structure::column;

/// Cells as wide as the last digit of the numbers in decade `top`, so that a step of one size is
/// always as many cells. Only for numbers with a fixed count of significant digits.
#[derive(Clone, Copy)]
pub struct Grid {
    pub top: u64,
    /// The least number that a word's digits spell.
    least: u64,
}

/// What cells leave out goes into a column for each of: whole words, one digit, two, and more.
const RESTS: usize = 4;

impl Grid {
    /// The grid of the middle decade of `words`.
    pub fn new(scale: Scale, words: &[u64]) -> Option<Self> {
        let Scale::Significant(digits) = scale else { return None };
        let least = Scale::units(digits).0;
        let decade = |word: &u64| (word & !u64::SIGN).saturating_sub(u64::BIAS) / (9 * least);
        let mut decades: Vec<u64> = words.iter().step_by(7).map(decade).collect();
        decades.sort_unstable();
        Some(Self { top: decades.get(decades.len() * 3 / 4).copied().unwrap_or(0), least })
    }

    /// Without a grid, a word is its own cell.
    #[inline(always)]
    pub fn cell_in(grid: Option<Self>, word: u64) -> u64 {
        grid.map_or(word, |grid| grid.cell(word).0)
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

pub fn put_steps(
    words: &[u64],
    guesses: &[u64],
    grid: Option<Grid>,
    search: Search,
    out: &mut Vec<u8>,
) {
    let mut rests = <[Vec<u64>; RESTS]>::default();
    let step = |(&word, &guess): (&u64, &u64)| {
        let Some(grid) = grid else { return word.wrapping_sub(guess) };
        let (cell, rest) = grid.cell(word);
        grid.left_out(cell).inspect(|&(_, column)| rests[column].push(rest));
        cell.wrapping_sub(guess)
    };
    let steps: Vec<u64> = words.iter().zip(guesses).map(step).collect();
    for words in [&steps].into_iter().chain(&rests).filter(|words| !words.is_empty()) {
        column::encode_slice(words, 64, search, out);
    }
}

pub fn take_steps(
    cursor: &mut Cursor<'_>,
    guesses: &[u64],
    grid: Option<Grid>,
    words: &mut [u64],
) -> Result<(), DecodeError> {
    column::decode(cursor, words)?;
    for (word, &guess) in words.iter_mut().zip(guesses) {
        *word = word.wrapping_add(guess);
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

//! Decides a column's form before anyone knows where its pages end.

use super::analyse::Analysis;
use super::lags::Lags;
use super::{CONSTANT, Column, DICTIONARY, dictionary, encode, find_lifts};
use crate::codec::parts::cuts::Stakes;
use crate::codec::parts::lane::Lane;
use crate::codec::parts::scratch::Scratch;
use crate::codec::parts::sheets::{Sheets, pieces};
use crate::codec::parts::wire::{put_varint, put_word};
use crate::codec::search::{Depth, Search, Stage};

/// A column that is ready to be written.
pub enum Plan<W: Lane> {
    Constant(W),
    Modelled(Box<Analysis<W>>),
    /// The count and the column of the distinct values, and each value's rank among them.
    Dictionary {
        list: Vec<u8>,
        ranks: Box<Analysis<u32>>,
    },
}

impl<W: Lane> Plan<W> {
    /// `lags` are tried first, and are replaced by those found.
    pub fn new(column: &Column<'_, W>, search: Search, lags: &mut Lags) -> Self {
        let (values, bits) = (column.values(), column.bits);
        if is_constant(&values) {
            return Self::Constant(values[0]);
        }
        // Whether ranks do better is clear without the slowest stages, which then run only once.
        let trial =
            if search.uses(Stage::Dictionary) { search.at_most(Depth::Normal) } else { search };
        let analysis = Analysis::new(values, bits, trial, lags);
        let sparse =
            dictionary::looks_sparse(&analysis.values, &analysis.lifted, analysis.bits(), search);
        let plain = Self::Modelled(Box::new(analysis));
        let ranks = sparse.then(|| Ranks::new(&column.values(), bits, search)).flatten();
        let size = |plan: &Self| plan.unpaged(column.len, trial).size();
        let ranked = ranks.map(|ranks| (ranks.plan(trial, lags), ranks));
        match ranked.filter(|(ranked, _)| size(ranked) < size(&plain)) {
            Some((_, ranks)) if search.depth > trial.depth => ranks.plan(search, lags),
            Some((ranked, _)) => ranked,
            None if search.depth > trial.depth => {
                drop(plain);
                Self::Modelled(Box::new(Analysis::new(column.values(), bits, search, lags)))
            }
            None => plain,
        }
    }

    /// The plan of values that are already in a slice: at least one.
    pub fn of_slice(values: &[W], bits: u32, search: Search) -> Self {
        let column =
            Column { len: values.len(), bits, fetch: &|copy| copy.copy_from_slice(values) };
        Self::new(&column, search, &mut Lags::default())
    }

    /// Says what cuts would cost it.
    pub fn stake(&self, stakes: &mut Stakes) {
        match self {
            Self::Constant(_) => {}
            Self::Modelled(analysis) => analysis.stake(stakes),
            Self::Dictionary { list, ranks } => {
                stakes.total_bits += 8.0 * list.len() as f32;
                ranks.stake(stakes);
            }
        }
    }

    /// Adds the column, in pages that end at `ends`. A page may have none of its values.
    pub fn write(&self, ends: &[usize], search: Search, out: &mut Sheets) {
        match self {
            &Self::Constant(value) => {
                out.head.push(CONSTANT);
                put_word(&mut out.head, value);
            }
            Self::Modelled(analysis) => encode::write(analysis, ends, search, out),
            Self::Dictionary { list, ranks } => {
                out.head.push(DICTIONARY);
                out.head.extend_from_slice(list);
                encode::write(ranks, ends, search, out);
            }
        }
    }

    /// `write` for pages that cannot tell where in the column they start.
    pub fn write_placed(&self, ends: &[usize], search: Search, out: &mut Sheets) {
        for (page, body) in pieces(ends).zip(&mut out.bodies) {
            if !page.is_empty() && !matches!(self, Self::Constant(_)) {
                put_varint(body, page.start);
            }
        }
        self.write(ends, search, out);
    }

    /// All `len` values as one page.
    pub fn unpaged(&self, len: usize, search: Search) -> Sheets {
        let mut sheets = Sheets::new(1);
        self.write(&[len], search, &mut sheets);
        sheets
    }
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

    fn plan(&self, search: Search, lags: &mut Lags) -> Plan<W> {
        let search = search.without(Stage::Dictionary);
        let simple = search.unpaged().without(Stage::Grids).without_runs();
        let mut list = Vec::new();
        put_varint(&mut list, self.distinct.len());
        let distinct = Plan::of_slice(&self.distinct, self.bits, simple);
        distinct.unpaged(self.distinct.len(), simple).join(&mut list);
        let mut ranks = Scratch::new(self.ranks.len());
        ranks.copy_from_slice(&self.ranks);
        Plan::Dictionary { list, ranks: Box::new(Analysis::new(ranks, 32, search, lags)) }
    }
}

//! Writes and reads a column's runs, as four streams: kinds, gaps, lengths and distances.

use super::Nesting;
use super::head::Head;
use super::plan::Plan;
use super::runs::{self, MAX_RUNS, Run, SAME_DISTANCE, kind};
use crate::codec::DecodeError;
use crate::codec::parts::cursor::Cursor;
use crate::codec::parts::entropy::{self, Book, Budget};
use crate::codec::parts::sheets::Sheets;
use crate::codec::parts::wire::put_varint;
use crate::codec::search::Search;

/// A shorter stream is not worth trying as a column of its own.
const LONG: usize = 1024;

/// Adds the runs of each page that has values in the column.
pub fn write<'a>(pages: impl Iterator<Item = Option<&'a [Run]>>, search: Search, out: &mut Sheets) {
    let mut streams: [(Vec<u32>, Vec<usize>); 4] = Default::default();
    for (runs, body) in pages.zip(&mut out.bodies) {
        runs.into_iter().for_each(|runs| put_varint(body, runs.len()));
        let [kinds, gaps, lens, distances] = streams.each_mut().map(|stream| &mut stream.0);
        let (mut end, mut distance) = (0, 0);
        for run in runs.unwrap_or_default() {
            let same = !run.is(kind::FILL) && run.distance == distance;
            kinds.push(if same { run.kind | SAME_DISTANCE } else { run.kind });
            gaps.push(run.start - end);
            lens.push(run.len - 1);
            if !same && !run.is(kind::FILL) {
                distances.push(run.distance);
                distance = run.distance;
            }
            end = run.start + run.len;
        }
        streams.iter_mut().for_each(|(words, ends)| ends.push(words.len()));
    }
    // Runs with few distances, as in a mesh, also come in a pattern that a column's model finds.
    let distances = &streams[3].0;
    let mut some: Vec<u32> = distances.iter().copied().step_by(distances.len() / 128 + 1).collect();
    some.sort_unstable();
    let variety = some.chunk_by(|a, b| a == b).count().max(1) as f64 / some.len().max(1) as f64;
    for (words, ends) in &streams {
        let mut best = Sheets::new(ends.len());
        put_varint(&mut best.head, 0);
        entropy::write(words, ends, search, &mut best);
        if variety < search.tuning().modelled_runs && words.len() >= LONG {
            let (mut column, search) = (Sheets::new(ends.len()), search.without_runs());
            put_varint(&mut column.head, words.len());
            Plan::of_slice(words, 32, search).write_placed(ends, search, &mut column);
            best = std::cmp::min_by_key(best, column, Sheets::size);
        }
        out.append(&best);
    }
}

/// How each of the four streams is coded.
pub struct RunBooks(Vec<Stream>);

enum Stream {
    Words(Book<u32>),
    Column(Head<u32>),
}

impl RunBooks {
    /// Reads those of a column of `len` values.
    pub fn read(
        head: &mut Cursor<'_>,
        len: usize,
        budget: &mut Budget,
    ) -> Result<Self, DecodeError> {
        let stream = |_| match head.varint(len)? {
            0 => Book::read(head, budget).map(Stream::Words),
            count => Head::read_at(Nesting::Inner, head, count, budget).map(Stream::Column),
        };
        (0..4).map(stream).collect::<Result<_, _>>().map(Self)
    }

    /// Reads the runs of a page of `len` values.
    pub fn decode(&self, body: &mut Cursor<'_>, len: usize) -> Result<Vec<Run>, DecodeError> {
        runs::read(body.varint(len.min(MAX_RUNS))?, len, |stream, count| match &self.0[stream] {
            Stream::Words(book) => book.decode(body, count),
            Stream::Column(head) => head.decode_placed(body, count),
        })
    }
}

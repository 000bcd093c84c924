//! Writes and reads a column's runs, as four streams: kinds, gaps, lengths and distances.

use super::runs::{MAX_RUNS, Run, kind};
use super::{Nesting, decode_at, encode_slice};
use crate::codec::DecodeError;
use crate::codec::parts::cursor::Cursor;
use crate::codec::parts::entropy;
use crate::codec::parts::scratch::Scratch;
use crate::codec::parts::wire::put_varint;
use crate::codec::search::{Search, Stage};

/// Added to a kind: the distance is that of the last run that had one.
const SAME_DISTANCE: u32 = 8;
/// A stream this long may be a column of its own, and is behind a byte that says whether it is.
const LONG: usize = 1024;

fn put_stream(words: &[u32], modelled: Option<Search>, out: &mut Vec<u8>) {
    let start = out.len();
    out.extend((words.len() >= LONG).then_some(0));
    entropy::encode(words, out);
    if let Some(search) = modelled.filter(|_| words.len() >= LONG) {
        let mut column = vec![1];
        encode_slice(words, 32, search.without(Stage::Fill).without(Stage::Repeats), &mut column);
        if column.len() < out.len() - start {
            out.truncate(start);
            out.extend_from_slice(&column);
        }
    }
}

fn take_stream(cursor: &mut Cursor<'_>, len: usize) -> Result<Scratch<u32>, DecodeError> {
    if len < LONG || cursor.varint(1)? == 0 {
        return entropy::decode(cursor, len);
    }
    let mut words = Scratch::new(len);
    decode_at(Nesting::Inner, cursor, &mut words)?;
    Ok(words)
}

pub fn write(runs: &[Run], search: Search, out: &mut Vec<u8>) {
    put_varint(out, runs.len());
    let mut streams: [Vec<u32>; 4] = Default::default();
    let [kinds, gaps, lens, distances] = &mut streams;
    let (mut end, mut distance) = (0, 0);
    for run in runs {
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
    // Runs with few distances, as in a mesh, also come in a pattern that a column's model finds.
    let mut some: Vec<u32> = distances.iter().copied().step_by(distances.len() / 128 + 1).collect();
    some.sort_unstable();
    let variety = some.chunk_by(|a, b| a == b).count().max(1) as f64 / some.len().max(1) as f64;
    let modelled = (variety < search.tuning().modelled_runs).then_some(search);
    for stream in &streams {
        put_stream(stream, modelled, out);
    }
}

/// Reads runs, which all lie in a column of `len` values and copy only from within it.
pub fn read(cursor: &mut Cursor<'_>, len: usize) -> Result<Vec<Run>, DecodeError> {
    let count = cursor.varint(len.min(MAX_RUNS))?;
    let kinds = take_stream(cursor, count)?;
    let gaps = take_stream(cursor, count)?;
    let lens = take_stream(cursor, count)?;
    let has_distance = |kind: u32| kind & (kind::FILL | SAME_DISTANCE) == 0;
    let distances = kinds.iter().filter(|&&kind| has_distance(kind)).count();
    let distances = take_stream(cursor, distances)?;
    let mut distances = distances.iter();
    let mut runs = Vec::with_capacity(count);
    let (mut end, mut distance) = (0, 0);
    for ((&kind, &gap), &extra) in kinds.iter().zip(gaps.iter()).zip(lens.iter()) {
        if has_distance(kind) {
            distance = distances.next().copied().unwrap_or(0);
        }
        let start = end + u64::from(gap);
        end = start + u64::from(extra) + 1;
        let back = u64::from(distance) + if kind & kind::MIRRORED == 0 { 0 } else { extra.into() };
        let copies = kind & !SAME_DISTANCE < kind::FILL && distance > 0 && back <= start;
        if end > len as u64 || !(copies || kind == kind::FILL) {
            return Err(DecodeError("run outside its column"));
        }
        runs.push(Run {
            start: start as u32,
            len: extra + 1,
            distance,
            kind: kind & !SAME_DISTANCE,
        });
    }
    Ok(runs)
}

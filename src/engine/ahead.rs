//! Guesses where a reader goes next: straight on, by a steady stride, or nowhere that can be told.

use std::ops::Range;

use parking_lot::Mutex;

/// The kernel reads this much around a fault in a mapping, which says nothing of the next.
const AROUND: u64 = 1 << 20;
/// The kernel's own read-ahead requests may overtake each other by this much.
const DISORDER: u64 = 4 << 20;
/// Smaller reads near each other are not a stream.
const LARGE: u64 = 16 << 10;
/// The kernel rounds reads to its pages, so the steps of one stride differ by this much.
const JITTER: u64 = 4 << 10;
/// How many equal steps make a stride.
const STEPS: u64 = 2;
/// What one worker decodes at a time.
const TASK: u64 = 512 << 10;
/// How many times further the disk is asked to run ahead than the decoders.
const FETCH_AHEAD: u64 = 4;

/// One reader's way through a file.
#[derive(Default)]
pub struct Cursor(Mutex<(Stream, Stride)>);

/// How far ahead decoding may run.
#[derive(Clone, Copy)]
pub struct Reach {
    pub bytes: u64,
    pub steps: u64,
}

/// Ranges that will be read soon, and later. They may lie beyond the end of the file.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Guess {
    pub decode: Vec<Range<u64>>,
    pub fetch: Vec<Range<u64>>,
    /// Whether the reader has been seen to go straight on, and skip nothing.
    pub is_sequential: bool,
}

#[derive(Default)]
struct Stream {
    start: u64,
    end: u64,
    /// Up to here it has been handed to the workers, and to the disk.
    decoding: u64,
    fetching: u64,
}

#[derive(Default)]
struct Stride {
    first: u64,
    last: u64,
    steps: u64,
    /// So many steps from the first have been handed to the workers, and to the disk.
    decoding: u64,
    fetching: u64,
}

/// Moves a mark from at least `from` on to `to`, and gives what it passed.
fn advance(mark: &mut u64, from: u64, to: u64) -> Range<u64> {
    let from = from.max(*mark);
    *mark = from.max(to);
    from..*mark
}

impl Cursor {
    pub fn follow(&self, read: Range<u64>, reach: Reach) -> Guess {
        let (stream, stride) = &mut *self.0.lock();
        stream.follow(&read, reach).unwrap_or_else(|| stride.follow(&read, reach))
    }
}

impl Stream {
    /// `None` if the read starts a new stream.
    fn follow(&mut self, read: &Range<u64>, reach: Reach) -> Option<Guess> {
        let length = self.end - self.start;
        let slack = if length > AROUND { DISORDER.min(length) } else { length.min(AROUND / 8) };
        let near = read.start.abs_diff(self.end) <= slack && read.end - read.start >= LARGE;
        if read.start != self.end && !near {
            *self = Self { start: read.start, end: read.end, ..Self::default() };
            return None;
        }
        self.end = self.end.max(read.end);
        let proven = (self.end - self.start).saturating_sub(if self.start == 0 {
            AROUND / 8
        } else {
            AROUND
        });
        let ahead = reach.bytes.min(2 * proven);
        if ahead == 0 {
            return Some(Guess::default());
        }
        let decode =
            advance(&mut self.decoding, self.end, (self.end + ahead).next_multiple_of(TASK));
        let far = (self.end + FETCH_AHEAD * ahead).next_multiple_of(AROUND);
        let fetch = advance(&mut self.fetching, self.end, far);
        let tasks = (decode.start / TASK..decode.end / TASK).filter(|_| !decode.is_empty());
        Some(Guess {
            decode: tasks.map(|task| decode.start.max(task * TASK)..(task + 1) * TASK).collect(),
            fetch: Some(fetch).into_iter().filter(|range| !range.is_empty()).collect(),
            is_sequential: true,
        })
    }
}

impl Stride {
    /// Where the step with this number starts, by the mean of those so far.
    fn place(&self, step: u64) -> Option<u64> {
        let way = (i128::from(self.last) - i128::from(self.first)) * i128::from(step);
        (i128::from(self.first) + way.checked_div(self.steps.into())?).try_into().ok()
    }

    fn follow(&mut self, read: &Range<u64>, reach: Reach) -> Guess {
        let expected = self.place(self.steps + 1);
        if expected.is_none_or(|expected| expected.abs_diff(read.start) > 2 * JITTER) {
            *self = Self { first: self.last, ..Self::default() };
        }
        (self.last, self.steps) = (read.start, self.steps + 1);
        let len = read.end - read.start;
        if self.steps < STEPS || self.last.abs_diff(self.first) / self.steps <= 4 * JITTER {
            return Guess::default();
        }
        let (next, ahead) = (self.steps + 1, reach.steps.min(self.steps).min(reach.bytes / len));
        let decode = advance(&mut self.decoding, next, next + ahead);
        let fetch = advance(&mut self.fetching, next + ahead, next + FETCH_AHEAD * ahead);
        let ranges = |steps: Range<u64>| {
            let places = steps.filter_map(|step| self.place(step));
            places.map(|at| at.saturating_sub(JITTER / 2)..at + len + JITTER / 2).collect()
        };
        Guess { decode: ranges(decode), fetch: ranges(fetch), is_sequential: false }
    }
}

#[cfg(test)]
mod tests {
    use rangemap::RangeSet;

    use super::*;

    /// How many reads had been foreseen, and how many bytes were decoded ahead in all.
    fn foreseen(starts: impl Iterator<Item = u64>, len: u64) -> (usize, u64) {
        let (cursor, mut decoded, mut hits) = (Cursor::default(), RangeSet::new(), 0);
        for start in starts {
            hits += usize::from(decoded.contains(&(start + len / 2)));
            let reach = Reach { bytes: 4 << 20, steps: 8 };
            decoded.extend(cursor.follow(start..start + len, reach).decode);
        }
        (hits, decoded.iter().map(|range| range.end - range.start).sum())
    }

    #[test]
    fn streams_and_strides_are_foreseen_and_random_reads_cost_nothing() {
        assert!(foreseen((0..200).map(|at| at << 17), 1 << 17).0 >= 197);
        let frames = (0..200).map(|frame| (12_344 + frame * 700_000) / 4096 * 4096);
        for (hits, bytes) in [foreseen(frames.clone(), 4096), foreseen(frames.rev(), 4096)] {
            assert!(hits >= 180 && bytes < 220 * 8192, "{hits} hits for {bytes} bytes");
        }
        let mut random = fastrand::Rng::with_seed(1);
        for len in [4096, 1 << 20] {
            assert_eq!(foreseen((0..200).map(|_| random.u64(..1 << 24) << 12), len), (0, 0));
        }
    }
}

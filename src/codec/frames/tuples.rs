//! A page of tuples, a field at a time, given the same tuples in earlier frames.

use super::difference::{self, Mode};
use crate::codec::DecodeError;
use crate::codec::layout::Layout;
use crate::codec::parts::cursor::Cursor;
use crate::codec::parts::lane::Lane;
use crate::codec::parts::scratch::Scratch;
use crate::codec::search::Search;
use crate::codec::structure::column::Lags;
use crate::codec::structure::motion::fit::fit;
use crate::codec::structure::motion::guess::{Frames, Guess};
use crate::codec::structure::tuples::{Field, covered, fields};

/// What one page's encoder leaves for the next page of the same tuples, for each field.
#[derive(Default)]
pub struct Habits(Vec<Habit>);

struct Habit {
    guess: Guess,
    mode: Option<Mode>,
    lags: Lags,
}

/// The frames of a page whose tuples start after `lead` bytes.
fn frames<'a>(bytes: &'a [u8], base: &'a [u8], lead: usize, layout: &Layout) -> Frames<'a> {
    let all = [bytes].into_iter().chain(base.chunks(bytes.len()));
    Frames {
        bytes: all.map(|frame| &frame[lead..]).collect(),
        fields: fields(layout, bytes.len() - lead).collect(),
    }
}

/// Appends the body of a page whose tuples start after `lead` bytes. `base` is earlier frames,
/// the nearest first, each as long as `bytes`.
pub fn encode(
    (bytes, base): (&[u8], &[u8]),
    (lead, layout): (usize, &Layout),
    search: Search,
    habits: &mut Habits,
    out: &mut Vec<u8>,
) {
    out.push(super::TUPLES);
    layout.write(out);
    out.push(lead as u8);
    out.extend_from_slice(&bytes[..lead]);
    out.extend_from_slice(&bytes[lead + covered(layout, bytes.len() - lead)..]);
    let frames = frames(bytes, base, lead, layout);
    if habits.0.len() != frames.fields.len() {
        let habit = |guess| Habit { guess, mode: None, lags: Lags::default() };
        habits.0 = fit(&frames, search.tuning().frame_terms).into_iter().map(habit).collect();
    }
    for (&field, habit) in frames.fields.iter().zip(&mut habits.0) {
        match field.width {
            8 => encode_field::<u64>(&frames, field, search, habit, out),
            _ => encode_field::<u32>(&frames, field, search, habit, out),
        }
    }
}

fn encode_field<W: Lane>(
    frames: &Frames<'_>,
    field: Field,
    search: Search,
    Habit { guess, mode, lags }: &mut Habit,
    out: &mut Vec<u8>,
) {
    let (values, mut base) = (frames.words::<W>(0, field), frames.words::<W>(1, field));
    if *values == *base {
        return out.push(Mode::Same as u8);
    }
    guess.apply(frames, &mut base);
    let column = (&*values, &*base, 8 * field.width as u32);
    let mode = *mode.get_or_insert_with(|| difference::choose(column, search));
    out.push(mode as u8);
    if mode != Mode::Alone {
        guess.write(out);
    }
    difference::encode(mode, column, search, lags, out);
}

/// Overwrites all of `out`. `base` is a whole number of times as long.
pub fn decode(mut cursor: Cursor<'_>, base: &[u8], out: &mut [u8]) -> Result<(), DecodeError> {
    let (layout, len) = (Layout::read(&mut cursor)?, out.len());
    let lead = cursor.varint(len)?;
    let end = lead + covered(&layout, len - lead);
    out.copy_from_slice(&base[..len]);
    out[..lead].copy_from_slice(cursor.take(lead)?);
    out[end..].copy_from_slice(cursor.take(len - end)?);
    for (index, field) in fields(&layout, len - lead).enumerate() {
        let mode = Mode::read(&mut cursor)?;
        if mode != Mode::Same {
            let frames = frames(out, base, lead, &layout);
            if field.width == 8 {
                let values = decode_field::<u64>(mode, &mut cursor, &frames, index)?;
                field.write(&values, &mut out[lead..]);
            } else {
                let values = decode_field::<u32>(mode, &mut cursor, &frames, index)?;
                field.write(&values, &mut out[lead..]);
            }
        }
    }
    cursor.finish()
}

fn decode_field<W: Lane>(
    mode: Mode,
    cursor: &mut Cursor<'_>,
    frames: &Frames<'_>,
    index: usize,
) -> Result<Scratch<W>, DecodeError> {
    let mut base = frames.words::<W>(1, frames.fields[index]);
    if mode != Mode::Alone {
        Guess::read(cursor, frames, index)?.apply(frames, &mut base);
    }
    let mut values = Scratch::new(base.len());
    difference::decode(mode, cursor, &base, &mut values).map(|()| values)
}

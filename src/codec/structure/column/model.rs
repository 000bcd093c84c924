//! A column's header: how its values are lifted and predicted.

use super::lift::Lift;
use super::predict::Predictor;
use crate::codec::DecodeError;
use crate::codec::parts::cursor::Cursor;
use crate::codec::parts::entropy::context::Shape;
use crate::codec::parts::lane::Lane;
use crate::codec::parts::wire::{put_varint, put_word};

/// Each segment costs the decoder a table, so a payload may not ask for too many.
const VALUES_PER_PART: usize = 64;

/// A stretch with one lift. It starts where the last one ends.
#[derive(Debug, Clone, Copy)]
pub struct Piece {
    pub end: usize,
    pub lift: Lift,
}

/// A stretch with one predictor. It starts where the last one ends.
#[derive(Debug, Clone)]
pub struct Segment<W: Lane> {
    pub end: usize,
    /// The zeros that its lifted values end in, and so its predictions too.
    pub shift: u32,
    /// The length of a grid's row, or zero.
    pub row: usize,
    pub predictor: Predictor<W>,
}

impl<W: Lane> Segment<W> {
    pub fn mask(&self) -> W {
        W::MAX << self.shift
    }

    pub fn shape(&self) -> Shape {
        Shape { row: self.row, shift: self.shift }
    }
}

pub struct Model<W: Lane> {
    pub fill: Option<W>,
    /// Whether any run is a copy.
    pub repeats: bool,
    pub pieces: Vec<Piece>,
    pub segments: Vec<Segment<W>>,
}

impl<W: Lane> Model<W> {
    pub fn write(&self, out: &mut Vec<u8>) {
        out.push(u8::from(self.fill.is_some()) | u8::from(self.repeats) << 1);
        if let Some(fill) = self.fill {
            put_word(out, fill);
        }
        for piece in &self.pieces {
            put_varint(out, piece.end);
            piece.lift.write(out);
        }
        for segment in &self.segments {
            put_varint(out, segment.end);
            out.push(segment.shift as u8);
            put_varint(out, segment.row);
            segment.predictor.write(out);
        }
    }

    /// Reads the header of a column of `len` values.
    pub fn read(cursor: &mut Cursor<'_>, len: usize) -> Result<Self, DecodeError> {
        let flags = cursor.varint(3)?;
        let fill = (flags & 1 != 0).then(|| cursor.word()).transpose()?;
        let pieces =
            read_parts(cursor, len, |cursor, end| Ok(Piece { end, lift: Lift::read(cursor)? }))?;
        let segments = read_parts(cursor, len, |cursor, end| {
            let shift = cursor.varint(W::MANTISSA as usize)? as u32;
            let row = cursor.varint(len)?;
            Ok(Segment { end, shift, row, predictor: Predictor::read(cursor, len)? })
        })?;
        Ok(Self { fill, repeats: flags & 2 != 0, pieces, segments })
    }

    /// Words for what was found.
    pub fn findings(&self) -> Vec<String> {
        let lifts = self.pieces.iter().filter_map(|piece| piece.lift.name());
        let mut words: Vec<String> = lifts.map(String::from).collect();
        words.extend(self.fill.map(|_| "fill value".into()));
        for segment in &self.segments {
            if segment.row > 0 && segment.predictor.reach() >= segment.row {
                words.push(format!("rows of {}", segment.row));
            }
            if matches!(segment.predictor, Predictor::Stencil(_)) {
                words.push("stencil".into());
            }
        }
        words.extend(self.repeats.then(|| "repeats".into()));
        words
    }
}

/// Reads parts, each behind its end, until one ends at `len`.
fn read_parts<T>(
    cursor: &mut Cursor<'_>,
    len: usize,
    read: impl Fn(&mut Cursor<'_>, usize) -> Result<T, DecodeError>,
) -> Result<Vec<T>, DecodeError> {
    let (mut parts, mut start) = (Vec::new(), 0);
    while start < len {
        let end = cursor.varint(len)?;
        if end <= start || parts.len() > len / VALUES_PER_PART {
            return Err(DecodeError("parts of a column out of order, or too many"));
        }
        parts.push(read(cursor, end)?);
        start = end;
    }
    Ok(parts)
}

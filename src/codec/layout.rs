//! How numbers lie in a stretch of bytes.

use std::fmt;

use crate::codec::DecodeError;
use crate::codec::parts::cursor::Cursor;
use crate::codec::parts::word::Elem;

/// The most fields in a tuple.
pub const MAX_FIELDS: usize = 127;

/// Tuples that repeat from the first byte on. A plain array is tuples of one field.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Layout {
    /// The bytes in each field: 1, 2, 4 or 8.
    pub widths: Vec<u8>,
    pub big_endian: bool,
}

impl Layout {
    pub fn array(width: u8, big_endian: bool) -> Self {
        Self { widths: vec![width], big_endian }
    }

    /// The bytes in a tuple.
    pub fn stride(&self) -> usize {
        self.widths.iter().map(|&width| usize::from(width)).sum()
    }

    /// Each field's offset and width.
    pub fn fields(&self) -> impl Iterator<Item = (usize, usize)> + Clone {
        self.widths.iter().scan(0, |end, &width| {
            *end += usize::from(width);
            Some((*end - usize::from(width), usize::from(width)))
        })
    }

    /// The element, at least `narrowest` bytes wide, that most of a tuple's bytes belong to.
    pub fn elem(&self, narrowest: u8) -> Elem {
        let bytes = |width: &u8| {
            self.widths.iter().filter(|&other| other == width).count() * usize::from(*width)
        };
        let width = [2, 4, 8].into_iter().max_by_key(bytes).unwrap_or(8);
        Elem { width: width.max(narrowest), big_endian: self.big_endian }
    }

    pub fn write(&self, out: &mut Vec<u8>) {
        out.push(self.widths.len() as u8 | u8::from(self.big_endian) << 7);
        out.extend_from_slice(&self.widths);
    }

    pub fn read(cursor: &mut Cursor<'_>) -> Result<Self, DecodeError> {
        let head = cursor.byte()?;
        let widths = cursor.take(usize::from(head) & MAX_FIELDS)?.to_vec();
        if widths.is_empty() || !widths.iter().all(|width| matches!(width, 1 | 2 | 4 | 8)) {
            return Err(DecodeError("bad tuple layout"));
        }
        Ok(Self { widths, big_endian: head >= 0x80 })
    }
}

impl fmt::Display for Layout {
    /// For example `f32 big-endian`, or `records of 3 x f64 + 2 x 32-bit`.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let group = |same: &[u8]| {
            let name = match same[0] {
                8 => "f64",
                4 => "f32",
                2 => "16-bit",
                _ => "byte",
            };
            if same.len() == 1 { name.into() } else { format!("{} x {name}", same.len()) }
        };
        let groups: Vec<String> = self.widths.chunk_by(|a, b| a == b).map(group).collect();
        let tuples = if self.widths.len() > 1 { "records of " } else { "" };
        let order = if self.big_endian { " big-endian" } else { "" };
        write!(f, "{tuples}{}{order}", groups.join(" + "))
    }
}

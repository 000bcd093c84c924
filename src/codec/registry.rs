//! Every codec, by number and name, behind one interface.

use crate::codec::general::lzma;
use crate::codec::layout::Layout;
use crate::codec::papers::{alp, fzip, gfpc, mpc, shuffle};
use crate::codec::parts::cursor::Cursor;
use crate::codec::parts::word::Elem;
use crate::codec::search::Search;
use crate::codec::structure::column::Lags;
use crate::codec::structure::{records, text};
use crate::codec::{DecodeError, general};

/// The discriminants are the numbers in payloads.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Codec {
    Raw,
    Zstd,
    Shuffle,
    Mpc,
    Alp,
    Gfpc,
    Fzip,
    Columns,
    Text,
    Lzma,
}

/// What encoders carry from one chunk of a file to the next.
#[derive(Debug, Clone, Default)]
pub struct Learnt {
    pub(super) lags: Vec<Lags>,
    population: Option<gfpc::Population>,
}

impl Codec {
    /// Each codec and its name, at the index of its number.
    pub const ALL: [(Self, &'static str); 10] = [
        (Self::Raw, "raw"),
        (Self::Zstd, "zstd"),
        (Self::Shuffle, "shuffle"),
        (Self::Mpc, "mpc"),
        (Self::Alp, "alp"),
        (Self::Gfpc, "gfpc"),
        (Self::Fzip, "fzip"),
        (Self::Columns, "columns"),
        (Self::Text, "text"),
        (Self::Lzma, "lzma"),
    ];

    pub fn name(self) -> &'static str {
        Self::ALL[self as usize].1
    }

    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.iter().find(|entry| entry.1 == name).map(|entry| entry.0)
    }

    /// The element that the codec takes `layout` for, if it works on arrays of one kind.
    pub fn elem(self, layout: &Layout) -> Option<Elem> {
        match self {
            Self::Raw | Self::Zstd | Self::Columns | Self::Text | Self::Lzma => None,
            Self::Shuffle => Some(layout.elem(2)),
            Self::Mpc | Self::Alp | Self::Gfpc | Self::Fzip => Some(layout.elem(4)),
        }
    }

    /// Appends the body of a region.
    pub fn encode(
        self,
        bytes: &[u8],
        layout: &Layout,
        search: Search,
        learnt: &mut Learnt,
        out: &mut Vec<u8>,
    ) {
        let Some(elem) = self.elem(layout) else {
            return match self {
                Self::Zstd => general::zstd::encode(bytes, search, out),
                Self::Columns => records::encode(bytes, layout, search, &mut learnt.lags, out),
                Self::Text => text::encode(bytes, search, out),
                Self::Lzma => lzma::encode(bytes, out),
                _ => out.extend_from_slice(bytes),
            };
        };
        let array = begin_array(bytes, elem, out);
        match self {
            Self::Shuffle => shuffle::encode(array, elem, search.tuning().shuffle_level, out),
            Self::Mpc => mpc::encode(array, elem, mpc_dim(layout), out),
            Self::Alp => alp::encode(array, elem, out),
            Self::Gfpc => gfpc::encode(array, elem, learnt.population.get_or_insert_default(), out),
            _ => fzip::encode(array, elem, out),
        }
    }

    /// Fills `out` from the body of a region.
    pub fn decode(self, body: &[u8], out: &mut [u8]) -> Result<(), DecodeError> {
        let decode_array = match self {
            Self::Raw if body.len() != out.len() => return Err(DecodeError("wrong length")),
            Self::Raw => {
                out.copy_from_slice(body);
                return Ok(());
            }
            Self::Zstd => return general::zstd::decode(body, out),
            Self::Columns => return records::decode(body, out),
            Self::Text => return text::decode(body, out),
            Self::Lzma => return lzma::decode(body, out),
            Self::Shuffle => shuffle::decode,
            Self::Mpc => mpc::decode,
            Self::Alp => alp::decode,
            Self::Gfpc => gfpc::decode,
            Self::Fzip => fzip::decode,
        };
        let mut cursor = Cursor(body);
        let elem = Layout::read(&mut cursor)?.elem(2);
        let (array, tail) = out.split_at_mut(out.len() - out.len() % usize::from(elem.width));
        tail.copy_from_slice(cursor.take(tail.len())?);
        decode_array(cursor.0, elem, array)
    }

    /// Words for what the headers of a region of `len` bytes say was found in it.
    pub fn findings(self, body: &[u8], len: usize) -> Result<Vec<String>, DecodeError> {
        match self {
            Self::Raw | Self::Zstd | Self::Lzma => Ok(vec!["bytes".into()]),
            Self::Columns => records::findings(body, len),
            Self::Text => text::findings(body, len),
            _ => Ok(vec![Layout::read(&mut Cursor(body))?.to_string()]),
        }
    }
}

/// Appends what precedes an array codec's own payload, and returns the whole elements of `bytes`.
pub fn begin_array<'a>(bytes: &'a [u8], elem: Elem, out: &mut Vec<u8>) -> &'a [u8] {
    let (array, tail) = bytes.split_at(bytes.len() - bytes.len() % usize::from(elem.width));
    Layout::array(elem.width, elem.big_endian).write(out);
    out.extend_from_slice(tail);
    array
}

/// How far back MPC finds the same field of an earlier record.
pub fn mpc_dim(layout: &Layout) -> u8 {
    let (width, stride) = (usize::from(layout.elem(4).width), layout.stride());
    (1..=mpc::MAX_DIM).find(|&dim| (usize::from(dim) * width).is_multiple_of(stride)).unwrap_or(1)
}

//! The `columns` codec: splits tuples into a column for each field, and compresses each alone.

use crate::codec::DecodeError;
use crate::codec::layout::Layout;
use crate::codec::parts::cursor::Cursor;
use crate::codec::parts::lane::{Lane, vectorised};
use crate::codec::parts::scratch::Scratch;
use crate::codec::search::Search;
use crate::codec::structure::column::{self, Column, Lags};

/// Where one field's values lie. The last tuple may be incomplete.
#[derive(Clone, Copy)]
pub struct Field {
    offset: usize,
    pub width: usize,
    stride: usize,
    pub count: usize,
    big_endian: bool,
}

/// The fields that have at least one value in `len` bytes.
pub fn fields(layout: &Layout, len: usize) -> impl Iterator<Item = Field> {
    let (stride, big_endian) = (layout.stride(), layout.big_endian);
    layout.fields().map_while(move |(offset, width)| {
        let count = len.checked_sub(offset + width)? / stride + 1;
        Some(Field { offset, width, stride, count, big_endian })
    })
}

/// The bytes in whole fields.
pub fn covered(layout: &Layout, len: usize) -> usize {
    fields(layout, len).map(|field| field.count * field.width).sum()
}

/// Appends the payload of `bytes`. `lags` holds what was last found for each field.
pub fn encode(
    bytes: &[u8],
    layout: &Layout,
    search: Search,
    lags: &mut Vec<Lags>,
    out: &mut Vec<u8>,
) {
    layout.write(out);
    out.extend_from_slice(&bytes[covered(layout, bytes.len())..]);
    lags.resize(layout.widths.len(), Lags::default());
    for (field, lags) in fields(layout, bytes.len()).zip(lags) {
        let (len, bits) = (field.count, 8 * field.width as u32);
        if field.width == 8 {
            let fetch = &|values: &mut [u64]| field.read(bytes, values);
            column::encode(&Column { len, bits, fetch }, search, lags, out);
        } else {
            let fetch = &|values: &mut [u32]| field.read(bytes, values);
            column::encode(&Column { len, bits, fetch }, search, lags, out);
        }
    }
}

pub fn decode(payload: &[u8], out: &mut [u8]) -> Result<(), DecodeError> {
    let mut cursor = Cursor(payload);
    let layout = Layout::read(&mut cursor)?;
    let (len, covered) = (out.len(), covered(&layout, out.len()));
    out[covered..].copy_from_slice(cursor.take(len - covered)?);
    for field in fields(&layout, len) {
        if field.width == 8 {
            let mut values = Scratch::<u64>::new(field.count);
            column::decode(&mut cursor, &mut values)?;
            field.write(&values, out);
        } else {
            let mut values = Scratch::<u32>::new(field.count);
            column::decode(&mut cursor, &mut values)?;
            field.write(&values, out);
        }
    }
    cursor.finish()
}

/// The layout, and what was found in the columns.
pub fn findings(payload: &[u8], len: usize) -> Result<Vec<String>, DecodeError> {
    let mut cursor = Cursor(payload);
    let layout = Layout::read(&mut cursor)?;
    cursor.take(len - covered(&layout, len))?;
    let mut words = vec![layout.to_string()];
    for field in fields(&layout, len) {
        words.extend(match field.width {
            8 => column::findings::<u64>(&mut cursor, field.count)?,
            _ => column::findings::<u32>(&mut cursor, field.count)?,
        });
    }
    Ok(words)
}

impl Field {
    /// Fills `values` from the tuples. Fields of 8 bytes take words of 64 bits, and others of 32.
    pub fn read<W: Lane>(self, bytes: &[u8], values: &mut [W]) {
        match self.width {
            _ if W::BYTES == 8 => self.gather::<W, 8>(bytes, values),
            4 => self.gather::<W, 4>(bytes, values),
            2 => self.gather::<W, 2>(bytes, values),
            _ => self.gather::<W, 1>(bytes, values),
        }
    }

    /// The reverse of `read`.
    pub fn write<W: Lane>(self, values: &[W], bytes: &mut [u8]) {
        match self.width {
            _ if W::BYTES == 8 => self.scatter::<W, 8>(values, bytes),
            4 => self.scatter::<W, 4>(values, bytes),
            2 => self.scatter::<W, 2>(values, bytes),
            _ => self.scatter::<W, 1>(values, bytes),
        }
    }

    // Only arrays are vectorised: for tuples the compiler would use gather and scatter
    // instructions, which are slower than plain loads and stores.
    fn gather<W: Lane, const N: usize>(self, bytes: &[u8], values: &mut [W]) {
        let bytes = &bytes[self.offset..];
        match (self.stride == N, self.big_endian) {
            (true, true) => vectorised!(load::<W, N>(bytes, N, true, values)),
            (true, false) => vectorised!(load::<W, N>(bytes, N, false, values)),
            (false, true) => load::<W, N>(bytes, self.stride, true, values),
            (false, false) => load::<W, N>(bytes, self.stride, false, values),
        }
    }

    fn scatter<W: Lane, const N: usize>(self, values: &[W], bytes: &mut [u8]) {
        let bytes = &mut bytes[self.offset..];
        match (self.stride == N, self.big_endian) {
            (true, true) => vectorised!(store::<W, N>(values, N, true, bytes)),
            (true, false) => vectorised!(store::<W, N>(values, N, false, bytes)),
            (false, true) => store::<W, N>(values, self.stride, true, bytes),
            (false, false) => store::<W, N>(values, self.stride, false, bytes),
        }
    }
}

/// Reads the first `N` bytes of each tuple. Those are all that the last tuple need have.
#[inline(always)]
fn load<W: Lane, const N: usize>(bytes: &[u8], stride: usize, big_endian: bool, values: &mut [W]) {
    let load = |tuple: &[u8]| {
        let mut padded = [0; 8];
        padded[..N].copy_from_slice(&tuple[..N]);
        let word = W::load(&padded[..W::BYTES], big_endian);
        if big_endian { word >> (W::BITS - 8 * N as u32) } else { word }
    };
    let Some((last, values)) = values.split_last_mut() else { return };
    *last = load(&bytes[values.len() * stride..]);
    for (value, tuple) in values.iter_mut().zip(bytes.chunks_exact(stride.max(N))) {
        *value = load(tuple);
    }
}

#[inline(always)]
fn store<W: Lane, const N: usize>(values: &[W], stride: usize, big_endian: bool, bytes: &mut [u8]) {
    let store = |value: W, tuple: &mut [u8]| {
        let mut padded = [0; 8];
        let word = if big_endian { value << (W::BITS - 8 * N as u32) } else { value };
        word.store(&mut padded[..W::BYTES], big_endian);
        tuple[..N].copy_from_slice(&padded[..N]);
    };
    let Some((&last, values)) = values.split_last() else { return };
    store(last, &mut bytes[values.len() * stride..]);
    for (&value, tuple) in values.iter().zip(bytes.chunks_exact_mut(stride.max(N))) {
        store(value, tuple);
    }
}

//! Pages that are told by an earlier stretch of their file, the *base*. See `docs/frames.md`.
//!
//! A page with no body is a copy of its base. Any other is records, and each field is the same as
//! in the base, a difference from it, or stored alone.

mod difference;

use self::difference::Mode;
use crate::codec::DecodeError;
use crate::codec::layout::Layout;
use crate::codec::parts::cursor::Cursor;
use crate::codec::parts::lane::Lane;
use crate::codec::parts::scratch::Scratch;
use crate::codec::search::Search;
use crate::codec::structure::column::Lags;
use crate::codec::structure::records::{Field, covered, fields};

/// What one page's encoder leaves for the next page of the same records: for the field at each
/// place in a record, the mode that won and the lags found.
#[derive(Default)]
pub struct Habits(Vec<(Option<Mode>, Lags)>);

/// Appends the body of a page whose records start after `lead` bytes. `base` is as long as `bytes`.
pub fn encode(
    (bytes, base): (&[u8], &[u8]),
    (lead, layout): (usize, &Layout),
    search: Search,
    habits: &mut Habits,
    out: &mut Vec<u8>,
) {
    layout.write(out);
    out.push(lead as u8);
    out.extend_from_slice(&bytes[..lead]);
    let (bytes, base) = (&bytes[lead..], &base[lead..]);
    out.extend_from_slice(&bytes[covered(layout, bytes.len())..]);
    habits.0.resize(layout.widths.len(), Default::default());
    for (field, habit) in fields(layout, bytes.len()).zip(&mut habits.0) {
        let bits = 8 * field.width as u32;
        if field.width == 8 {
            difference::encode::<u64>(
                &gather(field, bytes),
                &gather(field, base),
                bits,
                search,
                habit,
                out,
            );
        } else {
            difference::encode::<u32>(
                &gather(field, bytes),
                &gather(field, base),
                bits,
                search,
                habit,
                out,
            );
        }
    }
}

fn gather<W: Lane>(field: Field, bytes: &[u8]) -> Scratch<W> {
    let mut values = Scratch::new(field.count);
    field.read(bytes, &mut values);
    values
}

/// Overwrites all of `out` with a page.
pub fn decode(body: &[u8], base: &[u8], out: &mut [u8]) -> Result<(), DecodeError> {
    if base.len() != out.len() {
        return Err(DecodeError("sources of the wrong length"));
    }
    out.copy_from_slice(base);
    if body.is_empty() {
        return Ok(());
    }
    let mut cursor = Cursor(body);
    let layout = Layout::read(&mut cursor)?;
    let (lead, out) = out.split_at_mut(cursor.varint(out.len())?);
    lead.copy_from_slice(cursor.take(lead.len())?);
    let (len, covered) = (out.len(), covered(&layout, out.len()));
    out[covered..].copy_from_slice(cursor.take(len - covered)?);
    for field in fields(&layout, len) {
        match field.width {
            8 => decode_field::<u64>(&mut cursor, field, out)?,
            _ => decode_field::<u32>(&mut cursor, field, out)?,
        }
    }
    cursor.finish()
}

/// Replaces the base's values of one field by the page's.
fn decode_field<W: Lane>(
    cursor: &mut Cursor<'_>,
    field: Field,
    out: &mut [u8],
) -> Result<(), DecodeError> {
    let mode = Mode::read(cursor)?;
    if mode != Mode::Same {
        let mut values = Scratch::<W>::new(field.count);
        difference::decode(mode, cursor, &gather(field, out), &mut values)?;
        field.write(&values, out);
    }
    Ok(())
}

/// Words for what a page holds.
pub fn findings(body: &[u8]) -> Result<Vec<String>, DecodeError> {
    if body.is_empty() {
        return Ok(vec!["copies of earlier bytes".into()]);
    }
    Ok(vec![Layout::read(&mut Cursor(body))?.to_string(), "from an earlier frame".into()])
}

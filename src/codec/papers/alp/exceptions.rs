//! Values that a vector's scheme cannot hold, stored as they are beside their positions.

use crate::codec::DecodeError;
use crate::codec::parts::cursor::Cursor;
use crate::codec::parts::word::{Word, append_words};

/// Appends a list of those `values` whose item in `marks` is an exception.
///
/// `marks` is padded to a multiple of 64 items, and `any` is false only if it has no exception.
#[inline(always)]
pub fn append<T: Copy, W: Word>(
    values: &[W],
    marks: &[T],
    any: bool,
    out: &mut Vec<u8>,
    is_exception: impl Fn(T) -> bool,
) {
    let field = out.len();
    out.extend_from_slice(&[0; 2]);
    if !any {
        return;
    }
    let mut count = 0u16;
    for (run, marks) in marks.as_chunks::<64>().0.iter().enumerate() {
        let mut found = 0u64;
        for (bit, &mark) in marks.iter().enumerate() {
            found |= u64::from(is_exception(mark)) << bit;
        }
        while found != 0 {
            let position = run * 64 + found.trailing_zeros() as usize;
            let Some(&value) = values.get(position) else { break };
            append_words(&[position as u16], out);
            append_words(&[value], out);
            count += 1;
            found &= found - 1;
        }
    }
    count.store(&mut out[field..][..2], false);
}

/// Reads a list, and puts its values in their places among the little-endian words of `out`.
#[inline(always)]
pub fn patch<W: Word>(cursor: &mut Cursor<'_>, out: &mut [u8]) -> Result<(), DecodeError> {
    let count = usize::from(cursor.word::<u16>()?);
    for entry in cursor.take(count * (2 + W::BYTES))?.chunks_exact(2 + W::BYTES) {
        let start = usize::from(u16::load(&entry[..2], false)) * W::BYTES;
        let place = out.get_mut(start..start + W::BYTES);
        place.ok_or(DecodeError("ALP exception outside its vector"))?.copy_from_slice(&entry[2..]);
    }
    Ok(())
}

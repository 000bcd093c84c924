//! Payload fields of varying length: varints, and blocks behind their length.

use crate::codec::DecodeError;
use crate::codec::parts::cursor::Cursor;
use crate::codec::parts::word::Word;

/// Appends `value` seven bits at a time, lowest first.
pub fn put_varint(out: &mut Vec<u8>, value: usize) {
    let mut rest = value;
    while rest >= 0x80 {
        out.push(rest as u8 | 0x80);
        rest >>= 7;
    }
    out.push(rest as u8);
}

/// Appends a little-endian word.
pub fn put_word<W: Word>(out: &mut Vec<u8>, word: W) {
    out.extend_from_slice(&word.widen().to_le_bytes()[..W::BYTES]);
}

/// Appends `bytes` behind their length.
pub fn put_block(out: &mut Vec<u8>, bytes: &[u8]) {
    put_varint(out, bytes.len());
    out.extend_from_slice(bytes);
}

impl<'a> Cursor<'a> {
    /// Reads a varint that may be at most `limit`, so that no caller can forget to bound it.
    pub fn varint(&mut self, limit: usize) -> Result<usize, DecodeError> {
        let mut value = 0;
        for shift in [0, 7, 14, 21] {
            let byte = self.byte()?;
            value |= usize::from(byte & 0x7f) << shift;
            if byte < 0x80 && value <= limit {
                return Ok(value);
            } else if byte < 0x80 {
                break;
            }
        }
        Err(DecodeError("number out of range"))
    }

    /// Reads a varint from 1 to `limit`.
    pub fn positive(&mut self, limit: usize) -> Result<usize, DecodeError> {
        Some(self.varint(limit)?).filter(|&value| value > 0).ok_or(DecodeError("zero length"))
    }

    pub fn block(&mut self) -> Result<&'a [u8], DecodeError> {
        let len = self.varint(self.0.len())?;
        self.take(len)
    }
}

//! Reads the fields of a payload that may be cut short or hostile.

use crate::codec::DecodeError;
use crate::codec::parts::word::Word;

/// The part of a payload that is still unread. Numbers are little-endian.
pub struct Cursor<'a>(pub &'a [u8]);

impl<'a> Cursor<'a> {
    #[inline]
    pub fn take(&mut self, len: usize) -> Result<&'a [u8], DecodeError> {
        self.0.split_off(..len).ok_or(DecodeError("cut short"))
    }

    #[inline]
    pub fn byte(&mut self) -> Result<u8, DecodeError> {
        Ok(self.take(1)?[0])
    }

    #[inline]
    pub fn word<W: Word>(&mut self) -> Result<W, DecodeError> {
        Ok(W::load(self.take(W::BYTES)?, false))
    }

    /// Fails unless everything was read.
    pub fn finish(self) -> Result<(), DecodeError> {
        if self.0.is_empty() { Ok(()) } else { Err(DecodeError("bytes after the end")) }
    }
}

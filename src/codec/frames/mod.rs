//! Pages that are told by earlier stretches of their file, the *base*. See `docs/frames.md`.
//!
//! A page with no body is a copy of its base. Any other is `records` or a table in text, with each
//! number coded given its like in an earlier frame.

mod difference;
mod fit;
mod guess;
mod records;

pub use self::fit::gains;
pub use self::records::{Habits, encode as encode_records};
use crate::codec::DecodeError;
use crate::codec::layout::Layout;
use crate::codec::parts::cursor::Cursor;
use crate::codec::search::Search;
use crate::codec::structure::text;

/// The first byte of a body.
const RECORDS: u8 = 0;
const TEXT: u8 = 1;

/// Appends the body of a page of text. Its first line is like line `skew` of `base`.
pub fn encode_text(bytes: &[u8], base: &[u8], skew: i64, search: Search, out: &mut Vec<u8>) {
    out.push(TEXT);
    text::earlier::encode(bytes, base, skew, search, out);
}

/// The share of its bits that text seems to save, given `base` as for `encode_text`.
pub fn text_saving(bytes: &[u8], base: &[u8], skew: i64) -> f64 {
    text::earlier::saving(bytes, base, skew)
}

/// Overwrites all of `out` with a page.
pub fn decode(body: &[u8], base: &[u8], out: &mut [u8]) -> Result<(), DecodeError> {
    match (body, base.len().checked_div(out.len())) {
        ([], Some(1)) if base.len() == out.len() => {
            out.copy_from_slice(base);
            Ok(())
        }
        ([TEXT, body @ ..], Some(1)) => text::earlier::decode(body, base, out),
        ([RECORDS, body @ ..], Some(1 | 2)) if base.len().is_multiple_of(out.len()) => {
            records::decode(Cursor(body), base, out)
        }
        _ => Err(DecodeError("a page that does not fit its sources")),
    }
}

/// Words for what a page holds.
pub fn findings(body: &[u8]) -> Result<Vec<String>, DecodeError> {
    let content = match body {
        [] => return Ok(vec!["copies of earlier bytes".into()]),
        [RECORDS, body @ ..] => Layout::read(&mut Cursor(body))?.to_string(),
        _ => "numbers in text".into(),
    };
    Ok(vec![content, "from an earlier frame".into()])
}

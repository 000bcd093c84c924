//! Codecs: pure functions between a chunk's bytes and a payload.
//!
//! A payload is a list of regions, each with its own codec. It says how it was made, so decoding
//! needs only the payload and the decoded length. The format is in `docs/payload.md`.

mod general;
pub mod layout;
pub mod papers;
pub mod parts;
pub mod registry;
#[cfg(any(test, feature = "internals"))]
pub mod samples;
pub mod search;
mod structure;

use std::cmp::Reverse;

use self::parts::cursor::Cursor;
use self::registry::Codec;
use self::search::{Depth, Search};

/// The most bytes that one payload decodes to.
pub const MAX_CHUNK: usize = 8 << 20;

/// The most that a payload exceeds the bytes it holds.
pub const MAX_OVERHEAD: usize = 1;

/// The most regions in a payload.
pub const MAX_REGIONS: usize = 1024;

/// Set in a region's first byte if another follows, in which case its two lengths come next.
const MORE: u8 = 0x80;

/// The most findings that a description lists for one region.
const MAX_FINDINGS: usize = 10;

/// A payload that no encoder wrote.
#[derive(Debug, thiserror::Error)]
#[error("malformed payload: {0}")]
pub struct DecodeError(pub &'static str);

/// What a payload says about itself.
#[derive(Debug, Clone)]
pub struct Description {
    /// The codec that holds most of the chunk.
    pub codec: &'static str,
    /// The layout that was found, for people to read.
    pub detected: String,
}

/// The names that `-o codec=` takes besides `auto`.
pub fn names() -> Vec<&'static str> {
    Codec::ALL.iter().map(|entry| entry.1).collect()
}

/// Appends a region of `len` bytes. `body` appends its body and says which codec wrote it.
pub fn put_region(
    out: &mut Vec<u8>,
    len: usize,
    last: bool,
    body: impl FnOnce(&mut Vec<u8>) -> Codec,
) {
    let start = out.len();
    out.resize(start + if last { 1 } else { 9 }, 0);
    let codec = body(out);
    out[start] = codec as u8;
    if !last {
        let body_len = out.len() - start - 9;
        out[start] |= MORE;
        out[start + 1..start + 5].copy_from_slice(&(len as u32).to_le_bytes());
        out[start + 5..start + 9].copy_from_slice(&(body_len as u32).to_le_bytes());
    }
}

/// Appends a payload that holds `bytes` as they are.
pub fn store_raw(bytes: &[u8], out: &mut Vec<u8>) {
    out.push(Codec::Raw as u8);
    out.extend_from_slice(bytes);
}

/// Appends a quickly made zstd payload, or a raw one where that is smaller.
pub fn store_zstd(bytes: &[u8], out: &mut Vec<u8>) {
    let start = out.len();
    out.push(Codec::Zstd as u8);
    general::zstd::encode(bytes, Search::new(Depth::Quick), out);
    if out.len() - start > bytes.len() {
        out.truncate(start);
        store_raw(bytes, out);
    }
}

/// One region of a payload.
struct Region<'a> {
    codec: Codec,
    /// The bytes that it decodes to.
    len: usize,
    body: &'a [u8],
}

/// The regions of a payload, whose lengths sum to `len`.
fn regions(payload: &[u8], len: usize) -> Result<Vec<Region<'_>>, DecodeError> {
    let (mut cursor, mut left) = (Cursor(payload), len);
    let mut regions = Vec::new();
    while regions.len() < MAX_REGIONS && len <= MAX_CHUNK {
        let head = cursor.byte()?;
        let codec =
            Codec::ALL.get(usize::from(head & !MORE)).ok_or(DecodeError("unknown codec"))?.0;
        if head & MORE == 0 {
            regions.push(Region { codec, len: left, body: cursor.0 });
            return Ok(regions);
        }
        let (len, body_len) = (cursor.word::<u32>()? as usize, cursor.word::<u32>()? as usize);
        left = left.checked_sub(len).ok_or(DecodeError("region longer than its chunk"))?;
        regions.push(Region { codec, len, body: cursor.take(body_len)? });
    }
    Err(DecodeError("too many regions or bytes"))
}

/// Overwrites all of `out`, which has the original length, with the bytes that `payload` holds.
pub fn decode(payload: &[u8], out: &mut [u8]) -> Result<(), DecodeError> {
    let mut start = 0;
    for Region { codec, len, body } in regions(payload, out.len())? {
        codec.decode(body, &mut out[start..start + len])?;
        start += len;
    }
    Ok(())
}

/// The codec that holds most of the `len` bytes of a payload.
pub fn main_codec(payload: &[u8], len: usize) -> Result<Codec, DecodeError> {
    let mut shares = Codec::ALL.map(|(codec, _)| (0, codec));
    for region in regions(payload, len)? {
        shares[region.codec as usize].0 += region.len;
    }
    Ok(shares.into_iter().min_by_key(|share| Reverse(share.0)).map_or(Codec::Raw, |share| share.1))
}

/// Reads a payload's headers without decoding it. `len` is the decoded length.
pub fn describe(payload: &[u8], len: usize) -> Result<Description, DecodeError> {
    let mut regions = regions(payload, len)?;
    regions.sort_by_key(|region| Reverse(region.len));
    let mut parts: Vec<String> = Vec::new();
    for region in regions.iter().filter(|region| region.len >= regions[0].len / 8).take(3) {
        let mut words = Vec::new();
        for word in region.codec.findings(region.body, region.len)? {
            if words.len() < MAX_FINDINGS && !words.contains(&word) {
                words.push(word);
            }
        }
        parts.extend(Some(words.join(", ")).filter(|part| !parts.contains(part)));
    }
    if regions.len() > 1 {
        parts.push(format!("{} regions", regions.len()));
    }
    Ok(Description { codec: main_codec(payload, len)?.name(), detected: parts.join("; ") })
}

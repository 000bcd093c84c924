//! Codecs: pure functions between a chunk's bytes and a payload.
//!
//! A payload says how it was made, so decoding needs only the payload and the decoded length.

pub mod alp;
pub mod cursor;
pub mod fzip;
pub mod gfpc;
pub mod gpu;
pub mod mpc;
pub mod shuffle;
pub mod simd;
#[cfg(test)]
mod trial;
pub mod word;

/// The most bytes that one payload decodes to.
pub const MAX_CHUNK: usize = 8 << 20;

/// The most that a payload exceeds the bytes it holds.
pub const MAX_OVERHEAD: usize = 1;

const RAW: u8 = 0;
const ZSTD: u8 = 1;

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
    vec!["raw", "zstd"]
}

/// Appends a payload that holds `bytes` as they are.
pub fn store_raw(bytes: &[u8], out: &mut Vec<u8>) {
    out.push(RAW);
    out.extend_from_slice(bytes);
}

/// Appends a zstd payload, or a raw one where that is smaller.
pub fn store_zstd(bytes: &[u8], out: &mut Vec<u8>) {
    match zstd::bulk::compress(bytes, 1) {
        Ok(frame) if frame.len() < bytes.len() => {
            out.push(ZSTD);
            out.extend_from_slice(&frame);
        }
        _ => store_raw(bytes, out),
    }
}

/// Overwrites all of `out`, which has the original length, with the bytes that `payload` holds.
pub fn decode(payload: &[u8], out: &mut [u8]) -> Result<(), DecodeError> {
    match payload.split_first() {
        Some((&RAW, body)) if body.len() == out.len() => {
            out.copy_from_slice(body);
            Ok(())
        }
        Some((&ZSTD, body)) => match zstd::bulk::decompress_to_buffer(body, out) {
            Ok(len) if len == out.len() => Ok(()),
            _ => Err(DecodeError("bad zstd frame")),
        },
        _ => Err(DecodeError("unknown codec or wrong length")),
    }
}

/// Reads a payload's headers without decoding it. `len` is the decoded length.
pub fn describe(payload: &[u8], _len: usize) -> Result<Description, DecodeError> {
    let id = *payload.first().ok_or(DecodeError("empty"))?;
    let codec = *names().get(usize::from(id)).ok_or(DecodeError("unknown codec"))?;
    Ok(Description { codec, detected: "bytes".into() })
}

//! General-purpose compressors, for bytes that are not numbers.

pub(crate) mod lzma;
pub(crate) mod zstd;

/// Whether a stretch from the middle of `bytes` is ASCII text.
fn is_text(bytes: &[u8]) -> bool {
    bytes[bytes.len() / 2..].iter().take(256).all(|byte| (b'\t'..=b'~').contains(byte))
}

//! General-purpose compressors, for bytes that are not numbers.

pub(crate) mod lzma;
pub(crate) mod zstd;

//! Lossless compression of scientific data, as a filesystem.

pub mod codec;
pub mod select;

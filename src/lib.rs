//! Lossless compression of scientific data, as a filesystem.
//!
//! Most people want the `floatfs` program. This library is the small part of it that other
//! programs may need: [`Reader`] reads a file of a store with no mount, and [`compress`] and
//! [`decompress`] apply the same codecs to a buffer.
//!
//! ```
//! let field: Vec<u8> = (0..100_000).flat_map(|i| (f64::from(i) / 10.0).to_le_bytes()).collect();
//! let packed = floatfs::compress(&field, floatfs::Effort::Default);
//! assert!(packed.len() < field.len() / 3);
//! assert_eq!(floatfs::decompress(&packed)?, field);
//! # Ok::<(), std::io::Error>(())
//! ```

/// What the `internals` feature opens to the project's own tests, benchmarks and fuzz targets.
#[path = ""]
mod inner {
    pub mod codec;
    pub mod engine;
    pub mod error;
    pub mod select;
    pub mod store;
    pub mod sys;
}
#[cfg(feature = "internals")]
pub use inner::*;
#[cfg(not(feature = "internals"))]
use inner::*;

mod buffer;
mod cli;
mod fs;
mod fuse;
mod offline;
#[cfg(feature = "python")]
mod python;
mod reader;
#[cfg(test)]
mod testing;

pub use buffer::{compress, decompress};
#[doc(hidden)]
pub use cli::main as command_line;
pub use reader::Reader;
pub use select::Effort;

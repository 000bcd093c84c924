//! The efforts. What each means inside is in functions, since a method would be public API.

use std::fmt;

use crate::codec::MAX_CHUNK;
use crate::codec::search::Depth;

/// How much time to spend on making data smaller.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
#[non_exhaustive]
pub enum Effort {
    /// As fast as a disk takes data.
    Fast,
    /// Everyday use.
    #[default]
    Default,
    /// Archives.
    Max,
}

/// The name that the command line uses.
impl fmt::Display for Effort {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(match self {
            Self::Fast => "fast",
            Self::Default => "default",
            Self::Max => "max",
        })
    }
}

pub const ALL: [Effort; 3] = [Effort::Fast, Effort::Default, Effort::Max];

/// The chunk size of files made at this effort: a power of two, 64 KiB to `MAX_CHUNK`.
pub fn chunk_size(effort: Effort) -> usize {
    if effort == Effort::Max { MAX_CHUNK } else { 1 << 20 }
}

pub fn depth(effort: Effort) -> Depth {
    match effort {
        Effort::Fast => Depth::Quick,
        Effort::Default => Depth::Normal,
        Effort::Max => Depth::Thorough,
    }
}

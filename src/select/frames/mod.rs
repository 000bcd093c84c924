//! Finds where a chunk repeats earlier bytes of its file.

use super::effort::Effort;

/// The longest chain of pages that refer to each other.
pub const MAX_DEPTH: u8 = 8;

/// The bytes of a file before the chunk at hand.
pub trait Past {
    /// Fills `out`, and gives the depth of the deepest page that holds those bytes: zero if it
    /// refers to nothing. `None` if they may not be referred to.
    fn read(&self, offset: u64, out: &mut [u8]) -> Option<u8>;
}

/// What is known of one file's earlier chunks.
#[derive(Default)]
pub struct Finder {}

/// The earlier bytes that one chunk may refer to.
#[derive(Default)]
pub struct Echoes {}

impl Finder {
    /// Takes a file's chunks in rising order, perhaps with gaps.
    pub fn scan(
        &mut self,
        _effort: Effort,
        _offset: u64,
        _bytes: &[u8],
        _past: &dyn Past,
    ) -> Echoes {
        Echoes {}
    }
}

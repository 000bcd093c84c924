//! Makes `write` itself fail before a backing file would pass the daemon's `ulimit -f`.
//!
//! To one file that limit is what a full disk is to all, so [`super::room`] meets it the same way.

use std::sync::Arc;

use rustix::process::{Resource, getrlimit};

use crate::engine::File;
use crate::error::{Errno, Result};
use crate::store::ChunkSize;

/// For a header and the index.
const SLACK: u64 = 16 << 10;

pub struct Largest {
    limit: Option<u64>,
    chunk: u64,
}

impl Largest {
    pub fn new(chunk_size: ChunkSize) -> Self {
        Self { limit: getrlimit(Resource::Fsize).current, chunk: chunk_size.bytes() as u64 }
    }

    /// At most `bytes`, and a small share of the limit.
    pub fn share(&self, bytes: u64) -> u64 {
        self.limit.map_or(bytes, |limit| bytes.min(limit / 8))
    }

    /// Whether `more` bytes fit uncompressed, from offset `at` or else at the end.
    pub fn allows(&self, file: &File, at: Option<u64>, more: u64) -> bool {
        self.limit.is_none_or(|limit| {
            let size = file.size().unwrap_or(0);
            let at = at.unwrap_or(size);
            // A few bytes may have their whole chunk written anew.
            let rewritten = size.min(self.chunk);
            let (old, new) = match file.stored_length() {
                Some(length) => (length, file.unstored_bytes() + more + rewritten),
                None => (0, size.max(at.saturating_add(more))),
            };
            (old + new / 64 + SLACK).saturating_add(new) <= limit
        })
    }

    /// Before it fails, what is dirty is stored, and so takes less.
    pub fn make_way(&self, file: &Arc<File>, at: Option<u64>, more: u64) -> Result<()> {
        if self.allows(file, at, more) {
            return Ok(());
        }
        file.flush()?;
        if self.allows(file, at, more) { Ok(()) } else { Err(Errno::FBIG.into()) }
    }
}

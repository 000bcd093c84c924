//! What tells one content of a file from the next.

use rustix::fs::Statx;

use crate::store::times::Times;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Version {
    pub size: u64,
    pub times: Times,
}

impl Version {
    pub fn of(stat: &Statx) -> Self {
        Self { size: stat.stx_size, times: Times::of(stat) }
    }
}

/// What a closed file shows, and the backing file that this was read from.
#[derive(Clone, Copy)]
pub struct Summary {
    pub backing: Version,
    pub shown: Version,
}

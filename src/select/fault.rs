//! Makes codecs fail on purpose, so that tests can watch the safety net catch them.

use crate::codec::pages::{Kind, Paged};

/// What goes wrong with every chunk's first payload.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Fault {
    Panic,
    /// A valid payload of other bytes, which only decoding and comparing can notice.
    Mismatch,
}

impl Fault {
    /// The fault that the environment variable `FLOATFS_FAULT` names.
    pub fn from_environment() -> Option<Self> {
        match std::env::var("FLOATFS_FAULT").as_deref() {
            Ok("codec-panic") => Some(Self::Panic),
            Ok("codec-mismatch") => Some(Self::Mismatch),
            _ => None,
        }
    }

    /// Spoils `out`, which holds `bytes`.
    pub fn strike(self, bytes: &[u8], out: &mut Paged) {
        assert!(self != Self::Panic, "injected codec panic");
        let others: Vec<u8> = bytes.iter().map(|byte| byte ^ 1).collect();
        out.clear();
        out.add_section(Kind::Payloads, 1, &[]);
        out.add_page(bytes.len(), |out| crate::codec::store_zstd(&others, out));
    }
}

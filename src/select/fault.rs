//! Makes codecs fail on purpose, so that tests can watch the safety net catch them.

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

    /// Spoils the payload of `bytes`, which is in `out` from `start` on.
    pub fn strike(self, bytes: &[u8], start: usize, out: &mut Vec<u8>) {
        assert!(self != Self::Panic, "injected codec panic");
        out.truncate(start);
        crate::codec::store_zstd(&bytes.iter().map(|byte| byte ^ 1).collect::<Vec<u8>>(), out);
    }
}

//! Tests through a real kernel mount. They need root and the programs that `tools/test` installs,
//! and fail without them.

mod harness;

mod commands;
mod gpu;

//! What the unit tests of every layer share, and the test of the layers themselves.

mod layers;

use std::ops::Range;

use proptest::test_runner::{Config, RngSeed};

/// The cases that a test tries, which are the same on every run. `FLOATFS_SEEDS` sets how many.
pub fn seeds(usual: u64) -> Range<u64> {
    0..std::env::var("FLOATFS_SEEDS").map_or(usual, |count| count.parse().expect("a count"))
}

/// Settings for a property with such cases.
pub fn seeded(cases: u32) -> Config {
    let cases = seeds(cases.into()).end as u32;
    Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}

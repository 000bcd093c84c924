//! What the unit tests of every layer share, and the test of the layers themselves.

mod layers;

use proptest::test_runner::{Config, RngSeed};

/// Settings for a property that tries the same cases on every run. `FLOATFS_SEEDS` sets how many.
pub fn seeded(cases: u32) -> Config {
    let cases =
        std::env::var("FLOATFS_SEEDS").map_or(cases, |count| count.parse().expect("a count"));
    Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}

//! Seeded test data.

use std::path::PathBuf;

/// A random walk of little-endian f64 with two decimals, which every effort compresses well.
pub fn floats(len: usize, seed: u64) -> Vec<u8> {
    let mut random = fastrand::Rng::with_seed(seed);
    let steps = std::iter::successors(Some(100_000), |at| Some(at + random.i64(-300..=300)));
    steps.flat_map(|hundredths| (hundredths as f64 / 100.0).to_le_bytes()).take(len).collect()
}

/// Bytes that nothing compresses.
pub fn noise(len: usize, seed: u64) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// The directory of real files, with their peers' sizes in `PEERS.tsv`.
pub fn corpus() -> PathBuf {
    let dir =
        std::env::var_os("FLOATFS_CORPUS").expect("set FLOATFS_CORPUS to the corpus directory");
    std::fs::canonicalize(dir).unwrap()
}

//! Inputs long enough for several pages, which together take all that format 2 adds to codecs.

use std::fmt::Write;

use super::{Noise, Sample, big_f32s, corners, f64s, field, mirrored, noise, particles, wave};
use crate::select::{Effort, GpuMode, Settings};

/// Calm patches, rough ones, and land.
fn coast() -> Vec<u8> {
    let values = field(200, 200, 1).zip(noise(40_000)).enumerate();
    big_f32s(values.map(|(at, (value, gust))| match wave((at % 200 + at / 250) as f64 / 29.0) {
        0.8.. => -1e34,
        ..0.0 => value + gust / 50.0,
        _ => value,
    }))
}

/// Ripples whose length changes from row to row, which no one stencil predicts.
fn ripples() -> Vec<u8> {
    let (mut noise, mut values) = (Noise(20), Vec::new());
    for row in 0..24 {
        let (turn, mut last) = (1.7 * wave(f64::from(row) / 2.3), [0.0, 1.0]);
        for _ in 0..800 {
            last = [turn * last[0] - last[1] + 1e-3 * noise.next(), last[0]];
            values.push(10.0 + last[0]);
        }
    }
    big_f32s(values.into_iter())
}

/// Hundredths, and now and then a value that is none.
fn prices() -> Vec<u8> {
    let price = |(at, cents)| cents as f64 / if at % 700 == 699 { 97.0 } else { 100.0 };
    f64s(Noise(21).walk(20_000, 20.0).enumerate().map(price))
}

/// Prices that wander, of which shops prefer some.
fn round_prices() -> Vec<u8> {
    let mut noise = Noise(25);
    let price =
        |cents: i64| [cents / 10 * 10, cents / 25 * 25 + 24, cents][noise.bits() as usize % 8 / 3];
    f64s(Noise(26).walk(12_000, 20.0).map(price).map(|cents| cents as f64 / 100.0))
}

fn table() -> Vec<u8> {
    let mut text = String::new();
    for (step, level) in Noise(22).walk(7500, 30.0).enumerate() {
        let note = if step % 997 == 0 { " v1.2.3 12345678901234567890123" } else { "" };
        let _ =
            writeln!(text, "{step:6} {:9.3} {:.4e}{note}", level as f64 / 1e3, level as f64 * 1e-9);
    }
    text.into_bytes()
}

/// Doubles in 19 digits and in the fewest, and singles in the fewest.
fn printed() -> Vec<u8> {
    let mut text = String::new();
    for value in field(60, 60, 1) {
        let _ = writeln!(text, "{value:.18e} {} {}", value * 1e3, (value / 30.0) as f32);
    }
    text.into_bytes()
}

/// Whole seconds of arc, in radians.
fn latitudes() -> Vec<u8> {
    let radians = |seconds| (100_000 + seconds) as f64 / 3600.0 * std::f64::consts::PI / 180.0;
    f64s(Noise(24).walk(20_000, 300.0).map(radians))
}

/// Every sample. All but those at max have several pages.
pub fn all() -> Vec<Sample> {
    use Effort::{Default, Fast, Max};
    let sample = |name, effort, bytes, codec, findings| {
        let settings = Settings { effort, codec: Some(codec), gpu: GpuMode::Off };
        Sample { name, settings, bytes, codec, findings }
    };
    let columns = |name, effort, bytes, findings| sample(name, effort, bytes, "columns", findings);
    let levels = Noise(23).walk(20_000, 25.0).map(|k| (k / 8) as f64 * 0.123_456_789_123_456_78);
    let grid = || field(200, 180, 1).zip(noise(36_000)).map(|(value, gust)| value + gust / 100.0);
    let smooth = || big_f32s(grid());
    vec![
        columns("paged-grid", Default, smooth(), &["rows of 200", "stencil"]),
        columns("paged-volume", Default, f64s(field(24, 20, 40)), &["rows of 24", "stencil"]),
        columns("paged-coast", Default, coast(), &["fill value"]),
        columns("paged-tuples", Default, particles(8000), &["records of", "integers"]),
        columns("paged-prices", Default, prices(), &["decimals"]),
        columns("paged-angles", Fast, latitudes(), &["decimals"]),
        columns("paged-levels", Default, f64s(levels), &["dictionary"]),
        columns("paged-mirror", Default, mirrored(90, 1e-13), &["repeats"]),
        columns("paged-corners", Default, corners(170), &["repeats"]),
        columns("paged-packed", Fast, smooth(), &["f32 big-endian"]),
        columns("ripples", Max, ripples(), &["tracked weights"]),
        columns("round-prices", Max, round_prices(), &["mixing"]),
        sample("paged-table", Default, table(), "text", &["3 columns of numbers"]),
        sample("paged-printed", Default, printed(), "text", &["printed floats"]),
        sample("paged-zstd", Fast, table(), "zstd", &["bytes"]),
        sample("paged-alp", Default, prices(), "alp", &["f64"]),
        sample("paged-mpc", Default, smooth(), "mpc", &["f32 big-endian"]),
    ]
}

//! ALP's two levels of sampling: a few scales for a row group, then one of them for each vector.

use std::cmp::Reverse;

use super::VECTOR;
use super::decimal::{Fit, Float, Scale};
use super::real::Cut;
use crate::codec::parts::simd::Level;

const SAMPLED_VECTORS: usize = 8;
const SAMPLED_VALUES: usize = 32;
const KEPT_SCALES: usize = 5;

/// How a row group is encoded.
pub enum Scheme {
    /// With one of these scales for each vector, the likeliest first.
    Decimal(Vec<Scale>),
    Real(Cut),
}

/// Positions spread over `count` values. The step is odd so as not to fall in with records.
#[inline(always)]
fn positions(count: usize) -> [usize; SAMPLED_VALUES] {
    let step = (count / SAMPLED_VALUES) | 1;
    std::array::from_fn(|i| if count == VECTOR { i * step } else { i * step % count })
}

#[inline(always)]
fn bits<F: Float>(sample: &[F; SAMPLED_VALUES], scale: Scale) -> usize {
    Fit::new(sample, scale, &mut [0.0; SAMPLED_VALUES]).bits::<F>(SAMPLED_VALUES)
}

/// The first level: tries every scale on a few values of a few vectors of `row_group`.
pub fn choose_scheme<F: Float>(level: Level, row_group: &[u8], big_endian: bool) -> Scheme {
    let vectors = row_group.chunks(VECTOR * F::BYTES);
    let step = vectors.len().div_ceil(SAMPLED_VECTORS);
    let samples: Vec<[F; SAMPLED_VALUES]> = vectors
        .step_by(step)
        .map(|vector| {
            positions(vector.len() / F::BYTES)
                .map(|at| F::load(&vector[at * F::BYTES..][..F::BYTES], big_endian))
        })
        .collect();

    let mut total_bits = 0;
    let mut winners = Vec::with_capacity(samples.len());
    for sample in &samples {
        let (bits, scale) = best_scale(level, sample);
        total_bits += bits;
        winners.push(scale);
    }
    if total_bits >= F::REAL_THRESHOLD * samples.as_flattened().len() {
        return Scheme::Real(Cut::choose(samples.as_flattened()));
    }
    let mut scales = winners.clone();
    scales
        .sort_by_key(|scale| Reverse((winners.iter().filter(|&won| won == scale).count(), *scale)));
    scales.dedup();
    scales.truncate(KEPT_SCALES);
    Scheme::Decimal(scales)
}

/// The scale that makes `sample` smallest, and that size. A tie goes to the larger scale.
fn best_scale<F: Float>(level: Level, sample: &[F; SAMPLED_VALUES]) -> (usize, Scale) {
    level.run(
        #[inline(always)]
        || {
            let mut best = (usize::MAX, Scale { exponent: 0, factor: 0 });
            for exponent in 0..F::MAX_EXPONENT + 1 {
                for factor in 0..exponent.min(F::MAX_FACTOR) + 1 {
                    let scale = Scale { exponent, factor };
                    let bits = bits(sample, scale);
                    if bits <= best.0 {
                        best = (bits, scale);
                    }
                }
            }
            best
        },
    )
}

/// The second level: the best of `scales` on a few of `values`, giving up after two worse ones.
#[inline(always)]
pub fn choose_scale<F: Float>(values: &[F], scales: &[Scale]) -> Scale {
    if let &[only] = scales {
        return only;
    }
    let sample = positions(values.len()).map(|at| values[at]);
    let (mut best, mut best_bits) = (0, usize::MAX);
    for (index, &scale) in scales.iter().enumerate() {
        let bits = bits(&sample, scale);
        if bits < best_bits {
            (best, best_bits) = (index, bits);
        } else if index == best + 2 {
            break;
        }
    }
    scales[best]
}

//! ALP's two levels of sampling: a few scales for a row group, then one of them for each vector.

use std::cmp::Reverse;

use super::VECTOR;
use super::decimal::{Fit, Float, POWERS, Scale};
use super::real::Cut;
use crate::codec::parts::simd::Level;
use crate::codec::parts::word::Elem;
use crate::codec::search::jitter;

const SAMPLED_VECTORS: usize = 8;
const SAMPLED_VALUES: usize = 32;
const KEPT_SCALES: usize = 5;

/// How a row group is encoded.
pub enum Scheme {
    /// With one of these scales for each vector, the likeliest first.
    Decimal(Vec<Scale>),
    Real(Cut),
}

impl Scheme {
    /// The scheme that suits a sample of `bytes`, which are whole floats.
    pub fn choose(bytes: &[u8], elem: Elem) -> Self {
        Self::choose_at(Level::best(), bytes, elem)
    }

    pub(super) fn choose_at(level: Level, bytes: &[u8], elem: Elem) -> Self {
        match elem.width {
            _ if bytes.is_empty() => Self::Decimal(Vec::new()),
            4 => choose_scheme::<u32>(level, bytes, elem.big_endian),
            _ => choose_scheme::<u64>(level, bytes, elem.big_endian),
        }
    }
}

/// Whether nearly all of a few floats in `bytes`, zeros apart, are short decimals. It takes a
/// hundredth of the time that choosing a scheme does.
pub fn are_decimals(bytes: &[u8], elem: Elem) -> bool {
    match elem.width {
        4 => mostly_short::<u32>(bytes, elem.big_endian, 1e6),
        _ => mostly_short::<u64>(bytes, elem.big_endian, 1e15),
    }
}

/// Any float is a decimal of enough digits, so the digits must be a number below `limit`.
fn mostly_short<F: Float>(bytes: &[u8], big_endian: bool, limit: f64) -> bool {
    let share = bytes.len() / F::BYTES / SAMPLED_VALUES;
    let (mut seen, mut short) = (0, 0);
    for index in (0..SAMPLED_VALUES).filter(|_| share > 0) {
        let at = (index * share + jitter(index, share)) * F::BYTES;
        let word = F::load(&bytes[at..][..F::BYTES], big_endian);
        let (value, powers) = (word.to_f64(), &POWERS[..=usize::from(F::MAX_EXPONENT)]);
        let power = powers.iter().rfind(|&power| value.abs() * power < limit);
        let fits = power.is_some_and(|power| F::from_f64((value * power).round() / power) == word);
        seen += usize::from(word != F::ZERO);
        short += usize::from(word != F::ZERO && fits);
    }
    short * 8 > seen * 7
}

/// Positions spread over `count` values. The step is odd so as not to fall in with tuples.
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
fn choose_scheme<F: Float>(level: Level, row_group: &[u8], big_endian: bool) -> Scheme {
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

//! Fits a stencil: picks lags one at a time by weighted least squares.
//!
//! Gram-Schmidt keeps the precision that normal equations would lose on smooth f64 fields. Rows
//! are weighted by the inverse of their error, because the cost in bits is an error's logarithm:
//! a coast or a shock must not outvote the calm around it.

use super::predict::{MAX_TAPS, NEAR, Stencil};
use crate::codec::parts::lane::{Lane, log2, vectorised};
use crate::codec::parts::scratch::Scratch;

const LANES: usize = 16;

/// What a fit may use.
pub struct Budget {
    pub taps: usize,
    /// The bits a value that a tap must save.
    pub tap_cost: f64,
}

/// Fits a stencil over some of `lags` at `positions`, none of which is before the longest lag.
pub fn stencil<W: Lane>(
    values: &[W],
    positions: &[usize],
    lags: &[usize],
    budget: &Budget,
) -> Option<Stencil<W>> {
    let rows = positions.len() / LANES * LANES;
    let positions = &positions[..rows];
    if rows < 4 * LANES {
        return None;
    }
    let centre = centre(values, positions);
    // Each lag's column, and last the values to predict.
    let mut samples = Scratch::<f64>::new((lags.len() + 1) * rows);
    let samples = &mut *samples;
    for (column, &lag) in samples.chunks_exact_mut(rows).zip(lags.iter().chain(&[0])) {
        for (sample, &at) in column.iter_mut().zip(positions) {
            let value = values[at - lag].to_f64() - centre;
            *sample = if value.abs() < 1e100 { value } else { 0.0 };
        }
    }
    let roughness = roughness(values, positions);
    let mut scales = roughness.clone();
    let mut weights = Vec::new();
    let mut offered: Vec<usize> = (0..lags.len()).collect();
    // The second round keeps to the lags of the first, and weighs rows by its errors.
    for round in 0..2 {
        if round > 0 {
            reweigh(samples, &weights, &roughness, &mut scales);
        }
        weights = solve(samples, &scales, &offered, budget);
        offered = weights.iter().map(|&(column, _)| column).collect();
        if weights.is_empty() {
            return None;
        }
    }

    let mut near = [W::Real::default(); NEAR];
    let mut taps = Vec::new();
    for (column, weight) in weights {
        match lags[column] {
            lag @ 1..=NEAR => near[lag - 1] = W::from_f64(weight).real(),
            lag => taps.push((lag, W::from_f64(weight).real())),
        }
    }
    taps.sort_by_key(|&(lag, _)| std::cmp::Reverse(lag));
    Some(Stencil { centre: W::from_f64(centre).real(), bias: W::Real::default(), taps, near })
}

/// The middle of values that stay away from zero; zero for those that do not, since small values
/// would lose their precision to any other centre.
fn centre<W: Lane>(values: &[W], positions: &[usize]) -> f64 {
    let step = positions.len() / 32;
    let mut sample: Vec<f64> =
        positions.iter().step_by(step).map(|&at| values[at].to_f64()).collect();
    sample.sort_unstable_by(f64::total_cmp);
    let (low, middle, high) = (sample[2], sample[sample.len() / 2], sample[sample.len() - 3]);
    if high - low < low.abs().min(high.abs()) * 4.0 && low * high > 0.0 { middle } else { 0.0 }
}

/// How much the values change around each position: a first guess at the size of its error.
fn roughness<W: Lane>(values: &[W], positions: &[usize]) -> Vec<f64> {
    let change = |at: usize| (values[at].to_f64() - values[at - 1].to_f64()).abs();
    let changes = positions.iter().map(|&at| change(at) + change(at - 1) + change(at - 2));
    let changes: Vec<f64> = changes.collect();
    // Flat stretches say nothing about weights, and must not get infinite ones.
    let typical = geometric_mean(changes.iter().copied());
    changes
        .iter()
        .map(|&change| if change > 1e-100 && change < 1e100 { change } else { typical })
        .collect()
}

fn geometric_mean(values: impl Iterator<Item = f64>) -> f64 {
    let usable = values.filter(|&value| value > 1e-100 && value < 1e100);
    let (sum, count) =
        usable.fold((0, 0), |(sum, count), value| (sum + (value.to_bits() >> 32), count + 1));
    sum.checked_div(count).map_or(1.0, |mean| f64::from_bits(mean << 32))
}

/// Sets each row's scale to its error, plus a floor so that lucky rows do not take over.
fn reweigh(samples: &[f64], weights: &[(usize, f64)], roughness: &[f64], scales: &mut [f64]) {
    let rows = scales.len();
    scales.copy_from_slice(&samples[samples.len() - rows..]);
    for &(column, weight) in weights {
        subtract(scales, weight, &samples[column * rows..][..rows]);
    }
    let share =
        geometric_mean(scales.iter().zip(roughness).map(|(error, rough)| error.abs() / rough));
    for (scale, rough) in scales.iter_mut().zip(roughness) {
        *scale = scale.abs() + 3.0 * share * rough;
    }
}

/// Those of the `offered` columns that pay, and their weights.
fn solve(samples: &[f64], scales: &[f64], offered: &[usize], budget: &Budget) -> Vec<(usize, f64)> {
    let rows = scales.len();
    let count = offered.len();
    let inverse: Vec<f64> = scales.iter().map(|scale| 1.0 / scale).collect();
    let mut matrix = Scratch::<f64>::new((count + 1) * rows);
    let (columns, target) = matrix.split_at_mut(count * rows);
    let mut columns: Vec<&mut [f64]> = columns.chunks_exact_mut(rows).collect();
    let mut basis = vec![0.0; rows];
    // For each step: the column taken, its share of the target, and its share of each column.
    let mut steps: Vec<(usize, f64, Vec<f64>)> = Vec::new();
    let (mut gain, mut best_gain, mut keep) = (0.0, 0.0, 0);
    vectorised!({
        let all = columns.iter_mut().map(|column| &mut **column).chain([&mut *target]);
        for (column, index) in all.zip(offered.iter().chain(&[samples.len() / rows - 1])) {
            let samples = &samples[index * rows..][..rows];
            for ((cell, sample), inverse) in column.iter_mut().zip(samples).zip(&inverse) {
                *cell = sample * inverse;
            }
        }
        // Each column's squared length and its product with the target.
        let mut products = vec![(0.0, 0.0); count];
        for (products, column) in products.iter_mut().zip(&mut columns) {
            *products = deflate(column, 0.0, &basis, target);
        }
        let mut floors: Vec<f64> = products.iter().map(|(norm, _)| norm * 1e-29).collect();
        let mut error = dot(target, target);
        // One poor step can open the way to a good one, as a diagonal does for its two sides.
        while steps.len() < budget.taps.min(MAX_TAPS).min(keep + 3) && error > 0.0 {
            let mut best = (0.0, 0, 0.0);
            for (index, &(norm, overlap)) in products.iter().enumerate() {
                if norm > floors[index] && overlap * overlap / norm > best.0 {
                    best = (overlap * overlap / norm, index, norm);
                }
            }
            let (explained, index, norm) = best;
            if explained == 0.0 || !explained.is_finite() {
                break;
            }
            basis.copy_from_slice(columns[index]);
            floors[index] = f64::INFINITY;
            let share = products[index].1 / norm;
            subtract(target, share, &basis);
            let mut shares = vec![0.0; count];
            for other in (0..count).filter(|&other| floors[other].is_finite()) {
                shares[other] = dot(columns[other], &basis) / norm;
                products[other] = deflate(columns[other], shares[other], &basis, target);
            }
            steps.push((index, share, shares));

            let left = dot(target, target).max(error * 1e-30);
            // The best of many useless columns still explains a few rows' worth.
            gain += 0.5 * log2(error / left) - 4.0 / rows as f64 - budget.tap_cost;
            error = left;
            if gain > best_gain {
                (best_gain, keep) = (gain, steps.len());
            }
        }
    });
    let mut weights: Vec<(usize, f64)> = Vec::new();
    for (index, share, shares) in steps[..keep].iter().rev() {
        let later: f64 = weights.iter().map(|&(column, weight)| weight * shares[column]).sum();
        weights.push((*index, share - later));
    }
    weights.into_iter().map(|(index, weight)| (offered[index], weight)).collect()
}

/// Sums in a fixed order, so that every instruction set gives the same payload.
#[inline(always)]
fn dot(a: &[f64], b: &[f64]) -> f64 {
    let mut sums = [0.0; LANES];
    for (a, b) in a.as_chunks::<LANES>().0.iter().zip(b.as_chunks::<LANES>().0) {
        for lane in 0..LANES {
            sums[lane] += a[lane] * b[lane];
        }
    }
    total(sums)
}

/// Takes `factor` times `basis` from `column`, and gives its products with itself and `target`.
#[inline(always)]
fn deflate(column: &mut [f64], factor: f64, basis: &[f64], target: &[f64]) -> (f64, f64) {
    let (mut norms, mut overlaps) = ([0.0; LANES], [0.0; LANES]);
    let others = basis.as_chunks::<LANES>().0.iter().zip(target.as_chunks::<LANES>().0);
    for (column, (basis, target)) in column.as_chunks_mut::<LANES>().0.iter_mut().zip(others) {
        for lane in 0..LANES {
            column[lane] -= factor * basis[lane];
            norms[lane] += column[lane] * column[lane];
            overlaps[lane] += column[lane] * target[lane];
        }
    }
    (total(norms), total(overlaps))
}

#[inline(always)]
fn total(sums: [f64; LANES]) -> f64 {
    // Opaque, or the vectoriser shapes the caller's loop after these sums and halves its speed.
    let mut sums = std::hint::black_box(sums);
    for half in [8, 4, 2, 1] {
        for lane in 0..half {
            sums[lane] += sums[lane + half];
        }
    }
    sums[0]
}

#[inline(always)]
fn subtract(from: &mut [f64], factor: f64, column: &[f64]) {
    for (cell, value) in from.iter_mut().zip(column) {
        *cell -= factor * value;
    }
}

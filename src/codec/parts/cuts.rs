//! Chooses where pages end.
//!
//! Short pages are quick to read, but a value loses whatever it took from before its page's start:
//! the rows above it, or its mirror image. Encoders say what is at stake, and the cheapest cuts are
//! then a shortest path.

use std::ops::Range;

use crate::codec::search::Search;

/// Pages up to this long cost nothing for their length.
pub const PAGE: usize = 64 << 10;
/// The lengths, in such pages, that `Tuning::long_page_prices` are for.
const PRICED: [f32; 4] = [2.0, 3.0, 8.0, 16.0];
/// About the bits that the store spends on listing a page.
const ENTRY_BITS: f32 = 112.0;

/// What the cuts of some bytes would cost, at evenly spaced places.
pub struct Stakes {
    len: usize,
    places: usize,
    prices: &'static [f32; 4],
    /// For each stretch between two places, the later ones that lean on it, and by how many bits.
    leaning: Vec<Vec<(usize, f32)>>,
    /// The bits that every page costs.
    pub page_bits: f32,
    /// The bits that all would take as one page.
    pub total_bits: f32,
}

impl Stakes {
    pub fn new(len: usize, search: Search) -> Self {
        let places = (len / (PAGE / search.tuning().places_per_page)).clamp(1, 256);
        Self {
            len,
            places,
            prices: &search.tuning().long_page_prices,
            leaning: vec![Vec::new(); places],
            page_bits: ENTRY_BITS,
            total_bits: 0.0,
        }
    }

    /// Notes that `values`, of a column of `count`, each save `bits` if their page has the value
    /// that `source` names.
    pub fn add(
        &mut self,
        count: usize,
        values: Range<usize>,
        bits: f32,
        source: impl Fn(usize) -> usize,
    ) {
        let scale = self.places as f32 / count as f32;
        let stretch = |at: usize| ((at as f32 * scale) as usize).min(self.places - 1);
        let mut start = values.start;
        while start < values.end {
            // Short lags need short steps, or no step would start before a place and end after it.
            let (here, there) = (stretch(start), stretch(source(start)));
            let next = |stretch: usize| ((stretch + 1) as f32 / scale) as usize + 1;
            let crossing = start + next(there).saturating_sub(source(start));
            let end = next(here).min(crossing).clamp(start + 1, values.end);
            let saved = bits * (end - start) as f32;
            match self.leaning[there].last_mut() {
                _ if there >= here => {}
                Some((last, sum)) if *last == here => *sum += saved,
                _ => self.leaning[there].push((here, saved)),
            }
            start = end;
        }
    }

    /// Where each page ends, as a share of the bytes. The last is one.
    pub fn cuts(&self) -> Vec<f64> {
        let (places, step) = (self.places, self.len as f32 / (self.places * PAGE) as f32);
        let price = |count: usize| {
            let share = count as f32 / places as f32;
            self.page_bits
                + self.total_bits * share * length_price(count as f32 * step, self.prices)
        };
        let prices: Vec<f32> = (1..=places).map(price).collect();
        // For each place, the least cost up to it, and where the page before it then starts.
        let mut best = vec![(f32::INFINITY, 0); places + 1];
        best[0].0 = 0.0;
        // What each stretch loses if its page starts at `start`.
        let mut losses = vec![0.0; places];
        for start in 0..places {
            let mut cost = best[start].0;
            for ((best, loss), price) in
                best[start + 1..].iter_mut().zip(&losses[start..]).zip(&prices)
            {
                cost += loss;
                if cost + price < best.0 {
                    *best = (cost + price, start);
                }
            }
            self.leaning[start].iter().for_each(|&(stretch, bits)| losses[stretch] += bits);
        }
        let ends =
            std::iter::successors(Some(places), |&end| Some(best[end].1).filter(|&at| at > 0));
        let mut ends: Vec<f64> = ends.map(|end| end as f64 / places as f64).collect();
        ends.reverse();
        ends
    }
}

/// The price of a length, on the line between those on either side of it.
fn length_price(pages: f32, prices: &[f32; 4]) -> f32 {
    let at = PRICED[..3].partition_point(|&length| length < pages);
    let from = at.checked_sub(1).map_or((1.0, 0.0), |at| (PRICED[at], prices[at]));
    (from.1 + (prices[at] - from.1) * (pages - from.0) / (PRICED[at] - from.0)).max(0.0)
}

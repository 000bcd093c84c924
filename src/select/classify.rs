//! Works out what the bytes at some place hold: text, an array, records, or none of them.

use super::cost::{Probe, likeness};
use super::shape::{Content, NOISE, Shape, WINDOW, is_text};

use crate::codec::layout::{Layout, MAX_FIELDS};
use crate::codec::parts::lane::vectorised;
use crate::codec::search::{Search, Stage, jitter};

/// The bytes that plain arrays are told apart on.
const ARRAY_SAMPLE: usize = 320;

/// What the bytes at `start` hold.
pub fn classify(bytes: &[u8], start: usize, search: Search) -> Shape {
    if is_text(&bytes[start..bytes.len().min(start + WINDOW / 2)]) {
        return Shape { content: Content::Text, origin: start };
    }
    // Records must also win further on, where they were not fitted.
    let cost = |shape: &Shape| {
        let places = [0, 2, 5].map(|windows| start + windows * WINDOW);
        let places = places.into_iter().filter(|&at| at == start || at + WINDOW <= bytes.len());
        places.clone().map(|at| shape.cost(bytes, at, WINDOW / 2)).sum::<f32>()
            / places.count() as f32
    };
    let array = best_array(bytes, start);
    let mut best = (cost(&array), array);
    if best.0 >= NOISE {
        best = (NOISE, Shape { content: Content::Bytes, origin: start });
    }
    for stride in strides(&bytes[start..], search) {
        if let Some(records) = best_records(bytes, start, stride)
            && let cost = cost(&records)
            && cost < best.0 * 0.988 - 0.02
        {
            best = (cost, as_grid(&records, bytes, start).unwrap_or(records));
        }
    }
    best.1
}

/// The best plain array for the bytes at `start`.
pub fn best_array(bytes: &[u8], start: usize) -> Shape {
    // Dropping zero and repeated words keeps the alignment, and lets sparse data say as much.
    let words = bytes[start..].as_chunks::<8>().0;
    let changing = words[..words.len().min(1 << 17)].chunk_by(|a, b| a == b).map(|same| same[0]);
    let sample: Vec<u8> =
        changing.filter(|word| *word != [0; 8]).take(ARRAY_SAMPLE / 8 + 3).flatten().collect();
    let room = sample.len().saturating_sub(24);
    let mut best = (f32::MAX, 8, false, 0);
    vectorised!(for width in [8, 4, 2].into_iter().filter(|_| room > 0) {
        for (offset, big_endian) in (0..width).flat_map(|offset| [(offset, false), (offset, true)])
        {
            let probe =
                Probe { start: offset, stride: width, count: room / width, width, big_endian };
            let cost = probe.cost(&sample, width) / width as f32;
            if cost < best.0 {
                best = (cost, width, big_endian, offset);
            }
        }
    });
    let (_, width, big_endian, offset) = best;
    Shape {
        content: Content::Numbers(Layout::array(width as u8, big_endian)),
        origin: start + offset,
    }
}

/// Likely record lengths: the shortest distances at which bytes are nearly as alike as at any.
fn strides(bytes: &[u8], search: Search) -> Vec<usize> {
    let len = search.tuning().stride_sample.min(bytes.len() / 128 * 64);
    let longest = search.tuning().longest_stride.min(bytes.len() / 8);
    if !search.uses(Stage::Records) || longest < 4 {
        return Vec::new();
    }
    let mut scores = vec![0u32; longest];
    vectorised!(for (score, lag) in scores.iter_mut().zip(1..) {
        *score = likeness(&bytes[..len], &bytes[lag..]).iter().map(|&sum| u32::from(sum)).sum();
    });
    let (least, most) = scores
        .iter()
        .fold((u32::MAX, 0), |(least, most), &score| (least.min(score), most.max(score)));
    let first_above = |percent: u32| {
        scores.iter().position(|&score| (score - least) * 100 >= (most - least) * percent)
    };
    let mut strides: Vec<usize> =
        [75, 92].into_iter().filter_map(first_above).map(|index| index + 1).collect();
    strides.dedup();
    strides.retain(|&stride| stride > 4 && most - least > len as u32 / 8);
    strides
}

/// The best way to cut records of `stride` bytes at `start` into fields.
fn best_records(bytes: &[u8], start: usize, stride: usize) -> Option<Shape> {
    let available = bytes.len().saturating_sub(start + 16) / stride;
    let count =
        (1024 / stride).clamp(8, 32).min(available.checked_sub(1).filter(|&count| count >= 4)?);
    // Compilers align fields; only packed records, of odd length, need every placement tried.
    let grain = 1 << stride.trailing_zeros().min(2);
    let widths = if grain == 1 { &[8, 4, 2, 1][..] } else { &[8, 4, 2] };
    let mut best: Option<(f32, Shape)> = None;
    for big_endian in [false, true] {
        let mut costs = vec![[0.0; 4]; stride];
        vectorised!(for (offset, costs) in costs.iter_mut().enumerate() {
            for (cost, &width) in costs.iter_mut().zip(widths) {
                *cost = Probe { start: start + offset, stride, count, width, big_endian }
                    .cost(bytes, stride);
            }
        });
        // Some field starts in the first eight bytes.
        for origin in start..start + 8.min(stride) {
            let (cost, widths) = cheapest_cut(&costs, widths, grain);
            if widths.len() <= MAX_FIELDS && best.as_ref().is_none_or(|best| cost < best.0) {
                best = Some((
                    cost,
                    Shape { content: Content::Numbers(Layout { widths, big_endian }), origin },
                ));
            }
            costs.rotate_left(1);
        }
    }
    best.map(|best| best.1)
}

/// The fields that cover a record most cheaply, given what each of `widths` costs at each offset.
fn cheapest_cut(costs: &[[f32; 4]], widths: &[usize], grain: usize) -> (f32, Vec<u8>) {
    // The cost from each offset to the end, and the first field on the way.
    let mut rest = vec![(f32::INFINITY, 1); costs.len()];
    rest.push((0.0, 0));
    for (offset, costs) in costs.iter().enumerate().rev() {
        for (cost, &width) in costs.iter().zip(widths) {
            if offset & (width.min(grain) - 1) == 0
                && let Some(&(after, _)) = rest.get(offset + width)
                && cost + after < rest[offset].0
            {
                rest[offset] = (cost + after, width);
            }
        }
    }
    let offsets = std::iter::successors(Some(0), |&offset| Some(offset + rest[offset].1));
    (rest[0].0, offsets.map(|offset| rest[offset].1 as u8).take_while(|&width| width > 0).collect())
}

/// The plain array, if `records` are really the rows of one, or are better taken as one.
fn as_grid(records: &Shape, bytes: &[u8], start: usize) -> Option<Shape> {
    let layout = records.content.layout();
    let (elem, stride) = (layout.elem(2), layout.stride());
    let width = usize::from(elem.width);
    let alike = layout.fields().filter(|field| field.1 == width);
    if stride % width != 0 || alike.clone().count() * width * 8 < stride * 7 {
        return None;
    }
    let content = Content::Numbers(Layout::array(elem.width, elem.big_endian));
    let array = Shape { content, origin: records.origin + alike.clone().next()?.0 };

    if fields_share_values(&array, bytes, stride / width) {
        return Some(array);
    } else if stride / width < 6 {
        return None;
    }
    // Along a row, near values are more alike than far ones; among a record's fields they are not.
    let bits = |lag| array.cost_at_lag(bytes, start, WINDOW, lag) * width as f32;
    let (near, far, down) = (bits(width), bits(stride / width / 2 * width), bits(stride));
    let smooth = near < far - 0.75 && near < down + 6.0;
    // Even in a rough grid, each column varies about as much as the next.
    let count = ((bytes.len() - array.origin).saturating_sub(8) / stride).saturating_sub(1).min(12);
    let column = |offset| Probe {
        start: array.origin + offset,
        stride,
        count,
        width,
        big_endian: elem.big_endian,
    };
    let columns: Vec<f32> =
        (0..stride).step_by(width).map(|offset| column(offset).cost(bytes, stride)).collect();
    let unevenness = columns.windows(2).map(|pair| (pair[0] - pair[1]).abs()).sum::<f32>();
    let even = columns.len() >= 20 && unevenness < 2.0 * columns.len() as f32;
    (smooth || even).then_some(array)
}

/// Whether many values are copies from other fields, as the corners of a mesh's cells are. Apart,
/// the columns would lose them.
fn fields_share_values(array: &Shape, bytes: &[u8], fields: usize) -> bool {
    let width = array.content.layout().stride();
    let values: Vec<&[u8]> = bytes[array.origin..].chunks_exact(width).take(128).collect();
    let is_copy = |&at: &usize| {
        let is_at = |lag: usize| values[at - lag] == values[at];
        // Small integers and round numbers agree by chance.
        let long = values[at].iter().all(|&byte| byte != 0 && byte != 0xff);
        long && !is_at(fields) && (1..2 * fields).any(is_at)
    };
    (2 * fields..values.len()).filter(is_copy).count() * 4 > values.len()
}

/// The array or its mirror image, whichever suits all of `range`.
///
/// Read the other way round from the same top bytes, noise costs about the same. But only in the
/// right order are the bits after the top byte, being exponent, far from uniform.
pub fn settle_order(shape: Shape, bytes: &[u8], range: std::ops::Range<usize>) -> Shape {
    const PLACES: usize = 8;
    let Some(mirror) = shape.mirror() else { return shape };
    let places = || {
        (0..PLACES).map(|place| {
            range.start + range.len() * place / PLACES + jitter(place, range.len() / PLACES)
        })
    };
    let bits = |shape: &Shape| {
        let per_byte = places().map(|at| shape.cost(bytes, at, WINDOW / 4)).sum::<f32>();
        per_byte * shape.content.layout().stride() as f32 / PLACES as f32
    };
    let collisions = |shape: &Shape| {
        let layout = shape.content.layout();
        let (width, big_endian) = (layout.stride(), layout.big_endian);
        let mut counts = [0u32; 1024];
        for start in places().map(|at| shape.snap(at).0) {
            let probe = Probe { start, stride: width, count: 256, width, big_endian };
            for at in (start..bytes.len().saturating_sub(8)).step_by(width).take(probe.count) {
                counts[(probe.read(bytes, at) >> 53) as usize % 1024] += 1;
            }
        }
        counts.iter().map(|count| count * count).sum::<u32>()
    };
    let lead = bits(&shape) - bits(&mirror);
    let (ours, theirs) = (collisions(&shape), collisions(&mirror));
    let is_aligned = |shape: &Shape| shape.origin.is_multiple_of(shape.content.layout().stride());
    let reverse = if lead.abs() > 0.3 {
        lead > 0.0
    } else if ours.abs_diff(theirs) > ours / 32 {
        theirs > ours
    } else {
        is_aligned(&mirror)
    };
    if reverse { mirror } else { shape }
}

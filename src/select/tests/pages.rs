//! Pages are short, cheap and independent, and a waiting writer gets the quick codecs.

use fastrand::Rng;

use super::{page_lens, paged, round_trip, sample, settings};
use crate::codec::pages::{Shared, describe};
use crate::codec::parts::lane::TEST_LEVEL;
use crate::codec::parts::simd::Level;
use crate::select::{Effort, Pace, samples};

#[test]
fn each_sample_takes_its_codec_and_stages_in_several_pages() {
    let mut wrong = Vec::new();
    for sample in samples::pages::all() {
        let paged = paged(sample.settings, Pace::Full, &sample.bytes);
        let found = describe(&paged).expect(sample.name);
        if found.codec != sample.codec
            || !sample.findings.iter().all(|word| found.detected.contains(word))
            || paged.pages.len() < 2 && sample.settings.effort != Effort::Max
        {
            wrong.push(format!("{}: {found:?} in {:?}", sample.name, page_lens(&paged)));
        }
    }
    assert!(wrong.is_empty(), "{wrong:#?}");
}

#[test]
fn pages_of_a_grid_are_short_and_cost_little() {
    for (name, effort) in [("paged-grid", Effort::Fast), ("paged-coast", Effort::Default)] {
        let (bytes, settings) = (sample(name), settings(effort, None));
        let paged = paged(settings, Pace::Full, &bytes);
        assert!(page_lens(&paged).iter().all(|&len| len <= 128 << 10), "{name}");
        assert!(paged.size() * 1000 <= round_trip(settings, &bytes).len() * 1015, "{name}");
    }
}

#[test]
fn pages_grow_rather_than_lose_a_twentieth() {
    let (bytes, settings) =
        (sample("noise").repeat(12), settings(Effort::Default, Some("columns")));
    for settings in [settings, super::settings(Effort::Fast, Some("zstd"))] {
        let size = paged(settings, Pace::Full, &bytes).size();
        assert!(size * 100 <= round_trip(settings, &bytes).len() * 105, "{settings:?}");
    }
}

#[test]
fn every_instruction_set_writes_and_reads_the_same_pages() {
    for sample in samples::pages::all() {
        let at_level = |level| {
            TEST_LEVEL.set(level);
            paged(sample.settings, Pace::Full, &sample.bytes)
        };
        let results: Vec<_> = Level::available().map(at_level).collect();
        assert!(results.iter().all(|paged| *paged == results[0]), "{}", sample.name);
    }
}

#[test]
fn a_changed_head_or_page_gives_an_error_or_bytes_but_never_a_panic() {
    let mut rng = Rng::with_seed(1);
    for sample in samples::pages::all() {
        let (whole, mut noticed) = (paged(sample.settings, Pace::Full, &sample.bytes), 0);
        for round in 0..crate::testing::seeds(300).count() {
            let number = rng.usize(..whole.pages.len());
            let (page, body) = whole.iter().nth(number).expect("a page");
            let mut parts = [whole.shared.clone(), body.to_vec()];
            let changed = &mut parts[round % 2];
            let at = rng.usize(..changed.len().min([32, 256, usize::MAX][round % 3]));
            changed[at] = [changed[at] ^ 1 << rng.u8(..8), rng.u8(..), 0, 0xff][rng.usize(..4)];
            let decoded = Shared::parse(&parts[0], &page_lens(&whole))
                .and_then(|shared| shared.decode(number, &parts[1], &[], &mut vec![0; page.len]));
            noticed += usize::from(decoded.is_err());
        }
        assert!(noticed > 0, "{}", sample.name);
    }
}

#[test]
fn a_waiting_writer_gets_alp_for_decimals_mpc_for_other_floats_and_else_raw() {
    let mut rng = Rng::with_seed(1);
    let cases = [
        (sample("paged-prices"), "alp"),
        (sample("prices-f32"), "alp"),
        (sample("paged-grid"), "mpc"),
        (sample("paged-volume"), "mpc"),
        (sample("paged-table"), "raw"),
        ((0..200_000).map(|_| rng.u8(..)).collect(), "raw"),
    ];
    for (bytes, codec) in cases {
        for header in [0, 3] {
            let bytes = [&[7; 3][..header], &bytes].concat();
            let paged = paged(settings(Effort::Max, None), Pace::Quick, &bytes);
            assert_eq!(describe(&paged).expect("describes").codec, codec);
            assert!(page_lens(&paged).iter().all(|&len| len <= 128 << 10));
        }
    }
}

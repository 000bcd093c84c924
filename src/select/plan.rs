//! Plans a chunk, as regions and what is known of their codecs, and then encodes the plan.

use super::contest::{Contest, is_table};
use super::shape::Content;
use super::sniff::{Region, sniff};
use super::step::Step;
use super::trials::{Trials, best_layout};
use super::{Compressor, FileMemory};
use crate::codec::pages::{self, Kind, MAX_PAGES, Paged};
use crate::codec::papers::mpc;
use crate::codec::registry::{Codec, Learnt, begin_array};
use crate::codec::search::{Search, Stage};

/// The change in ratio that calls a contest early.
const DRIFT: f64 = 1.2;
/// What LZMA may leave of zstd's size. Lower tries it on more chunks, at a few MB/s.
const LZMA_SHARE: f64 = 0.85;
/// The most that a chunk may grow by, besides a byte for each page.
const SHARED_SLACK: usize = 16;

/// The outcome of a file's last contest.
#[derive(Debug, Clone)]
pub(super) struct Verdict {
    content: Content,
    codec: Codec,
    /// The body's size as a share of the region's.
    share: f64,
    chunks_left: u8,
}

impl Compressor {
    pub(super) fn plan(&self, bytes: &[u8], memory: &mut FileMemory) -> Vec<Step> {
        let _selecting = self.selecting.start();
        let regions = match self.forced {
            Some(Codec::Raw | Codec::Zstd | Codec::Text | Codec::Lzma) => {
                vec![Region { range: 0..bytes.len(), content: Content::Bytes }]
            }
            None if self.search.uses(Stage::Text) && is_table(bytes) => {
                vec![Region { range: 0..bytes.len(), content: Content::Text }]
            }
            _ => sniff(bytes, &mut memory.trail, self.search),
        };
        let step = |mut region: Region| {
            if let Content::Numbers(layout) = &mut region.content
                && self.search.tuning().layout_trials
            {
                *layout = best_layout(&bytes[region.range.clone()], layout.clone(), self.search);
            }
            let verdict = memory.verdict.as_ref().filter(|verdict| {
                verdict.chunks_left > 0
                    && verdict.content.is_like(&region.content)
                    && region.range.len() >= bytes.len() / 64
            });
            Step {
                codec: self.forced.or(verdict.map(|verdict| verdict.codec)),
                region,
                from_gpu: None,
            }
        };
        regions.into_iter().map(step).collect()
    }

    /// Fills the empty `out`. If the choice is `open`, other codecs may challenge the plan's.
    pub(super) fn encode(
        &self,
        bytes: &[u8],
        plan: Vec<Step>,
        open: bool,
        search: Search,
        memory: &mut FileMemory,
        out: &mut Paged,
    ) {
        let largest = plan.iter().map(|step| step.region.range.len()).max().unwrap_or(0);
        let FileMemory { verdict, learnt, .. } = memory;
        for Step { region: Region { range, content }, codec, from_gpu } in plan {
            let (bytes, selecting, start) = (&bytes[range], &self.selecting, out.mark());
            let mut contest = Contest { bytes, content: &content, search, learnt, selecting };
            let holder = codec.unwrap_or_else(|| contest.favourite());
            match from_gpu {
                Some(payload) => add_from_gpu(&contest, &payload, out),
                None => contest.encode(holder, out),
            }
            let share = |out: &Paged| out.size_since(start) as f64 / bytes.len() as f64;
            // The chunk's main region is the one that the file remembers.
            let is_main = bytes.len() == largest;
            let holds =
                |verdict: &Verdict| (1.0 / DRIFT..DRIFT).contains(&(share(out) / verdict.share));
            match verdict {
                _ if !open || holder == Codec::Raw => {}
                Some(verdict) if codec.is_some() && holds(verdict) => {
                    verdict.chunks_left = verdict.chunks_left.saturating_sub(is_main.into());
                }
                _ => {
                    let codec = contest.challenge(holder, start, out);
                    if is_main {
                        let (share, chunks_left) = (share(out), search.tuning().term);
                        *verdict = Some(Verdict { content, codec, share, chunks_left });
                    }
                }
            }
        }
        if open && largest < bytes.len() - bytes.len() / 4 {
            self.try_uncut(bytes, search, out);
        }
        if out.pages.len() > MAX_PAGES && !search.paged {
            let regions = std::mem::take(out);
            out.add_section(Kind::Payloads, 1, &[]);
            out.add_page(bytes.len(), |out| regions.join(out));
        }
        let most = bytes.len() + out.pages.len() + SHARED_SLACK;
        if out.pages.len() > MAX_PAGES || out.shared.len() + out.bodies.len() > most {
            out.clear();
            pages::store_raw(bytes, search, out);
        }
    }

    /// Replaces `out` by one region of bytes if that is smaller, as it is for files that only look
    /// like arrays here and there, or whose regions repeat each other.
    fn try_uncut(&self, bytes: &[u8], search: Search, out: &mut Paged) {
        let _selecting = self.selecting.start();
        let (layout, mut learnt) = (Content::Bytes.layout(), Learnt::default());
        // Each region has had its own contest, so only repeats between regions are left to gain.
        let hope = Trials::new(bytes, layout.clone(), search).hope(Codec::Zstd, &learnt, 0.0);
        let had_lzma = pages::main_codec(out).is_ok_and(|main| main == Codec::Lzma.name());
        let codec = if search.tuning().whole_trials { Codec::Lzma } else { Codec::Zstd };
        let share = if codec == Codec::Lzma && !had_lzma { LZMA_SHARE } else { 1.0 };
        if hope * share < out.size() as f64 {
            let mut uncut = Paged::default();
            pages::encode(codec, bytes, &layout, search, &mut learnt, &mut uncut);
            if uncut.size() < out.size() {
                *out = uncut;
            }
        }
    }
}

/// Adds the pages that the CPU would have made, from MPC's `payload` for the whole region.
fn add_from_gpu(contest: &Contest<'_>, payload: &[u8], out: &mut Paged) {
    let (bytes, elem) = (contest.bytes, contest.content.layout().elem(4));
    let whole = bytes.len() - bytes.len() % usize::from(elem.width);
    let mut pieces = mpc::Pieces::new(payload, elem, whole).expect("a payload that was checked");
    pages::encode_payloads(Codec::Mpc, bytes, contest.search, out, |page, out| {
        let len = begin_array(page, elem, out).len();
        pieces.take(len, out).expect("a payload that was checked");
    });
}

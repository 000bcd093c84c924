//! Plans a chunk, as regions and what is known of their codecs, and then encodes the plan.

use super::contest::{Contest, is_table};
use super::shape::Content;
use super::sniff::{Region, sniff};
use super::step::Step;
use super::trials::Trials;
use super::{Compressor, Effort, FileMemory, effort};
use crate::codec::pages::{self, Kind, MAX_PAGES, Paged};
use crate::codec::papers::mpc;
use crate::codec::registry::{Codec, Learnt, begin_array};
use crate::codec::search::{Search, Stage};

/// The change in ratio that calls a contest early.
const DRIFT: f64 = 1.2;
/// A region of less than one part in so many of its chunk has its own contest, being quick to try.
const MINOR_REGION: usize = 64;
/// A chunk of numbers goes to zstd whole only if a sample promises this share of its size. Higher
/// tries in vain on every chunk that has a header.
const UNCUT_PROMISE: f64 = 0.9;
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
    pub(super) fn plan(&self, bytes: &[u8], search: Search, memory: &mut FileMemory) -> Vec<Step> {
        let _selecting = self.selecting.start();
        let regions = match self.forced {
            Some(Codec::Raw | Codec::Zstd | Codec::Text | Codec::Lzma) => {
                vec![Region { range: 0..bytes.len(), content: Content::Bytes }]
            }
            None if search.uses(Stage::Text) && is_table(bytes) => {
                vec![Region { range: 0..bytes.len(), content: Content::Text }]
            }
            _ => sniff(bytes, &mut memory.trail, search),
        };
        let step = |region: Region| {
            let verdict = memory.verdict.as_ref().filter(|verdict| {
                verdict.chunks_left > 0
                    && verdict.content.is_like(&region.content)
                    && region.range.len() >= bytes.len() / MINOR_REGION
            });
            Step {
                codec: self.forced.or(verdict.map(|verdict| verdict.codec)),
                region,
                from_gpu: None,
            }
        };
        regions.into_iter().map(step).collect()
    }

    /// Fills the empty `out` with whichever codecs do best.
    pub(super) fn encode_open(
        &self,
        bytes: &[u8],
        search: Search,
        memory: &mut FileMemory,
        out: &mut Paged,
    ) {
        self.encode(bytes, self.plan(bytes, search, memory), true, search, memory, out);
        if !search.tuning().humble {
            return;
        }
        // Models of a long chunk may miss what those of short ones find.
        let humble = search.instead(effort::depth(Effort::Default));
        let (memory, mut rival) = (memory.humbler.get_or_insert_default(), Paged::default());
        let pieces = || bytes.chunks(effort::chunk_size(Effort::Default));
        let encode = |bytes, search, memory: &mut FileMemory| {
            let mut paged = Paged::default();
            self.encode(bytes, self.plan(bytes, search, memory), true, search, memory, &mut paged);
            paged
        };
        let plain: Vec<Paged> = pieces().map(|piece| encode(piece, humble, memory)).collect();
        if plain.iter().map(Paged::size).sum::<usize>() >= out.size() {
            return;
        }
        for (piece, plain) in pieces().zip(plain) {
            let thorough = (piece.len() < bytes.len())
                .then(|| encode(piece, search, &mut FileMemory::default()));
            rival.append(&thorough.filter(|paged| paged.size() < plain.size()).unwrap_or(plain));
        }
        if rival.pages.len() <= MAX_PAGES {
            *out = rival;
        }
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
        if open && largest < bytes.len() - bytes.len() / MINOR_REGION {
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
        let codec = if search.tuning().whole_trials { Codec::Lzma } else { Codec::Zstd };
        // Each region has had its own contest, so only repeats between regions are left to gain.
        let size = out.size() as f64;
        let main = pages::main_codec(out).ok().and_then(Codec::named);
        let (content, bar) = match main {
            Some(Codec::Zstd | Codec::Text | Codec::Raw) => (Content::Bytes, size),
            _ if search.tuning().whole_trials => (Content::Bytes, size),
            _ => (Content::Numbers(layout.clone()), size * UNCUT_PROMISE),
        };
        let trials = Trials::new(bytes, &content, search);
        if main == Some(Codec::Lzma)
            || trials.is_promising(bar) && trials.hope(codec, &learnt, size) < size
        {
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

//! Plans a chunk, as regions and what is known of their codecs, and then encodes the plan.

use super::contest::{Contest, is_table};
use super::shape::Content;
use super::sniff::{Region, sniff};
use super::trials::{Trials, best_layout};
use super::{Compressor, FileMemory};
use crate::codec::registry::{Codec, Learnt};
use crate::codec::search::{Depth, Stage};
use crate::codec::{self, MAX_OVERHEAD};

/// How many chunks a winner keeps its place without a contest, while its ratio holds.
const TERM: u8 = 15;
/// The change in ratio that calls a contest early.
const DRIFT: f64 = 1.2;

/// The outcome of a file's last contest.
#[derive(Debug, Clone)]
pub(super) struct Verdict {
    content: Content,
    codec: Codec,
    /// The body's size as a share of the region's.
    share: f64,
    chunks_left: u8,
}

/// One region of a plan.
pub(super) struct Step {
    pub region: Region,
    /// The codec that the user forced or the last contest chose.
    pub codec: Option<Codec>,
    /// The region's body in that codec, if it has been encoded elsewhere.
    pub body: Option<Vec<u8>>,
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
            if let (Content::Numbers(layout), Depth::Thorough) =
                (&mut region.content, self.search.depth)
            {
                *layout = best_layout(&bytes[region.range.clone()], layout.clone(), self.search);
            }
            let verdict = memory.verdict.as_ref().filter(|verdict| {
                verdict.chunks_left > 0
                    && verdict.content.is_like(&region.content)
                    && region.range.len() >= bytes.len() / 64
            });
            Step { codec: self.forced.or(verdict.map(|verdict| verdict.codec)), region, body: None }
        };
        regions.into_iter().map(step).collect()
    }

    /// Appends the payload of `bytes`.
    pub(super) fn encode(
        &self,
        bytes: &[u8],
        plan: Vec<Step>,
        memory: &mut FileMemory,
        out: &mut Vec<u8>,
    ) {
        let start = out.len();
        let largest = plan.iter().map(|step| step.region.range.len()).max().unwrap_or(0);
        for step in plan {
            let range = step.region.range.clone();
            codec::put_region(out, range.len(), range.end == bytes.len(), |out| {
                self.encode_step(&bytes[range.clone()], step, range.len() == largest, memory, out)
            });
        }
        if self.forced.is_none() && largest < bytes.len() - bytes.len() / 4 {
            self.try_uncut(bytes, start, out);
        }
        if out.len() - start >= bytes.len() + MAX_OVERHEAD {
            out.truncate(start);
            codec::store_raw(bytes, out);
        }
    }

    /// Appends a region's body. The chunk's `main` region is the one that the file remembers.
    fn encode_step(
        &self,
        bytes: &[u8],
        step: Step,
        main: bool,
        memory: &mut FileMemory,
        out: &mut Vec<u8>,
    ) -> Codec {
        let start = out.len();
        let content = &step.region.content;
        let FileMemory { verdict, learnt, .. } = memory;
        let mut contest =
            Contest { bytes, content, search: self.search, learnt, selecting: &self.selecting };
        let mut codec = step.codec.unwrap_or_else(|| contest.favourite());
        match step.body {
            Some(body) => out.extend_from_slice(&body),
            None => contest.encode(codec, out),
        }
        let share = |out: &Vec<u8>| (out.len() - start) as f64 / bytes.len() as f64;
        let standing = verdict.as_mut().filter(|verdict| {
            step.codec.is_some() && (1.0 / DRIFT..DRIFT).contains(&(share(out) / verdict.share))
        });
        if let Some(verdict) = standing {
            verdict.chunks_left = verdict.chunks_left.saturating_sub(main.into());
        } else if self.forced.is_none() && codec != Codec::Raw {
            codec = contest.challenge(codec, start, out);
            if main {
                let chunks_left = self.search.pick(TERM, TERM, 0);
                *verdict = Some(Verdict {
                    content: content.clone(),
                    codec,
                    share: share(out),
                    chunks_left,
                });
            }
        }
        if share(out) >= 1.0 {
            out.truncate(start);
            out.extend_from_slice(bytes);
            return Codec::Raw;
        }
        codec
    }

    /// Replaces the payload at `start` by one region of bytes if that is smaller, as it is for
    /// files that only look like arrays here and there, or whose regions repeat each other.
    fn try_uncut(&self, bytes: &[u8], start: usize, out: &mut Vec<u8>) {
        let _selecting = self.selecting.start();
        let (layout, mut learnt) = (Content::Bytes.layout(), Learnt::default());
        // Each region has had its own contest, so only repeats between regions are left to gain.
        let hope = Trials::new(bytes, layout.clone(), self.search).hope(Codec::Zstd, &learnt, 0.0);
        let had_lzma =
            codec::main_codec(&out[start..], bytes.len()).is_ok_and(|main| main == Codec::Lzma);
        if hope * self.search.pick(1.0, 1.0, if had_lzma { 1.0 } else { 0.85 })
            < (out.len() - start) as f64
        {
            let codec = self.search.pick(Codec::Zstd, Codec::Zstd, Codec::Lzma);
            let mut payload = Vec::new();
            codec::put_region(&mut payload, bytes.len(), true, |out| {
                codec.encode(bytes, &layout, self.search, &mut learnt, out);
                codec
            });
            if payload.len() < out.len() - start {
                out.truncate(start);
                out.extend_from_slice(&payload);
            }
        }
    }
}

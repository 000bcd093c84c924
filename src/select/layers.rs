//! Cuts a chunk into stretches that are wrapped, told by earlier bytes, or neither.

use std::ops::Range;

use rangemap::RangeSet;

use super::frames::{Echoes, Form, Span, Told};
use super::wrapped::{self, Carry};
use super::{Compressor, FileMemory, put_payload};
use crate::codec::frames::{self, Habits};
use crate::codec::pages::{Kind, MAX_PAGES, Paged};
use crate::codec::search::Search;

/// After so many chunks that earlier frames did not help, they are tried on one in `RETRY`.
const TRIES: u32 = 5;
const RETRY: u32 = 8;

/// A page that is not the selector's.
struct Special<'a> {
    range: Range<usize>,
    kind: Kind,
    body: Vec<u8>,
    /// How far back each of its sources is.
    distances: &'a [u64],
}

impl Compressor {
    /// Fills the empty `out` with a chunk for which the choice of codecs is open.
    pub(super) fn encode_layers(
        &self,
        bytes: &[u8],
        echoes: Option<&Echoes>,
        search: Search,
        memory: &mut FileMemory,
        out: &mut Paged,
    ) {
        let plain = |range: Range<usize>, memory: &mut FileMemory, out: &mut Paged| {
            if !range.is_empty() {
                let (bytes, mut paged) = (&bytes[range], Paged::default());
                let target = if out.pages.is_empty() { &mut *out } else { &mut paged };
                self.encode_open(bytes, search, memory, target);
                out.append(&paged);
            }
        };
        assert!(echoes.is_none_or(|echoes| !echoes.failed), "the search for frames failed");
        let is_predicted = |span: &Span| matches!(span.told, Told::Nearly(_));
        let spans = echoes.map_or(&[][..], |echoes| &echoes.spans);
        let is_offered = !spans.is_empty() && spans.iter().all(is_predicted);
        memory.unpredicted += u32::from(is_offered);
        // Each try encodes a chunk twice, so after some in vain they become rare.
        let is_resting =
            is_offered && memory.unpredicted > TRIES && !memory.unpredicted.is_multiple_of(RETRY);
        let specials = if is_resting { Vec::new() } else { self.specials(bytes, echoes, search) };
        if specials.is_empty() {
            return plain(0..bytes.len(), memory, out);
        }
        let mut done = 0;
        for (number, special) in specials.iter().enumerate() {
            let Special { range, kind, body, distances } = special;
            if done < range.start || number == 0 || specials[number - 1].kind != *kind {
                plain(done..range.start, &mut memory.clone(), out);
                let follows = |pair: &&[Special]| {
                    pair[0].range.end == pair[1].range.start && pair[1].kind == *kind
                };
                out.add_section(
                    *kind,
                    1 + specials[number..].windows(2).take_while(follows).count(),
                    &[],
                );
            }
            let place = echoes.map_or(0, |echoes| echoes.offset) + range.start as u64;
            let start = distances.iter().map(|distance| place - distance);
            let page = out.add_page(range.len(), |out| out.extend_from_slice(body));
            page.sources.extend(start.map(|start| start..start + range.len() as u64));
            done = range.end;
        }
        plain(done..bytes.len(), &mut memory.clone(), out);

        // Cuts cost something, and the selector's own ways may find as much. Wrapped pages have
        // had their rivals already.
        let is_sure = |special: &&Special| special.kind == Kind::Wrapped || special.body.is_empty();
        let sure: usize = specials.iter().filter(is_sure).map(|special| special.range.len()).sum();
        let is_valid = out.pages.len() <= MAX_PAGES && out.size() < bytes.len();
        if !is_valid || sure < bytes.len() - bytes.len() / 4 {
            let mut rival = Paged::default();
            plain(0..bytes.len(), memory, &mut rival);
            let margin = if sure == 0 { search.tuning().frame_saving / 2.0 } else { 0.0 };
            if !is_valid || rival.size() as f64 * (1.0 - margin) <= out.size() as f64 {
                return *out = rival;
            }
        }
        memory.unpredicted = 0;
    }

    /// The special pages, in order.
    fn specials<'a>(
        &self,
        bytes: &[u8],
        echoes: Option<&'a Echoes>,
        search: Search,
    ) -> Vec<Special<'a>> {
        let spans = echoes.map_or(&[][..], |echoes| &echoes.spans);
        let carry = echoes
            .map_or(search.tuning().unwrap.then(Carry::default), |echoes| echoes.wrapped.clone());
        let is_copied = |page: &Range<usize>| {
            let shared = |span: &Span| {
                span.range.end.min(page.end).saturating_sub(span.range.start.max(page.start))
            };
            spans.iter().map(shared).sum::<usize>() * 2 > page.len()
        };
        let pack = &mut |bytes: &[u8], out: &mut Vec<u8>| {
            let (memory, mut paged) = (&mut FileMemory::default(), Paged::default());
            self.encode(
                bytes,
                self.plan(bytes, search, memory),
                true,
                search.unpaged(),
                memory,
                &mut paged,
            );
            put_payload(&paged, bytes, out);
        };
        let unwrapped = carry.map(|carry| wrapped::pages(bytes, carry, search, is_copied, pack));
        let wrap = |(range, body)| Special { range, kind: Kind::Wrapped, body, distances: &[] };
        let mut specials: Vec<Special> = unwrapped.into_iter().flatten().map(wrap).collect();
        let taken: RangeSet<usize> = specials.iter().map(|special| special.range.clone()).collect();

        let (mut habits, mut last) = (Habits::default(), None);
        for Span { range, distances, told } in spans {
            let mut add =
                |range, body| specials.push(Special { range, kind: Kind::Frames, body, distances });
            if let (Told::Nearly(form), Some(echoes)) = (told, echoes) {
                let base = &*echoes.base(bytes, range.clone());
                let (bytes, mut body) = (&bytes[range.clone()], Vec::new());
                match *form {
                    Form::Text { ref skews } => {
                        frames::encode_text(bytes, base, skews, search, &mut body)
                    }
                    Form::Tuples { lead, ref layout } => {
                        // A long page has time for a search of its own.
                        if last != Some((range.start, form, distances)) || !search.paged {
                            habits = Habits::default();
                        }
                        let tuples = (lead, layout);
                        frames::encode_tuples(
                            (bytes, base),
                            tuples,
                            search,
                            &mut habits,
                            &mut body,
                        );
                    }
                }
                add(range.clone(), body);
                last = Some((range.end, form, distances));
                continue;
            }
            // Short pages, so that a small read seldom needs two pages of the source.
            let page = search.tuning().copy_page;
            for gap in taken.gaps(range) {
                gap.clone()
                    .step_by(page)
                    .for_each(|start| add(start..gap.end.min(start + page), Vec::new()));
            }
        }
        specials.sort_by_key(|special| special.range.start);
        specials
    }
}

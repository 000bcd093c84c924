//! Cuts a chunk into stretches that are wrapped, told by earlier bytes, or neither.

use std::ops::Range;

use rangemap::RangeSet;

use super::frames::{Echoes, Span, Told};
use super::wrapped::{self, Carry};
use super::{Compressor, FileMemory, put_payload};
use crate::codec::frames::{self, Habits};
use crate::codec::pages::{Kind, MAX_PAGES, Paged};
use crate::codec::search::Search;

/// A page that is not the selector's.
struct Special {
    range: Range<usize>,
    kind: Kind,
    body: Vec<u8>,
    /// How far back its source is, if it has one.
    distance: Option<u64>,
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
                self.encode(bytes, self.plan(bytes, memory), true, search, memory, target);
                out.append(&paged);
            }
        };
        let specials = self.specials(bytes, echoes, search);
        if specials.is_empty() {
            return plain(0..bytes.len(), memory, out);
        }
        let mut done = 0;
        for (number, special) in specials.iter().enumerate() {
            let Special { range, kind, body, distance } = special;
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
            let start = distance
                .zip(echoes)
                .map(|(distance, echoes)| echoes.offset + range.start as u64 - distance);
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
                *out = rival;
            }
        }
    }

    /// The special pages, in order.
    fn specials(&self, bytes: &[u8], echoes: Option<&Echoes>, search: Search) -> Vec<Special> {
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
                self.plan(bytes, memory),
                true,
                search.unpaged(),
                memory,
                &mut paged,
            );
            put_payload(&paged, bytes, out);
        };
        let unwrapped = carry.map(|carry| wrapped::pages(bytes, carry, search, is_copied, pack));
        let wrap = |(range, body)| Special { range, kind: Kind::Wrapped, body, distance: None };
        let mut specials: Vec<Special> = unwrapped.into_iter().flatten().map(wrap).collect();
        let taken: RangeSet<usize> = specials.iter().map(|special| special.range.clone()).collect();

        let (mut habits, mut last) = (Habits::default(), None);
        for Span { range, distance, told } in spans {
            let mut add = |range, body| {
                specials.push(Special {
                    range,
                    kind: Kind::Frames,
                    body,
                    distance: Some(*distance),
                });
            };
            if let Told::Nearly { base, lead, layout } = told {
                if last != Some((range.start, layout, lead)) || range.len() % layout.stride() != 0 {
                    habits = Habits::default();
                }
                let mut body = Vec::new();
                frames::encode(
                    (&bytes[range.clone()], base),
                    (*lead, layout),
                    search,
                    &mut habits,
                    &mut body,
                );
                add(range.clone(), body);
                last = Some((range.end, layout, lead));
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

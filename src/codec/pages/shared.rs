//! Reads a paged chunk.

use super::paged::{Kind, Listed, Page, Paged, sections};
use crate::codec::summary::{self, Description, Part};
use crate::codec::{DecodeError, MAX_CHUNK, frames, payload, wrapped};

/// What a chunk's pages share, parsed.
pub struct Shared {
    sections: Vec<Section>,
    places: Vec<Place>,
}

/// Where a page lies.
struct Place {
    section: usize,
    len: usize,
}

/// The head of a section, parsed.
enum Section {
    Payloads,
    Wrapped,
    Frames,
}

impl Section {
    fn parse(listed: &Listed<'_>) -> Result<Self, DecodeError> {
        match listed.kind {
            _ if !listed.head.is_empty() => Err(DecodeError("a head where none belongs")),
            Kind::Payloads => Ok(Self::Payloads),
            Kind::Wrapped => Ok(Self::Wrapped),
            Kind::Frames => Ok(Self::Frames),
        }
    }
}

impl Shared {
    /// `page_lens` are the bytes that each page decodes to.
    pub fn parse(shared: &[u8], page_lens: &[usize]) -> Result<Self, DecodeError> {
        let total = page_lens.iter().fold(0usize, |total, &len| total.saturating_add(len));
        if total > MAX_CHUNK || page_lens.contains(&0) {
            return Err(DecodeError("a page's length is out of range"));
        }
        let mut parsed = Self { sections: Vec::new(), places: Vec::new() };
        for (section, listed) in sections(shared, page_lens.len())?.iter().enumerate() {
            let lens = &page_lens[listed.pages.clone()];
            parsed.places.extend(lens.iter().map(|&len| Place { section, len }));
            parsed.sections.push(Section::parse(listed)?);
        }
        Ok(parsed)
    }

    /// The bytes that it holds on the heap.
    pub fn memory(&self) -> usize {
        size_of_val(&*self.sections) + size_of_val(&*self.places)
    }

    /// Overwrites all of `out` with a page. `base` is the bytes of its sources, end to end.
    pub fn decode(
        &self,
        page: usize,
        body: &[u8],
        base: &[u8],
        out: &mut [u8],
    ) -> Result<(), DecodeError> {
        let place = self.places.get(page).filter(|place| place.len == out.len());
        let place = place.ok_or(DecodeError("no page of that number and length"))?;
        match &self.sections[place.section] {
            Section::Frames => frames::decode(body, base, out),
            _ if !base.is_empty() => Err(DecodeError("sources for a page that takes none")),
            Section::Payloads => payload::decode(body, out),
            Section::Wrapped => wrapped::decode(body, out),
        }
    }
}

/// The stretches of `paged` that one codec holds.
fn parts(paged: &Paged) -> Result<Vec<Part<'_>>, DecodeError> {
    let (mut pages, mut parts) = (paged.iter(), Vec::new());
    for listed in sections(&paged.shared, paged.pages.len())? {
        let pages = pages.by_ref().take(listed.pages.len());
        match listed.kind {
            Kind::Wrapped => parts.extend(as_one("wrapped", pages, wrapped::findings)),
            Kind::Frames => parts.extend(as_one("frames", pages, frames::findings)),
            Kind::Payloads => {
                let first = parts.len();
                for (page, body) in pages {
                    for part in payload::parts(body, page.len)? {
                        match parts[first..].last_mut() {
                            Some(Part { codec, len, .. }) if *codec == part.codec => {
                                *len += part.len;
                            }
                            _ => parts.push(part),
                        }
                    }
                }
            }
        }
    }
    Ok(parts)
}

/// Pages that the longest of them speaks for.
fn as_one<'a>(
    codec: &'static str,
    pages: impl Iterator<Item = (&'a Page, &'a [u8])>,
    findings: fn(&[u8]) -> Result<Vec<String>, DecodeError>,
) -> Option<Part<'a>> {
    let mut len = 0;
    let (_, body) = pages.inspect(|(page, _)| len += page.len).max_by_key(|(page, _)| page.len)?;
    Some(Part { codec, len, findings: Box::new(move || findings(body)) })
}

/// The name of the codec that holds most of a chunk.
pub fn main_codec(paged: &Paged) -> Result<&'static str, DecodeError> {
    Ok(summary::main_codec(&parts(paged)?))
}

/// Reads a chunk's headers without decoding it.
pub fn describe(paged: &Paged) -> Result<Description, DecodeError> {
    summary::describe(parts(paged)?)
}

//! Encodes a region as pages.

use super::paged::{Kind, Paged};
use crate::codec::general::zstd;
use crate::codec::layout::Layout;
use crate::codec::papers::alp;
use crate::codec::parts::cuts::PAGE;
use crate::codec::parts::sheets::{Sheets, pieces};
use crate::codec::payload::put_region;
use crate::codec::registry::{Codec, Learnt, begin_array};
use crate::codec::search::Search;
use crate::codec::structure::{paged_tuples, text};

/// The bytes in a page of a codec that learns as it goes.
const LONG_PAGE: usize = 2 * PAGE;
/// zstd's own default level, which no file should do better with.
const USUAL_LEVEL: i32 = 3;
/// The share of that level's size that pages may take. It leaves room for the repeats between
/// chunks that zstd alone would find; smaller gives more long pages, which are slower to read.
const USUAL_SHARE: f64 = 0.97;
/// The share up to which pages of twice the length may get there. Larger tries in vain more often.
const NEAR_MISS: f64 = 1.01;
/// Bytes that zstd leaves more of than this are not worth a higher level or longer pages.
const HOPELESS: f64 = 0.97;

/// Adds the sections of a region.
pub fn encode(
    codec: Codec,
    bytes: &[u8],
    layout: &Layout,
    search: Search,
    learnt: &mut Learnt,
    out: &mut Paged,
) {
    match (codec, codec.elem(layout)) {
        (Codec::Columns, _) if search.paged => {
            let sheets = paged_tuples::encode(bytes, layout, search, &mut learnt.lags);
            add_sheets(Kind::Columns, sheets, out);
        }
        (Codec::Text, _) if search.paged => {
            add_sheets(Kind::Text, text::paged::encode(bytes, search), out);
        }
        (Codec::Zstd, _)
            if search.paged
                && let Some(level) = search.tuning().zstd_page_level =>
        {
            encode_zstd(level, bytes, out);
        }
        (Codec::Alp, Some(elem)) if search.paged => {
            let whole = bytes.len() - bytes.len() % usize::from(elem.width);
            let scheme = alp::Scheme::choose(&bytes[..whole], elem);
            encode_payloads(codec, bytes, search, out, |page, out| {
                alp::encode_as(&scheme, begin_array(page, elem, out), elem, out);
            });
        }
        _ => encode_payloads(codec, bytes, search, out, |page, out| {
            codec.encode(page, layout, search, learnt, out);
        }),
    }
}

/// Adds a section, given where its pages end.
fn add_sheets(kind: Kind, (sheets, ends): (Sheets, Vec<usize>), out: &mut Paged) {
    out.add_section(kind, ends.len(), &sheets.head);
    for (page, body) in pieces(&ends).zip(&sheets.bodies) {
        out.add_page(page.len(), |out| out.extend_from_slice(body));
    }
}

/// Adds the shortest pages with which zstd at `level` beats its usual level on all the bytes.
fn encode_zstd(level: i32, bytes: &[u8], out: &mut Paged) {
    let (start, mut whole) = (out.mark(), Vec::new());
    zstd::encode_at(USUAL_LEVEL, bytes, &mut whole);
    let is_hopeless = whole.len() as f64 > bytes.len() as f64 * HOPELESS;
    let level = if is_hopeless { USUAL_LEVEL } else { level };
    for page_len in [LONG_PAGE, 2 * LONG_PAGE, usize::MAX] {
        if page_len == 2 * LONG_PAGE
            && out.size_since(start) as f64 > whole.len() as f64 * NEAR_MISS
        {
            continue;
        }
        out.truncate(start);
        let write = |page: &[u8], out: &mut Vec<u8>| zstd::encode_at(level, page, out);
        add_payloads(Codec::Zstd, bytes, page_len.min(bytes.len()), out, write);
        if is_hopeless || out.size_since(start) as f64 <= whole.len() as f64 * USUAL_SHARE {
            return;
        } else if page_len >= bytes.len() {
            break;
        }
    }
    if out.size_since(start) > whole.len() {
        out.truncate(start);
        add_payloads(Codec::Zstd, bytes, bytes.len(), out, |_, out| out.extend_from_slice(&whole));
    }
}

/// Adds a section of pages that share nothing. `write` appends the codec's body for one, in order.
pub fn encode_payloads(
    codec: Codec,
    bytes: &[u8],
    search: Search,
    out: &mut Paged,
    write: impl FnMut(&[u8], &mut Vec<u8>),
) {
    let page_len = match codec {
        _ if !search.paged => bytes.len(),
        Codec::Raw | Codec::Mpc | Codec::Alp => PAGE,
        _ => LONG_PAGE,
    };
    add_payloads(codec, bytes, page_len, out, write);
}

fn add_payloads(
    codec: Codec,
    bytes: &[u8],
    page_len: usize,
    out: &mut Paged,
    mut write: impl FnMut(&[u8], &mut Vec<u8>),
) {
    // A short rest goes with the page before it.
    let count = ((bytes.len() + page_len * 3 / 4) / page_len).max(1);
    out.add_section(Kind::Payloads, count, &[]);
    for index in 0..count {
        let end = if index + 1 == count { bytes.len() } else { (index + 1) * page_len };
        let page = &bytes[index * page_len..end];
        out.add_page(page.len(), |out| {
            put_region(out, page.len(), true, |out| {
                let start = out.len();
                write(page, out);
                if codec == Codec::Raw || out.len() - start < page.len() {
                    return codec;
                }
                out.truncate(start);
                out.extend_from_slice(page);
                Codec::Raw
            });
        });
    }
}

/// Adds a section that holds `bytes` as they are.
pub fn store_raw(bytes: &[u8], search: Search, out: &mut Paged) {
    encode_payloads(Codec::Raw, bytes, search, out, |page, out| out.extend_from_slice(page));
}

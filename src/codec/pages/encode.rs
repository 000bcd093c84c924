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
/// Pages that miss their share by more than this times are not tried at twice the length.
const NEAR_MISS: f64 = 1.04;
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
        (Codec::Zstd, _) if search.paged => encode_zstd(bytes, search, out),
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

/// Adds the shortest pages that take no more than their share of zstd's size for all the bytes.
fn encode_zstd(bytes: &[u8], search: Search, out: &mut Paged) {
    let (start, tuning, mut whole) = (out.mark(), search.tuning(), Vec::new());
    zstd::encode(bytes, search, &mut whole);
    let is_hopeless = whole.len() as f64 > bytes.len() as f64 * HOPELESS;
    let level = tuning.zstd_page_level.filter(|_| !is_hopeless);
    let allowed = whole.len() as f64 * tuning.zstd_page_share;
    for page_len in [LONG_PAGE, 2 * LONG_PAGE, usize::MAX] {
        if page_len == 2 * LONG_PAGE && out.size_since(start) as f64 > allowed * NEAR_MISS {
            continue;
        } else if page_len >= bytes.len() && !is_hopeless && allowed >= whole.len() as f64 {
            break;
        }
        out.truncate(start);
        add_payloads(Codec::Zstd, bytes, page_len.min(bytes.len()), out, |page, out| match level {
            Some(level) => zstd::encode_at(level, page, out),
            None => zstd::encode(page, search, out),
        });
        let size = out.size_since(start);
        if is_hopeless || size as f64 <= allowed || page_len >= bytes.len() && size <= whole.len() {
            return;
        } else if page_len >= bytes.len() {
            break;
        }
    }
    out.truncate(start);
    add_payloads(Codec::Zstd, bytes, bytes.len(), out, |_, out| out.extend_from_slice(&whole));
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

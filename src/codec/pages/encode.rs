//! Encodes a region as pages.

use super::paged::{Kind, Paged};
use crate::codec::layout::Layout;
use crate::codec::papers::alp;
use crate::codec::payload::put_region;
use crate::codec::registry::{Codec, Learnt, begin_array};
use crate::codec::search::Search;

/// The bytes in a page of a codec that gains nothing from longer ones. It is whole blocks of MPC
/// and whole vectors of ALP.
const PAGE: usize = 64 << 10;
/// The same for codecs that learn as they go.
const LONG_PAGE: usize = 2 * PAGE;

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

/// Adds a section of pages that share nothing. `write` appends the codec's body for one, in order.
pub fn encode_payloads(
    codec: Codec,
    bytes: &[u8],
    search: Search,
    out: &mut Paged,
    mut write: impl FnMut(&[u8], &mut Vec<u8>),
) {
    let page_len = match codec {
        _ if !search.paged => bytes.len(),
        Codec::Raw | Codec::Mpc | Codec::Alp => PAGE,
        _ => LONG_PAGE,
    };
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

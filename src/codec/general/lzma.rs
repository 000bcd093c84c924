//! LZMA2, as in xz. It is slow, so only max uses it, and only where repeats of bytes are the main
//! structure: there it is often a tenth or more smaller than zstd.

use liblzma::stream::{Action, Error, Filters, LzmaOptions, Status, Stream};

use crate::codec::DecodeError;

/// The match length at which the search stops. Twice xz's gains up to 1.5%, and takes longer.
const LONG_ENOUGH: u32 = 128;

/// The dictionary is as long as the bytes, so a payload need not name a size. The other options
/// are in the stream, or matter only to the encoder.
fn filters(len: usize, is_text: bool) -> Result<Filters, Error> {
    let mut options = LzmaOptions::new_preset(6)?;
    options.dict_size(len.max(4096) as u32).nice_len(LONG_ENOUGH);
    if is_text {
        // Text is aligned to nothing, and each letter says more about the next.
        options.position_bits(0).literal_context_bits(4);
    }
    let mut filters = Filters::new();
    filters.lzma2(&options);
    Ok(filters)
}

/// Appends a raw LZMA2 stream.
pub fn encode(bytes: &[u8], out: &mut Vec<u8>) {
    let encode = |out: &mut Vec<u8>| {
        let mut stream = Stream::new_raw_encoder(&filters(bytes.len(), super::is_text(bytes))?)?;
        loop {
            out.reserve(bytes.len() / 2 + 64);
            let rest = &bytes[stream.total_in() as usize..];
            if stream.process_vec(rest, out, Action::Finish)? == Status::StreamEnd {
                return Ok::<(), Error>(());
            }
        }
    };
    encode(out).expect("liblzma has valid options and memory");
}

pub fn decode(payload: &[u8], out: &mut [u8]) -> Result<(), DecodeError> {
    let decode = |out: &mut [u8]| {
        let mut stream = Stream::new_raw_decoder(&filters(out.len(), false)?)?;
        let ended = stream.process(payload, out, Action::Finish)? == Status::StreamEnd;
        let lengths = (stream.total_in() as usize, stream.total_out() as usize);
        Ok::<bool, Error>(ended && lengths == (payload.len(), out.len()))
    };
    if decode(out) == Ok(true) { Ok(()) } else { Err(DecodeError("bad LZMA2 stream")) }
}

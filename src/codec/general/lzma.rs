//! LZMA2, as in xz. It is slow, so only max uses it, and only where repeats of bytes are the main
//! structure: there it is often a tenth or more smaller than zstd.

use liblzma::stream::{Action, Error, Filters, LzmaOptions, Status, Stream};

use crate::codec::DecodeError;

/// The bits of the last byte, and of the position, that literals and matches are coded by.
type Contexts = (u32, u32, u32);

/// xz's own, and then those for text, for fields of four bytes, and for fields of eight.
const CONTEXTS: [Contexts; 4] = [(3, 0, 2), (4, 0, 0), (2, 2, 2), (1, 3, 3)];
/// The most bytes that contexts are tried on. More chooses better, and is compressed four times.
const TRIAL: usize = 96 << 10;
/// The match length at which the search stops. Twice xz's gains about 0.5%, for 20% of the time.
const LONG_ENOUGH: u32 = 128;

/// The dictionary is as long as the bytes, so a payload need not name a size. The stream itself
/// names its contexts.
fn filters(len: usize, contexts: Contexts) -> Result<Filters, Error> {
    let mut options = LzmaOptions::new_preset(6)?;
    options.dict_size(len.max(4096) as u32).nice_len(LONG_ENOUGH);
    options.literal_context_bits(contexts.0).literal_position_bits(contexts.1);
    options.position_bits(contexts.2);
    let mut filters = Filters::new();
    filters.lzma2(&options);
    Ok(filters)
}

/// Appends a raw LZMA2 stream.
pub fn encode(bytes: &[u8], out: &mut Vec<u8>) {
    let trial = &bytes[bytes.len() / 2..][..TRIAL.min(bytes.len() / 8)];
    let size = |&contexts: &Contexts| {
        let mut stream = Vec::new();
        encode_by(contexts, trial, &mut stream);
        stream.len()
    };
    encode_by(CONTEXTS.into_iter().min_by_key(size).unwrap_or(CONTEXTS[0]), bytes, out);
}

fn encode_by(contexts: Contexts, bytes: &[u8], out: &mut Vec<u8>) {
    let encode = |out: &mut Vec<u8>| {
        let mut stream = Stream::new_raw_encoder(&filters(bytes.len(), contexts)?)?;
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
        let mut stream = Stream::new_raw_decoder(&filters(out.len(), CONTEXTS[0])?)?;
        let ended = stream.process(payload, out, Action::Finish)? == Status::StreamEnd;
        let lengths = (stream.total_in() as usize, stream.total_out() as usize);
        Ok::<bool, Error>(ended && lengths == (payload.len(), out.len()))
    };
    if decode(out) == Ok(true) { Ok(()) } else { Err(DecodeError("bad LZMA2 stream")) }
}

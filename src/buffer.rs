//! The public way to compress a buffer: payloads and checksums, in a small frame.

use std::io;

use crate::codec::{self, MAX_CHUNK};
use crate::error::{Error, Result, contain};
use crate::select::{Compressor, Effort, FileMemory, GpuMode, Settings, effort};
use crate::store::hash;

const MAGIC: [u8; 4] = *b"\x89FFb";
/// Version 2 has the frame of version 1, and more codecs.
const VERSION: u32 = 2;

/// Compresses bytes of any kind, on the calling thread. The type and layout of the numbers in them
/// are found from the bytes alone.
///
/// ```
/// use floatfs::{Effort, compress};
///
/// let wave: Vec<u8> = (0..50_000).flat_map(|i| (i as f32 / 500.0).sin().to_be_bytes()).collect();
/// assert!(compress(&wave, Effort::Fast).len() < wave.len());
/// ```
pub fn compress(bytes: &[u8], effort: Effort) -> Vec<u8> {
    let settings = Settings { effort, codec: None, gpu: GpuMode::Off };
    let compressor = Compressor::new(settings).expect("only asking for a GPU can fail");
    let mut memory = FileMemory::default();
    let mut out =
        [&MAGIC[..], &VERSION.to_le_bytes(), &(bytes.len() as u64).to_le_bytes()].concat();
    let mut payload = Vec::new();
    for (chunk, number) in bytes.chunks(effort::chunk_size(effort)).zip(0..) {
        payload.clear();
        compressor.compress(chunk, &mut memory, &mut payload);
        out.extend([chunk.len() as u32, payload.len() as u32].map(u32::to_le_bytes).as_flattened());
        out.extend(hash(number, chunk).to_le_bytes());
        out.extend(&payload);
    }
    out
}

/// Gives back exactly the bytes that went into [`compress`].
///
/// # Errors
///
/// [`io::ErrorKind::InvalidData`] if the input is damaged or did not come from [`compress`];
/// [`io::ErrorKind::Unsupported`] if a newer floatfs made it.
///
/// ```
/// let mut packed = floatfs::compress(b"1.5 2.5 3.5", floatfs::Effort::Default);
/// assert_eq!(floatfs::decompress(&packed)?, b"1.5 2.5 3.5");
/// packed.pop();
/// assert!(floatfs::decompress(&packed).is_err());
/// # Ok::<(), std::io::Error>(())
/// ```
pub fn decompress(packed: &[u8]) -> io::Result<Vec<u8>> {
    Ok(contain(|| unframe(packed))?)
}

const CUT_SHORT: Error = Error::Damaged("the buffer is cut short");

fn take<const N: usize>(input: &mut &[u8]) -> Result<[u8; N]> {
    let (taken, rest) = input.split_first_chunk().ok_or(CUT_SHORT)?;
    *input = rest;
    Ok(*taken)
}

fn unframe(mut input: &[u8]) -> Result<Vec<u8>> {
    match (take(&mut input)?, u32::from_le_bytes(take(&mut input)?)) {
        (MAGIC, 1..=VERSION) => {}
        (MAGIC, version) if version > VERSION => return Err(Error::Newer(version)),
        _ => return Err(Error::Damaged("not a floatfs buffer")),
    }
    let total = u64::from_le_bytes(take(&mut input)?);
    let (mut out, mut number) = (Vec::new(), 0);
    while !input.is_empty() {
        let len = u32::from_le_bytes(take(&mut input)?) as usize;
        let payload_len = u32::from_le_bytes(take(&mut input)?) as usize;
        let expected = u64::from_le_bytes(take(&mut input)?);
        let payload = input.split_off(..payload_len).ok_or(CUT_SHORT)?;
        let start = out.len();
        if len > MAX_CHUNK || (start + len) as u64 > total {
            return Err(Error::Damaged("a chunk's length is out of range"));
        }
        out.resize(start + len, 0);
        codec::decode(payload, &mut out[start..]).map_err(|error| Error::Damaged(error.0))?;
        if hash(number, &out[start..]) != expected {
            return Err(Error::Damaged("decoded bytes fail their checksum"));
        }
        number += 1;
    }
    if out.len() as u64 == total { Ok(out) } else { Err(CUT_SHORT) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_cut_or_flipped_bit_gives_other_bytes() {
        let bytes: Vec<u8> = (0..300).flat_map(|i| (f64::from(i) * 0.25).to_le_bytes()).collect();
        let packed = compress(&bytes, Effort::Default);
        for at in 0..packed.len() {
            assert!(decompress(&packed[..at]).is_err(), "cut at {at}");
            let mut flipped = packed.clone();
            flipped[at] ^= 1 << (at % 8);
            assert!(decompress(&flipped).ok().is_none_or(|back| back == bytes), "flip at {at}");
        }
    }

    #[test]
    fn empty_and_many_chunk_buffers_come_back() {
        let long: Vec<u8> = (0..700_001u32).flat_map(u32::to_le_bytes).collect();
        for bytes in [&[][..], &[0], &long] {
            assert!(decompress(&compress(bytes, Effort::Fast)).unwrap() == bytes);
        }
    }
}

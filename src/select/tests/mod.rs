//! Tests of whole payloads, through the compressor that makes them.

mod corpus;
mod damage;
mod round_trips;
mod selection;

use super::{Compressor, Effort, FileMemory, GpuMode, Settings, samples};
use crate::codec::{self, MAX_OVERHEAD};

fn settings(effort: Effort, codec: Option<&'static str>) -> Settings {
    Settings { effort, codec, gpu: GpuMode::Off }
}

fn compressor(settings: Settings) -> Compressor {
    Compressor::new(settings).expect("a known codec and no GPU")
}

/// Compresses a chunk, and checks that the first choice decodes to it and is not too long.
fn checked(compressor: &Compressor, bytes: &[u8], memory: &mut FileMemory) -> Vec<u8> {
    let mut payload = vec![0xaa];
    let outcome = compressor.compress(bytes, memory, &mut payload);
    assert_eq!(outcome.rejected, None, "{} bytes at {:?}", bytes.len(), compressor.search);
    assert_eq!(payload.remove(0), 0xaa, "overwrote what was in the buffer");
    assert!(payload.len() <= bytes.len() + MAX_OVERHEAD);
    let mut decoded = vec![0xaa; bytes.len()];
    codec::decode(&payload, &mut decoded).expect("its own payload");
    assert!(decoded == bytes, "{} changed {} bytes", outcome.codec, bytes.len());
    payload
}

fn round_trip(settings: Settings, bytes: &[u8]) -> Vec<u8> {
    checked(&compressor(settings), bytes, &mut FileMemory::default())
}

fn sample(name: &str) -> Vec<u8> {
    samples::all().into_iter().find(|sample| sample.name == name).expect(name).bytes
}

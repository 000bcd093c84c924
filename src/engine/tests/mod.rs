//! The engine and the store together, on a simulated disk.

mod costs;
mod faults;
mod model;
mod power_loss;
mod workload;

use std::sync::Arc;

use super::{Config, Cursor, Engine, File};
use crate::error::Result;
use crate::select::{Effort, GpuMode, Settings};
use crate::store::sim::SimDisk;
use crate::store::{Access, ChunkReader, ChunkSize, Disk};

const CHUNK: usize = 64 << 10;

/// Small chunks and no threads, so that a seed gives the same calls every time.
fn config(access: Access) -> Config {
    let settings = Settings { effort: Effort::Fast, codec: Some("zstd"), gpu: GpuMode::Off };
    Config { access, chunk_size: ChunkSize::MIN, ..Config::new(settings, Some(0)) }
}

fn open(engine: &Engine, disk: &Arc<impl Disk + 'static>) -> Arc<File> {
    engine.open(disk.clone(), 1, "test".into())
}

/// Half compressible, and never zero, so that a byte from nowhere shows.
fn content(len: usize, random: &mut fastrand::Rng) -> Vec<u8> {
    let mut bytes = vec![0; len];
    random.fill(&mut bytes);
    let tag = random.u8(1..16) << 4;
    bytes.iter_mut().for_each(|byte| *byte = *byte & 15 | tag);
    bytes
}

fn read_all(file: &Arc<File>) -> Result<Vec<u8>> {
    Ok(file.read(0, usize::MAX, &Cursor::default())?.to_vec())
}

/// What a backing file with these bytes holds.
fn decode(backing: Vec<u8>) -> Result<Vec<u8>> {
    let mut reader = ChunkReader::open(SimDisk::holding(backing))?;
    let mut bytes = vec![0; reader.container.size()? as usize];
    reader.read(&mut bytes, 0).map(|_| bytes)
}

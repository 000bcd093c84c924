//! The engine and the store together, on a simulated disk.

mod copies;
mod costs;
mod faults;
mod frames;
mod model;
mod peers;
mod power_loss;
mod two_speeds;
mod workload;

use std::sync::Arc;

use super::{Config, Cursor, Engine, File, Urgency};
use crate::error::Result;
use crate::select::{Effort, GpuMode, Settings};
use crate::store::sim::SimDisk;
use crate::store::{Access, ChunkSize, FileDisk, PageReader, Setting};

const CHUNK: usize = 64 << 10;

/// Small chunks and no threads, so that a seed gives the same calls every time.
fn config(access: Access) -> Config {
    let settings = Settings { effort: Effort::Fast, codec: Some("zstd"), gpu: GpuMode::Off };
    Config { access, chunk_size: ChunkSize::MIN, ..Config::new(settings, Some(0)) }
}

/// Half of the seeds rush, and so need the codecs to be chosen. One in `shared` is of a shared mount.
fn seeded_engine(seed: u64, shared: u64, base: fn(Access) -> Config) -> Engine {
    let others = [Access::Exclusive, Access::Node][usize::from(seed % 5 == 1)];
    let mut config = base(if seed % shared == shared - 1 { Access::Shared } else { others });
    let rushes = (seed / shared).is_multiple_of(2);
    config.settings.codec.take_if(|_| rushes);
    let engine = Engine::start(config).unwrap();
    engine.allow_rushing(rushes);
    engine
}

fn recompress(engine: &Engine, file: &Arc<File>) {
    engine.recompress(std::slice::from_ref(file), &|| Urgency::Now);
}

/// A smooth field of floats, which the effort compresses much better than the quick path.
fn field(len: usize, seed: u64) -> Vec<u8> {
    let value =
        |at: usize| ((at as f64 / 900.0 + seed as f64).sin() * 50.0 + at as f64 / 7e4) as f32;
    (0..len.div_ceil(4)).flat_map(|at| value(at).to_le_bytes()).take(len).collect()
}

fn open(engine: &Engine, disk: &Arc<SimDisk>) -> Arc<File> {
    disk.0.lock().access = engine.config().access;
    engine.open(disk.clone(), 1, "test".into())
}

/// Another description of a real file, as another mount has.
fn open_real(engine: &Engine, path: &tempfile::NamedTempFile, id: u64) -> Arc<File> {
    let setting = Arc::new(Setting { access: engine.config().access, ..Setting::default() });
    let disk = FileDisk::writing(path.reopen().unwrap()).within(setting).unwrap();
    engine.open(Arc::new(disk), id, "test".into())
}

/// As the FUSE layer makes a call again that another mount has held up.
fn waiting<T>(call: impl FnMut() -> Result<T>) -> Result<T> {
    super::retry_while_busy(std::time::Duration::from_secs(60), call)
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
    let mut reader = PageReader::open(SimDisk::holding(backing))?;
    let mut bytes = vec![0; reader.container.size()? as usize];
    reader.read(&mut bytes, 0).map(|_| bytes)
}

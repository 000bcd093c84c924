//! Chooses a codec for each chunk.

pub mod gpu;

use crate::codec;

/// How much time to spend on making data smaller.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
#[non_exhaustive]
pub enum Effort {
    /// As fast as a disk takes data.
    Fast,
    /// Everyday use.
    #[default]
    Default,
    /// Archives.
    Max,
}

impl Effort {
    /// The chunk size of files made at this effort: a power of two, 64 KiB to `MAX_CHUNK`.
    pub(crate) fn chunk_size(self) -> usize {
        1 << 20
    }
}

/// When MPC runs on a GPU.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub enum GpuMode {
    #[default]
    Auto,
    On,
    Off,
}

/// The user's choices.
#[derive(Debug, Clone, Copy, Default)]
pub struct Settings {
    pub effort: Effort,
    /// One of `codec::names()`, to use for every chunk.
    pub codec: Option<&'static str>,
    pub gpu: GpuMode,
}

/// What one chunk of a file teaches about the next.
#[derive(Debug, Clone, Default)]
pub struct FileMemory {}

/// One chunk to compress.
pub struct Job<'a> {
    pub bytes: &'a [u8],
    pub memory: &'a mut FileMemory,
    /// The payload is appended here.
    pub out: &'a mut Vec<u8>,
}

/// How a chunk was stored.
#[derive(Debug, Clone)]
pub struct Outcome {
    pub codec: &'static str,
    /// Why the first choice was thrown away, if it did not decode to the input or it panicked.
    pub rejected: Option<String>,
}

/// Compresses chunks for any number of threads and files.
pub struct Compressor {
    settings: Settings,
}

impl Compressor {
    /// Fails if the settings ask for a GPU and there is none. Must not be called before a fork.
    pub fn new(settings: Settings) -> std::io::Result<Self> {
        Ok(Self { settings })
    }

    /// How many chunks `compress_batch` likes to get at once.
    pub fn batch_size(&self) -> usize {
        1
    }

    /// Compresses chunks, of one file or several, and gives an outcome for each.
    pub fn compress_batch(&self, jobs: &mut [Job<'_>]) -> Vec<Outcome> {
        jobs.iter_mut().map(|job| self.compress(job.bytes, job.memory, job.out)).collect()
    }

    /// Appends a payload for `bytes` to `out`.
    pub fn compress(&self, bytes: &[u8], _memory: &mut FileMemory, out: &mut Vec<u8>) -> Outcome {
        let start = out.len();
        match self.settings.codec {
            Some("raw") => codec::store_raw(bytes, out),
            _ => codec::store_zstd(bytes, out),
        }
        Outcome { codec: codec::names()[usize::from(out[start])], rejected: None }
    }

    /// The GPU's state and counters, for `status`.
    pub fn gpu_status(&self) -> GpuStatus {
        GpuStatus { state: "off".into(), ..GpuStatus::default() }
    }
}

/// What the GPU is doing.
#[derive(Debug, Clone, Default)]
pub struct GpuStatus {
    /// `off`, `absent`, `idle`, `active`, `slower` or `failed`.
    pub state: String,
    /// The device's name, or why it is not in use.
    pub detail: String,
    /// Chunks that it has compressed.
    pub chunks: u64,
}

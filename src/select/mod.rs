//! Chooses how each chunk is stored, and makes sure that it can be read back.
//!
//! `sniff` cuts a chunk into regions, `contest` picks a codec for each, and `plan` ties the two
//! together with what the file's earlier chunks taught.

mod batch;
mod classify;
pub mod contest;
mod cost;
pub mod effort;
#[cfg(any(test, feature = "internals"))]
mod fault;
mod gpu;
mod plan;
pub mod shape;
pub mod sniff;
mod stopwatch;
#[cfg(test)]
mod tests;
mod trials;

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};

pub use self::effort::Effort;
use self::gpu::Gpu;
pub use self::gpu::GpuStatus;
use self::plan::{Step, Verdict};
use self::sniff::Trail;
use self::stopwatch::Stopwatch;
use crate::codec;
use crate::codec::parts::scratch::Scratch;
use crate::codec::registry::{Codec, Learnt};
use crate::codec::search::{Depth, Search};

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
pub struct FileMemory {
    trail: Option<Trail>,
    verdict: Option<Verdict>,
    learnt: Learnt,
}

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
    search: Search,
    forced: Option<Codec>,
    gpu: Gpu,
    selecting: Stopwatch,
    #[cfg(any(test, feature = "internals"))]
    fault: Option<fault::Fault>,
}

impl Compressor {
    /// Fails if the settings ask for a GPU and there is none. Must not be called before a fork.
    pub fn new(settings: Settings) -> io::Result<Self> {
        let unknown =
            |name| io::Error::new(io::ErrorKind::InvalidInput, format!("no codec is named {name}"));
        let forced = settings.codec.map(|name| Codec::named(name).ok_or_else(|| unknown(name)));
        Ok(Self {
            search: Search::new(effort::depth(settings.effort)),
            forced: forced.transpose()?,
            gpu: Gpu::new(settings.gpu)?,
            selecting: Stopwatch::default(),
            #[cfg(any(test, feature = "internals"))]
            fault: fault::Fault::from_environment(),
        })
    }

    /// Switches a stage off, to measure what it gains.
    #[cfg(any(test, feature = "internals"))]
    #[must_use]
    pub fn without(mut self, stage: codec::search::Stage) -> Self {
        self.search = self.search.without(stage);
        self
    }

    /// The time spent so far on sniffing and on contests, with all the encoding that they do.
    #[cfg(feature = "internals")]
    pub fn selection_time(&self) -> std::time::Duration {
        self.selecting.total()
    }

    /// How many chunks `compress_batch` likes to get at once.
    pub fn batch_size(&self) -> usize {
        self.gpu.batch_size()
    }

    /// Appends a payload for `bytes` to `out`.
    pub fn compress(&self, bytes: &[u8], memory: &mut FileMemory, out: &mut Vec<u8>) -> Outcome {
        self.compress_planned(bytes, |memory| self.plan(bytes, memory), memory, out)
    }

    /// Encodes what `plan` gives. If anything goes wrong, it stores the chunk a simpler way.
    fn compress_planned(
        &self,
        bytes: &[u8],
        plan: impl FnOnce(&mut FileMemory) -> Vec<Step>,
        memory: &mut FileMemory,
        out: &mut Vec<u8>,
    ) -> Outcome {
        let start = out.len();
        // Both of what a panic could leave half changed are reset below.
        let attempt = catch_unwind(AssertUnwindSafe(|| {
            self.encode(bytes, plan(memory), memory, out);
            #[cfg(any(test, feature = "internals"))]
            self.fault.inspect(|fault| fault.strike(bytes, start, out));
            // Text is slow anyway, and has the most ways to be spelt wrongly.
            let trusted = self.search.depth == Depth::Quick && self.forced != Some(Codec::Text);
            if trusted { Ok(()) } else { check(&out[start..], bytes) }
        }));
        let rejected = attempt.unwrap_or_else(|panic| {
            let message = panic
                .downcast_ref::<String>()
                .map(String::as_str)
                .or(panic.downcast_ref().copied());
            Err(format!("a codec panicked: {}", message.unwrap_or("no message")))
        });
        if rejected.is_err() {
            *memory = FileMemory::default();
            out.truncate(start);
            codec::store_zstd(bytes, out);
            if check(&out[start..], bytes).is_err() {
                out.truncate(start);
                codec::store_raw(bytes, out);
            }
        }
        let codec = codec::main_codec(&out[start..], bytes.len()).unwrap_or(Codec::Raw);
        Outcome { codec: codec.name(), rejected: rejected.err() }
    }

    /// The GPU's state and counters, for `status`.
    pub fn gpu_status(&self) -> GpuStatus {
        self.gpu.status()
    }
}

/// Decodes `payload` and compares it with the `bytes` that it should hold.
fn check(payload: &[u8], bytes: &[u8]) -> Result<(), String> {
    let mut decoded = Scratch::<u8>::new(bytes.len());
    let problem = match codec::decode(payload, &mut decoded) {
        Ok(()) if *decoded == *bytes => return Ok(()),
        Ok(()) => "decoded to other bytes".into(),
        Err(error) => format!("did not decode: {error}"),
    };
    let name = codec::main_codec(payload, bytes.len()).map_or("a payload", Codec::name);
    Err(format!("{name} {problem}"))
}

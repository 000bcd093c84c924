//! Decides when MPC runs on a GPU, and makes sure that a GPU never costs data.
//!
//! Every payload from the GPU is decoded on the CPU and compared before it is handed out. After
//! any error or mismatch the device is closed for good, and the caller encodes on the CPU.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::GpuMode;
use crate::codec::papers::gpu::{Device, GpuError, Task, find_card, find_driver};

/// Enough chunks to keep every stream busy.
const BATCH: usize = 6;

/// `auto` leaves fewer bytes than this to the CPU, which is done before a GPU has started.
const WORTH_A_TRIP: usize = 512 << 10;

/// Runs of each side in the measurement, of which the fastest counts.
const HEATS: usize = 3;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum State {
    Off,
    Absent,
    /// There may be a card, and nothing has been taken from it.
    Idle,
    Active,
    Slower,
    Failed,
}

/// What the GPU is doing. These fields are in the JSON of `floatfs status`.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct GpuStatus {
    /// `off`, `absent`, `idle`, `active`, `slower` or `failed`.
    pub state: String,
    /// The device's name, or why it is not in use.
    pub detail: String,
    /// Chunks, or regions of chunks, that it has compressed.
    pub chunks: u64,
}

struct Report {
    state: State,
    detail: String,
    chunks: u64,
}

impl Report {
    fn takes_work(&self) -> bool {
        matches!(self.state, State::Idle | State::Active)
    }
}

/// The GPU of one mount, shared by its workers.
pub struct Gpu {
    mode: GpuMode,
    /// Held while the card works, and taken before `report`.
    device: Mutex<Option<Device>>,
    report: Mutex<Report>,
}

impl Gpu {
    /// Fails if `mode` insists on a GPU and there is none. Takes no device memory.
    pub fn new(mode: GpuMode) -> std::io::Result<Self> {
        let (state, detail) = match mode {
            GpuMode::Off => (State::Off, String::new()),
            // Even starting the driver waits for work: it costs time, threads and memory.
            GpuMode::Auto => match find_driver() {
                Ok(()) => (State::Idle, "no work for it yet".into()),
                Err(missing) => (State::Absent, missing.to_string()),
            },
            GpuMode::On => (State::Idle, guarded(find_card).map_err(refusal)?.name),
        };
        let report = Mutex::new(Report { state, detail, chunks: 0 });
        Ok(Self { mode, device: Mutex::new(None), report })
    }

    /// Whether `encode` may still give payloads.
    pub fn takes_work(&self) -> bool {
        self.report.lock().takes_work()
    }

    /// How many chunks to gather for one call of `encode`.
    pub fn batch_size(&self) -> usize {
        let gathers = match self.report.lock().state {
            State::Idle => self.mode == GpuMode::On,
            state => state == State::Active,
        };
        if gathers { BATCH } else { 1 }
    }

    pub fn status(&self) -> GpuStatus {
        let report = self.report.lock();
        let state = format!("{:?}", report.state).to_lowercase();
        GpuStatus { state, detail: report.detail.clone(), chunks: report.chunks }
    }

    /// Each task's checked payload, or nothing if the CPU is to do them.
    pub fn encode(&self, tasks: &[Task<'_>]) -> Option<Vec<Vec<u8>>> {
        let bytes: usize = tasks.iter().map(|task| task.bytes.len()).sum();
        let mut device = match self.mode {
            _ if tasks.is_empty() => return None,
            GpuMode::On => self.device.lock(),
            // A worker that would have to queue for the card does better on its own core.
            GpuMode::Auto if bytes >= WORTH_A_TRIP => self.device.try_lock()?,
            _ => return None,
        };
        if !self.takes_work() {
            return None;
        }
        let encoded = guarded(|| {
            if device.is_none() {
                *device = self.open(tasks)?;
            }
            device.as_mut().map(|device| device.encode(tasks)).transpose()
        });
        let payloads = encoded.unwrap_or_else(|error| self.give_up(&mut device, &error))?;
        // The next worker can use the card while this one checks.
        drop(device);
        if let Err(error) = check(tasks, &payloads) {
            return self.give_up(&mut self.device.lock(), &error);
        }
        self.report.lock().chunks += tasks.len() as u64;
        Some(payloads)
    }

    /// Opens the card, unless `auto` finds a reason not to use it.
    fn open(&self, tasks: &[Task<'_>]) -> Result<Option<Device>, GpuError> {
        let card = find_card()?;
        let auto = self.mode == GpuMode::Auto;
        if auto && !card.shareable {
            let text = format!("{} admits one process at a time, so it is left free", card.name);
            return Err(GpuError::Missing(text));
        }
        let mut device = Device::open(&card)?;
        if auto {
            let on_gpu = fastest(|| check(tasks, &device.encode(tasks)?))?;
            let on_cpu = fastest(|| {
                tasks.iter().for_each(|task| drop(std::hint::black_box(task.encode_on_cpu())));
                Ok(())
            })?;
            if on_gpu >= on_cpu {
                drop(device);
                let detail = format!("{} took {on_gpu:.1?}, one core {on_cpu:.1?}", card.name);
                self.enter(State::Slower, detail);
                return Ok(None);
            }
        }
        self.enter(State::Active, card.name);
        Ok(Some(device))
    }

    fn give_up<T>(&self, device: &mut Option<Device>, error: &GpuError) -> Option<T> {
        *device = None;
        if matches!(error, GpuError::Missing(_)) {
            self.enter(State::Absent, error.to_string());
        } else {
            log::warn!("{error}; compressing on the CPU from now on");
            self.enter(State::Failed, error.to_string());
        }
        None
    }

    fn enter(&self, state: State, detail: String) {
        let mut report = self.report.lock();
        (report.state, report.detail) = (state, detail);
    }
}

fn check(tasks: &[Task<'_>], payloads: &[Vec<u8>]) -> Result<(), GpuError> {
    let right = tasks.iter().zip(payloads).all(|(task, payload)| task.is_held_by(payload));
    if right { Ok(()) } else { Err(GpuError::Wrong("for a chunk")) }
}

fn fastest(mut work: impl FnMut() -> Result<(), GpuError>) -> Result<Duration, GpuError> {
    (0..HEATS).try_fold(Duration::MAX, |best, _| {
        let start = Instant::now();
        work().map(|()| best.min(start.elapsed()))
    })
}

/// cudarc panics if the driver's library lacks a function.
fn guarded<T>(work: impl FnOnce() -> Result<T, GpuError>) -> Result<T, GpuError> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or(Err(GpuError::Panicked))
}

fn refusal(error: GpuError) -> std::io::Error {
    std::io::Error::other(format!("gpu=on, but {error}; use gpu=auto to fall back to the CPU"))
}

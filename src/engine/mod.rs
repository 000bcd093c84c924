//! Open files: dirty chunks, compression at two speeds, read-ahead and back-pressure.
//!
//! A write is copied into a dirty chunk. A chunk that is full, or has waited too long, is sealed
//! and joins its file's queue. Workers compress queued chunks in any order, and they reach the
//! store in the order of the queue, under the file's `lease`. If a program would wait for that,
//! chunks are rushed, and `recompress` makes up for it later. The `flusher` commits what programs
//! leave open, and brings commits to the disk.
//!
//! Locks are taken in this order: the flusher's round and its sync, a file's order, its frames, its
//! container, its state, its lease, then the mount-wide ones (budget, cache, queues, counters). Of
//! those, none is held while compressing or doing I/O.

mod ahead;
mod budget;
mod buffer;
mod clock;
mod compact;
mod copy;
mod dirty;
mod edit;
mod file;
mod flush;
mod flusher;
mod frames;
mod lease;
mod pace;
mod pool;
mod read;
mod recompress;
mod refresh;
mod slot;
mod state;
mod stats;
#[cfg(test)]
mod tests;
mod throttle;
mod times;
mod transaction;
mod workers;
mod writeback;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::JoinHandle;
use std::time::Duration;

pub use ahead::Cursor;
pub use clock::Clock;
pub use file::File;
pub use lease::{retry_after, retry_while_busy};
use parking_lot::Mutex;
pub use pool::Pool;
pub use stats::Status;
pub use throttle::Urgency;

use crate::select::{Compressor, Settings, effort};
use crate::store::{Access, Cache, ChunkSize};
use crate::sys::process;

/// How soon the flusher tries again what another mount's lease has held up.
const RETRY: Duration = Duration::from_millis(3);
/// How long background work waits for another mount's lease.
const BACKGROUND_TIMEOUT: Duration = Duration::from_millis(300);

#[derive(Debug, Clone, Copy)]
pub struct Config {
    pub settings: Settings,
    pub access: Access,
    /// Of new files.
    pub chunk_size: ChunkSize,
    pub cache_bytes: usize,
    pub dirty_bytes: usize,
    /// With none, callers do all the work and nothing happens in the background.
    pub workers: usize,
    /// Threads that wait for the store.
    pub io_threads: usize,
    /// How long a write may wait for more, before it is stored and committed.
    pub commit_after: Duration,
}

impl Config {
    /// The defaults. Unless told, there is a worker for each CPU that affinity and the cgroup allow.
    pub fn new(settings: Settings, workers: Option<usize>) -> Self {
        let workers = workers.unwrap_or_else(process::cpus);
        let chunk_size = ChunkSize::near(effort::chunk_size(settings.effort));
        // A job's memory limit counts the daemon too.
        let allowance = process::memory_limit().map_or(usize::MAX, |limit| limit / 8);
        Self {
            settings,
            access: Access::Exclusive,
            chunk_size,
            cache_bytes: (64 << 20).max(4 * workers * chunk_size.bytes()).min(allowance / 2),
            dirty_bytes: (192 << 20).max(6 * workers * chunk_size.bytes()).min(allowance),
            workers,
            io_threads: workers.min(1),
            commit_after: Duration::from_secs(5),
        }
    }

    fn longest_lease(&self) -> Duration {
        self.commit_after / 5
    }
}

/// What all files of a mount share.
struct Core {
    config: Config,
    compressor: Compressor,
    budget: budget::Budget,
    buffers: Arc<buffer::Pool>,
    cache: Arc<Cache>,
    frames: frames::Recent,
    tasks: workers::Queues,
    flusher: flusher::Flusher,
    stats: stats::Stats,
    io: Pool,
    clock: Clock,
    effort_speed: pace::EffortSpeed,
    /// Whether there is space for rushed chunks.
    rushes: AtomicBool,
    rushes_always: AtomicBool,
}

pub struct Engine {
    core: Arc<Core>,
    threads: Vec<JoinHandle<()>>,
    /// Held while files are recompressed.
    throttle: Mutex<throttle::Throttle>,
}

impl Engine {
    pub fn start(config: Config) -> std::io::Result<Self> {
        crate::sys::tune_allocator(config.workers.max(1));
        let core = Arc::new(Core {
            config,
            compressor: Compressor::new(config.settings)?,
            budget: budget::Budget::new(config.dirty_bytes),
            buffers: Arc::default(),
            cache: Cache::new(config.cache_bytes),
            frames: frames::Recent::new(),
            tasks: workers::Queues::new(),
            flusher: flusher::Flusher::default(),
            io: Pool::new(config.io_threads),
            clock: Clock::default(),
            effort_speed: pace::EffortSpeed::new(config.settings.effort),
            rushes: false.into(),
            rushes_always: false.into(),
            stats: stats::Stats::default(),
        });
        let mut engine = Self { core, threads: Vec::new(), throttle: Mutex::default() };
        engine.threads = engine.core.io.start("io")?;
        for _ in 0..config.workers {
            engine.spawn("quick", workers::run_quick)?;
            engine.spawn("worker", workers::run_full)?;
        }
        if config.workers > 0 {
            engine.spawn("flusher", flusher::run)?;
        }
        Ok(engine)
    }

    fn spawn(&mut self, name: &str, run: fn(&Core)) -> std::io::Result<()> {
        let core = self.core.clone();
        self.threads.push(std::thread::Builder::new().name(name.into()).spawn(move || run(&core))?);
        Ok(())
    }

    pub fn config(&self) -> &Config {
        &self.core.config
    }

    pub fn status(&self) -> Status {
        Status::of(&self.core)
    }

    /// Whether space may be spent to save programs' time. Whoever allows it must [`Self::recompress`].
    pub fn allow_rushing(&self, allowed: bool) {
        self.core.rushes.store(allowed, Relaxed);
    }

    /// From now on chunks are rushed also if no program waits, to save CPU time.
    pub fn rush_always(&self) {
        self.core.rushes_always.store(true, Relaxed);
    }

    /// Resizes the cache and the budget for dirty chunks. What is dirty beyond that is stored in due course.
    pub fn set_budgets(&self, cache_bytes: usize, dirty_bytes: usize) {
        self.core.cache.set_limit(cache_bytes);
        if self.core.budget.set_limit(dirty_bytes) > dirty_bytes {
            self.core.buffers.clear();
            crate::sys::trim_allocator();
        }
    }

    pub fn clock(&self) -> &Clock {
        &self.core.clock
    }

    /// The threads for calls that no program waits for.
    pub fn io(&self) -> &Pool {
        &self.core.io
    }

    /// The most bytes that have been accepted and are not stored yet.
    pub fn unstored_bytes(&self) -> u64 {
        self.core.budget.used() as u64 / 2
    }

    /// Commits every file that has changes.
    pub fn flush_all(&self) -> crate::error::Result<()> {
        let flush = |file: Arc<File>| retry_while_busy(BACKGROUND_TIMEOUT, || file.flush());
        let changed =
            self.core.flusher.files().into_iter().filter(|file| file.state.lock().uncommitted);
        self.core.io.map(changed, flush).into_iter().collect()
    }

    /// Brings every commit to the disk, and ends every lease.
    pub fn settle(&self) {
        self.core.flusher.round(&self.core);
    }

    /// Waits for the disk if `limit` files that are closed still hold a descriptor each.
    pub fn limit_files(&self, limit: usize) {
        if self.core.flusher.is_crowded(limit) {
            self.settle();
        }
    }

    /// Frees what the calling thread kept from running codecs. Only workers do that often enough to
    /// be worth the memory.
    pub fn rest(&self) {
        crate::codec::parts::scratch::release();
    }

    /// Counts and logs a request that ended in a panic.
    pub fn note_panic(&self, request: &str) {
        self.core
            .stats
            .note(stats::Trouble::Panic, format!("a {request} request ended in a panic"));
    }

    /// Counts and logs a write, or an open for writing, that the daemon has refused for a reason of its own.
    pub fn note_refusal(&self, name: &std::path::Path, error: crate::error::Error) {
        self.core
            .stats
            .note(stats::Trouble::RefusedWrite, format!("{name:?}: a write was refused: {error}"));
    }

    /// Counts a program's call to write so many bytes.
    pub fn note_write_call(&self, len: usize) {
        self.core.stats.count_call(len);
    }
}

impl Drop for Engine {
    /// Files must have been closed.
    fn drop(&mut self) {
        self.core.flusher.stop();
        self.core.io.stop();
        self.core.tasks.stop(self.core.config.workers);
        self.threads.drain(..).for_each(|thread| drop(thread.join()));
    }
}

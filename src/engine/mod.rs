//! Open files: dirty chunks, background compression, the cache, read-ahead and back-pressure.
//!
//! A write is copied into a dirty chunk. A chunk that is full, or has waited too long, is sealed
//! and joins its file's queue. Workers compress queued chunks in any order, and they reach the
//! store in the order of the queue.
//!
//! Locks are taken in this order: a file's container, its state, then the mount-wide ones (budget,
//! cache, timer, counters). No mount-wide lock is held while compressing or doing I/O.

mod budget;
mod buffer;
mod cache;
mod copy;
mod dirty;
mod edit;
mod file;
mod read;
mod stats;
#[cfg(test)]
mod tests;
mod timer;
mod workers;
mod writeback;

use std::sync::Arc;
use std::thread::JoinHandle;

pub use file::File;
pub use read::{Cursor, Data};
pub use stats::Status;

use crate::select::{Compressor, Settings, effort};
use crate::store::{Access, ChunkSize};
use crate::sys::process;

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
        }
    }
}

/// What all files of a mount share.
struct Core {
    config: Config,
    compressor: Compressor,
    budget: budget::Budget,
    buffers: Arc<buffer::Pool>,
    cache: cache::Cache,
    tasks: workers::Queue,
    timer: timer::Timer,
    stats: stats::Stats,
}

pub struct Engine {
    core: Arc<Core>,
    threads: Vec<JoinHandle<()>>,
}

impl Engine {
    pub fn start(config: Config) -> std::io::Result<Self> {
        crate::sys::tune_allocator(config.workers.max(1));
        let core = Arc::new(Core {
            config,
            compressor: Compressor::new(config.settings)?,
            budget: budget::Budget::new(config.dirty_bytes),
            buffers: Arc::default(),
            cache: cache::Cache::new(config.cache_bytes),
            tasks: workers::Queue::new(),
            timer: timer::Timer::default(),
            stats: stats::Stats::default(),
        });
        let mut engine = Self { core, threads: Vec::new() };
        for _ in 0..config.workers {
            engine.spawn("worker", workers::run)?;
        }
        if config.workers > 0 {
            engine.spawn("timer", timer::run)?;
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
}

impl Drop for Engine {
    /// Files must have been closed.
    fn drop(&mut self) {
        self.core.timer.stop();
        self.core.tasks.stop(self.core.config.workers);
        self.threads.drain(..).for_each(|thread| drop(thread.join()));
    }
}

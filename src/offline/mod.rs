//! Work on whole trees with no mount: converting them in place, and estimating what that saves.

pub mod convert;
pub mod estimate;
mod replace;
mod rewrite;
pub mod tree;

pub use rewrite::write_sparse;

use std::sync::atomic::{AtomicUsize, Ordering};

/// Runs `work` on each item, on `threads` threads, and gives the results in order.
pub fn in_parallel<T: Sync, R: Send>(
    items: &[T],
    threads: usize,
    work: impl Fn(&T) -> R + Sync,
) -> Vec<R> {
    let next = AtomicUsize::new(0);
    let take = || Some(next.fetch_add(1, Ordering::Relaxed)).filter(|at| *at < items.len());
    let mut results: Vec<_> = std::thread::scope(|scope| {
        let run = || std::iter::from_fn(take).map(|at| (at, work(&items[at]))).collect::<Vec<_>>();
        let threads: Vec<_> = (0..threads.min(items.len())).map(|_| scope.spawn(run)).collect();
        threads
            .into_iter()
            .flat_map(|thread| {
                thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
            })
            .collect()
    });
    results.sort_by_key(|(at, _)| *at);
    results.into_iter().map(|(_, result)| result).collect()
}

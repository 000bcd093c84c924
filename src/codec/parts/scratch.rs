//! Working buffers that a thread reuses from chunk to chunk.
//!
//! Faulting in a fresh megabyte costs about as much as encoding it.

use std::cell::RefCell;
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};

use bytemuck::Pod;

/// The most bytes that a thread keeps while it is not using them.
const IDLE_LIMIT: usize = 7 << 20;
const CACHE_LINE: usize = 64;

thread_local! {
    static IDLE: RefCell<Vec<Vec<u8>>> = const { RefCell::new(Vec::new()) };
}

/// Frees the calling thread's idle buffers. For threads that seldom run a codec.
pub fn release() {
    IDLE.with_borrow_mut(Vec::clear);
}

/// A slice aligned to a cache line. It starts with whatever its last user left in it.
pub struct Scratch<T> {
    store: Vec<u8>,
    start: usize,
    len: usize,
    element: PhantomData<T>,
}

impl<T: Pod> Scratch<T> {
    pub fn new(len: usize) -> Self {
        if len == 0 {
            return Self { store: Vec::new(), start: 0, len, element: PhantomData };
        }
        // Few sizes, so that buffers fit again.
        let size = (len * size_of::<T>()).max(4096).next_power_of_two() + CACHE_LINE;
        let idle = IDLE.with_borrow_mut(|idle| {
            idle.iter().rposition(|store| store.len() == size).map(|at| idle.remove(at))
        });
        let store = idle.unwrap_or_else(|| vec![0; size]);
        let start = store.as_ptr().addr().wrapping_neg() % CACHE_LINE;
        Self { store, start, len, element: PhantomData }
    }

    pub fn filled(value: T, len: usize) -> Self {
        let mut scratch = Self::new(len);
        scratch.fill(value);
        scratch
    }

    /// Keeps no more than the first `len` elements.
    #[must_use]
    pub fn shortened(mut self, len: usize) -> Self {
        self.len = self.len.min(len);
        self
    }
}

impl<T: Pod> Deref for Scratch<T> {
    type Target = [T];

    #[inline(always)]
    fn deref(&self) -> &[T] {
        // Only an empty one can be misaligned.
        let bytes = &self.store[self.start..][..self.len * size_of::<T>()];
        bytemuck::try_cast_slice(bytes).unwrap_or_default()
    }
}

impl<T: Pod> DerefMut for Scratch<T> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut [T] {
        let bytes = &mut self.store[self.start..][..self.len * size_of::<T>()];
        bytemuck::try_cast_slice_mut(bytes).unwrap_or_default()
    }
}

impl<T> Drop for Scratch<T> {
    fn drop(&mut self) {
        let store = std::mem::take(&mut self.store);
        if !(1..=IDLE_LIMIT).contains(&store.len()) {
            return;
        }
        IDLE.with_borrow_mut(|idle| {
            idle.push(store);
            while idle.iter().map(Vec::len).sum::<usize>() > IDLE_LIMIT {
                idle.remove(0);
            }
        });
    }
}

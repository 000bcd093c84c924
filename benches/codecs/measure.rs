//! Times a codec on one chunk, and checks that it gives the chunk back.

use rustix::time::{ClockId, clock_gettime};

const RUNS: usize = 3;

#[derive(Clone, Copy, Default)]
pub struct Measurement {
    pub bytes: usize,
    pub stored: usize,
    pub encode_seconds: f64,
    pub decode_seconds: f64,
}

impl std::iter::Sum for Measurement {
    fn sum<I: Iterator<Item = Self>>(parts: I) -> Self {
        parts.fold(Self::default(), |sum, part| Self {
            bytes: sum.bytes + part.bytes,
            stored: sum.stored + part.stored,
            encode_seconds: sum.encode_seconds + part.encode_seconds,
            decode_seconds: sum.decode_seconds + part.decode_seconds,
        })
    }
}

impl Measurement {
    pub fn ratio(&self) -> f64 {
        self.bytes as f64 / self.stored as f64
    }
}

/// The least CPU time of this thread over some runs, which other load hardly changes.
pub fn seconds(runs: usize, mut work: impl FnMut()) -> f64 {
    let now = || {
        let time = clock_gettime(ClockId::ThreadCPUTime);
        time.tv_sec as f64 + time.tv_nsec as f64 * 1e-9
    };
    let runs = (0..runs).map(|_| {
        let start = now();
        work();
        now() - start
    });
    runs.fold(f64::INFINITY, f64::min)
}

/// `encode` overwrites a `P` and gives its size in bytes. Buffers are reused between runs.
pub fn measure<T: bytemuck::Pod, P: Default>(
    input: &[T],
    mut encode: impl FnMut(&mut P) -> usize,
    mut decode: impl FnMut(&P, &mut [T]),
) -> Measurement {
    let (mut payload, mut stored) = (P::default(), 0);
    let encode_seconds = seconds(RUNS, || stored = encode(&mut payload));
    let mut output = vec![T::zeroed(); input.len()];
    let decode_seconds = seconds(RUNS, || decode(&payload, &mut output));
    assert!(
        bytemuck::cast_slice::<T, u8>(input) == bytemuck::cast_slice::<T, u8>(&output),
        "lossy"
    );
    Measurement { bytes: size_of_val(input), stored, encode_seconds, decode_seconds }
}

/// `measure` for a codec that appends its payload to a vector of bytes.
pub fn measure_appending<T: bytemuck::Pod, R, E: std::fmt::Debug>(
    input: &[T],
    mut encode: impl FnMut(&mut Vec<u8>),
    mut decode: impl FnMut(&[u8], &mut [T]) -> Result<R, E>,
) -> Measurement {
    let encode = |payload: &mut Vec<u8>| {
        payload.clear();
        encode(payload);
        payload.len()
    };
    measure(input, encode, |payload, output| drop(decode(payload, output).expect("decodes")))
}

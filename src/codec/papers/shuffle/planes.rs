//! Moves bytes between elements and planes: plane `k` holds byte `k` of every element.

use crate::codec::parts::simd::{Level, dispatch};
use crate::codec::parts::word::Word;

/// Writes plane `k` of `bytes` at `planes[k * pitch..]`.
pub fn split<W: Word>(level: Level, bytes: &[u8], planes: &mut [u8], pitch: usize) {
    let done = dispatch!(level, |simd| vector::split::<_, W>(simd, bytes, planes, pitch), 0);
    for k in 0..W::BYTES {
        let elements = bytes[done * W::BYTES..].chunks_exact(W::BYTES);
        for (byte, element) in planes[k * pitch + done..].iter_mut().zip(elements) {
            *byte = element[k];
        }
    }
}

/// Fills `bytes` from its first `W::BYTES` planes.
pub fn join<W: Word>(level: Level, planes: &[&[u8]; 8], bytes: &mut [u8]) {
    let done = dispatch!(level, |simd| vector::join::<_, W>(simd, planes, bytes), 0);
    for (at, element) in bytes.chunks_exact_mut(W::BYTES).enumerate().skip(done) {
        for (byte, plane) in element.iter_mut().zip(planes) {
            *byte = plane[at];
        }
    }
}

/// Each function does the elements that fill whole registers, and says how many those were.
#[cfg(target_arch = "x86_64")]
mod vector {
    use crate::codec::parts::simd::vector::Vector;
    use crate::codec::parts::word::Word;

    #[inline(always)]
    pub fn split<V: Vector, W: Word>(simd: V, bytes: &[u8], out: &mut [u8], pitch: usize) -> usize {
        let mut done = 0;
        for elements in bytes.chunks_exact(W::BYTES * V::BYTES) {
            for (k, &plane) in simd.split_planes::<W>(elements)[..W::BYTES].iter().enumerate() {
                simd.store(plane, &mut out[k * pitch + done..]);
            }
            done += V::BYTES;
        }
        done
    }

    #[inline(always)]
    pub fn join<V: Vector, W: Word>(simd: V, planes: &[&[u8]; 8], bytes: &mut [u8]) -> usize {
        let mut done = 0;
        for elements in bytes.chunks_exact_mut(W::BYTES * V::BYTES) {
            let mut regs = [bytemuck::Zeroable::zeroed(); 8];
            for (reg, plane) in regs.iter_mut().zip(&planes[..W::BYTES]) {
                *reg = simd.load(&plane[done..]);
            }
            simd.join_planes::<W>(regs, elements);
            done += V::BYTES;
        }
        done
    }
}

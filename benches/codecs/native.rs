//! Typed copies of chunks, for code that takes slices of numbers.

use floatfs::codec::parts::word::Elem;

/// The elements of `bytes` in this machine's byte order.
pub fn native<T: bytemuck::Pod>(bytes: &[u8], elem: Elem) -> Vec<T> {
    let mut values = vec![T::zeroed(); bytes.len() / size_of::<T>()];
    let copy: &mut [u8] = bytemuck::cast_slice_mut(&mut values);
    copy.copy_from_slice(bytes);
    if elem.big_endian != cfg!(target_endian = "big") {
        copy.chunks_exact_mut(size_of::<T>()).for_each(<[u8]>::reverse);
    }
    values
}

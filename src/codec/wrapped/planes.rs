//! HDF5's shuffle filter: the first bytes of all elements, then the second bytes, and so on.

/// The widest element.
pub const MAX_WIDTH: usize = 16;

/// `bytes` as planes. Their length is a multiple of `width`, and not zero.
pub fn split(bytes: &[u8], width: usize) -> Vec<u8> {
    let mut planes = vec![0; bytes.len()];
    for (index, plane) in planes.chunks_exact_mut(bytes.len() / width).enumerate() {
        plane.iter_mut().zip(bytes.chunks_exact(width)).for_each(|(to, from)| *to = from[index]);
    }
    planes
}

/// The reverse of `split`.
pub fn join(planes: &[u8], width: usize) -> Vec<u8> {
    let mut bytes = vec![0; planes.len()];
    for (index, plane) in planes.chunks_exact(planes.len() / width).enumerate() {
        bytes.chunks_exact_mut(width).zip(plane).for_each(|(to, &from)| to[index] = from);
    }
    bytes
}

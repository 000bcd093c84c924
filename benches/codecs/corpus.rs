//! Reads a directory of data as chunks of floats, for benchmarks of codecs that are told the type.

use std::path::{Path, PathBuf};

use floatfs::codec::word::Elem;
use floatfs::codec::{alp, mpc};

const CHUNK: usize = 1 << 20;
const SAMPLE: usize = 16 << 10;

pub struct File {
    /// The path below the directory.
    pub name: String,
    pub chunks: Vec<Chunk>,
}

/// The whole elements of a piece of a file.
pub struct Chunk {
    pub bytes: Vec<u8>,
    pub elem: Elem,
    /// The best `dim` for MPC.
    pub dim: u8,
}

/// The files below `FLOATFS_CORPUS` that are large enough to measure, by name.
pub fn paths() -> Vec<(String, PathBuf)> {
    let root = std::env::var_os("FLOATFS_CORPUS").expect("set FLOATFS_CORPUS to a data directory");
    let (mut pending, mut found) = (vec![PathBuf::from(&root)], Vec::new());
    while let Some(path) = pending.pop() {
        if path.is_dir() {
            let entries = path.read_dir().expect("a readable directory");
            pending.extend(entries.map(|entry| entry.expect("a readable entry").path()));
        } else if path.metadata().expect("a readable file").len() >= 4 * SAMPLE as u64 {
            found.push((path.strip_prefix(&root).unwrap_or(&path).display().to_string(), path));
        }
    }
    found.sort();
    found
}

pub fn load() -> Vec<File> {
    paths().into_iter().map(|(name, path)| File { name, chunks: chunks(&path) }).collect()
}

fn chunks(path: &Path) -> Vec<Chunk> {
    let bytes = std::fs::read(path).expect("a readable file");
    bytes.chunks(CHUNK).filter(|piece| piece.len() >= 2 * SAMPLE).map(typed).collect()
}

/// Tries every type, byte order and alignment on a sample, so that no codec's result depends on
/// the product's own sniffer.
fn typed(piece: &[u8]) -> Chunk {
    let middle = (piece.len() - SAMPLE) / 16 * 8;
    let sample = |offset: usize| &piece[middle + offset..][..SAMPLE];
    let elems = [8, 4].map(|width| [false, true].map(|big_endian| Elem { width, big_endian }));
    let layouts = elems.as_flattened().iter().flat_map(|&elem| {
        let offsets = 0..usize::from(elem.width);
        offsets.map(move |offset| (elem, offset))
    });
    let smallest = |&(elem, offset): &(Elem, usize)| {
        let mut by_alp = Vec::new();
        alp::encode(sample(offset), elem, &mut by_alp);
        let by_pco = if elem.width == 4 { pco_len::<f32> } else { pco_len::<f64> };
        // pco alone sometimes prefers a wrong alignment that splits repeated values.
        by_pco(sample(offset), elem) + by_alp.len()
    };
    let (elem, offset) = layouts.min_by_key(smallest).expect("some layout");
    let mpc_len = |&dim: &u8| {
        let mut payload = Vec::new();
        mpc::encode(sample(offset), elem, dim, &mut payload);
        payload.len()
    };
    let dim = (1..=mpc::MAX_DIM).min_by_key(mpc_len).expect("some dim");
    let len = (piece.len() - offset) / usize::from(elem.width) * usize::from(elem.width);
    Chunk { bytes: piece[offset..][..len].to_vec(), elem, dim }
}

fn pco_len<T: pco::data_types::Number + bytemuck::Pod>(bytes: &[u8], elem: Elem) -> usize {
    let values = native::<T>(bytes, elem);
    pco::standalone::simple_compress(&values, &Default::default()).expect("pco compresses").len()
}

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

pub fn geometric_mean(ratios: impl ExactSizeIterator<Item = f64>) -> f64 {
    let count = ratios.len() as f64;
    (ratios.map(f64::ln).sum::<f64>() / count).exp()
}

//! Reads a directory of data as chunks of floats, for benchmarks of codecs that are told the type.

use std::path::{Path, PathBuf};

use floatfs::codec::parts::word::Elem;
use floatfs::codec::registry::mpc_dim;
use floatfs::codec::search::{Depth, Search};
use floatfs::select::shape::Content;
use floatfs::select::sniff::sniff;

pub const CHUNK: usize = 1 << 20;

/// Shorter files and last chunks are left out.
const SHORTEST: usize = 32 << 10;

pub struct File {
    /// The path below the directory.
    pub name: String,
    pub chunks: Vec<Chunk>,
}

/// The whole elements of a piece of a file.
pub struct Chunk {
    pub bytes: Vec<u8>,
    pub elem: Elem,
    /// MPC's `dim`.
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
        } else if path.metadata().expect("a readable file").len() >= SHORTEST as u64 {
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
    bytes.chunks(CHUNK).filter(|piece| piece.len() >= SHORTEST).map(typed).collect()
}

/// Takes a whole piece for an array like the longest one that the sniffer finds in it.
fn typed(piece: &[u8]) -> Chunk {
    let regions = sniff(piece, &mut None, Search::new(Depth::Normal));
    let arrays = regions.iter().filter(|region| matches!(region.content, Content::Numbers(_)));
    let (start, layout) = match arrays.max_by_key(|region| region.range.len()) {
        Some(main) => (main.range.start, main.content.layout()),
        None => (0, Content::Bytes.layout()),
    };
    let elem = layout.elem(4);
    let width = usize::from(elem.width);
    let first = layout.fields().find(|field| field.1 == width).map_or(0, |field| field.0);
    let bytes = &piece[(start + first) % width..];
    Chunk { bytes: bytes[..bytes.len() / width * width].to_vec(), elem, dim: mpc_dim(&layout) }
}

pub fn geometric_mean(ratios: impl ExactSizeIterator<Item = f64>) -> f64 {
    let count = ratios.len() as f64;
    (ratios.map(f64::ln).sum::<f64>() / count).exp()
}

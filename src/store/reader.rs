//! Reads one file of the store on the calling thread, with no engine.

use std::fs::File;
use std::sync::Arc;

use super::{ChunkNo, Container, Disk, FileDisk};
use crate::error::Result;

pub struct ChunkReader {
    pub container: Container,
    chunk: Vec<u8>,
    /// The chunk that `chunk` holds.
    held: Option<ChunkNo>,
}

impl ChunkReader {
    pub fn open(disk: Arc<dyn Disk>) -> Result<Self> {
        let container = Container::open(disk);
        container.size()?;
        Ok(Self { container, chunk: Vec::new(), held: None })
    }

    pub fn of_file(file: File) -> Result<Self> {
        Self::open(Arc::new(FileDisk::reading(file)))
    }

    /// Reads no further than the end of a chunk. Gives the count, which is 0 at the end of the file.
    pub fn read_some(&mut self, buf: &mut [u8], offset: u64) -> Result<usize> {
        self.read_once(buf, offset).or_else(|_| {
            // A mount may have committed since, and reused the space.
            self.container.reload();
            self.read_once(buf, offset)
        })
    }

    /// Fills `buf`, unless the file ends first. Gives the count.
    pub fn read(&mut self, buf: &mut [u8], offset: u64) -> Result<usize> {
        let mut done = 0;
        loop {
            match self.read_some(&mut buf[done..], offset + done as u64)? {
                0 => return Ok(done),
                count => done += count,
            }
        }
    }

    fn read_once(&mut self, buf: &mut [u8], offset: u64) -> Result<usize> {
        let len = self.container.size()?.saturating_sub(offset).min(buf.len() as u64) as usize;
        let Some(stored) = self.container.stored()? else {
            return self.container.read_plain(&mut buf[..len], offset).map(|()| len);
        };
        let Some((chunk, part)) = stored.chunk_size().split(offset..offset + len as u64).next()
        else {
            return Ok(0);
        };
        if self.held != Some(chunk) {
            self.held = None;
            self.chunk.resize(stored.chunk_size().bytes(), 0);
            let set =
                stored.source(chunk)?.map_or(Ok(0), |source| source.decode(&mut self.chunk))?;
            self.chunk[set..].fill(0);
            self.held = Some(chunk);
        }
        buf[..part.len()].copy_from_slice(&self.chunk[part.clone()]);
        Ok(part.len())
    }
}

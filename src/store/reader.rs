//! Reads one file of the store on the calling thread, with no engine.

use std::fs::File;
use std::sync::Arc;

use super::cache::FileCache;
use super::container::Container;
use super::disk::Disk;
use super::file_disk::FileDisk;
use crate::error::Result;

/// How often a read starts again because a mount has moved what it was reading.
const RETRIES: usize = 8;

pub struct PageReader {
    pub container: Container,
}

impl PageReader {
    pub fn open(disk: Arc<dyn Disk>) -> Result<Self> {
        let container = Container::open(disk, FileCache::private());
        container.size().map(|_| Self { container })
    }

    pub fn of_file(file: File) -> Result<Self> {
        Self::open(Arc::new(FileDisk::reading(file)))
    }

    /// Reads no further than the end of a chunk, or the start of damage. Gives the count, which is
    /// 0 at the end of the file.
    pub fn read_some(&mut self, buf: &mut [u8], offset: u64) -> Result<usize> {
        let mut read = self.read_once(buf, offset);
        for _ in 0..RETRIES {
            if read.is_ok() || !self.container.reload() {
                break;
            }
            read = self.read_once(buf, offset);
        }
        read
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
        let Some(view) = self.container.as_stored().filter(|_| len > 0).map(|it| it.view()) else {
            return self.container.read_plain(&mut buf[..len], offset).map(|()| len);
        };
        let range = offset
            ..view.chunk_size.span(view.chunk_size.chunk_at(offset)).end.min(offset + len as u64);
        let bytes =
            view.read(range.clone()).or_else(|_| view.read(view.page_ranges(range).remove(0)))?;
        buf[..bytes.len()].copy_from_slice(&bytes);
        Ok(bytes.len())
    }
}

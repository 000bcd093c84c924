//! The public way to read a file of a store.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::path::Path;

use crate::store::PageReader;

/// Reads a file of a store, with no mount, as a program would see it through one.
///
/// Plain files are read as they are. Every compressed page is checked against its checksum, and
/// damage gives [`io::ErrorKind::InvalidData`] for that page alone.
///
/// ```
/// use std::io::{Read, Seek, SeekFrom};
///
/// # let store = tempfile::tempdir()?;
/// # let path = store.path().join("run.log");
/// # std::fs::write(&path, "step 1\nstep 2\n")?;
/// let mut file = floatfs::Reader::open(&path)?;
/// file.seek(SeekFrom::End(-7))?;
/// let mut last = String::new();
/// file.read_to_string(&mut last)?;
/// assert_eq!(last, "step 2\n");
/// # Ok::<(), std::io::Error>(())
/// ```
pub struct Reader {
    pages: PageReader,
    position: u64,
}

impl Reader {
    /// Opens a file by its path in the store.
    ///
    /// # Errors
    ///
    /// Those of [`File::open`]; [`io::ErrorKind::InvalidData`] if the header is damaged;
    /// [`io::ErrorKind::Unsupported`] if a newer floatfs wrote the file.
    pub fn open(path: impl AsRef<Path>) -> io::Result<Self> {
        Ok(Self { pages: PageReader::of_file(File::open(path)?)?, position: 0 })
    }
}

impl Read for Reader {
    fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
        let count = self.pages.read_some(buf, self.position)?;
        self.position += count as u64;
        Ok(count)
    }
}

impl Seek for Reader {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let position = match to {
            SeekFrom::Start(position) => Some(position),
            SeekFrom::Current(step) => self.position.checked_add_signed(step),
            SeekFrom::End(step) => self.pages.container.size()?.checked_add_signed(step),
        };
        self.position = position
            .ok_or_else(|| io::Error::new(io::ErrorKind::InvalidInput, "seek out of range"))?;
        Ok(self.position)
    }
}

impl std::fmt::Debug for Reader {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.debug_struct("Reader").field("position", &self.position).finish_non_exhaustive()
    }
}

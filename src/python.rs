//! `floatfs._native`, on which the Python package in `packaging/python` stands. Every call that may
//! take time lets other Python threads run.

use std::ffi::OsString;
use std::io::{self, ErrorKind, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use pyo3::exceptions::{PyOSError, PyValueError};
use pyo3::prelude::*;

use crate::fuse::options::parse_effort;

/// The most that one call reads, so that its copies stay in the CPU's cache and Ctrl-C is heard.
const PIECE: usize = 1 << 20;

/// Python picks the subclass, such as `FileNotFoundError`, by the number.
fn os_error(error: io::Error, path: Option<&Path>) -> PyErr {
    let number = error.raw_os_error().unwrap_or(match error.kind() {
        ErrorKind::Unsupported => libc::ENOTSUP,
        ErrorKind::InvalidInput => libc::EINVAL,
        _ => libc::EIO,
    });
    let text = error.to_string().replace(&format!(" (os error {number})"), "");
    match path {
        Some(path) => PyOSError::new_err((number, text, path.as_os_str().to_owned())),
        None => PyOSError::new_err((number, text)),
    }
}

#[pyclass(frozen, module = "floatfs._native")]
struct Reader {
    path: PathBuf,
    file: Mutex<crate::Reader>,
}

impl Reader {
    fn with<T: Send>(
        &self,
        py: Python<'_>,
        work: impl FnOnce(&mut crate::Reader) -> io::Result<T> + Send,
    ) -> PyResult<T> {
        py.detach(|| work(&mut self.file.lock())).map_err(|error| os_error(error, Some(&self.path)))
    }
}

#[pymethods]
impl Reader {
    #[new]
    fn new(py: Python<'_>, path: PathBuf) -> PyResult<Self> {
        let open = || match path.is_dir() {
            true => Err(rustix::io::Errno::ISDIR.into()),
            false => crate::Reader::open(&path),
        };
        let file = py.detach(open).map_err(|error| os_error(error, Some(&path)))?;
        Ok(Self { path, file: Mutex::new(file) })
    }

    fn size(&self, py: Python<'_>) -> PyResult<u64> {
        self.with(py, |file| file.seek(SeekFrom::End(0)))
    }

    /// Short of `limit` before damage, so that only a read of the damaged range fails.
    fn read_at(&self, py: Python<'_>, offset: u64, limit: usize) -> PyResult<Vec<u8>> {
        self.with(py, |file| {
            let mut bytes = vec![0; limit.min(PIECE)];
            file.seek(SeekFrom::Start(offset))?;
            let mut filled = 0;
            while filled < bytes.len() {
                match file.read(&mut bytes[filled..]) {
                    Err(error) if filled == 0 => return Err(error),
                    Ok(0) | Err(_) => break,
                    Ok(count) => filled += count,
                }
            }
            bytes.truncate(filled);
            Ok(bytes)
        })
    }
}

#[pyfunction]
fn compress(py: Python<'_>, data: &[u8], effort: &str) -> PyResult<Vec<u8>> {
    let effort = parse_effort(effort)
        .map_err(|error| PyValueError::new_err(format!("bad effort {effort:?}: {error}")))?;
    Ok(py.detach(|| crate::compress(data, effort)))
}

#[pyfunction]
fn decompress(py: Python<'_>, data: &[u8]) -> PyResult<Vec<u8>> {
    py.detach(|| crate::decompress(data)).map_err(|error| os_error(error, None))
}

/// The whole program. It may fork, so the process must have one thread.
#[pyfunction]
fn command_line(arguments: Vec<OsString>) -> u8 {
    crate::cli::run(arguments)
}

#[pymodule]
fn _native(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add("VERSION", env!("CARGO_PKG_VERSION"))?;
    module.add_class::<Reader>()?;
    module.add_function(wrap_pyfunction!(compress, module)?)?;
    module.add_function(wrap_pyfunction!(decompress, module)?)?;
    module.add_function(wrap_pyfunction!(command_line, module)?)
}

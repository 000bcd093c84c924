//! How the command line talks to a daemon: two attributes of the mount's root. There is no socket
//! to find, protect or clean up.

use std::os::fd::AsRawFd;

use serde::{Deserialize, Serialize};

use super::{Caller, Fs};
use crate::engine::Status;
use crate::error::{Errno, Result};

/// Reading it gives a [`MountStatus`] as JSON.
pub const STATUS_XATTR: &str = "user.floatfs.status";
/// The same, after everything that the daemon has been given is on the disk.
pub const SYNC_XATTR: &str = "user.floatfs.sync";

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct MountStatus {
    pub pid: u32,
    /// The daemon's descriptor of the store, which reaches it even under the mount.
    pub store_fd: i32,
    pub effort: String,
    pub codec: String,
    pub shared: bool,
    pub open_files: usize,
    #[serde(flatten)]
    pub engine: Status,
}

impl Fs {
    pub fn status(&self) -> MountStatus {
        let settings = self.engine.config().settings;
        MountStatus {
            pid: std::process::id(),
            store_fd: self.root.as_raw_fd(),
            effort: settings.effort.to_string(),
            codec: settings.codec.unwrap_or("auto").into(),
            shared: self.is_shared(),
            open_files: self.handles.all().len(),
            engine: self.engine.status(),
        }
    }

    /// Commits every open file and syncs the backing filesystem.
    pub fn sync_all(&self) -> Result<()> {
        let handles = self.handles.all();
        let writers = handles.iter().filter(|(_, handle)| handle.writable);
        let flushed = writers.map(|(_, handle)| handle.file.flush()).fold(Ok(()), Result::and);
        flushed.and(rustix::fs::syncfs(&self.root).map_err(Into::into))
    }

    pub(super) fn control(&self, caller: Caller, name: &str) -> Result<Vec<u8>> {
        // The report names files that other users may have no right to see.
        if caller.uid != 0 && caller.uid != rustix::process::getuid().as_raw() {
            return Err(Errno::ACCESS.into());
        }
        if name == SYNC_XATTR {
            self.sync_all()?;
        }
        serde_json::to_vec(&self.status()).map_err(|_| Errno::IO.into())
    }
}

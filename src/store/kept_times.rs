//! What an open backing file remembers of its timestamp xattr, to spare calls for it.

use std::fs::File;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::Mutex;
use rustix::fs::Statx;

use super::times::{HeaderTimestamps, Stage, Times, TimestampXattr};

#[derive(Default)]
pub(super) struct KeptTimes {
    /// The last timestamps, unless the file has them in its timestamp xattr.
    unattached: Mutex<Option<TimestampXattr>>,
    /// That attribute, and the backing file's times when it was read. Setting it would move those.
    attached: Mutex<Option<(Times, Option<TimestampXattr>)>>,
    /// Whether the extended attribute says that work is under way.
    is_working: AtomicBool,
}

impl KeptTimes {
    /// For a file that has just been made with these times, and so has no xattr.
    pub fn of_new_file(times: Times) -> Self {
        Self { attached: Some((times, None)).into(), ..Self::default() }
    }

    pub fn shown(&self, file: &File, stat: &Statx, in_header: Option<HeaderTimestamps>) -> Times {
        let unattached = self.unattached.lock().filter(|it| it.read(stat).is_some());
        let attached = || {
            let known = self.attached.lock().filter(|(then, _)| *then == Times::of(stat));
            let fetch =
                || TimestampXattr::fetch(|name, value| rustix::fs::fgetxattr(file, name, value));
            let xattr = known.map_or_else(fetch, |(_, xattr)| xattr);
            self.attached.lock().insert((Times::of(stat), xattr)).1
        };
        Times::shown(stat, unattached.or_else(attached), in_header).0
    }

    /// Makes the file show these times. `stat` is asked only if it takes no xattr.
    pub fn keep(&self, file: &File, times: Times, stage: Stage, stat: impl Fn() -> Option<Statx>) {
        // Only a file's owner may. For other writers the timestamp xattr must do.
        let is_set = stage != Stage::Working && file.set_modified(times.modified).is_ok();
        // While the mtime is its own, a header says as much, and a server is spared the call.
        let was_working = self.is_working.swap(stage == Stage::Working, Relaxed);
        let is_needed = was_working || !is_set || stage != Stage::Committed;
        let attached = is_needed && TimestampXattr::attach(file, times, stage);
        *self.attached.lock() = None;
        *self.unattached.lock() =
            (is_needed && !attached).then(|| TimestampXattr::new(times, &stat()?, stage)).flatten();
    }
}

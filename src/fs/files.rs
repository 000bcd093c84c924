//! The engine's file for an inode. There is at most one, and it outlives its handles for as long as
//! the flusher or the backlog works on it.

use std::collections::HashMap;
use std::ffi::OsString;
use std::io::{Read, Seek, SeekFrom};
use std::ops::Range;
use std::os::fd::OwnedFd;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::fs::{Mode, OFlags, Statx};
use rustix::process::{Resource, getrlimit};

use super::nodes::{Fd, Identity, Live, Node};
use super::policy::{Options, Policy};
use super::readers::Readers;
use super::tree::{Tree, open_path, reopen, stale_if_gone};
use super::version::{Summary, Version};
use crate::engine::{Engine, File};
use crate::error::{Errno, Result};
use crate::offline::exclude::Exclude;
use crate::store::times::{Times, TimestampXattr};
use crate::store::{Access, Disk, FileDisk, LinkSpeed, Peers, Setting};
use crate::sys::fd_path;

/// A larger file is worth its own read-ahead.
pub const SMALL_FILE: u64 = 256 << 10;
/// More files than this share one flush no better.
const MOST_FILES: u64 = 8192;
/// How long a remote file stays open after its header was read, for the `open` that may follow.
const AFTER_LOOKUP: Duration = Duration::from_millis(20);
const BETWEEN_TRIES: Duration = Duration::from_secs(1);

type WeakLive = (Weak<File>, Weak<FileDisk>);

pub struct Files {
    pub tree: Arc<Tree>,
    pub engine: Engine,
    pub setting: Arc<Setting>,
    pub policy: Policy,
    pub exclude: Exclude,
    pub readers: Readers,
    /// How many descriptors files that no program has open may hold.
    pub most_closed: usize,
    table: Mutex<HashMap<Identity, WeakLive>>,
    /// Set once an extended attribute has given a size that the file's header does not.
    distrusts_notes: AtomicBool,
}

pub fn timestamp_xattr_of(fd: &Fd) -> Option<TimestampXattr> {
    TimestampXattr::fetch(|name, value| rustix::fs::getxattr(fd_path(fd), name, value))
}

impl Files {
    pub fn new(tree: Arc<Tree>, engine: Engine, options: &Options, policy: Policy) -> Self {
        let access = engine.config().access;
        let setting = Setting {
            access,
            client_cache: options.client_cache,
            link: options.is_remote.then(LinkSpeed::default),
            peers: (access != Access::Shared).then(|| Peers::join(tree.root.clone())).flatten(),
            reserve: Default::default(),
        };
        let descriptors = getrlimit(Resource::Nofile).current;
        Self {
            tree,
            engine,
            setting: Arc::new(setting),
            policy,
            exclude: options.exclude.clone(),
            readers: Readers::default(),
            most_closed: descriptors.map_or(MOST_FILES, |limit| MOST_FILES.min(limit / 4)) as usize,
            table: Mutex::default(),
            distrusts_notes: false.into(),
        }
    }

    pub fn get(&self, identity: Identity) -> Option<Live> {
        let (file, disk) = self.table.lock().get(&identity)?.clone();
        Some(Live { file: file.upgrade()?, disk: disk.upgrade()? })
    }

    /// Gives the one that is there, if another thread was faster.
    fn insert(&self, identity: Identity, new: Live) -> Live {
        let mut files = self.table.lock();
        if files.len() == files.capacity() {
            files.retain(|_, (file, _)| file.strong_count() > 0);
            let count = files.len();
            files.reserve(count);
        }
        let entry = files.entry(identity).or_default();
        if let Some((file, disk)) = entry.0.upgrade().zip(entry.1.upgrade()) {
            return Live { file, disk };
        }
        *entry = (Arc::downgrade(&new.file), Arc::downgrade(&new.disk));
        new
    }

    /// For a file whose backing inode has been replaced.
    pub fn move_entry(&self, from: Identity, to: Identity) {
        let mut files = self.table.lock();
        files.remove(&from).map(|entry| files.insert(to, entry));
    }

    /// Runs a call that no cache can answer, and learns the store's latency from it.
    pub fn timed<T>(&self, call: impl FnOnce() -> Result<T>) -> Result<T> {
        let start = Instant::now();
        call().inspect(|_| _ = self.setting.link.as_ref().map(|it| it.note_call(start.elapsed())))
    }

    /// The file, as it is in the store now. The caller holds the node's `opening`.
    pub fn open(&self, node: &Arc<Node>, writable: bool) -> Result<Live> {
        let size = node.kernel_cache.uncached_size().filter(|it| !writable && *it <= SMALL_FILE);
        self.open_ahead(node, writable, size.unwrap_or(0))
    }

    pub fn open_to_read_whole(&self, node: &Arc<Node>, stored_len: u64) -> Result<Live> {
        self.open_ahead(node, false, stored_len)
    }

    /// Asks for the first `ahead` bytes, so that header, index and records take one trip to the disk.
    fn open_ahead(&self, node: &Arc<Node>, writable: bool, ahead: u64) -> Result<Live> {
        let descriptor = |access| {
            let fd = self.tree.locate(node)?;
            let file = self.timed(|| reopen(&fd, access)).map_err(stale_if_gone)?;
            if writable { self.announce(node, &file) } else { Ok(()) }.map(|()| file)
        };
        if let Some(live) = self.get(node.identity()) {
            if writable && !live.disk.is_writable() {
                live.disk.allow_writing(descriptor(OFlags::RDWR)?)?;
                live.disk.note_announced();
            } else if writable && !live.disk.is_protected() {
                self.announce(node, live.disk.file()?)?;
                live.disk.note_announced();
            }
            if writable {
                live.disk.keep_plain(self.is_excluded(node));
            }
            live.file.refresh();
            return Ok(live);
        }
        let disk = match writable {
            true => FileDisk::writing(descriptor(OFlags::RDWR)?),
            false => FileDisk::reading(descriptor(OFlags::RDONLY)?),
        };
        let disk = self.equip(node, disk)?;
        disk.will_read(0..ahead);
        let file = self.engine.open(disk.clone(), node.identity().inode, node.path());
        if file.size().is_err() {
            file.refresh();
        }
        if file.size().is_err_and(|error| stale_if_gone(error).errno() == Errno::STALE) {
            return Err(Errno::STALE.into());
        }
        Ok(self.insert(node.identity(), Live { file, disk }))
    }

    /// For a backing file that has just been made.
    pub fn adopt(&self, node: &Arc<Node>, file: std::fs::File, stat: &Statx) -> Result<Live> {
        let disk = self.equip(node, FileDisk::made(file, Times::of(stat)))?;
        let file = self.engine.create(disk.clone(), node.identity().inode, node.path());
        let live = self.insert(node.identity(), Live { file, disk });
        // A lookup has been faster.
        if live.disk.is_writable() { Ok(live) } else { self.open(node, true) }
    }

    fn equip(&self, node: &Arc<Node>, disk: FileDisk) -> Result<Arc<FileDisk>> {
        let (root, named) = (self.tree.root.clone(), Arc::downgrade(node));
        let keeper = Box::new(move |file: &std::fs::File, range| {
            keep_stray(&root, &named.upgrade().ok_or(Errno::STALE)?.path(), file, range)
        });
        let disk = disk.within(self.setting.clone())?.witnessed_by(node.presence.clone());
        disk.keep_plain(self.is_excluded(node));
        Ok(Arc::new(disk.with_keeper(keeper)))
    }

    /// For a file's first writer. It stays open between tries, since it knows for how long it has waited.
    pub fn claim(&self, node: &Arc<Node>, live: &Live) -> Result<()> {
        live.file.claim().inspect_err(|_| self.keep_open(node, live.clone(), BETWEEN_TRIES))
    }

    /// Keeps a file open that no program has, until it is deleted or for so long.
    pub fn keep_open(&self, node: &Arc<Node>, live: Live, time: Duration) {
        let (due, weak) = (Instant::now() + time, Arc::downgrade(node));
        let closed_after_unlocking = node.state.lock().kept.replace((live, due));
        drop(closed_after_unlocking);
        self.engine.io().spawn_at(due, None, move || {
            let closed =
                weak.upgrade().map(|node| node.state.lock().kept.take_if(|it| it.1 == due));
            drop(closed);
        });
    }

    /// What a file shows that no program has open, and whether its header had to be read for that.
    /// One whose header cannot be read shows its backing size, so that it can still be listed, moved
    /// and deleted.
    pub fn summary(
        &self,
        node: &Arc<Node>,
        stat: &Statx,
        catches_up: bool,
    ) -> Result<(Version, bool)> {
        let backing = Version::of(stat);
        if let Some(known) = node.state.lock().summary.filter(|it| it.backing == backing) {
            return Ok((known.shown, false));
        } else if !catches_up && let Some(live) = self.get(node.identity()) {
            return Ok((live.version(stat.stx_size)?, false));
        }
        let _opening = node.opening.lock();
        let is_open = self.get(node.identity()).is_some();
        let trusts_xattr =
            !is_open && !self.policy.reads_headers && !self.distrusts_notes.load(Relaxed);
        let noted = trusts_xattr
            .then(|| self.tree.locate(node))
            .transpose()?
            .and_then(|fd| timestamp_xattr_of(&fd));
        let (shown, is_from_header) = match Times::shown(stat, noted, None) {
            (times, Some(size)) => (Version { size, times }, false),
            (times, None) if stat.stx_size == 0 && trusts_xattr => {
                (Version { size: 0, times }, false)
            }
            _ => match self.open(node, false) {
                Ok(live) => {
                    let shown = live.version(stat.stx_size)?;
                    if self.setting.link.is_some() && !is_open {
                        self.keep_open(node, live, AFTER_LOOKUP);
                    }
                    (shown, !is_open)
                }
                // A passing fault must not leave the kernel with a wrong size.
                Err(error)
                    if matches!(
                        error.errno(),
                        Errno::MFILE | Errno::NFILE | Errno::NOMEM | Errno::STALE
                    ) =>
                {
                    return Err(error);
                }
                Err(_) => (backing, false),
            },
        };
        self.keep_summary(node, Summary { backing, shown });
        Ok((shown, is_from_header))
    }

    /// The caller holds the node's `opening`.
    pub fn keep_summary(&self, node: &Node, summary: Summary) {
        // An open file may change before its backing file does.
        let lasts = self.would_show_change(summary.backing) && !node.has_writers();
        node.state.lock().summary = lasts.then_some(summary);
    }

    /// For a file that was just opened. A timestamp xattr that gave another size would give it again.
    pub fn check_summary(&self, node: &Node, found: Version) {
        let known = node.state.lock().summary.take();
        let is_wrong =
            known.is_some_and(|it| it.shown.times == found.times && it.shown.size != found.size);
        self.distrusts_notes.fetch_or(is_wrong, Relaxed);
        node.state.lock().summary = known.filter(|it| it.shown == found);
    }

    /// Whether another mount's next change is sure to move these times.
    pub fn would_show_change(&self, version: Version) -> bool {
        let changed = version.times.changed;
        let is_rounded = crate::store::times::nanos(changed) % 1_000_000_000 == 0;
        let grain = Duration::from_millis(if is_rounded { 2000 } else { 20 });
        !self.policy.has_peers || changed.elapsed().is_ok_and(|age| age > grain)
    }
}

/// Copies bytes that somebody may have appended beneath the mount to a new file beside theirs.
fn keep_stray(root: &OwnedFd, path: &Path, from: &std::fs::File, range: Range<u64>) -> Result<()> {
    const LONGEST_STEM: usize = 200;
    let mut steps = path.parent().into_iter().flatten();
    let dir = steps.try_fold(root.try_clone()?, open_path)?;
    let stem = path.file_name().filter(|name| name.len() <= LONGEST_STEM);
    let mut name = OsString::from(stem.unwrap_or("file".as_ref()));
    name.push(format!(".floatfs-stray-{:08x}", fastrand::u32(..)));
    let flags = OFlags::CREATE | OFlags::EXCL | OFlags::WRONLY | OFlags::CLOEXEC;
    let like = from.metadata()?;
    let copy = rustix::fs::openat(&dir, &name, flags, Mode::from_raw_mode(like.mode() & 0o666))?;
    // Only root may, and for anybody else it is theirs already.
    let _ = std::os::unix::fs::fchown(&copy, Some(like.uid()), Some(like.gid()));
    let (mut copy, mut from) = (std::fs::File::from(copy), from);
    from.seek(SeekFrom::Start(range.start))?;
    std::io::copy(&mut from.take(range.end - range.start), &mut copy)
        .and_then(|_| copy.sync_all())
        .inspect_err(|_| _ = rustix::fs::unlinkat(&dir, &name, rustix::fs::AtFlags::empty()))?;
    log::error!(
        "{path:?}: {} bytes followed its own, perhaps appended while it was not mounted; they are kept in {name:?}",
        range.end - range.start
    );
    Ok(())
}

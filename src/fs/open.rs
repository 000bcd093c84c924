//! Opening and closing. All handles of one inode share one engine file, so hard links and separate
//! opens see the same bytes.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use rustix::fs::OFlags;

use super::Fs;
use super::files::SMALL_FILE;
use super::handles::Handle;
use super::io::Origin;
use super::locks::HandleId;
use super::nodes::{Live, Node, NodeId, Open};
use super::prefetch::Interest;
use crate::engine::{Cursor, retry_while_busy};
use crate::error::{Errno, Error, Result};

/// A file up to this size is read whole by any read, since it is one page.
const FILLED: u64 = 64 << 10;

#[derive(Debug)]
pub struct Opened {
    pub handle: HandleId,
    /// Whether pages that the kernel has cached are still right.
    pub keeps_pages: bool,
    /// Whether its reads and writes bypass the kernel's cache.
    pub direct: bool,
}

impl Fs {
    /// Calls `expire` if the kernel's attributes may be stale.
    pub fn open(&self, id: NodeId, flags: OFlags, expire: impl FnOnce()) -> Result<Opened> {
        let node = self.tree.nodes.get(id)?;
        if !node.is_file() {
            return Err(Errno::INVAL.into());
        }
        let writes = flags.intersects(OFlags::RWMODE | OFlags::TRUNC);
        self.follow(&node);
        let opened = self.tree.check_names(&node).and_then(|()| {
            if writes {
                self.expect_writer()?;
            }
            let _opening = node.opening.lock();
            let live = self.files.open(&node, writes)?;
            self.files.note_open(&node, &live, writes)?;
            self.attach(&node, live, flags, expire)
        });
        if writes { self.noting_refusal(|| node.path(), opened) } else { opened }
    }

    pub(super) fn expect_writer(&self) -> Result<()> {
        self.control.check_running()?;
        self.engine().limit_files(self.files.most_closed);
        Ok(())
    }

    /// Counts a failure that the same call on a plain directory would not have had.
    pub(super) fn noting_refusal<T>(
        &self,
        path: impl FnOnce() -> std::path::PathBuf,
        result: Result<T>,
    ) -> Result<T> {
        let is_own = |error: &Error| match error {
            Error::Os(Errno::ROFS) => self.is_stopped(),
            Error::Os(Errno::FBIG) => !self.space.covers_dirty_chunks(),
            error => matches!(
                error,
                Error::InUse
                    | Error::Panicked
                    | Error::Os(Errno::MFILE | Errno::NOMEM | Errno::NOLCK)
            ),
        };
        result.inspect_err(|error| {
            _ = is_own(error).then(|| self.engine().note_refusal(&path(), *error))
        })
    }

    /// The caller holds the node's `opening`.
    pub(super) fn attach(
        &self,
        node: &Arc<Node>,
        live: Live,
        flags: OFlags,
        expire: impl FnOnce(),
    ) -> Result<Opened> {
        let (file, writes) = (&live.file, flags.intersects(OFlags::RWMODE | OFlags::TRUNC));
        let had_writers = node.has_writers();
        let version = match file.size() {
            // A writer may be about to truncate it, which is the one thing that works.
            Err(_) if writes => None,
            Err(error) => return Err(file.report_unreadable(error)),
            Ok(size) => Some(live.version(size)?),
        };
        if let Some(version) = version.filter(|_| !had_writers) {
            self.files.check_summary(node, version);
            self.kernel_sizes.as_ref().map(|sizes| sizes.check(node, version.size)).transpose()?;
        }
        if writes && !had_writers {
            self.files.claim(node, &live)?;
            self.space.prepare(node);
            self.backlog.add(node, file, true);
        } else if !had_writers && !self.options.read_only && file.is_abandoned() {
            self.backlog.add(node, file, false);
        }
        // Before Linux 6.6 only an append bypasses the cache, since the kernel may put it elsewhere.
        let appends = flags.contains(OFlags::APPEND) && self.policy.has_peers;
        let direct = writes
            && !self.options.writeback_cache
            && (self.has_coherent_direct_io.get().is_some() || appends);
        let dirties_pages =
            writes && (flags.contains(OFlags::RDWR) || self.options.writeback_cache);

        let is_own = had_writers && !self.policy.has_peers;
        let keeps_pages = is_own || version.is_some_and(|it| node.kernel_cache.has_pages_of(it));
        if !is_own {
            node.kernel_cache.expire_others(version, expire);
        }
        if !keeps_pages {
            node.kernel_cache.note_pages(None);
        }
        let dropped_pages_for =
            version.filter(|it| !keeps_pages && self.files.would_show_change(*it));

        let mut state = node.state.lock();
        let open = state.open.get_or_insert_with(|| Open::new(live.clone()));
        open.count(writes, dirties_pages, 1);
        let is_first = open.handles == 1;
        let fills_cache = writes && !direct;
        node.has_pages.store(
            fills_cache || node.has_pages.load(Relaxed) && (keeps_pages || !is_first),
            Relaxed,
        );
        let closed_after_unlocking = state.kept.take();
        drop(state);
        drop(closed_after_unlocking);

        self.kernel_sizes
            .as_ref()
            .inspect(|it| it.note_open(node, is_first, writes && !had_writers));
        if !(writes || keeps_pages)
            && file.is_stored()
            && version.is_some_and(|it| it.size <= SMALL_FILE)
        {
            self.prefetch.note(node, Interest::Content);
        }
        let (node, losses, cursor, has_read) =
            (node.clone(), file.losses(), Cursor::default(), false.into());
        let handle = self.handles.insert(Handle {
            node,
            live,
            writes,
            dirties_pages,
            losses,
            cursor,
            has_read,
            dropped_pages_for,
        });
        Ok(Opened { handle, keeps_pages, direct })
    }

    /// Has `fill` put all of a small file in the kernel's cache, which spares a request. That is safe
    /// only while its one handle has not been handed out. Says whether it did.
    pub fn fill_cache(&self, id: HandleId, fill: impl FnOnce(&[u8]) -> bool) -> bool {
        let Ok(handle) = self.handles.get(id) else { return false };
        let _opening = handle.node.opening.lock();
        let is_alone = handle.node.state.lock().open.as_ref().is_some_and(|open| open.handles == 1);
        let is_small = handle.live.file.size().is_ok_and(|size| (1..=FILLED).contains(&size));
        (is_alone && is_small && !handle.writes && !self.policy.has_peers)
            && self.read(id, 0, FILLED as usize, Origin::Cache).is_ok_and(|it| fill(&it.into_vec()))
    }

    /// Says whether it has dropped locks. An error other than `WouldBlock` is for callers inside the
    /// daemon, and the handle is gone all the same.
    pub fn release(&self, id: HandleId) -> Result<bool> {
        let handle = self.handles.get(id)?;
        let (node, file) = (&handle.node, &handle.live.file);
        let opening = node.opening.lock();
        let is_last_writer =
            handle.writes && node.state.lock().open.as_ref().is_some_and(|it| it.writers == 1);
        // Pages of a shared mapping arrive after the last close, so there may be more to store.
        let flush = || self.space.deletes.awaiting(|| file.flush());
        if (is_last_writer || handle.dirties_pages && self.policy.has_peers)
            && flush() == Err(Error::WouldBlock)
        {
            return Err(Error::WouldBlock);
        }
        let closed =
            if is_last_writer { self.close(node, &handle.live, handle.losses) } else { Ok(()) };
        if closed == Err(Error::WouldBlock) {
            return Err(Error::WouldBlock);
        }
        // Only now, so that whoever counts open files waits for this one.
        self.handles.remove(id);
        let had_locks = node.locks.lock().release(|_, through| through == id);
        let mut state = node.state.lock();
        if let Some(open) = &mut state.open {
            open.count(handle.writes, handle.dirties_pages, -1);
        }
        let closed_after_unlocking = state.open.take_if(|open| open.handles == 0);
        drop((state, closed_after_unlocking, opening));
        self.after_unlink(node);
        closed.map(|()| had_locks)
    }

    /// After the last writer. The caller holds the node's `opening`.
    pub(super) fn close(&self, node: &Arc<Node>, live: &Live, losses: u64) -> Result<()> {
        let closed = live.file.close();
        if closed != Err(Error::WouldBlock) {
            live.disk.note_closed();
            self.backlog.add(node, &live.file, false);
            self.space.trim_reserve(true);
            // The kernel still has the pages that never reached the store, and should read them as lost.
            let is_whole = closed.is_ok() && live.file.losses() == losses;
            let version = (!self.policy.has_peers).then(|| live.version(0).ok()).flatten();
            self.kernel_sizes
                .as_ref()
                .zip(version)
                .inspect(|(it, version)| it.note_closed(node, version.size, is_whole));
            node.kernel_cache.note_pages(version.filter(|_| is_whole));
            node.state.lock().summary = None;
        }
        closed
    }

    /// After a file has lost a name or a handle. If it is deleted, its space is awaited, and with its
    /// last writer its background work ends. The caller does not hold the node's `opening`.
    pub(super) fn after_unlink(&self, node: &Node) {
        if node.presence.is_deleted() {
            let is_open = node.state.lock().open.is_some();
            self.space.deletes.renew(&node.presence, is_open);
            if !node.has_writers() {
                self.backlog.remove(node.identity());
            }
        }
    }

    /// Releases every handle, as the kernel does not when it goes away.
    pub fn release_all(&self) {
        // Failures are logged and counted.
        for id in self.handles.ids() {
            let _ = retry_while_busy(Duration::MAX, || self.release(id));
        }
    }

    /// A `close` by the process that owns locks as `owner`. Says whether it has dropped any.
    pub fn flush(&self, id: HandleId, owner: u64) -> Result<bool> {
        let handle = self.handles.get(id)?;
        let (file, locks) = (&handle.live.file, &handle.node.locks);
        let flush = || self.space.deletes.awaiting(|| file.flush());
        // What was written under its locks may have gone through another handle.
        let flushed = if handle.writes || locks.lock().has(owner) { flush() } else { Ok(()) };
        if flushed == Err(Error::WouldBlock) {
            return Err(Error::WouldBlock);
        }
        let had_locks = locks.lock().release(|holder, _| holder == owner);
        self.after_unlink(&handle.node);
        if handle.writes { flushed.and(file.check_losses(handle.losses)) } else { Ok(()) }
            .map(|()| had_locks)
    }
}

//! Open files. All handles of one inode share one engine file, so hard links and separate opens
//! see the same bytes.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::RwLock;
use rustix::fs::OFlags;

use super::Fs;
use super::live::Live;
use super::nodes::{Node, NodeId, Seen};
use super::open::{HandleId, Open};
use super::room::Route;
use super::siblings::{Interest, SMALL_FILE};
use crate::engine::{Cursor, File};
use crate::error::{Errno, Result};
use crate::store::Flush;

/// A file up to this size is read whole by any read, since it is one page.
const FILLED: u64 = 64 << 10;

pub struct Table<T> {
    entries: RwLock<HashMap<HandleId, Arc<T>>>,
    next: AtomicU64,
}

impl<T> Default for Table<T> {
    fn default() -> Self {
        Self { entries: RwLock::default(), next: AtomicU64::new(1) }
    }
}

impl<T> Table<T> {
    pub fn insert(&self, entry: T) -> HandleId {
        let id = HandleId(self.next.fetch_add(1, Ordering::Relaxed));
        self.entries.write().insert(id, Arc::new(entry));
        id
    }

    pub fn get(&self, id: HandleId) -> Result<Arc<T>> {
        Ok(self.entries.read().get(&id).ok_or(Errno::BADF)?.clone())
    }

    pub fn remove(&self, id: HandleId) -> Option<Arc<T>> {
        self.entries.write().remove(&id)
    }

    pub fn all(&self) -> Vec<(HandleId, Arc<T>)> {
        self.entries.read().iter().map(|(id, entry)| (*id, entry.clone())).collect()
    }
}

pub struct Handle {
    pub node: Arc<Node>,
    pub file: Arc<File>,
    /// `None` for a reader.
    pub route: Option<Route>,
    /// Losses from before this handle was opened are not its to report.
    losses: u64,
    pub cursor: Cursor,
}

pub struct Opened {
    pub handle: HandleId,
    /// Whether pages that the kernel has cached are still right.
    pub keep_cache: bool,
    pub direct: bool,
}

impl Fs {
    /// `thread` is the caller's, if a program asks.
    pub fn open(&self, id: NodeId, flags: OFlags, thread: Option<u32>) -> Result<Opened> {
        self.attach(&self.nodes.get(id)?, flags, thread, None)
    }

    /// Has `fill` put all of a small file in the kernel's cache, which spares a request. That is safe
    /// only while its one handle has not been handed out. Says whether it did.
    pub fn fill_cache(&self, id: HandleId, fill: impl FnOnce(&[u8]) -> bool) -> bool {
        let Ok(handle) = self.handles.get(id) else { return false };
        let _gate = handle.node.gate.lock();
        let is_alone = handle.node.state.lock().open.as_ref().is_some_and(|open| open.handles == 1);
        let is_small = handle.file.size().is_ok_and(|size| (1..=FILLED).contains(&size));
        let is_trusted = !self.is_shared() && !self.has_company();
        (is_alone && is_small && is_trusted && handle.route.is_none())
            && handle.file.read(0, FILLED as usize, &handle.cursor).is_ok_and(|bytes| fill(&bytes))
    }

    /// Only the access mode of `flags` matters. The kernel appends and truncates by itself, and it
    /// reads through write-only handles, so the backing file is always readable.
    pub(super) fn attach(
        &self,
        node: &Arc<Node>,
        flags: OFlags,
        thread: Option<u32>,
        created: Option<std::fs::File>,
    ) -> Result<Opened> {
        if !node.is_file() {
            return Err(Errno::INVAL.into());
        }
        let writable = flags.intersects(OFlags::WRONLY | OFlags::RDWR | OFlags::TRUNC);
        if writable {
            self.check_running()?;
            self.engine.limit_files(self.most_files);
        }
        let _gate = node.gate.lock();
        let known = node.state.lock().open.clone();
        let is_created = created.is_some();
        let (live, is_fresh) = self.live_file(node, writable, created)?;
        let first_writer = writable && known.as_ref().is_none_or(|open| open.writers == 0);
        let claims = first_writer && !self.is_unshared_run();
        if claims {
            let claimed = live.disk.claim(self.engine.config().access);
            claimed.inspect_err(|error| log::error!("{:?}: {error}", node.path()))?;
        }
        let joined = match known {
            Some(open) => self.join(node, open, first_writer, thread.is_some()),
            None => self.first_open(node, &live, is_fresh && (!writable || is_created), writable),
        };
        let routed = joined.and_then(|(open, keep_cache)| {
            let route = writable.then(|| {
                // The kernel truncates only after the open, and does not say that it will.
                let is_filled = flags.contains(OFlags::WRONLY) && !flags.contains(OFlags::APPEND)
                    || open.file.size() == Ok(0);
                let filler = thread.filter(|_| is_filled && open.handles == 0);
                self.choose_route(node, &open.file, flags, filler)
            });
            let bypasses = route == Some(Route::Direct) && !self.is_shared();
            let direct = writable && self.admit(node, &open, flags, bypasses)?;
            Ok((open, keep_cache, if direct { Some(Route::Direct) } else { route }, direct))
        });
        let (mut open, keep_cache, route, direct) = routed.inspect_err(|_| {
            if claims {
                live.disk.unclaim();
            }
        })?;
        if !(writable || keep_cache)
            && live.file.is_stored()
            && live.file.size().is_ok_and(|it| it <= SMALL_FILE)
        {
            self.siblings.note_opened(node, Interest::Content);
        }
        open.handles += 1;
        open.writers += usize::from(writable);
        let (file, has_writers) = (live.file, open.writers > 0);
        let mut state = node.state.lock();
        state.weigh_size();
        state.most_told = if first_writer { 0 } else { state.most_told };
        state.open = Some(open);
        drop(state);
        route.inspect(|route| self.room.count_handle(*route, true));
        if first_writer || is_fresh && !self.options.read_only && file.is_tentative() {
            self.enlist(node, &file, has_writers);
        }
        let (node, losses, cursor) = (node.clone(), file.losses(), Cursor::default());
        let handle = self.handles.insert(Handle { node, file, route, losses, cursor });
        Ok(Opened { handle, keep_cache: keep_cache && !self.is_shared(), direct })
    }

    /// For another handle of an open file. Says whether the kernel's cached pages are still right.
    fn join(
        &self,
        node: &Node,
        open: Open,
        first_writer: bool,
        by_name: bool,
    ) -> Result<(Open, bool)> {
        if self.has_company() {
            self.refresh(node, &open.file);
            // Another run has cut it, and only a new lookup gives the kernel a smaller size.
            let is_stale = by_name && node.state.lock().retired;
            return if is_stale { Err(Errno::STALE.into()) } else { Ok((open, false)) };
        }
        let known_size = open.file.size();
        if first_writer || self.is_shared() {
            open.file.refresh();
        }
        // Another mount has written since our readers opened it. The kernel would append at the old size.
        if first_writer
            && !self.is_shared()
            && (open.file.size() != known_size || node.state.lock().retired)
        {
            self.nodes.retire(node);
            return Err(Errno::STALE.into());
        }
        Ok((open, true))
    }

    fn first_open(
        &self,
        node: &Node,
        live: &Live,
        is_fresh: bool,
        writable: bool,
    ) -> Result<(Open, bool)> {
        let Live { file, disk } = live.clone();
        if !is_fresh || file.size().is_err() {
            file.refresh();
        }
        let resizes = file.resizes();
        node.state.lock().resizes = resizes;
        let seen = match file.size() {
            Ok(_) if self.is_shared() => None,
            Ok(size) => Some(self.note_size(node, None, size, file.times()?)?),
            // A writer may be about to truncate it, which is the one thing that works.
            Err(_) if writable => None,
            Err(error) => return Err(file.report_unreadable(error)),
        };
        let first_times = seen.map(|it| it.times).filter(|it| self.would_show_change(it.changed));
        let open = Open { file, disk, handles: 0, writers: 0, turn: Arc::default(), first_times };
        Ok((open, seen.is_some_and(|seen| seen.cached)))
    }

    /// The error is for callers inside the daemon; the kernel throws it away.
    pub fn release(&self, id: HandleId) -> Result<()> {
        let node = self.handles.get(id)?.node.clone();
        let released = self.detach(&node, id);
        self.see_off(&node);
        released
    }

    fn detach(&self, node: &Arc<Node>, id: HandleId) -> Result<()> {
        let _gate = node.gate.lock();
        let handle = self.handles.get(id)?;
        let mut open = node.state.lock().open.clone().ok_or(Errno::BADF)?;
        open.handles -= 1;
        open.writers -= usize::from(handle.route.is_some());
        let mut result = Ok(());
        let last_writer = handle.route.is_some() && open.writers == 0;
        if last_writer {
            // Pages of a shared mapping arrive after the last close, so there may be more to store.
            result = open.file.close();
            self.end_turns(&open);
            if !self.is_unshared_run() {
                open.disk.unclaim();
            }
            self.enlist(node, &open.file, false);
        }
        handle.route.inspect(|route| self.room.count_handle(*route, false));
        if last_writer {
            self.mind_reserve(true);
        }
        // Only now, so that a sync of all open files waits for this one.
        self.handles.remove(id);
        node.locks.lock().release_handle(id);
        if open.handles > 0 {
            node.state.lock().open = Some(open);
            return result;
        }
        let is_unchanged =
            open.file.changed_at().is_none() && !self.is_shared() && !self.has_company();
        let mut state = node.state.lock();
        if let Some(seen) = state.seen.as_mut().filter(|_| is_unchanged) {
            seen.cached = true;
            state.open = None;
            return result;
        }
        drop(state);
        let seen = open.file.size().ok().zip(open.file.times().ok());
        self.note_resizes(node, &open.file);
        let mut state = node.state.lock();
        // The kernel still has the pages that never reached the store, and should read them as lost.
        let is_whole = open.file.losses() == handle.losses && result.is_ok();
        // Another run may have changed it after the kernel got its pages.
        let cached =
            is_whole && (!self.has_company() || seen.map(|(_, times)| times) == open.first_times);
        let known_size = state.seen.map(|seen| seen.size);
        state.seen = seen.map(|(size, times)| Seen { version: None, size, times, cached });
        state.open = None;
        drop(state);
        if !is_whole && !self.is_shared() && seen.map(|(size, _)| size) != known_size {
            // It may have a size that never got there either.
            self.nodes.retire(node);
        }
        result
    }

    /// A `close` by the process that owns locks as `owner`.
    pub fn flush(&self, id: HandleId, owner: u64) -> Result<()> {
        let handle = self.handles.get(id)?;
        let flush = |_| handle.file.flush().and_then(|()| handle.file.check_losses(handle.losses));
        let flushed = handle.route.map_or(Ok(()), flush);
        handle.node.locks.lock().release_owner(owner);
        self.see_off(&handle.node);
        flushed
    }

    pub fn fsync(&self, id: HandleId, what: Flush) -> Result<()> {
        let handle = self.handles.get(id)?;
        handle.file.sync(what)?;
        handle.file.check_losses(handle.losses)
    }

    /// Whether the kernel may hold written bytes of this file that it has not sent yet.
    pub fn has_writers(&self, id: NodeId) -> bool {
        self.opened(id).is_some_and(|open| open.writers > 0)
    }

    /// The files that are open for writing.
    pub fn written_nodes(&self) -> Vec<NodeId> {
        let handles = self.handles.all();
        handles.iter().filter_map(|(_, it)| it.route.map(|_| it.node.id)).collect()
    }

    /// Its path in the store, if it is open for writing.
    pub fn path_while_written(&self, id: NodeId) -> Option<std::path::PathBuf> {
        let node = self.nodes.get(id).ok()?;
        let is_written = node.state.lock().open.as_ref().is_some_and(|open| open.writers > 0);
        is_written.then(|| node.path())
    }

    /// Releases every handle, as the kernel does not when it goes away.
    pub fn release_all(&self) {
        // Failures are logged and counted.
        for (id, _) in self.handles.all() {
            let _ = self.release(id);
        }
    }
}

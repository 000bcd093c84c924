//! Makes `write` itself fail on a full disk, and keeps all that it accepted.
//!
//! A [`Reserve`] holds real space for what the daemon has dirty, at ratio 1, and for what the kernel
//! may have. Near the end of the space new handles bypass the kernel's cache, so each write is
//! judged by its length. A handle that uses the cache is *gated* once the reserve cannot be kept
//! up: attributes expire at once, so the kernel asks for them before each write, and can be refused.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::fs::OFlags;

use super::Fs;
use super::largest::Largest;
use super::nodes::Node;
use crate::engine::File;
use crate::error::{Errno, Error, Result};
use crate::store::{ChunkSize, Reserve};
use crate::sys::{process, quota};

/// No one `write` is larger, so with this much left a handle may use the kernel's cache.
const NEAR: u64 = 2 << 30;
/// With less left than this, or than the backlog, nothing is rushed.
const SHORT: u64 = 512 << 20;
/// For heads, indexes and the filesystem's own records.
const SLACK: u64 = 512 << 10;
/// For the one write that follows, once the kernel has sent all that it had.
const ONE_WRITE: u64 = 16 << 20;
/// The most that the reserve grows beyond the need.
const STEP: u64 = 64 << 20;
/// How long a look at the free space holds, and how long a disk that was full is distrusted.
const LOOK_LASTS: Duration = Duration::from_millis(250);
const DISTRUST_LASTS: Duration = Duration::from_secs(10);
/// How long the reserve waits for more writes, far from the end of the space and near it.
const KEPT_FAR: Duration = Duration::from_secs(20);
const KEPT_NEAR: Duration = Duration::from_secs(1);

pub struct Room {
    pub reserve: Arc<Reserve>,
    /// The most that the kernel may hold for this mount: it allows 1% of its limit on dirty pages.
    allowance: u64,
    /// Handles whose writes go to the kernel's cache, and those of them that were opened near the end.
    cached: AtomicU64,
    cached_near: AtomicU64,
    /// Bytes that have been admitted, and that the engine does not count yet.
    promised: AtomicU64,
    gated: AtomicBool,
    largest: Largest,
    /// Set from when a file nears that limit until no handle uses the cache.
    gated_by_length: AtomicBool,
    look: Mutex<Look>,
}

#[derive(Clone, Copy, Default)]
struct Look {
    at: Option<Instant>,
    /// With the reserve. `None` where the filesystem has no limit.
    left: Option<u64>,
    by_quota: bool,
    draws: u64,
    full_at: Option<Instant>,
    used_at: Option<Instant>,
}

impl Look {
    fn was_full(&self) -> bool {
        self.full_at.is_some_and(|at| at.elapsed() < DISTRUST_LASTS)
    }

    fn has(&self, bytes: u64) -> bool {
        self.left.is_none_or(|left| left >= bytes)
    }

    fn refusal(&self) -> Error {
        if self.by_quota { Errno::DQUOT } else { Errno::NOSPC }.into()
    }
}

/// How a handle's writes reach the daemon.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Route {
    /// Each call waits for the daemon's answer.
    Direct,
    Cached,
    /// Opened near the end of the space, on a kernel that could not map it otherwise.
    CachedNear,
}

/// Admitted bytes, counted until this is dropped.
pub struct Promise<'a>(&'a Room, u64);

impl Drop for Promise<'_> {
    fn drop(&mut self) {
        self.0.promised.fetch_sub(self.1, Relaxed);
    }
}

impl Room {
    pub fn new(chunk_size: ChunkSize) -> Self {
        Self {
            reserve: Arc::default(),
            allowance: process::machine_memory() / 256 + 2 * ONE_WRITE,
            cached: 0.into(),
            cached_near: 0.into(),
            promised: 0.into(),
            gated: false.into(),
            largest: Largest::new(chunk_size),
            gated_by_length: false.into(),
            look: Mutex::default(),
        }
    }

    pub fn count_handle(&self, route: Route, opened: bool) {
        let count = |counter: &AtomicU64, counts: bool| match opened {
            true => counter.fetch_add(counts.into(), Relaxed),
            false => counter.fetch_sub(counts.into(), Relaxed),
        };
        count(&self.cached, route != Route::Direct);
        count(&self.cached_near, route == Route::CachedNear);
        self.gated_by_length.fetch_and(self.for_kernel() > 0, Relaxed);
    }

    fn mind_length(&self, file: &File) {
        if !self.largest.allows(file, None, self.allowance) {
            self.gated_by_length.store(true, Relaxed);
        }
    }

    /// What a direct write must leave for the kernel's cache.
    fn least_for_kernel(&self) -> u64 {
        let all_near = self.cached.load(Relaxed) <= self.cached_near.load(Relaxed);
        self.for_kernel().min(if all_near { ONE_WRITE } else { u64::MAX })
    }

    fn for_kernel(&self) -> u64 {
        if self.cached.load(Relaxed) > 0 { self.allowance } else { 0 }
    }
}

impl Fs {
    /// The space that is left, from a recent look. That also decides whether chunks may be rushed.
    fn look_at_room(&self, anew: bool) -> Look {
        let (room, mut look) = (&self.room, *self.room.look.lock());
        let draws = room.reserve.draws();
        if !anew && draws == look.draws && look.at.is_some_and(|at| at.elapsed() < LOOK_LASTS) {
            return look;
        }
        let is_root = rustix::process::geteuid().is_root();
        let disk = self.statfs().ok().filter(|it| it.f_blocks > 0);
        let disk = disk.map(|it| it.f_frsize * if is_root { it.f_bfree } else { it.f_bavail });
        let quota = if is_root { None } else { quota::left(&self.root, self.device.as_deref()) };
        let mut kept = room.look.lock();
        look = Look {
            at: Some(Instant::now()),
            left: disk.into_iter().chain(quota).min().map(|left| left + room.reserve.held()),
            by_quota: quota.is_some_and(|quota| disk.is_none_or(|disk| quota < disk)),
            draws,
            full_at: if draws == kept.draws { kept.full_at } else { Some(Instant::now()) },
            used_at: kept.used_at,
        };
        *kept = look;
        self.engine.allow_rushing(!self.is_short(&look));
        look
    }

    fn is_short(&self, look: &Look) -> bool {
        look.was_full() || !look.has(SHORT.max(self.backlog.recent_bytes()))
    }

    pub(super) fn is_short_of_room(&self) -> bool {
        self.is_short(&self.look_at_room(false))
    }

    /// The bytes that are free besides the reserve.
    pub(super) fn spare_room(&self) -> u64 {
        self.look_at_room(false)
            .left
            .map_or(u64::MAX, |it| it.saturating_sub(self.room.reserve.held()))
    }

    fn needed(&self, more: u64) -> u64 {
        let dirty = self.engine.unstored_bytes() + self.room.promised.load(Relaxed);
        dirty + dirty / 64 + SLACK + more
    }

    /// Has the reserve hold `more` bytes beside what is dirty.
    fn hold_room(&self, more: u64) -> Result<()> {
        let (look, need, reserve) =
            (self.look_at_room(false), self.needed(more), &self.room.reserve);
        self.room.look.lock().used_at = Some(Instant::now());
        if reserve.held() >= need || look.left.is_none() {
            return Ok(());
        } else if !reserve.is_placed() {
            return if self.look_at_room(true).has(need) { Ok(()) } else { Err(look.refusal()) };
        }
        let ample = need + if look.has(NEAR) { need.min(STEP) } else { 0 };
        match reserve.grow_to(ample).or_else(|_| reserve.grow_to(need)) {
            Err(error) if error.is_no_space() => {
                self.room.look.lock().full_at = Some(Instant::now());
                self.engine.allow_rushing(false);
                Err(error)
            }
            // A limit on the size of files, say. The write itself may well succeed.
            _ => Ok(()),
        }
    }

    /// Like [`Self::hold_room`]. Before it fails, what is dirty is stored, and so takes less.
    fn make_room(&self, more: u64) -> Result<()> {
        self.hold_room(more).or_else(|_| {
            // Each file's writer hears of its own failure.
            let _ = self.flush_all();
            self.hold_room(more).or_else(|_| {
                self.engine.settle();
                self.departures.making_way(|| self.hold_room(more))
            })
        })
    }

    /// For a new writer. `filler` is the thread that opens the file, if that is empty or may be cut.
    pub(super) fn choose_route(
        &self,
        node: &Node,
        file: &File,
        flags: OFlags,
        filler: Option<u32>,
    ) -> Route {
        let (room, look) = (&self.room, self.look_at_room(false));
        if look.left.is_some() && !room.reserve.is_placed() && !room.reserve.place(&self.root) {
            let dir = node.last_name().and_then(|(parent, _)| self.locate(&parent).ok());
            dir.map(|dir| room.reserve.place(dir));
        }
        let far = NEAR.max(2 * room.allowance);
        let is_far = || look.has(far) && !look.was_full() && room.largest.allows(file, None, far);
        let may_bypass = !flags.contains(OFlags::RDWR) || self.maps_direct.load(Relaxed);
        let writes_large = |thread| {
            node.last_name().is_some_and(|(_, name)| self.habits.will_write_large(thread, &name))
        };
        if self.is_shared() || filler.is_some_and(writes_large) && may_bypass {
            Route::Direct
        } else if is_far() && self.hold_room(room.allowance).is_ok() {
            Route::Cached
        } else if !may_bypass {
            room.gated.fetch_or(self.hold_room(room.allowance).is_err(), Relaxed);
            room.mind_length(file);
            Route::CachedNear
        } else {
            Route::Direct
        }
    }

    /// For bytes that are about to be written. Those `from_cache` have been accepted already, and
    /// may use what was held for them.
    pub(super) fn admit_bytes(
        &self,
        file: &Arc<File>,
        at: u64,
        len: u64,
        from_cache: bool,
    ) -> Result<Promise<'_>> {
        let room = &self.room;
        match from_cache {
            true => room.mind_length(file),
            false => room.largest.make_way(file, Some(at), len)?,
        }
        // A few bytes may have their whole chunk written anew.
        let chunk = self.engine.config().chunk_size.bytes() as u64;
        let len = (at % chunk + len).next_multiple_of(chunk);
        room.promised.fetch_add(len, Relaxed);
        let promise = Promise(room, len);
        let is_covered = self.hold_room(room.for_kernel()).is_ok();
        room.gated.store(!is_covered && room.for_kernel() > 0, Relaxed);
        match is_covered {
            true => Ok(()),
            false if from_cache => self.make_room(0),
            false => self.make_room(room.least_for_kernel()),
        }
        .map(|()| promise)
    }

    /// Whether the kernel must ask before each write to its cache.
    pub fn is_gated(&self) -> bool {
        let Room { gated, gated_by_length, .. } = &self.room;
        (gated.load(Relaxed) || gated_by_length.load(Relaxed)) && self.room.for_kernel() > 0
            || self.is_stopped()
    }

    /// Whether a handle may write to the kernel's cache once more. `emptied` says that the kernel
    /// has sent what it had.
    pub(super) fn pass_gate(&self, file: &Arc<File>, route: Route, emptied: bool) -> Result<()> {
        let Room { allowance, largest, .. } = &self.room;
        let covered = self.hold_room(*allowance);
        self.room.gated.store(covered.is_err(), Relaxed);
        if !emptied {
            let fits = largest.allows(file, None, *allowance);
            return if fits { covered } else { Err(Errno::FBIG.into()) };
        }
        let more = if route == Route::Cached { *allowance } else { ONE_WRITE };
        largest.make_way(file, None, largest.share(more))?;
        covered.or_else(|_| self.make_room(more))
    }

    /// Fails unless so many bytes would fit as they are.
    pub(super) fn check_room(&self, bytes: u64) -> Result<()> {
        let (look, need) = (self.look_at_room(true), self.needed(bytes));
        // A quota need not show in the look, and XFS counts a deleted file's blocks late.
        let is_worth_asking = look.has(need) || self.departures.are_recent();
        let is_granted = is_worth_asking && self.room.reserve.probe(need)?;
        if is_granted || look.has(need) { Ok(()) } else { Err(look.refusal()) }
    }

    /// Gives back what no writer needs. Says whether that may be more a little later.
    pub(super) fn mind_reserve(&self, at_once: bool) -> bool {
        let (room, look) = (&self.room, self.look_at_room(false));
        let kept = if look.has(NEAR) && !look.was_full() { KEPT_FAR } else { KEPT_NEAR };
        let is_idle = look.used_at.is_none_or(|at| at.elapsed() > kept);
        let in_use =
            self.engine.unstored_bytes() + room.promised.load(Relaxed) + room.for_kernel() > 0;
        if is_idle || at_once && kept == KEPT_NEAR {
            room.reserve
                .shrink_unless(|| self.needed(room.for_kernel()) - if in_use { 0 } else { SLACK });
        }
        !is_idle
    }
}

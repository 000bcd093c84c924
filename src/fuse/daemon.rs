//! Mounting a store and serving it until it is unmounted.

use std::io::ErrorKind;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail, ensure};
use fuser::{MountOption, Session};
use rustix::process::{Resource, Rlimit};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGXFSZ};
use signal_hook::iterator::Signals;

use super::adapter::Adapter;
use super::options::MountOptions;
use super::waits::Link;
use super::{mountpoint, store_dir};
use crate::engine::{Config, Engine};
use crate::fs::{self, Fs};
use crate::store::{Access, ClientCache};
use crate::sys::mounts::{self, Mount, Reach};

/// Requests wait for the budget and for syncs, so there are more of these threads than CPUs.
const SESSION_THREADS: usize = 6;
const READ_AHEAD_KIB: &str = "1024";

/// A mount that has passed every check that can be made before a thread starts.
pub struct Checked {
    store: PathBuf,
    pub point: PathBuf,
    root: OwnedFd,
    options: MountOptions,
    shared: bool,
    client_cache: ClientCache,
}

/// Resolves a path, after clearing a dead daemon's mount from it.
fn settle(path: &Path, role: &str) -> Result<PathBuf> {
    let path = mountpoint::resolve(path).map_err(|error| match error.kind() {
        ErrorKind::NotFound => anyhow!("the {role} {path:?} does not exist; make it with mkdir"),
        _ => anyhow!(error).context(format!("cannot reach the {role} {path:?}")),
    })?;
    while mountpoint::is_stale(&path) {
        mountpoint::unmount(&path, true)?;
    }
    Ok(path)
}

pub fn check(store: &Path, point: &Path, options: MountOptions) -> Result<Checked> {
    let (store, point) = (settle(store, "store")?, settle(point, "mount point")?);
    if let Some(mount) = mounts::floatfs_at(&point)? {
        bail!(
            "the mount point {point:?} is busy: the store {:?} is already mounted there",
            mount.source
        );
    }
    let backing = mounts::containing(&store)?;
    if let Some(mount) = backing.as_ref().filter(|mount| mount.is_floatfs()) {
        bail!(
            "the store {store:?} is already mounted: it lies on the floatfs mount at {:?}",
            mount.point
        );
    }
    ensure!(store.is_dir(), "the store {store:?} is not a directory");
    ensure!(point.is_dir(), "the mount point {point:?} is not a directory");
    ensure!(
        point == store || !point.starts_with(&store),
        "the mount point {point:?} is inside the store; mount over the store itself, or outside it"
    );
    std::fs::File::options().read(true).write(true).open("/dev/fuse").map_err(|error| match error.kind() {
        ErrorKind::PermissionDenied => anyhow!("no right to open /dev/fuse; ask the administrator for `chmod 666 /dev/fuse`"),
        _ => anyhow!("cannot open /dev/fuse ({error}); run `modprobe fuse`, or give the container `--device /dev/fuse`"),
    })?;

    let writable = !options.has(MountOption::RO);
    let root = store_dir::open(&store, writable)?;
    let reach = backing.as_ref().map_or(Reach::Local, |mount| mounts::reach_of(&mount.kind));
    let shared = options.shared.unwrap_or(reach != Reach::Local);
    store_dir::claim(&root, &store, shared)?;
    if shared {
        store_dir::check_locks(&root, &store, backing.as_ref())?;
    }
    let client_cache = backing.as_ref().filter(|_| shared).map(ClientCache::of).unwrap_or_default();
    Ok(Checked { store, point, root, options, shared, client_cache })
}

/// A mounted store that does not answer yet.
pub struct Mounted {
    session: Session<Adapter>,
    link: Link,
    mount: Mount,
    signals: Signals,
}

impl Checked {
    /// Starts threads, so any fork must come first.
    pub fn mount(self) -> Result<Mounted> {
        prepare_process();
        // SIGXFSZ is caught so that a file size limit becomes an error.
        let signals = Signals::new([SIGTERM, SIGINT, SIGHUP, SIGXFSZ])?;
        let access = if self.shared { Access::Shared } else { Access::Exclusive };
        let engine = Engine::start(Config { access, ..self.options.engine_config() })?;
        let fs_options = fs::Options {
            client_cache: self.client_cache,
            noatime: self.options.has(MountOption::NoAtime),
        };
        let link = Link {
            fs: Arc::new(Fs::new(self.root, engine, fs_options)?),
            notifier: Arc::default(),
        };

        let mut config = fuser::Config::default();
        config.mount_options = self.options.kernel;
        config.mount_options.extend([
            MountOption::FSName(self.store.to_string_lossy().into()),
            // fuser's own `Subtype` reaches fusermount3 only, not mount(2).
            MountOption::CUSTOM("subtype=floatfs".into()),
            MountOption::DefaultPermissions,
        ]);
        config.acl = self.options.acl;
        config.n_threads = Some(SESSION_THREADS.max(link.fs.engine().config().workers / 4));
        let session = Session::new(Adapter { link: link.clone() }, &self.point, &config).map_err(|error| {
            let message = error.to_string();
            if message.contains("mount helper") {
                anyhow!("mounting without root needs fusermount3, which was not found; install the fuse3 package")
            } else {
                anyhow!("cannot mount at {:?}: {}", self.point, message.trim().escape_debug().to_string().replace("\\'", "'"))
            }
        })?;
        link.notifier.get_or_init(|| session.notifier());
        let mount =
            mounts::floatfs_at(&self.point)?.context("the mount is not in the mount table")?;
        // Only root may, and it only makes reading faster.
        let _ = std::fs::write(
            format!("/sys/class/bdi/{}/read_ahead_kb", mount.device),
            READ_AHEAD_KIB,
        );
        Ok(Mounted { session, link, mount, signals })
    }
}

fn prepare_process() {
    // The caller's umask comes with each request.
    rustix::process::umask(rustix::fs::Mode::empty());
    // Each open file takes a descriptor.
    let maximum = rustix::process::getrlimit(Resource::Nofile).maximum;
    let _ = rustix::process::setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
    let _ = std::env::set_current_dir("/");
}

impl Mounted {
    /// Returns once the store is unmounted and everything is on the disk. An error tells of a
    /// write that failed at any time.
    pub fn serve(self) -> Result<()> {
        let Self { session, link, mount, mut signals } = self;
        let (ended, end) = crossbeam::channel::unbounded();
        let (on_signal, signalled) = (link.clone(), ended.clone());
        std::thread::Builder::new()
            .name("session".into())
            .spawn(move || ended.send(session.run()))?;
        std::thread::Builder::new().name("signals".into()).spawn(move || {
            signals.forever().find(|signal| *signal != SIGXFSZ);
            leave(&on_signal, &mount);
            signalled.send(Ok(()))
        })?;
        let served = end.recv()?;
        link.fs.release_all();
        link.fs.sync_all().context("cannot sync the store")?;
        served.context("the session with the kernel failed")?;
        match link.fs.status().engine.errors.last_failed_write {
            Some(failure) => Err(anyhow!(failure)),
            None => Ok(()),
        }
    }
}

/// Unmounts on a signal. Programs that still use the mount get errors from then on, but what they
/// wrote before is fetched from the kernel's cache.
fn leave(link: &Link, mount: &Mount) {
    let fetch = || link.fs.written_nodes().into_iter().for_each(|id| link.purge_pages(id));
    fetch();
    // After a lazy unmount, what is there now is somebody else's.
    let ours =
        matches!(mounts::floatfs_at(&mount.point), Ok(Some(now)) if now.device == mount.device);
    if ours && let Err(error) = mountpoint::unmount(&mount.point, true) {
        log::warn!("{error:#}");
    }
    fetch();
}

//! A scratch directory with a store and a mount point, which cleans up after itself even when a
//! test fails.

pub mod data;
pub mod users;

use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::process::{Command, Output};
use std::time::{Duration, Instant};

use floatfs::sys::{mounts, process};
use rustix::mount::UnmountFlags;
use rustix::process::{Pid, Signal};
use serde_json::Value;

pub const BINARY: &str = env!("CARGO_BIN_EXE_floatfs");
pub const MIB: usize = 1 << 20;

/// Holds the empty directories `store`, `mnt` and `plain`. Scripts run in it, with the floatfs
/// under test first in their `PATH`.
pub struct Sandbox {
    dir: tempfile::TempDir,
}

/// How a script ended.
pub struct Ran {
    pub code: i32,
    pub stdout: String,
    pub stderr: String,
}

impl From<Output> for Ran {
    fn from(output: Output) -> Self {
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        Self {
            code: output.status.code().unwrap_or(-1),
            stdout: text(&output.stdout),
            stderr: text(&output.stderr),
        }
    }
}

impl Ran {
    #[track_caller]
    pub fn ok(self) -> String {
        assert_eq!(self.code, 0, "stdout:\n{}\nstderr:\n{}", self.stdout, self.stderr);
        self.stdout
    }

    /// Asserts the exit code, and that each of `words` was printed.
    #[track_caller]
    pub fn fails(self, code: i32, words: &[&str]) -> String {
        let printed = self.stdout + &self.stderr;
        assert_eq!(self.code, code, "{printed}");
        words.iter().for_each(|word| assert!(printed.contains(word), "no {word:?} in:\n{printed}"));
        printed
    }
}

impl Sandbox {
    pub fn new() -> Self {
        let dir = tempfile::Builder::new().prefix("floatfs-test-").tempdir().unwrap();
        // Some tests act as other users.
        fs::set_permissions(dir.path(), fs::Permissions::from_mode(0o755)).unwrap();
        ["store", "mnt", "plain", "bin"]
            .iter()
            .for_each(|name| fs::create_dir(dir.path().join(name)).unwrap());
        let copy = dir.path().join("bin/floatfs");
        if fs::hard_link(BINARY, &copy).is_err() {
            assert!(Command::new("cp").arg(BINARY).arg(copy).status().unwrap().success());
        }
        Self { dir }
    }

    /// A sandbox with `store` mounted at `mnt`.
    pub fn mounted(options: &str) -> Self {
        let sandbox = Self::new();
        sandbox.mount(options);
        sandbox
    }

    pub fn path(&self, relative: impl AsRef<Path>) -> PathBuf {
        self.dir.path().join(relative)
    }

    /// A bash script that stops at its first failure. `$SCRIPTS` is `mount-tests/scripts`.
    pub fn command(&self, script: &str) -> Command {
        let mut command = Command::new("bash");
        command
            .args(["-euo", "pipefail", "-c", script])
            .current_dir(self.dir.path())
            .stdin(std::process::Stdio::null());
        command.env(
            "PATH",
            format!(
                "{}:{}:/usr/sbin:/sbin",
                self.path("bin").display(),
                std::env::var("PATH").unwrap()
            ),
        );
        command
            .env("SCRIPTS", concat!(env!("CARGO_MANIFEST_DIR"), "/mount-tests/scripts"))
            .env("LC_ALL", "C");
        command
    }

    pub fn try_sh(&self, script: &str) -> Ran {
        self.command(script).output().unwrap().into()
    }

    /// Runs a script that must succeed, and gives its output.
    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        self.try_sh(script).ok()
    }

    #[track_caller]
    pub fn json(&self, script: &str) -> Value {
        serde_json::from_str(&self.sh(script)).unwrap()
    }

    /// Mounts `store` at `mnt`. The daemon logs to `log`.
    #[track_caller]
    pub fn mount(&self, options: &str) {
        self.sh(&format!("floatfs mount store mnt -o log=log,{options}"));
    }

    #[track_caller]
    pub fn unmount(&self) {
        self.try_unmount().ok();
    }

    pub fn try_unmount(&self) -> Ran {
        // A test on another thread may be between fork and exec, holding this one's files.
        let mut attempts = (0..50).map(|_| self.try_sh("floatfs unmount mnt"));
        attempts.find(|ran| !ran.stderr.contains("is busy")).expect("the mount stays busy")
    }

    /// Leaves nothing in the kernel's cache or the daemon's.
    #[track_caller]
    pub fn remount(&self, options: &str) {
        self.unmount();
        self.mount(options);
    }

    #[track_caller]
    pub fn status(&self) -> Value {
        self.json("floatfs status mnt --json")
    }

    /// Has the mount at `point` work off its backlog.
    #[track_caller]
    pub fn catch_up(&self, point: &str) {
        let mut answer = vec![0; 64 << 10];
        wait_until("the backlog is done", || {
            let len =
                rustix::fs::getxattr(self.path(point), "user.floatfs.recompress", &mut answer[..]);
            serde_json::from_slice::<Value>(&answer[..len.unwrap()]).unwrap()["backlog"]["files"]
                == 0
        });
    }

    /// Puts a new ext4 filesystem of this size, as `truncate` reads it, under `store`.
    pub fn use_small_disk(&self, size: &str) {
        self.sh(&format!("truncate -s {size} disk; mkfs.ext4 -q -b 4096 -m 0 disk; mount -o loop disk store; rmdir store/lost+found"));
    }

    /// Runs a script as the user `nobody`, who owns `store`, `mnt` and `plain` and may open
    /// `/dev/fuse`, as on an ordinary machine. Mounts that it makes end with it.
    pub fn as_user(&self, script: &str) -> Ran {
        self.write("user-script", script);
        self.try_sh("chown -R nobody:nogroup store mnt plain; bash $SCRIPTS/as-user bash -euo pipefail user-script")
    }

    pub fn open(&self, relative: impl AsRef<Path>) -> fs::File {
        fs::File::options()
            .read(true)
            .write(true)
            .create(true)
            .truncate(false)
            .open(self.path(relative))
            .unwrap()
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.path("log")).unwrap()
    }

    /// The daemon that serves a mount point of this sandbox.
    #[track_caller]
    pub fn daemon(&self, point: &str) -> Daemon {
        Daemon(self.json(&format!("floatfs status {point} --json"))["pid"].as_u64().unwrap() as u32)
    }

    /// The space that a file takes.
    pub fn used(&self, relative: impl AsRef<Path>) -> u64 {
        fs::metadata(self.path(relative)).unwrap().blocks() * 512
    }

    pub fn write(&self, relative: impl AsRef<Path>, bytes: impl AsRef<[u8]>) {
        fs::write(self.path(relative), bytes).unwrap();
    }

    /// Asserts a file's content, without printing megabytes when it differs.
    #[track_caller]
    pub fn assert_holds(&self, relative: impl AsRef<Path>, expected: impl AsRef<[u8]>) {
        let (path, expected) = (self.path(relative), expected.as_ref());
        let found = fs::read(&path).unwrap();
        assert_eq!(found.len(), expected.len(), "the size of {path:?}");
        assert_eq!(
            found.iter().zip(expected).position(|(a, b)| a != b),
            None,
            "the first difference in {path:?}"
        );
    }
}

impl Drop for Sandbox {
    fn drop(&mut self) {
        // A daemon ends by itself once its mount is gone.
        for mount in mounts::all()
            .unwrap()
            .iter()
            .rev()
            .filter(|mount| mount.point.starts_with(self.dir.path()))
        {
            let _ = rustix::mount::unmount(&mount.point, UnmountFlags::DETACH);
        }
    }
}

#[derive(Clone, Copy)]
pub struct Daemon(pub u32);

impl Daemon {
    /// Sends the signal, and waits for the daemon to end.
    pub fn end(self, signal: Signal) {
        rustix::process::kill_process(Pid::from_raw(self.0 as i32).unwrap(), signal).unwrap();
        wait_until("the daemon ends", || !process::is_running(self.0));
    }

    pub fn open_descriptors(self) -> usize {
        fs::read_dir(format!("/proc/{}/fd", self.0)).unwrap().count()
    }

    /// The most memory that it has had resident, in bytes.
    pub fn peak_memory(self) -> usize {
        let status = fs::read_to_string(format!("/proc/{}/status", self.0)).unwrap();
        let line = status.lines().find(|line| line.starts_with("VmHWM")).unwrap();
        line.split_whitespace().nth(1).unwrap().parse::<usize>().unwrap() << 10
    }
}

/// The limit only ends a test that would hang.
#[track_caller]
pub fn wait_until(what: &str, mut done: impl FnMut() -> bool) {
    let start = Instant::now();
    while !done() {
        assert!(start.elapsed() < Duration::from_secs(60), "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// A path for a script.
pub fn quoted(path: impl AsRef<Path>) -> String {
    format!("'{}'", path.as_ref().to_str().unwrap().replace('\'', r"'\''"))
}

//! Programs that touch the same files, through one mount or two. The right result is what ext4 gives.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::process::{Child, Stdio};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use rustix::fs::FlockOperation::{LockExclusive, NonBlockingLockExclusive, Unlock};
use rustix::fs::{Dir, fcntl_lock, flock};
use rustix::process::{Pid, Signal, kill_process};

use crate::harness::data::floats;
use crate::harness::{Daemon, MIB, Sandbox, wait_until};

/// Two runs on one store, at `a` and `b`.
struct Pair {
    runs: Vec<Child>,
    daemons: [Daemon; 2],
    sandbox: Sandbox,
}

impl Pair {
    fn start(environment: &str, options: &str) -> Self {
        let sandbox = Sandbox::new();
        let runs = ["a", "b"].map(|point| {
            let run = format!("mkdir {point}; {environment} exec floatfs run --quiet store {point} -o {options} -- sh -c 'echo; cat'");
            let mut run = sandbox.command(&run).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
            run.stdout.as_mut().unwrap().read_exact(&mut [0]).unwrap();
            run
        });
        Self { runs: runs.into(), daemons: ["a", "b"].map(|point| sandbox.daemon(point)), sandbox }
    }

    fn signal(&self, daemon: usize, signal: Signal) {
        let _ = kill_process(Pid::from_raw(self.daemons[daemon].0 as i32).unwrap(), signal);
    }

    fn open_both(&self, name: &str) -> [File; 2] {
        ["a", "b"].map(|point| self.sandbox.open(format!("{point}/{name}")))
    }

    fn finish(mut self) {
        self.runs.iter_mut().for_each(|run| assert!(run.wait().unwrap().success()));
        self.sandbox.sh("floatfs verify store");
    }
}

impl Drop for Pair {
    fn drop(&mut self) {
        (0..2).for_each(|daemon| self.signal(daemon, Signal::CONT));
    }
}

/// Runs `test` on two runs of one node, on two nodes, and as kernels before 6.6 have it.
fn in_each_way(test: impl Fn(&Pair)) {
    for (environment, options) in
        [("", "noshared"), ("", "shared"), ("FLOATFS_OLD_KERNEL=1", "shared")]
    {
        println!("with {options} {environment}");
        let pair = Pair::start(environment, options);
        test(&pair);
        pair.finish();
    }
}

fn contents(file: &File) -> Vec<u8> {
    let mut bytes = vec![0; 4 * MIB];
    let mut len = 0;
    while let count @ 1.. = file.read_at(&mut bytes[len..], len as u64).unwrap() {
        len += count;
    }
    bytes.truncate(len);
    bytes
}

#[test]
fn two_mounts_with_locks_truncations_and_stalls_match_the_model() {
    in_each_way(|pair| {
        let (model, is_done) = (&Mutex::new(Vec::<u8>::new()), &AtomicBool::new(false));
        let work = |point: &str, seed: u64| {
            let (path, mut random) =
                (pair.sandbox.path(format!("{point}/file")), fastrand::Rng::with_seed(seed));
            let (file, data) = (pair.sandbox.open(&path), floats(MIB, seed));
            let mut appender = File::options().append(true).open(&path).unwrap();
            for step in 0..60 {
                flock(&file, LockExclusive).unwrap();
                let mut model = model.try_lock().expect("the lock keeps others out");
                assert_eq!(
                    file.metadata().unwrap().len(),
                    model.len() as u64,
                    "seed {seed}, step {step}"
                );
                let found = if random.bool() { contents(&file) } else { fs::read(&path).unwrap() };
                assert!(found == *model, "seed {seed}, step {step}");
                for _ in 0..random.usize(1..4) {
                    let (at, len) = (
                        random.usize(..2 * MIB) >> random.u8(..16),
                        random.usize(..MIB / 2) >> random.u8(..16),
                    );
                    let bytes = &data[random.usize(..MIB / 2)..][..len + 1];
                    match random.u8(..4) {
                        0 => file.set_len(at as u64).map(|()| model.resize(at, 0)).unwrap(),
                        1 if model.len() < 3 * MIB => {
                            appender.write_all(bytes).map(|()| model.extend(bytes)).unwrap()
                        }
                        _ => {
                            file.write_all_at(bytes, at as u64).unwrap();
                            let len = model.len().max(at + bytes.len());
                            model.resize(len, 0);
                            model[at..][..bytes.len()].copy_from_slice(bytes);
                        }
                    }
                }
                drop(model);
                flock(&file, Unlock).unwrap();
            }
        };
        std::thread::scope(|scope| {
            let workers = [("a", 1), ("a", 2), ("b", 3), ("b", 4)]
                .map(|(point, seed)| scope.spawn(move || work(point, seed)));
            scope.spawn(|| {
                let mut random = fastrand::Rng::with_seed(5);
                while !is_done.load(Relaxed) {
                    let daemon = random.usize(..2);
                    pair.signal(daemon, Signal::STOP);
                    std::thread::sleep(Duration::from_millis(random.u64(..300) >> random.u8(..4)));
                    pair.signal(daemon, Signal::CONT);
                    std::thread::sleep(Duration::from_millis(random.u64(..200)));
                }
            });
            let results = workers.map(|worker| worker.join());
            is_done.store(true, Relaxed);
            assert!(results.iter().all(Result::is_ok));
        });
        pair.sandbox.sh("floatfs cat store/file > plain/file");
        pair.sandbox.assert_holds("plain/file", &*model.lock());
    });
}

#[test]
fn an_open_sees_what_was_closed_while_others_keep_asking_for_attributes() {
    in_each_way(|pair| {
        let [written, read] = ["a/file", "b/file"].map(|name| pair.sandbox.path(name));
        let mut appender = File::options().append(true).create(true).open(written).unwrap();
        let is_done = AtomicBool::new(false);
        let is_stale = |size: &usize| {
            appender.write_all(b"x").unwrap();
            drop(appender.try_clone().unwrap());
            File::open(&read).unwrap().read(&mut [0; 4096]).unwrap() != *size
        };
        let stale: Vec<_> = std::thread::scope(|scope| {
            for _ in 0..6 {
                scope.spawn(|| {
                    while !is_done.load(Relaxed) {
                        fs::metadata(&read).unwrap();
                    }
                });
            }
            let sizes = scope.spawn(|| (1..=500).filter(is_stale).collect()).join();
            is_done.store(true, Relaxed);
            sizes.unwrap()
        });
        assert_eq!(stale, [0; 0]);
    });
}

#[test]
fn ranks_that_open_a_file_at_once_read_no_old_page() {
    const SIZE: u64 = 64 * MIB as u64;
    let pair = Pair::start("", "shared");
    let (writer, path) = (pair.sandbox.open("a/file"), pair.sandbox.path("b/file"));
    writer.set_len(SIZE).unwrap();
    for round in 1..=8 {
        writer.write_all_at(&[round], SIZE - 1).unwrap();
        writer.sync_data().unwrap();
        // Pages of a file that has only just changed are never kept.
        std::thread::sleep(Duration::from_millis(50));
        let barrier = std::sync::Barrier::new(16);
        std::thread::scope(|scope| {
            for _ in 0..16 {
                scope.spawn(|| {
                    barrier.wait();
                    let mut last = [0];
                    File::open(&path).unwrap().read_exact_at(&mut last, SIZE - 1).unwrap();
                    assert_eq!(last, [round]);
                });
            }
        });
        std::io::copy(&mut File::open(&path).unwrap(), &mut std::io::sink()).unwrap();
    }
    drop(writer);
    pair.finish();
}

#[test]
fn files_that_stay_open_on_two_mounts_behave_as_on_one() {
    in_each_way(|pair| {
        let sandbox = &pair.sandbox;
        let [one, other] = pair.open_both("halves");
        one.write_all_at(&[1; 300_000], 0).and(other.write_all_at(&[2; 300_000], 300_000)).unwrap();
        let whole = [[1; 300_000], [2; 300_000]].concat();
        wait_until("each sees the other's half", || {
            contents(&one) == whole && contents(&other) == whole
        });

        let inode = other.metadata().unwrap().ino();
        sandbox.sh("truncate -s 2 a/halves");
        let found = fs::metadata(sandbox.path("b/halves")).unwrap();
        assert_eq!((found.ino(), found.len()), (inode, 2));

        // The reader makes no call but its read, as under MPI-IO.
        one.write_all_at(&floats(2 * MIB, 1), 0).unwrap();
        for step in 0..20u64 {
            let (at, mut found) = (step * 100_000, [0; 8]);
            one.sync_data().and(other.read_exact_at(&mut found, at)).unwrap();
            one.write_all_at(&step.to_le_bytes(), at).and(one.sync_data()).unwrap();
            other.read_exact_at(&mut found, at).unwrap();
            assert_eq!(found, step.to_le_bytes());
        }

        let writer = sandbox.open("a/out");
        writer.write_all_at(b"aaaaaaaa", 0).unwrap();
        sandbox.write("b/out", "bb");
        drop(writer);
        assert!(["bb", "aaaaaaaa"].contains(&&*fs::read_to_string(sandbox.path("b/out")).unwrap()));

        flock(&one, LockExclusive).and(fcntl_lock(&other, NonBlockingLockExclusive)).unwrap();
        assert!(flock(&other, NonBlockingLockExclusive).is_err());
    });
}

#[test]
fn waiting_requests_hold_no_thread_and_end_at_a_signal() {
    let pair = Pair::start("", "noshared");
    let threads = || fs::read_dir(format!("/proc/{}/task", pair.daemons[1].0)).unwrap().count();
    let before = threads();
    // The first daemon stalls with a program's lock, and with the lease that an append has taken.
    pair.sandbox.write(
        "wait.py",
        r#"
import os, subprocess, sys, time
start = lambda *words, **more: subprocess.Popen(words, **more)
# Its files are not ours: each child that we start would wait to close them.
holder = start(sys.executable, "-c", """
import fcntl, os, signal, sys
daemon, lock, log = int(sys.argv[1]), open("a/lock", "w"), open("a/log", "ab", 0)
fcntl.flock(lock, fcntl.LOCK_EX); print(flush=True); sys.stdin.readline()
log.write(b"first\\n"); os.kill(daemon, signal.SIGSTOP); print(flush=True); sys.stdin.readline()
os.kill(daemon, signal.SIGCONT)
""", sys.argv[1], stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0)
holder.stdout.readline()
waiters = [start("flock", "b/lock", "true") for _ in range(40)]
holder.stdin.write(b"\n"); holder.stdout.readline()
others = [start("sh", "-c", "echo other >> b/log") for _ in range(20)]
time.sleep(1)
os.system("ls -l b > /dev/null && echo free > b/free")
assert subprocess.run(["flock", "-w", "0.1", "b/lock", "true"]).returncode == 1
for waiter in waiters[20:]:
    waiter.terminate(); waiter.wait()
holder.stdin.close()
assert not any(waiter.wait() for waiter in waiters[:20] + others + [holder])
assert sorted(open("b/log")) == ["first\n"] + 20 * ["other\n"] and open("a/free").read() == "free\n"
"#,
    );
    pair.sandbox.sh(&format!("timeout 60 /usr/bin/python3 wait.py {}", pair.daemons[0].0));
    assert!(threads() < before + 20, "60 waiting requests took {} threads", threads() - before);
    pair.finish();
}

#[test]
fn readers_and_mappings_see_a_writer_on_the_same_mount_at_once() {
    for environment in ["", "FLOATFS_OLD_KERNEL=1"] {
        for options in ["noshared", "shared", "writeback_cache"] {
            let run = format!("{environment} floatfs run store mnt -o {options} --");
            Sandbox::new().sh(&format!("{run} /usr/bin/python3 $SCRIPTS/beside_a_writer.py mnt"));
        }
    }
}

#[test]
fn a_name_that_a_purge_has_taken_gets_a_new_file() {
    for options in ["", "shared", "writeback_cache"] {
        let sandbox = Sandbox::mounted(options);
        for (purge, flags) in
            [("rm store/a", ">"), ("rm store/a", ">>"), ("echo > store/b; mv store/{b,a}", ">")]
        {
            sandbox.write("mnt/a", floats(200_000, 1));
            sandbox.sh(&format!("{purge}; echo new {flags} mnt/a; sync mnt/a"));
            assert_eq!(sandbox.sh("floatfs cat store/a"), "new\n", "{purge} with {options}");
        }
    }
}

#[test]
fn what_was_finished_later_is_never_older_and_background_work_moves_no_time() {
    for options in ["", "shared"] {
        let (sandbox, data) = (Sandbox::mounted(options), floats(100_000, 1));
        let mut random = fastrand::Rng::with_seed(1);
        let paths: Vec<_> = (0..300).map(|step| sandbox.path(format!("mnt/{step}"))).collect();
        for path in &paths {
            match random.u8(..5) {
                0 => fs::write(path, &data),
                1 => fs::write(path, "done"),
                2 => fs::write(path, "old")
                    .and_then(|()| fs::metadata(path))
                    .and_then(|_| fs::write(path, "new")),
                3 => File::create(path).map(drop),
                _ => fs::create_dir(path),
            }
            .unwrap();
        }
        let times = |path| {
            let it = fs::metadata(path).unwrap();
            let changed =
                std::env::var_os("NO_XATTRS").is_none().then(|| (it.ctime(), it.ctime_nsec()));
            (it.modified().unwrap(), it.accessed().unwrap(), changed)
        };
        let before: Vec<_> = paths.iter().map(times).collect();
        assert_eq!(
            before.windows(2).position(|pair| pair[1].0 < pair[0].0),
            None,
            "with {options}"
        );
        sandbox.remount(options);
        assert_eq!(paths.iter().zip(before).find(|(path, before)| times(path) != *before), None);
    }
}

#[test]
fn a_read_moves_the_access_time_that_purges_go_by() {
    let sandbox = Sandbox::mounted("");
    sandbox.sh("seq 99999 > mnt/a; touch -a -d 2001-01-01 mnt/a");
    sandbox.remount("");
    let year = "stat -c %x store/a | cut -c1-4";
    assert_eq!(sandbox.sh(&format!("ls -l mnt > /dev/null; {year}")), "2001\n");
    assert_ne!(sandbox.sh(&format!("cat mnt/a > /dev/null; {year}")), "2001\n");
}

#[test]
fn a_failed_truncation_leaves_the_file_as_it_was() {
    let sandbox = Sandbox::mounted("");
    sandbox.sh("seq 99999 > mnt/a; exec 3>> mnt/a; echo more >&3");
    sandbox
        .try_sh("/usr/bin/python3 -c 'import os; os.truncate(\"mnt/a\", 1 << 51)'")
        .fails(1, &["too large"]);
    wait_until("nothing is open", || sandbox.status()["open_files"] == 0);
    sandbox.remount("");
    sandbox.sh("cmp mnt/a <(seq 99999; echo more)");
}

#[test]
fn a_new_listing_is_right_while_an_older_one_is_part_way() {
    for options in ["", "shared"] {
        let sandbox = Sandbox::mounted(options);
        sandbox.sh("mkdir mnt/d; cd mnt/d; touch {1..300}");
        let list =
            || Dir::new(File::open(sandbox.path("mnt/d")).unwrap()).unwrap().map(Result::unwrap);
        let mut held = Vec::new();
        for round in 0..10 {
            let mut older = list();
            older.nth(5).unwrap();
            // The kernel still knows the inode whose number the new file may get.
            let (gone, new) =
                (sandbox.path(format!("mnt/d/{}", 30 * round + 1)), format!("new{round}"));
            held.push(
                rustix::fs::open(&gone, rustix::fs::OFlags::PATH, rustix::fs::Mode::empty())
                    .unwrap(),
            );
            fs::remove_file(&gone).unwrap();
            sandbox.write(format!("mnt/d/{new}"), "");
            let entries: Vec<_> = list().collect();
            assert_eq!(entries.len(), 302);
            for entry in entries {
                let path = sandbox.path("mnt/d").join(entry.file_name().to_str().unwrap());
                assert_eq!(entry.ino(), fs::metadata(&path).unwrap().ino(), "{path:?}");
            }
        }
    }
}

#[test]
fn a_backup_on_this_node_restores_and_the_backlog_waits_for_it() {
    let (sandbox, data) = (Sandbox::mounted(""), floats(6 * MIB, 1));
    let mut backup = File::create(sandbox.path("store/a"))
        .and_then(|_| File::open(sandbox.path("store/a")))
        .unwrap();
    sandbox.write("mnt/a", &data);
    let mut copy = vec![0; 4096];
    backup.read_exact(&mut copy).unwrap();
    std::thread::sleep(Duration::from_secs(4));
    backup.read_to_end(&mut copy).unwrap();
    assert_eq!(sandbox.status()["chunks_recompressed"], 0);
    drop(backup);
    sandbox.write("plain/copy", &copy);
    sandbox.sh("floatfs cat plain/copy | cmp - mnt/a");
    sandbox.remount("");
    assert!(sandbox.used("store/a") < copy.len() as u64 * 9 / 10);
}

#[test]
fn the_debug_log_has_each_request_and_its_answer() {
    let sandbox = Sandbox::mounted("debug");
    sandbox.sh("test ! -e mnt/missing");
    let log = sandbox.log();
    assert!(
        log.contains("LOOKUP name \"missing\"") && log.contains("lookup: No such file"),
        "{log}"
    );
    sandbox
        .try_sh("floatfs mount store plain -o shared,writeback_cache")
        .fails(2, &["cannot go with shared"]);
}

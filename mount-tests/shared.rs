//! Two mounts of one store. `check` also runs on a real cluster filesystem.

use std::fs;
use std::os::unix::fs::FileExt;

use rustix::process::Signal;

use crate::harness::data::floats;
use crate::harness::{MIB, Sandbox};

fn close_to_open(sandbox: &Sandbox) {
    // Plain and stored, growing and shrinking, and the same size twice.
    for (round, len) in
        [100, 100, 3 * MIB, 3 * MIB, 5000, MIB + 1, 0, 70_000].into_iter().enumerate()
    {
        let (data, [writer, reader]) =
            (floats(len, round as u64), if round % 3 == 0 { ["a", "b"] } else { ["b", "a"] });
        sandbox.write(format!("{writer}/state"), &data);
        sandbox.assert_holds(format!("{reader}/state"), &data);
        assert_eq!(
            fs::metadata(sandbox.path(format!("{reader}/state"))).unwrap().len(),
            len as u64
        );
    }
    let (held, synced) = (sandbox.open("b/state"), sandbox.open("a/state"));
    held.read_exact_at(&mut [0; 10], 0).unwrap();
    synced.write_all_at(b"synced", 0).unwrap();
    synced.sync_data().unwrap();
    assert!(fs::read(sandbox.path("b/state")).unwrap().starts_with(b"synced"));
    sandbox.sh(
        r#"for n in $(seq 20); do for dir in a b; do printf '%04000d\n' $n >> $dir/log; done; done
        test $(wc -l < a/log) = 40"#,
    );
}

fn disjoint_writes(sandbox: &Sandbox) {
    for (name, stripe, len) in
        [("bytes", 100, 30_000), ("fine", 10_007, 3 * MIB), ("coarse", 3 * MIB + 13, 12 * MIB)]
    {
        let data = floats(len, 1);
        let files = ["a", "b"].map(|dir| sandbox.open(format!("{dir}/{name}")));
        std::thread::scope(|scope| {
            for (rank, file) in files.into_iter().enumerate() {
                let stripes = data.chunks(stripe).enumerate().skip(rank).step_by(2);
                scope.spawn(move || {
                    stripes.for_each(|(at, part)| {
                        file.write_all_at(part, (at * stripe) as u64).unwrap()
                    })
                });
            }
        });
        ["a", "b"].iter().for_each(|dir| sandbox.assert_holds(format!("{dir}/{name}"), &data));
    }
}

fn file_per_rank(sandbox: &Sandbox) {
    sandbox.write("plain/rank", floats(2 * MIB, 1));
    sandbox.sh("mkdir a/ranks; for dir in a b; do for n in 1 2 3; do cp plain/rank $dir/ranks/$dir$n & done; done; wait
        for name in {a,b}{1,2,3}; do cmp plain/rank a/ranks/$name; cmp plain/rank b/ranks/$name; done");
}

fn reader_during_rewrites(sandbox: &Sandbox) {
    let versions: Vec<_> = (0..4).map(|seed| floats(4 * MIB, seed)).collect();
    sandbox.write("a/busy", &versions[0]);
    let (reading, writing) = (sandbox.open("b/busy"), sandbox.open("a/busy"));
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            for version in versions.iter().cycle().take(16) {
                writing.write_all_at(version, 0).unwrap();
                writing.sync_data().unwrap();
            }
        });
        let (mut random, mut page) = (fastrand::Rng::with_seed(1), [0; 4096]);
        while !writer.is_finished() {
            let at = random.usize(..1024) * page.len();
            rustix::fs::fadvise(&reading, 0, None, rustix::fs::Advice::DontNeed).unwrap();
            reading.read_exact_at(&mut page, at as u64).unwrap();
            assert!(versions.iter().any(|version| version[at..][..4096] == page), "at {at}");
        }
    });
}

fn parallel_hdf5(sandbox: &Sandbox) {
    let run = "mpirun --allow-run-as-root --oversubscribe -n 4 /usr/bin/python3 $SCRIPTS/parallel_hdf5.py";
    sandbox.sh(&format!("{MPI_ON_LOOPBACK}; {run} par.h5 8 plain; {run} par.h5 8 a b; cmp plain/par.h5 a/par.h5; cmp plain/par.h5 b/par.h5"));

    // The daemon under two of the ranks dies in mid-run.
    let daemon = sandbox.daemon("b");
    let mut job = sandbox
        .command(&format!("{MPI_ON_LOOPBACK}; exec {run} cut.h5 400 a b > progress 2>&1"))
        .spawn()
        .unwrap();
    crate::harness::wait_until("steps are flushed", || {
        fs::read_to_string(sandbox.path("progress")).is_ok_and(|text| text.contains("flushed 8"))
    });
    daemon.end(Signal::KILL);
    rustix::process::kill_process(rustix::process::Pid::from_child(&job), Signal::TERM).unwrap();
    job.wait().unwrap();
    let steps = |file| {
        format!(
            "/usr/bin/python3 -c \"import h5py, sys; sys.stdout.buffer.write(h5py.File('{file}')['field'][:8].tobytes())\""
        )
    };
    sandbox.sh(&format!(
        "{} > expected; {} | cmp - expected; echo more >> a/cut.h5",
        steps("plain/par.h5"),
        steps("a/cut.h5")
    ));
}

const MPI_ON_LOOPBACK: &str =
    "export OMPI_MCA_btl=self,vader OMPI_MCA_oob_tcp_if_include=lo OMPI_MCA_mpi_yield_when_idle=1";

fn dead_writer(sandbox: &Sandbox, remount_b: &str) {
    let data = floats(24 * MIB, 1);
    for _ in 0..4 {
        sandbox.sh(remount_b);
        sandbox.write("a/victim", &data[..2 * MIB]);
        let (daemon, file) = (sandbox.daemon("b"), sandbox.open("b/victim"));
        rustix::fs::flock(&file, rustix::fs::FlockOperation::LockExclusive).unwrap();
        file.write_all_at(&data[2 * MIB..], 2 * MIB as u64).unwrap();
        daemon.end(Signal::KILL);
        drop(file);
        sandbox.sh("flock -w 60 a/victim true");
        let found = fs::read(sandbox.path("a/victim")).unwrap();
        assert!(found.len() >= 2 * MIB && data.starts_with(&found));
        sandbox.sh("echo more >> a/victim; floatfs verify a/victim");
    }
}

/// Mounts `stores`, which are two views of one directory, at `a` and `b`, and tries them together.
pub fn check(sandbox: &Sandbox, stores: [&str; 2], options: &str) {
    let mount_b = format!("floatfs mount {} b -o effort=fast,log=log,{options}", stores[1]);
    sandbox
        .sh(&format!("mkdir a b; floatfs mount {} a -o log=log,{options}; {mount_b}", stores[0]));
    assert_eq!(sandbox.json("floatfs status a --json")["shared"], true);
    close_to_open(sandbox);
    disjoint_writes(sandbox);
    file_per_rank(sandbox);
    reader_during_rewrites(sandbox);
    sandbox.sh("seq 99999 > a/locked; /usr/bin/python3 $SCRIPTS/locks.py a/locked b/locked");
    parallel_hdf5(sandbox);
    dead_writer(sandbox, &mount_b);
    sandbox.sh(&format!("floatfs unmount a; floatfs verify {}", stores[0]));
    assert_eq!(sandbox.log(), "");
}

#[test]
fn two_shared_mounts_of_a_local_store() {
    check(&Sandbox::new(), ["store", "store"], "shared");
}

#[test]
fn a_filesystem_without_locks_is_refused_with_the_option_that_fixes_it() {
    let sandbox = Sandbox::new();
    // Locks that fail, and locks that always succeed.
    for fault in ["error=ENOLCK", "error=ENOSYS", "retval=0"] {
        let mount = format!(
            "strace -o /dev/null -e inject=fcntl:{fault} floatfs mount store mnt -o shared"
        );
        sandbox
            .try_sh(&mount)
            .fails(1, &["no locks that hold between machines", "-o flock", "local_lock=none"]);
        assert_eq!(sandbox.sh("ls -A store"), "");
    }
}

#[test]
fn two_mounts_without_shared_take_turns_and_never_corrupt_a_file() {
    let sandbox = Sandbox::mounted("");
    // The lock on the store cannot see a mount of one of its subdirectories, or one on another node.
    sandbox.sh("mkdir mnt/sub b; floatfs mount store/sub b -o log=log; seq 99999 > mnt/sub/a");
    sandbox.try_sh("exec 3>> mnt/sub/a; echo intruder >> b/a").fails(1, &["busy"]);
    assert!(sandbox.log().contains("-o shared"));
    // A reader holds the file on `mnt`, whose kernel inode so keeps the old size.
    sandbox.sh("exec 3< mnt/sub/a; echo second >> b/a; echo third >> mnt/sub/a");
    sandbox.sh("floatfs unmount b; floatfs verify store");
    sandbox.remount("");
    sandbox.sh("cmp mnt/sub/a <(seq 99999; echo second; echo third)");
}

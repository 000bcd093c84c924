//! A store behind a link, as on a cluster. Calls and bytes are counted, and never timed.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};

use rustix::fs::FlockOperation::LockExclusive;
use serde_json::Value;

use crate::harness::data::floats;
use crate::harness::{MIB, Sandbox, wait_until};

const KINDS: [&str; 7] = ["names", "attributes", "opens", "reads", "writes", "syncs", "locks"];

/// `store` shows `far` through `scripts/slow-store.c`.
fn behind_a_link(microseconds: u32) -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.sh(&format!(
        "mkdir far; cc -O1 $SCRIPTS/slow-store.c -o slow-store $(pkg-config --cflags --libs fuse3)
        ./slow-store far {microseconds} 100 store"
    ));
    sandbox
}

/// What has crossed the link since the last time.
fn tally(sandbox: &Sandbox) -> Value {
    sandbox.json("getfattr --only-values -n user.tally store")
}

/// The tally of a whole run, from cold caches.
fn run(sandbox: &Sandbox, options: &str, script: &str) -> Value {
    sandbox.write("job", script);
    sandbox.sh("umount store; ./slow-store far 300 100 store");
    sandbox.sh(&format!(
        "floatfs run store mnt -o {options} -- bash -euc 'cd mnt; . ../job' > /dev/null"
    ));
    tally(sandbox)
}

fn count(tally: &Value, kinds: &[&str]) -> f64 {
    kinds.iter().map(|kind| tally[kind].as_f64().unwrap()).sum()
}

#[test]
fn each_operation_keeps_to_its_budget_of_calls() {
    const TIMES: usize = 40;
    let sandbox = behind_a_link(300);
    sandbox.write("plain/piece", floats(200_000, 1));
    let add = "read -r n < count; echo $((n + 1)) 1<> count";
    let locked = format!("flock 9; {add}; flock -u 9");
    // Calls in all, syncs and locks, with `shared` and with `noshared`. docs/contributing/architecture.md has the table.
    let operations = [
        ("create and close", "", "cp ../plain/piece $i", [[20.0, 1.0, 2.0], [28.0, 1.0, 4.0]]),
        ("look up", "", "test -s $i", [[8.0, 0.0, 0.0], [4.0, 0.0, 0.0]]),
        ("open and read", "", "cat $i", [[10.0, 0.0, 0.0], [10.0, 0.0, 0.0]]),
        ("append", "", "echo a line >> 1", [[20.0, 1.5, 1.0], [16.0, 0.5, 1.0]]),
        (
            "create, and rename over",
            "",
            "cp ../plain/piece new; mv new $i",
            [[50.0, 1.0, 4.0], [52.0, 2.0, 7.0]],
        ),
        ("lock and unlock", "exec 9< 1", "flock 9; flock -u 9", [[8.0, 0.0, 2.0], [8.0, 0.0, 2.0]]),
        (
            "change under a lock",
            "echo 0 > count; exec 9< count",
            &locked,
            [[18.0, 0.5, 4.0], [18.0, 0.5, 4.0]],
        ),
    ];
    let mut over = Vec::new();
    for (mode, options) in ["shared", "noshared"].into_iter().enumerate() {
        sandbox.sh("rm -f far/*");
        let idle = run(&sandbox, options, "echo > first");
        for (name, before, step, budgets) in &operations {
            let all = run(
                &sandbox,
                options,
                &format!("{before}\nfor i in {{1..{TIMES}}}; do {step}; done"),
            );
            let each = [&KINDS[..], &["syncs"], &["locks"]]
                .map(|kinds| (count(&all, kinds) - count(&idle, kinds)) / TIMES as f64);
            println!("{name}, {options}: {each:.1?} {all}");
            // The end of a run may add a few to any count.
            if each.iter().zip(budgets[mode]).any(|(found, most)| *found > most + 0.2) {
                over.push(format!("{name} with {options}: {each:.1?} of {:?}", budgets[mode]));
            }
        }
    }
    assert_eq!(over, [""; 0]);
}

#[test]
fn behind_a_slow_link_each_byte_is_compressed_once_and_sent_once() {
    for options in ["shared", "noshared"] {
        let (sandbox, data) = (Sandbox::new(), floats(12 * MIB, 1));
        sandbox.sh("mkdir far; cc -O1 $SCRIPTS/slow-store.c -o slow-store $(pkg-config --cflags --libs fuse3)");
        sandbox.sh("./slow-store far 5000 20 store");
        sandbox.mount(&format!("effort=fast,{options}"));
        sandbox.write("mnt/a", &data);
        sandbox.catch_up("mnt");
        assert_eq!(sandbox.status()["chunks_recompressed"], 0);
        sandbox.unmount();
        let (crossed, stored) =
            (tally(&sandbox), fs::metadata(sandbox.path("far/a")).unwrap().size() as f64);
        assert!(
            stored < 0.8 * data.len() as f64
                && count(&crossed, &["sent", "fetched"]) < 1.1 * stored,
            "{crossed} for {stored}"
        );
    }
}

#[test]
fn the_calls_of_128_ranks_overlap_and_so_do_their_syncs() {
    let (sandbox, data) = (behind_a_link(50_000), floats(20_000, 1));
    sandbox.sh("cd far; mkdir {0..127}");
    sandbox.mount("noshared,workers=128");
    std::thread::scope(|scope| {
        for rank in 0..128 {
            let (sandbox, data) = (&sandbox, &data);
            scope.spawn(move || sandbox.write(format!("mnt/{rank}/out"), data));
        }
    });
    let ranks = tally(&sandbox);
    sandbox.unmount();
    let syncs = tally(&sandbox);
    println!("{ranks} {syncs}");
    assert!(count(&ranks, &["most_in_flight"]) >= 100.0, "{ranks}");
    // On a busy machine the flusher has synced most files by the time that the last rank ends.
    assert!(count(&syncs, &["most_in_flight"]) >= count(&syncs, &["syncs"]).min(50.0), "{syncs}");
}

#[test]
fn all_128_workers_take_chunks_of_one_file_or_of_a_file_for_each_rank() {
    let data = floats(MIB, 1);
    for files in [1, 128] {
        let sandbox = Sandbox::new();
        // Each chunk that is compressed at the effort waits for this lock.
        let gate = File::create(sandbox.path("gate")).unwrap();
        rustix::fs::flock(&gate, LockExclusive).unwrap();
        let (inode, waiting) = (format!(":{} ", gate.metadata().unwrap().ino()), "->");
        let in_flight = || {
            let locks = fs::read_to_string("/proc/locks").unwrap();
            locks.lines().filter(|line| line.contains(waiting) && line.contains(&inode)).count()
        };
        sandbox
            .sh("FLOATFS_HOLD_CODEC=$PWD/gate floatfs mount store mnt -o workers=128,effort=fast");
        for file in 0..files {
            let file = sandbox.open(format!("mnt/{file}"));
            (0..160 / files)
                .for_each(|chunk| file.write_all_at(&data, (chunk * MIB) as u64).unwrap());
        }
        wait_until("all workers have a chunk", || {
            sandbox.sh("getfattr -n user.floatfs.recompress mnt");
            in_flight() >= 128
        });
        drop(gate);
        sandbox.sh("floatfs unmount --now mnt; floatfs verify store");
    }
}

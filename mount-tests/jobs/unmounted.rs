//! Someone forgets to mount, and appends to a stored file.

use crate::harness::Sandbox;

/// `both` appends its input to `plain/log`, and to `log` in this directory.
const LOG: &str = "
    both() { tee -a plain/log >> $1/log; }
    mounted() { floatfs run store mnt -o $OPTIONS -- bash -euo pipefail -c \"$1\"; }; export -f both
    whole() { floatfs cat store/log | cmp - plain/log; mounted 'cmp {mnt,plain}/log'; floatfs verify store; }
    mounted 'seq 400000 | both mnt'
";

fn with_each_mode(script: &str) {
    for options in ["noshared", "shared"] {
        Sandbox::new().sh(&format!("OPTIONS={options}; {LOG} {script}"));
    }
}

#[test]
fn appended_bytes_show_at_the_end_and_outlast_later_writes() {
    with_each_mode(
        "for count in 1 200000; do
            seq $count | both store; echo again | both store; whole
            mounted 'test $(stat -c %s mnt/log) = $(stat -c %s plain/log); seq 7 | both mnt'; whole
        done
        echo last | both store
        mounted 'for dir in mnt plain; do echo new | dd of=$dir/log conv=notrunc status=none; done'; whole",
    );
}

#[test]
fn appended_stored_bytes_are_data_too() {
    with_each_mode("cp store/log plain/stored; both store < plain/stored; whole");
}

#[test]
fn an_append_that_looks_like_a_crashs_leavings_is_kept_aside_and_reported() {
    with_each_mode(
        "OPTIONS+=,log=said
        for added in 'head -c 10000 /dev/zero; echo data' 'head -c 10000 /dev/zero' 'head -c 8 /dev/zero'; do
            eval $added | tee plain/added >> store/log
            mounted 'echo more | both mnt'; whole
            cmp store/log.floatfs-stray-* plain/added; grep -q floatfs-stray said
            rm store/log.floatfs-stray-* said
        done",
    );
}

#[test]
fn pack_unpack_and_copies_keep_them() {
    with_each_mode(
        "echo one | both store; mounted 'cp mnt/{log,copy}; cmp mnt/copy plain/log'
        floatfs pack --effort max store; whole
        echo two | both store; floatfs unpack store; cmp {store,plain}/log",
    );
}

#[test]
fn bytes_appended_after_the_daemon_was_killed_are_kept() {
    with_each_mode(
        r#"floatfs mount store mnt -o $OPTIONS; seq 400000 | both mnt
        kill -KILL $(floatfs status mnt --json | sed -n 's/.*"pid": \([0-9]*\).*/\1/p')
        floatfs unmount mnt || true
        echo forgot to mount | both store; mounted 'echo more | both mnt'
        floatfs cat store/log | cmp - plain/log || grep -ra 'forgot to mount' store"#,
    );
}

#[test]
fn bytes_appended_beneath_a_mount_are_kept() {
    with_each_mode(
        "floatfs mount store mnt -o $OPTIONS; cmp {mnt,plain}/log
        echo beneath | both store; echo through | both mnt; floatfs unmount mnt; whole",
    );
}

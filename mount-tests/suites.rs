//! Outside test suites, on a real mount.

use std::collections::BTreeSet;

use crate::harness::Sandbox;

#[test]
fn pjdfstest_passes_all_that_it_passes_on_the_backing_filesystem() {
    let sandbox = Sandbox::new();
    sandbox.use_small_disk("64M");
    sandbox
        .sh("mkdir store/plain store/store; floatfs mount store/store mnt -o allow_other,dev,suid");
    let passed = |dir: &str| {
        let printed = sandbox
            .try_sh(&format!("pjdfstest -c $SCRIPTS/pjdfstest.toml -p $PWD/{dir} -s $PWD/plain"))
            .stdout;
        let names = printed
            .lines()
            .filter_map(|line| line.strip_suffix(" ok"))
            .map(|name| name.trim().to_owned());
        (names.collect::<BTreeSet<_>>(), printed)
    };
    let ((on_backing, _), (on_mount, printed)) = (passed("store/plain"), passed("mnt"));
    println!("{} pass on ext4, {} on floatfs", on_backing.len(), on_mount.len());
    assert!(on_backing.len() > 300, "{printed}");
    // The suite skips that one on any FUSE filesystem, whose limit the C library cannot tell.
    let missing: Vec<_> = on_backing.difference(&on_mount).collect();
    assert_eq!(missing, ["link::link_count_max"], "{printed}");
    assert!(printed.contains(" 0 failed"), "{printed}");
}

fn fsx(options: &str, seed: u32) {
    let sandbox = Sandbox::mounted(options);
    sandbox.sh(&format!(
        "fsx -f $SCRIPTS/fsx.toml -N 2500 -S {seed} -P plain mnt/file; cp mnt/file plain/last"
    ));
    sandbox.remount("");
    sandbox.sh("cmp mnt/file plain/last; floatfs verify store");
}

#[test]
fn fsx_with_the_default_options() {
    fsx("", 1);
}

#[test]
fn fsx_with_a_tiny_cache_and_budget() {
    fsx("cache=1,dirty=1,effort=fast", 2);
}

#[test]
fn fsx_on_a_shared_mount() {
    fsx("shared,effort=fast", 3);
}

#[test]
fn fio_verifies_several_writers_on_one_file() {
    for (options, io) in
        [("", "--direct=0"), ("dirty=8M,cache=2M", "--direct=1"), ("shared", "--direct=0")]
    {
        let sandbox = Sandbox::mounted(options);
        let fio = format!(
            "fio --name=writers --filename=mnt/file --numjobs=4 --size=6400k --offset_increment=6400k --rw=randwrite \
             --bsrange=4k-128k --fsync=40 --verify=crc32c --verify_fatal=1 --verify_state_save=0 --randseed=1 \
             --buffer_compress_percentage=50 {io}"
        );
        sandbox.sh(&format!("truncate -s 25600k mnt/file; {fio}"));
        sandbox.remount("");
        sandbox.sh(&format!("{fio} --verify_only; floatfs verify store"));
    }
}

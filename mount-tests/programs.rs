//! Unmodified scientific programs write the same on the mount as on a plain directory.

use crate::harness::data::corpus;
use crate::harness::{Sandbox, quoted};

/// Runs `script` with `$out` set to each directory, and compares them after a remount.
fn same_as_plain(setup: &str, script: &str) -> Sandbox {
    let sandbox = Sandbox::mounted("");
    sandbox.sh(&format!("{setup}\nfor out in plain mnt; do {script}; done"));
    sandbox.remount("");
    sandbox.sh("diff -r plain mnt; floatfs verify store");
    sandbox
}

#[track_caller]
fn assert_shrinks(sandbox: &Sandbox, names: &[&str]) {
    for name in names {
        let [plain, stored] = ["plain", "mnt"].map(|dir| sandbox.used(format!("{dir}/{name}")));
        assert!(stored < plain * 19 / 20, "{name} went from {plain} to {stored} bytes");
    }
}

#[test]
fn lammps() {
    let script = "lmp -in $SCRIPTS/melt.lmp -var out $out -var cells 10 -var steps 100 -log none -screen none";
    assert_shrinks(&same_as_plain("", script), &["dump.bin", "dump.lammpstrj", "melt.restart"]);
}

#[test]
fn h5py_netcdf_nccopy_and_numpy_memmap() {
    let script = "/usr/bin/python3 $SCRIPTS/hdf5_run.py $out
        nccopy -k cdf5 $out/run.nc $out/copy.nc
        nccopy -k nc4 $out/run.nc $out/v4.nc; ncdump $out/v4.nc > $out/v4.cdl; rm $out/v4.nc";
    assert_shrinks(&same_as_plain("", script), &["run.h5", "run.nc", "copy.nc", "v4.cdl"]);
}

#[test]
fn fortran_unformatted_direct_and_stream_output() {
    let sandbox = same_as_plain("gfortran -O1 -o bin/wave $SCRIPTS/wave.f90", "wave $out");
    assert_shrinks(&sandbox, &["sequential.dat", "direct.dat", "stream.dat", "table.txt"]);
}

#[test]
fn copies_and_archives_keep_times_through_background_work_and_a_remount() {
    let sandbox = Sandbox::mounted("effort=max");
    sandbox.sh("seq 400000 > plain/big; seq 9 > plain/small; touch -d '2001-02-03 04:05:06.123456789' plain/*
        mkdir mnt/{cp,rsync,tar}; cp -p plain/* mnt/cp; rsync -t plain/* mnt/rsync
        tar -C plain --format=posix -c . | tar -C mnt/tar -x");
    let times = || sandbox.sh("stat -c %y mnt/*/* store/*/* | sort -u");
    assert!(
        times().starts_with("2001-02-03 04:05:06.123456789") && times().lines().count() == 1,
        "{}",
        times()
    );
    sandbox.remount("");
    assert_eq!(times().lines().count(), 1);
}

#[test]
#[ignore = "needs FLOATFS_CORPUS"]
fn the_corpus_comes_back_whole_and_smaller_than_on_btrfs() {
    let (sandbox, corpus) = (Sandbox::mounted(""), corpus());
    sandbox.sh(&format!("cp -a {}/. mnt", quoted(&corpus)));
    sandbox.remount("");
    sandbox.sh(&format!("diff -r {} mnt", quoted(&corpus)));

    let peers = std::fs::read_to_string(corpus.join("PEERS.tsv")).unwrap();
    let rows: Vec<Vec<_>> = peers.lines().map(|line| line.split('\t').collect()).collect();
    let btrfs = rows[0].iter().position(|name| name.starts_with("btrfs")).unwrap();
    let gain = |row: &Vec<&str>| {
        row[btrfs].parse::<f64>().unwrap() / sandbox.used(format!("store/{}", row[0])) as f64
    };
    let mean =
        (rows[1..].iter().map(|row| gain(row).ln()).sum::<f64>() / (rows.len() - 1) as f64).exp();
    assert!(mean > 1.3, "only {mean:.3} times smaller than btrfs");
}

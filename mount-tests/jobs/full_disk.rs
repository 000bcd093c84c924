//! Most programs check `write` and ignore `close`. `tools/test-limits` adds real quotas.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::time::Duration;

use crate::harness::data::{floats, noise};
use crate::harness::{MIB, Sandbox};

const FILL: &str = "cat /dev/zero >> store/filler || true";

/// Runs `test` on mounts of ext4 and XFS that have 48 MiB free.
fn on_small_disks(test: impl Fn(&Sandbox)) {
    for (kind, options) in [("ext4", ""), ("xfs", ""), ("ext4", "shared")] {
        println!("on {kind}, with {options:?}");
        let sandbox = Sandbox::new();
        sandbox.sh(&format!(
            "truncate -s 300M disk; mkfs.{kind} -q disk; mount -o loop disk store
            fallocate -l $(($(df -B1 --output=avail store | tail -1) - (48 << 20))) store/ballast"
        ));
        sandbox.mount(options);
        test(&sandbox);
    }
}

#[track_caller]
fn assert_errno<T: std::fmt::Debug>(result: io::Result<T>, errno: i32) {
    assert_eq!(result.unwrap_err().raw_os_error(), Some(errno));
}

/// Gives how many bytes were accepted before ENOSPC.
fn write_until_refused(mut file: &File, data: &[u8], piece: usize) -> usize {
    let mut accepted = 0;
    while accepted < data.len() {
        match file.write(&data[accepted..data.len().min(accepted + piece)]) {
            Ok(count) => accepted += count,
            refused => {
                assert_errno(refused, libc::ENOSPC);
                return accepted;
            }
        }
    }
    panic!("all {accepted} bytes were accepted");
}

#[track_caller]
fn assert_begins_with(sandbox: &Sandbox, name: &str, accepted: &[u8]) {
    let kept = fs::read(sandbox.path(name)).unwrap();
    assert!(kept.starts_with(accepted), "{} bytes accepted, {} found", accepted.len(), kept.len());
}

#[test]
fn write_fails_and_what_it_accepted_is_kept() {
    let data = noise(80 * MIB, 1);
    on_small_disks(|sandbox| {
        let accepted = write_until_refused(&sandbox.open("mnt/a"), &data, 8192);
        assert!(accepted > 24 * MIB, "{accepted}");
        sandbox.remount("");
        assert_begins_with(sandbox, "mnt/a", &data[..accepted]);
        fs::remove_file(sandbox.path("mnt/a")).unwrap();
        sandbox.write("mnt/b", &data[..24 * MIB]);
        sandbox.remount("");
        sandbox.assert_holds("mnt/b", &data[..24 * MIB]);
    });
}

#[test]
fn the_space_of_a_deleted_file_is_there_for_the_next_call() {
    let data = noise(24 * MIB, 1);
    on_small_disks(|sandbox| {
        // ext4 has more, which only root may use.
        sandbox.sh(&format!("{FILL}; truncate -s -40M store/filler"));
        let (old, new) = (sandbox.path("mnt/old"), sandbox.path("mnt/new"));
        // A descriptor that only names the file holds it as a kernel does that is slow to let go.
        let after = |delete: &dyn Fn() -> io::Result<()>, next: &dyn Fn()| {
            fs::write(&old, &data).unwrap();
            let held = File::options().read(true).custom_flags(libc::O_PATH).open(&old).unwrap();
            delete().unwrap();
            std::thread::scope(|scope| {
                scope.spawn(move || {
                    std::thread::sleep(Duration::from_millis(400));
                    drop(held);
                });
                next();
            });
            fs::remove_file(&new).unwrap();
        };
        let replace = || fs::write(&new, "small").and_then(|()| fs::rename(&new, &old));
        after(&replace, &|| fs::write(&new, &data).unwrap());
        after(&|| fs::remove_file(&old), &|| {
            let (file, flags) = (File::create(&new).unwrap(), rustix::fs::FallocateFlags::empty());
            rustix::fs::fallocate(file, flags, 0, data.len() as u64).unwrap();
        });
    });
}

#[test]
fn a_file_that_is_deleted_or_emptied_as_it_is_closed_makes_room_for_the_next() {
    let (data, sandbox) = (noise(12 * MIB, 1), Sandbox::new());
    sandbox.use_small_disk("24M");
    for options in ["", "shared"] {
        sandbox.mount(options);
        for round in 0..12 {
            sandbox.write("mnt/a", &data);
            if round % 4 != 0 {
                fs::remove_file(sandbox.path("mnt/a")).unwrap();
            }
        }
        sandbox.unmount();
    }
}

#[test]
fn a_deleted_file_keeps_its_space_until_it_is_closed() {
    let (data, sandbox) = (noise(12 * MIB, 1), Sandbox::new());
    sandbox.use_small_disk("24M");
    sandbox.mount("");
    sandbox.write("mnt/old", &data);
    let old = sandbox.open("mnt/old");
    fs::remove_file(sandbox.path("mnt/old")).unwrap();
    let new = sandbox.open("mnt/new");
    let accepted = write_until_refused(&new, &data, MIB);
    drop(old);
    (&new).write_all(&data[accepted..]).unwrap();
    drop(new);
    sandbox.remount("");
    sandbox.assert_holds("mnt/new", &data);
}

#[test]
fn several_writers_each_keep_what_was_accepted() {
    let (data, pieces) = (&noise(80 * MIB, 1), [1000, 4096, 65_536, 300_001, 4 * MIB]);
    on_small_disks(|sandbox| {
        let accepted = std::thread::scope(|scope| {
            let files = pieces.map(|piece| (sandbox.open(format!("mnt/{piece}")), piece));
            let writers = files
                .map(|(file, piece)| scope.spawn(move || write_until_refused(&file, data, piece)));
            writers.map(|writer| writer.join().unwrap())
        });
        sandbox.remount("");
        for (piece, accepted) in pieces.into_iter().zip(accepted) {
            assert_begins_with(sandbox, &format!("mnt/{piece}"), &data[..accepted]);
        }
    });
}

#[test]
fn what_was_accepted_is_kept_when_another_program_fills_the_disk() {
    let data = noise(80 * MIB, 1);
    on_small_disks(|sandbox| {
        let (file, early) = (sandbox.open("mnt/a"), 5 * MIB + 77);
        (&file).write_all(&data[..early]).unwrap();
        // A child process would close its copy of the descriptor, which stores the file.
        let filler = File::create(sandbox.path("store/filler")).unwrap();
        write_until_refused(&filler, &data, MIB);
        let accepted = early + write_until_refused(&file, &data[early..], 65_536);
        drop((file, filler));
        sandbox.remount("");
        assert_begins_with(sandbox, "mnt/a", &data[..accepted]);
    });
}

#[test]
fn a_short_write_that_completes_a_chunk_is_refused_or_kept() {
    let (data, early) = (noise(4 * MIB, 1), 3 * MIB - 12_288);
    let sandbox = Sandbox::new();
    sandbox.use_small_disk("24M");
    for free_kib in [650, 800, 950, 1700] {
        sandbox.mount("");
        sandbox.write("mnt/a", &data[..early]);
        sandbox.remount("");
        sandbox.sh(&format!("{FILL}; truncate -s -{free_kib}K store/filler; sync -f store"));
        let written = sandbox.open("mnt/a").write_at(&data[early..][..65_536], early as u64);
        sandbox.unmount();
        sandbox.sh("rm store/filler; floatfs cat store/a > plain/a");
        sandbox.assert_holds("plain/a", &data[..early + written.unwrap_or(0)]);
    }
}

#[test]
fn small_files_are_refused_or_kept() {
    let data = noise(200_000, 1);
    on_small_disks(|sandbox| {
        sandbox.sh("fallocate -l 38M store/filler");
        let file =
            |n: usize| (sandbox.path(format!("mnt/{n}")), &data[..1 + n * 37_001 % data.len()]);
        let accepted =
            (0..).map(file).take_while(|(path, data)| fs::write(path, data).is_ok()).count();
        assert!(accepted > 10, "{accepted}");
        sandbox.remount("");
        (0..accepted).map(file).for_each(|(path, data)| sandbox.assert_holds(path, data));
    });
}

#[test]
fn data_that_fits_only_when_compressed_is_accepted() {
    let data = floats(80 * MIB, 1);
    on_small_disks(|sandbox| {
        sandbox.write("mnt/a", &data);
        sandbox.remount("");
        sandbox.assert_holds("mnt/a", &data);
    });
}

#[test]
fn an_overwrite_that_is_refused_leaves_the_old_bytes() {
    let (old, new) = (floats(16 * MIB, 1), noise(64 * MIB, 2));
    on_small_disks(|sandbox| {
        sandbox.write("mnt/a", &old);
        sandbox.sh(&format!("sync mnt/a; {FILL}"));
        let accepted = write_until_refused(&sandbox.open("mnt/a"), &new, 65_536);
        sandbox.remount("");
        sandbox
            .assert_holds("mnt/a", [&new[..accepted], old.get(accepted..).unwrap_or(&[])].concat());
    });
}

#[test]
fn fallocate_fails_when_the_space_is_not_there() {
    on_small_disks(|sandbox| {
        for flags in ["", "--keep-size", "--zero-range"] {
            let script = format!("touch mnt/a; fallocate {flags} -l 10G mnt/a");
            sandbox.try_sh(&script).fails(1, &["No space left"]);
        }
        assert_eq!(
            sandbox.sh("stat -c %s mnt/a; fallocate -l 8M mnt/a; stat -c %s mnt/a"),
            "0\n8388608\n"
        );
    });
}

#[test]
fn a_range_that_a_mapping_lost_reads_as_eio_and_replaces_no_other_file() {
    let data = noise(80 * MIB, 1);
    on_small_disks(|sandbox| {
        sandbox.write("mnt/state", "the last good one");
        let file = sandbox.open("mnt/new");
        file.set_len(data.len() as u64).unwrap();
        // SAFETY: nothing else changes the file.
        unsafe { memmap2::MmapMut::map_mut(&file) }.unwrap().copy_from_slice(&data);
        drop(file);
        let replace = || fs::rename(sandbox.path("mnt/new"), sandbox.path("mnt/state"));
        assert!(replace().is_err());
        sandbox.try_unmount().fails(3, &["not everything was stored", "\"new\""]);

        sandbox.mount("");
        assert!(replace().is_err());
        sandbox.assert_holds("mnt/state", "the last good one");
        let (file, mut found, mut lost) =
            (File::open(sandbox.path("mnt/new")).unwrap(), vec![0; MIB], 0);
        for (at, expected) in data.chunks(MIB).enumerate() {
            match file.read_exact_at(&mut found, (at * MIB) as u64) {
                Ok(()) => assert!(found == expected, "at {at} MiB"),
                failed => {
                    assert_errno(failed, libc::EIO);
                    lost += 1;
                }
            }
        }
        assert!((16..70).contains(&lost), "{lost} MiB");
        sandbox.try_sh("floatfs verify store/new").fails(3, &["new"]);
    });
}

//! `pack`, `unpack`, `cat` and `analyze`, which need no mount.

use crate::harness::data::{corpus, floats, noise};
use crate::harness::{MIB, Sandbox, quoted};

/// Fills `store` with awkward plain files, and `plain` with a copy.
fn tree() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.sh("mkdir -p store/sub/deep");
    sandbox.write("store/field", floats(3 * MIB + 5, 1));
    sandbox.write("store/sub/linked", floats(MIB, 2));
    sandbox.write("store/noise", noise(100_000, 3));
    sandbox.sh("cd store; ln sub/linked sub/deep/again; ln sub/linked third; echo small > small; touch empty; mkfifo fifo
        ln -s field link; truncate -s 1G sparse; dd if=field of=sparse bs=1M seek=500 count=1 conv=notrunc
        [ -v NO_XATTRS ] || { setfattr -n user.run -v 7 field; setfacl -m u:daemon:r field; setfacl -d -m u:bin:rwx sub; }
        chown 12:34 field; chmod 4750 field; chmod 400 sub/linked
        find . -exec touch -h -d '2001-02-03 04:05:06.7' {} +; cp -a . ../plain");
    sandbox
}

/// Everything about a tree but the sizes of files.
fn metadata(sandbox: &Sandbox, dir: &str) -> String {
    sandbox.sh(&format!(r"cd {dir}; find . -printf '%p %y %m %U %G %n %T@\n' | sort; find . | sort | xargs getfattr -h -d -m - || [ -v NO_XATTRS ]"))
}

#[track_caller]
fn assert_same_content(sandbox: &Sandbox) {
    sandbox.sh("for name in field sub/linked sub/deep/again third noise small empty; do floatfs cat store/$name | cmp - plain/$name; done");
}

#[test]
fn pack_and_unpack_keep_everything_with_no_fuse() {
    let sandbox = tree();
    let without_fuse = |command| {
        sandbox.try_sh(&format!(
            "unshare -m sh -c 'mount --bind /dev/null /dev/fuse; floatfs {command} store'"
        ))
    };
    let packed = without_fuse("pack --hard-links");
    assert_eq!(packed.stderr, "", "no progress bar in a pipe");
    assert!(packed.ok().starts_with("packed 3 files"));
    assert_eq!(metadata(&sandbox, "store"), metadata(&sandbox, "plain"));
    assert!(sandbox.used("store/field") < MIB as u64 && sandbox.used("store/sparse") < MIB as u64);
    assert!(sandbox.sh("floatfs pack store").starts_with("packed 0 files"));
    sandbox.sh("floatfs run store mnt -o ro -- diff -r -x fifo -x sparse mnt plain");

    assert!(without_fuse("unpack").ok().starts_with("unpacked 3 files"));
    sandbox.sh("diff -r -x fifo store plain");
    assert_eq!(metadata(&sandbox, "store"), metadata(&sandbox, "plain"));
    assert!(sandbox.used("store/sparse") <= sandbox.used("plain/sparse"));
}

#[test]
fn pack_at_max_redoes_what_a_mount_wrote_faster_once() {
    let sandbox = Sandbox::mounted("effort=fast");
    sandbox.write("mnt/a", floats(3 * MIB, 1));
    sandbox.unmount();
    let fast = sandbox.used("store/a");
    assert!(sandbox.sh("floatfs pack --effort max store").starts_with("packed 1 files"));
    assert!(sandbox.used("store/a") < fast);
    assert!(sandbox.sh("floatfs pack --effort max store").starts_with("packed 0 files"));
    sandbox.sh("floatfs cat store/a > plain/a");
    sandbox.assert_holds("plain/a", floats(3 * MIB, 1));
}

#[test]
fn a_kill_at_any_change_of_a_name_loses_nothing_and_the_next_run_finishes() {
    for (command, call, times) in [
        ("pack --hard-links", "linkat", 5),
        ("pack --hard-links", "renameat2", 5),
        ("pack --hard-links", "unlinkat", 6),
        ("unpack", "renameat2", 5),
        ("pack --hard-links", "fsync", 3),
    ] {
        for when in 1..=times {
            let sandbox = tree();
            if command == "unpack" {
                sandbox.sh("floatfs pack --hard-links store");
            }
            let killed = sandbox.try_sh(&format!("strace -f -o /dev/null -e trace={call} -e inject={call}:signal=KILL:when={when} floatfs {command} -j 1 store; exit $?"));
            assert_eq!(killed.code, 137, "{command} was not killed at {call} {when}");
            assert_same_content(&sandbox);
            sandbox.sh(&format!("floatfs {command} store; test store/third -ef store/sub/linked; test store/third -ef store/sub/deep/again"));
            assert_same_content(&sandbox);
            assert_eq!(sandbox.used("store/third") < MIB as u64 / 2, command != "unpack");
            assert_eq!(sandbox.sh("find store -name '.floatfs*'"), "");
        }
    }
}

#[test]
fn an_interrupt_leaves_nothing_behind_and_the_next_run_goes_on() {
    let sandbox = tree();
    let interrupted = "strace -f -o /dev/null -e inject=fchown:signal=INT:when=1 floatfs pack --hard-links -j 1 store";
    sandbox.try_sh(interrupted).fails(1, &["packed 1 files", "interrupted"]);
    assert_eq!(metadata(&sandbox, "store"), metadata(&sandbox, "plain"));
    assert!(sandbox.sh("floatfs pack --hard-links store").starts_with("packed 2 files"));
    assert_same_content(&sandbox);
}

#[test]
fn running_out_of_space_skips_the_file_and_leaves_it_whole() {
    let sandbox = Sandbox::new();
    sandbox.use_small_disk("16M");
    sandbox.write("store/a", floats(6 * MIB, 1));
    for command in ["pack", "unpack"] {
        sandbox.try_sh("cat /dev/zero > store/filler; true");
        sandbox
            .try_sh(&format!("floatfs {command} store/a"))
            .fails(4, &["skipped store/a", "No space left"]);
        assert_eq!(sandbox.sh("rm store/filler; ls -A store"), "a\n");
        sandbox.sh(&format!("floatfs {command} store"));
    }
    sandbox.assert_holds("store/a", floats(6 * MIB, 1));
}

#[test]
fn files_in_use_or_linked_from_outside_are_skipped_and_named() {
    let sandbox = tree();
    let ran = sandbox.try_sh(
        "ln store/third outside; exec 3>> store/field; floatfs pack --hard-links store 3>&-",
    );
    ran.fails(4, &["store/field: it is in use", "hard link outside", "packed 1 files"]);
    sandbox.sh("cmp store/field plain/field; cmp store/third plain/third");
}

#[test]
fn a_file_written_to_in_mid_pack_keeps_that_write() {
    let sandbox = Sandbox::new();
    sandbox.sh("seq 999999 > store/a");
    // The first sync comes while the copy is being written.
    let script = "strace -f -o calls -e trace=fdatasync -e inject=fdatasync:delay_enter=1s:when=1 floatfs pack store &
        until grep -qs fdatasync calls; do sleep 0.01; done; echo 1000000 >> store/a; wait $!";
    sandbox.try_sh(script).fails(4, &["skipped store/a"]);
    sandbox.sh("cmp store/a <(seq 1000000); test $(ls -A store) = a");
}

#[test]
fn unpack_leaves_a_file_whose_content_is_a_stored_file() {
    let sandbox = Sandbox::mounted("");
    sandbox.sh("seq 99999 > mnt/a");
    sandbox.catch_up("mnt");
    sandbox.sh("cp store/a plain/inner; cp plain/inner mnt/outer; floatfs unmount mnt");
    sandbox.try_sh("floatfs unpack store").fails(4, &["store/outer", "itself a stored file"]);
    sandbox.sh("floatfs cat store/outer | cmp - plain/inner");
}

#[test]
fn a_terminal_gets_a_progress_bar_and_colour_unless_no_color_is_set() {
    let sandbox = tree();
    let on_terminal = |command: &str| {
        sandbox.sh(&format!("TERM=xterm script -qec 'stty cols 100 rows 30; {command}' /dev/null"))
    };
    assert!(on_terminal("NO_COLOR= floatfs analyze store/field").contains("\x1b[32m"));
    assert!(!on_terminal("NO_COLOR=1 floatfs analyze store/field").contains('\x1b'));
    let progress = on_terminal("floatfs pack --hard-links store");
    assert!(progress.contains("B/s") && progress.contains("left"), "{progress:?}");
}

#[test]
fn a_closed_pipe_ends_commands_quietly() {
    let sandbox = tree();
    sandbox.sh("floatfs pack --hard-links store");
    for command in [
        "cat store/field",
        "inspect store/field",
        "verify store",
        "analyze store/field",
        "man",
        "completions zsh",
    ] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let output =
            sandbox.command(&format!("exec floatfs {command}")).stdout(writer).output().unwrap();
        assert_eq!(String::from_utf8_lossy(&output.stderr), "", "{command}");
    }
}

#[test]
fn analyze_samples_a_terabyte_and_changes_nothing() {
    let sandbox = tree();
    sandbox.sh("truncate -s 1T store/sub/huge plain/sub/huge; touch -r plain/sub store/sub; touch -r plain/sub/huge store/sub/huge");
    let report = sandbox.json("floatfs analyze store --json --sample 32M");
    assert_eq!(report["estimate"], true);
    assert!(report["total"]["logical_bytes"].as_u64().unwrap() > 1 << 40);
    assert!(report["sampled_bytes"].as_u64().unwrap() < 40 << 20);
    assert_eq!(report["directories"][0]["name"], "store/sub");
    assert_eq!(metadata(&sandbox, "store"), metadata(&sandbox, "plain"));
    assert!(sandbox.sh("floatfs analyze store/field").contains("This is an estimate"));
}

#[test]
#[ignore = "needs FLOATFS_CORPUS"]
fn slowly_analyze_is_near_the_real_size_on_the_corpus() {
    let (sandbox, corpus) = (Sandbox::new(), quoted(corpus()));
    let reports = ["", "--sample 64M"]
        .map(|budget| sandbox.json(&format!("floatfs analyze {corpus} --json {budget}")));
    for (effort, error) in [("fast", 0.05), ("default", 0.05), ("max", 0.08)] {
        sandbox.sh(&format!(
            "floatfs run store mnt -o effort={effort} -- cp -r {corpus} mnt/{effort}"
        ));
        let used: f64 =
            sandbox.sh(&format!("du -sB1 store/{effort} | cut -f1")).trim().parse().unwrap();
        for report in &reports {
            let estimated = report["total"][effort]["stored_bytes"].as_f64().unwrap();
            println!("{effort}: estimated {:.3} of the real size", estimated / used);
            assert!((estimated / used - 1.0).abs() < error, "{effort}: {estimated} for {used}");
        }
    }
}

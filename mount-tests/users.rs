//! Who may do what: mounts by plain users, and mounts that several users share.

use crate::harness::Sandbox;

const NOBODY: &str = "setpriv --reuid nobody --regid nogroup --clear-groups";

#[test]
fn a_plain_user_mounts_and_uses_files_of_any_mode() {
    let printed = Sandbox::new()
        .as_user(
            r#"
        floatfs mount store mnt
        for mode in 000 200; do seq 99999 > mnt/$mode; chmod $mode mnt/$mode; done
        (umask 222; seq 99999 > mnt/444)
        seq 99999 > plain/tool; chmod 4755 plain/tool; cp -p plain/tool mnt/4755
        floatfs unmount mnt; floatfs mount store mnt
        echo more >> mnt/200
        stat -c '%n %a %s' mnt/*; findmnt -no FSTYPE mnt
        if cat mnt/000 2> /dev/null; then exit 1; fi
        cmp mnt/444 plain/tool; floatfs inspect mnt/444 > /dev/null
        floatfs unmount mnt"#,
        )
        .ok();
    assert_eq!(
        printed,
        "mnt/000 0 588888\nmnt/200 200 588893\nmnt/444 444 588888\nmnt/4755 4755 588888\nfuse.floatfs\n"
    );
}

#[test]
fn a_plain_user_clears_a_dead_daemons_mount() {
    let script = r#"floatfs mount store; seq 99999 > store/a
        pid=$(floatfs status store --json | sed -n 's/.*"pid": \([0-9]*\).*/\1/p'); kill -9 $pid
        while stat -f store > /dev/null 2>&1; do sleep 0.01; done
        floatfs mount store; cmp store/a <(seq 99999); floatfs unmount store"#;
    Sandbox::new().as_user(script).ok();
}

#[test]
fn a_plain_user_is_told_what_is_missing() {
    let sandbox = Sandbox::new();
    sandbox.as_user("chmod 555 store; floatfs mount store mnt").fails(1, &["not writable"]);
    sandbox.write("user-script", "floatfs mount plain mnt");
    let hidden = "unshare -m sh -c 'mount --bind /dev/null $(realpath $(command -v fusermount3)); bash $SCRIPTS/as-user bash user-script'";
    sandbox.try_sh(hidden).fails(1, &["fusermount3", "install the fuse3 package"]);
}

#[test]
fn a_mount_is_private_by_default() {
    let sandbox = Sandbox::mounted("");
    sandbox
        .try_sh(&format!("echo open > mnt/a; {NOBODY} cat mnt/a"))
        .fails(1, &["Permission denied"]);
}

#[test]
fn with_allow_other_modes_acls_owners_and_setuid_are_as_on_the_backing_filesystem() {
    for mode in ["allow_other", "allow_other,shared"] {
        let sandbox = Sandbox::mounted(mode);
        let script = format!(
            r#"
            as() {{ {NOBODY} sh -c "$1" 2> /dev/null && echo "yes: $1" || echo "no: $1"; }}
            seq 99999 > secret; chmod 600 secret; as 'cat secret > /dev/null'
            setfacl -m u:nobody:r secret; as 'cat secret > /dev/null'; as 'echo x >> secret'; as 'rm -f secret'
            mkdir -m 777 open; as 'cd open; seq 99999 > file; mkdir dir; ln -s file link; mkfifo fifo'
            mkdir -m 2777 group; chgrp 77 group; as 'touch group/file; mkdir group/dir'
            mkdir -m 777 acl; setfacl -d -m u:daemon:rwx,o::rwx acl; as 'umask 077; touch acl/file'
            mkdir -m 770 team; chgrp 88 team; setpriv --reuid nobody --regid nogroup --groups 88 touch team/file
            for name in write truncate fallocate chown root; do seq 99999 > $name; chmod 6777 $name; done
            as 'echo x >> write'; as 'truncate -s 5 truncate'; as 'fallocate -l 1M fallocate'
            chown 5 chown; echo x >> root
            touch setgid; chown nobody:77 setgid; chmod 2755 setgid; as 'setfacl -m u:daemon:r setgid'
            find . -mindepth 1 -printf '%p %m %U %G\n' | sort; getfacl -c acl/file"#
        );
        assert_eq!(
            sandbox.sh(&format!("cd mnt; {script}")),
            sandbox.sh(&format!("cd plain; {script}"))
        );
        sandbox.try_sh(&format!("{NOBODY} floatfs status mnt")).fails(1, &["Permission denied"]);
    }
}

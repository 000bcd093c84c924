//! `tools/test-backings` runs all the mount tests on these filesystems.

use crate::harness::data::floats;
use crate::harness::{MIB, Sandbox};

#[test]
fn other_users_go_by_the_modes_where_the_backing_filesystem_has_no_acls() {
    let script = r#"
        mount -t ramfs none store; floatfs mount store mnt -o allow_other
        mkdir -m 777 mnt/open; seq 99999 > mnt/open/a; seq 9 > mnt/secret; chmod 600 mnt/secret
        setpriv --reuid nobody --regid nogroup --clear-groups bash -euc '
            seq 99999 | cmp - mnt/open/a; umask 027; seq 9 > mnt/open/b; cp -p mnt/open/{a,c}
            stat -c %a mnt/open/{b,c}; cat mnt/secret'"#;
    Sandbox::new().try_sh(script).fails(1, &["640\n644\n", "secret: Permission denied"]);
}

#[test]
fn pack_saves_as_much_on_xfs_as_on_ext4() {
    let used = ["ext4", "xfs"].map(|kind| {
        let sandbox = Sandbox::new();
        sandbox.sh(&format!("truncate -s 300M disk; mkfs.{kind} -q disk; mount -o loop disk mnt"));
        sandbox.sh("mkdir mnt/data; head -c 3M /dev/urandom > plain/noise");
        for seed in 1..5 {
            let noise = std::fs::read(sandbox.path("plain/noise")).unwrap();
            sandbox.write(format!("mnt/data/{seed}"), [floats(MIB, seed), noise].concat());
        }
        // A file that is appended to keeps the blocks that XFS sets aside for it.
        sandbox.sh("for _ in 1 2 3; do head -c 1M /dev/urandom >> mnt/data/noise; done
            floatfs pack --effort fast mnt/data; test $(stat -c %s mnt/data/noise) = 3145728");
        (1..5).map(|seed| sandbox.used(format!("mnt/data/{seed}"))).sum::<u64>()
    });
    assert!(used[0] < 15 * MIB as u64 && used[1] <= used[0] + used[0] / 50, "{used:?}");
}

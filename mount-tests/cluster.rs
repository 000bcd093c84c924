//! Two mounts on two clients of a real GlusterFS volume.

use crate::harness::{Sandbox, quoted};

/// Tells the copy of this test that runs inside the volume's namespaces where the clients are.
const CLIENTS: &str = "FLOATFS_TEST_GLUSTER";

#[test]
fn two_mounts_on_glusterfs() {
    let sandbox = Sandbox::new();
    match std::env::var(CLIENTS) {
        // No option is given: `shared` must come on by itself.
        Ok(dir) => crate::shared::check(
            &sandbox,
            [&format!("{dir}/client1"), &format!("{dir}/client2")],
            "",
        ),
        Err(_) => {
            let test = format!(
                "{} --exact cluster::two_mounts_on_glusterfs",
                quoted(std::env::current_exe().unwrap())
            );
            assert!(
                sandbox
                    .sh(&format!("{CLIENTS}=$PWD bash $SCRIPTS/gluster . {test}"))
                    .contains("1 passed")
            );
        }
    }
}

use crate::harness::Sandbox;
use crate::harness::users::{MOUNTERS, Who, as_each};

#[test]
fn the_daemon_lifts_soft_limits_and_the_command_keeps_them() {
    let script = r#"
        ulimit -S -t 100 -n 50 -f 5000 -v 900000
        floatfs run store mnt -- bash -euc '. ./job-tools.sh
            test "$(ulimit -t) $(ulimit -n) $(ulimit -f) $(ulimit -v)" = "100 50 5000 900000"
            grep -E "^Max (cpu time|open files|file size|address space)" /proc/$(daemon_of mnt)/limits |
                awk "\$(NF - 1) != \$(NF - 2) { exit 1 }"' 2> plain/said
        test ! -s plain/said"#;
    as_each(&MOUNTERS, script);
}

#[test]
fn hard_limits_are_warned_of_and_one_that_is_too_low_is_refused() {
    let sandbox = Sandbox::new();
    let script =
        "ulimit -t 100 -n 200 -f 5000 -v 400000; floatfs run store -o cache=1g,workers=2 -- true";
    sandbox.job_script(Who::User, script).fails(0, &["-H -t", "-H -n", "-H -f", "-H -v"]);
    sandbox
        .job_script(Who::User, "ulimit -v 100000; floatfs mount store")
        .fails(1, &["-H -v", "needs"]);
}

use crate::harness::Sandbox;
use crate::harness::users::{MOUNTERS, Who, as_each};

#[test]
fn without_fusermount3_the_command_keeps_its_ids_and_can_write_in_a_projects_directory() {
    let sandbox = Sandbox::new();
    sandbox.sh("mkdir -m 2777 store/project; seq 9 > store/project/old; chgrp -R 77 store/project");
    let script = r#"
        floatfs run store -- bash -euc 'is_mounted store; id -u; id -g; grep CapEff /proc/self/status
            cd store/project; seq 99999 > new; seq 9 >> old; mkdir dir; cp -p new copy; rm old'
        is_stored store/project/new; stat -c '%u %g' store/project/new"#;
    let printed = sandbox.job_script(Who::UserWithoutHelper, script).ok();
    assert_eq!(printed, "65534\n65534\nCapEff:\t0000000000000000\n65534 77\n");
}

#[test]
fn a_single_run_mounts_for_all_of_the_users_processes() {
    let script = r#"
        floatfs run store -- bash -c 'readlink /proc/self/ns/{user,mnt} > store/ns; await test -e plain/go' &
        await test -s store/ns; is_mounted store; touch plain/go; wait $!
        readlink /proc/self/ns/{user,mnt} | cmp - store/ns"#;
    as_each(&MOUNTERS, script);
}

#[test]
fn where_nothing_can_mount_the_message_says_why_and_what_to_do() {
    let script = "strace -f -o /dev/null -e trace=unshare -e inject=unshare:error=ENOSPC floatfs run store -- true";
    let words = ["fusermount3", "user.max_user_namespaces", "floatfs pack"];
    Sandbox::new().job_script(Who::UserWithoutHelper, script).fails(1, &words);
    Sandbox::new()
        .job_script(Who::UserWithoutHelper, "floatfs mount store")
        .fails(1, &["floatfs run"]);
}

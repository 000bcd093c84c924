use crate::harness::Sandbox;
use crate::harness::users::{EVERYONE, MOUNTERS, Who, as_each};

/// Each task writes half of its file, waits to be told, and writes the rest.
const TASKS: &str = r#"
    cat > plain/task << 'END'
        set -e; exec > $2/$1; seq 50000; touch $TOP/plain/ready.$1
        await test -e $TOP/plain/go.$1; seq 50001 99999; exec >&-; seq 99999 | cmp - $2/$1 >&2
END
    start() { start_job $1 floatfs run $TOP/store $TOP/$2 -- bash $TOP/plain/task $1 $TOP/$2; pids[$1]=$!; }
    ready() { await test -e $TOP/plain/ready.$1; }
    finish() { touch $TOP/plain/go.$1; wait ${pids[$1]}; }
    whole() { is_stored store/$1; floatfs cat store/$1 | cmp - <(seq 99999); }
"#;

#[test]
fn runs_that_start_together_all_work_and_leave_nothing() {
    let script = format!(
        "{TASKS} for task in 1 2 3 4; do start $task store; done; start 5 mnt; start 6 mnt
        for task in 1 2 3 4 5 6; do ready $task; done
        for task in 3 1 5 4 6 2; do finish $task; await has_ended $task; done
        not is_mounted store; not is_mounted mnt
        for task in 1 2 3 4 5 6; do whole $task; done"
    );
    as_each(&EVERYONE, &script);
}

#[test]
fn killing_every_process_of_one_job_does_not_break_the_others() {
    // Task 3 is submitted from inside the first one's mount.
    let script = format!(
        "{TASKS} start 1 store; ready 1; start 2 store; ready 2; cd store; start 3 store; cd ..; ready 3
        signal_job 1 KILL; await has_ended 1
        start 4 store; ready 4; finish 2; signal_job 4 KILL; await has_ended 4; finish 3
        not is_mounted store; whole 2; whole 3"
    );
    as_each(&EVERYONE, &script);
    // As under systemd, where mounts and unmounts reach other namespaces.
    as_each(&[Who::Root], &format!("mount --make-rshared /; {script}"));
}

#[test]
fn a_child_that_outlives_the_command_keeps_the_mount_until_it_is_done() {
    let script = r#"
        late='await test -e plain/go; seq 99999 > mnt/late'
        JOB=1 floatfs run store mnt -- setsid --fork bash -c "$late" 2> plain/said
        grep -q 'still in use' plain/said; touch plain/go; await has_ended 1
        not is_mounted mnt; floatfs cat store/late | cmp - <(seq 99999)"#;
    as_each(&EVERYONE, script);
}

#[test]
fn run_uses_a_standing_mount_and_leaves_it() {
    let script = "floatfs mount store; floatfs run store -- sh -c 'seq 99999 > store/a'
        is_mounted store; floatfs unmount store; is_stored store/a";
    as_each(&MOUNTERS, script);
}

#[test]
fn without_namespaces_runs_share_a_mount_and_the_last_one_out_unmounts() {
    let script = format!(
        "{TASKS} start 1 store; ready 1
        start_job 2 strace -f -o /dev/null -e trace=unshare -e inject=unshare:error=ENOSPC \
            floatfs run store -- bash plain/task 2 store; pids[2]=$!
        ready 2; finish 1; is_mounted store; finish 2
        await has_ended 1; not is_mounted store; whole 1; whole 2"
    );
    let ran = Sandbox::new().job_script(Who::User, &script);
    ran.fails(0, &["sharing another run's mount"]);
}

#[test]
fn the_ranks_of_one_launch_share_a_daemon_and_the_first_waits_for_the_last() {
    let script = format!(
        r#"{TASKS} export SLURM_JOB_ID=7 SLURM_STEP_ID=0 SLURM_PROCID=0
        daemons() {{ for each in $(processes_of $1); do readlink /proc/$each/fd/* || true; done | grep -c /dev/fuse; }}
        start 1 store; ready 1; SLURM_PROCID=1 start 2 store; ready 2
        SLURM_JOB_ID=8 SLURM_PROCID=1 start 3 store; ready 3
        daemons 1; not daemons 2; daemons 3
        touch plain/go.1; sleep 0.3; kill -0 ${{pids[1]}}; finish 2; wait ${{pids[1]}}
        not is_mounted store; finish 3; whole 1; whole 2; whole 3"#
    );
    as_each(&MOUNTERS, &script);
}

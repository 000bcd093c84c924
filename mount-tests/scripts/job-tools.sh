# shellcheck shell=bash
# What the tests of batch jobs share. A job is every process that has its name in $JOB.

# Usage: await COMMAND... The limit only ends a test that would hang.
await() {
    local limit=$((SECONDS + ${PATIENCE:-60}))
    while [ $SECONDS -lt $limit ]; do
        if "$@"; then return; fi
        sleep "${PAUSE:-0.01}"
    done
    echo "gave up waiting for: $*" >&2
    exit 1
}

not() { ! "$@"; }
is_mounted() { grep -q " $TOP/$1 .* fuse.floatfs " /proc/self/mountinfo; }
is_stored() { floatfs inspect "$1" --json | grep '"format_version": [0-9]' > /dev/null; }
pid_in_status() { sed -n 's/.*"pid": \([0-9]*\).*/\1/p'; }
daemon_of() { floatfs status "$1" --json | pid_in_status; }
processes_of() { { grep -lzsx "JOB=$1" /proc/[0-9]*/environ || true; } | cut -d/ -f3; }
has_ended() { [ -z "$(processes_of "$1")" ]; }

# Usage: start_job NAME COMMAND... Leaves its process in $!.
start_job() { JOB=$1 setsid env --default-signal "${@:2}" & }

# Usage: signal_job NAME SIGNAL. As a scheduler does: each process, one after another.
# shellcheck disable=SC2016
signal_job() { processes_of "$1" | xargs -r bash -c 'kill -s "$0" "$@" || true' "$2" 2> /dev/null; }

export -f await not is_mounted
export TOP=$PWD
trap 'echo "failed at line $LINENO: $BASH_COMMAND" >&2' ERR

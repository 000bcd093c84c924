# shellcheck shell=bash
# What the suites in this directory share. A suite has a machine to itself and is root there. Its
# cases are the functions named case_*, which stop at their first failure.

here=$(dirname "$(realpath "${BASH_SOURCE[0]}")")
# shellcheck source=mount-tests/scripts/job-tools.sh
. "$here/../scripts/job-tools.sh"
export LC_ALL=C PATIENCE=300 PAUSE=0.3
failed=0 ran=0
set -eE

# The user whose jobs these are.
add_user() {
    echo 'ann:x:4321:4321::/tmp:/bin/bash' >> /etc/passwd
    echo 'ann:x:4321:' >> /etc/group
}
ann() { setpriv --reuid ann --regid ann --clear-groups "$@"; }

# Usage: run_cases VARIANT [PATTERN...]. Runs each case whose "VARIANT/name" holds a pattern, or all,
# between the suite's `before` and `after`.
run_cases() {
    local name patterns=("${@:2}") start
    for name in $(compgen -A function case_); do
        grep -qE "$(IFS='|'; echo "${patterns[*]}")" <<< "$1/${name#case_}" || continue
        start=$SECONDS ran=$((ran + 1))
        # In the background, since bash ignores -e in whatever a condition calls.
        (set -eEuo pipefail; before; "$name") > /tmp/case.log 2>&1 &
        if wait $!; then
            echo "ok     $1/${name#case_} ($((SECONDS - start)) s)"
        else
            failed=$((failed + 1))
            echo "FAILED $1/${name#case_}"
            tail -n 30 /tmp/case.log /tmp/daemon.log 2> /dev/null || true
        fi
        after || true
        rm -f /tmp/daemon.log
    done
}

finish() {
    echo "$failed of $ran cases failed"
    exit $((failed != 0 || ran == 0))
}

# Usage: unmount_below DIRECTORY. Whatever a case has left there.
unmount_below() {
    findmnt -rno TARGET | grep "^$1/" | tac | xargs -r umount -l
}

# Usage: write_until_refused ERRNO SOURCE PATH PIECE. Checks each write and ignores close, as most
# programs do. Leaves the count of accepted bytes in /tmp/accepted.NAME.
write_until_refused() {
    ann python3 "$here/../scripts/write_until_refused.py" "$@" > "/tmp/accepted.${3##*/}"
}

# Usage: accepted_is_kept SOURCE STORED_FILE
accepted_is_kept() {
    ann floatfs cat "$2" > /tmp/kept
    cmp -n "$(cat "/tmp/accepted.${2##*/}")" /tmp/kept "$1"
}

# Usage: make_samples. /tmp/noise does not compress, and /tmp/field does.
make_samples() {
    head -c 40M /dev/urandom > /tmp/noise
    cp /work/field /tmp/field
}

"""Checks that locks taken through the first path hold against the second."""

import fcntl
import os
import signal
import struct
import sys

first, second = sys.argv[1:]


def in_child(action):
    """Runs the action on the second path in another process, and gives a way to wait for it."""
    pid = os.fork()
    if pid == 0:
        try:
            os._exit(action(os.open(second, os.O_RDWR)) or 0)
        except (BlockingIOError, PermissionError):
            os._exit(11)
        finally:
            os._exit(99)
    return lambda: os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])


def try_range(kind, start):
    return in_child(lambda fd: fcntl.lockf(fd, kind | fcntl.LOCK_NB, 10, start))()


def try_flock(kind):
    return in_child(lambda fd: fcntl.flock(fd, kind | fcntl.LOCK_NB))()


def holder(fd):
    query = struct.pack("hhqqi4x", fcntl.F_WRLCK, 0, 0, 0, 0)
    kind, _, start, length, _ = struct.unpack("hhqqi4x", fcntl.fcntl(fd, fcntl.F_GETLK, query))
    return 0 if (kind, start, length) == (fcntl.F_WRLCK, 100, 50) else 1


def wait_until_alarm(fd):
    signal.alarm(1)
    fcntl.lockf(fd, fcntl.LOCK_EX, 10, 100)


def wait_and_read(fd):
    os.pread(fd, 5, 100)
    fcntl.lockf(fd, fcntl.LOCK_EX, 10, 100)
    return 0 if os.pread(fd, 5, 100) == b"fresh" else 1


fd = os.open(first, os.O_RDWR)
fcntl.lockf(fd, fcntl.LOCK_EX, 50, 100)
assert try_range(fcntl.LOCK_SH, 120) == 11
assert try_range(fcntl.LOCK_EX, 0) == 0
assert in_child(holder)() == 0
assert in_child(wait_until_alarm)() == -signal.SIGALRM
waiter = in_child(wait_and_read)
os.pwrite(fd, b"fresh", 100)
fcntl.lockf(fd, fcntl.LOCK_UN, 50, 100)
assert waiter() == 0

fcntl.lockf(fd, fcntl.LOCK_EX)
os.close(os.open(first, os.O_RDONLY))
assert try_range(fcntl.LOCK_EX, 0) == 0, "closing any descriptor drops the process's locks"

fcntl.flock(fd, fcntl.LOCK_SH)
assert try_flock(fcntl.LOCK_SH) == 0
assert try_flock(fcntl.LOCK_EX) == 11
os.close(fd)
assert try_flock(fcntl.LOCK_EX) == 0

"""Many files and very large ones: time, memory, and an idle daemon."""

import os
import re
import resource
import time
from itertools import product
from pathlib import Path
from statistics import median

from .rig import MIB, Place, Rig, drop_caches, read, table, timed, write

GB = 1000 * MIB
MANY = 100_000


def fill(path: Path, data: bytes, count: int) -> None:
    """Files that are just large enough to be stored compressed."""
    content = data[:2000] * 10
    for number in range(count):
        (path / str(number)).write_bytes(content)


def many_files(rig: Rig) -> None:
    with rig.place("default") as place:
        create = timed(fill, place.path, rig.data, MANY)
        waiting = place.status()["backlog"]["files"]
        peak = peak_memory(place)
        rest = timed(place.remount)
    table(
        f"{MANY:,} files of 20 kB",
        ["µs to create one", "left in the backlog", "peak resident MiB", "seconds to unmount"],
        [[f"{create / MANY * 1e6:.0f}", f"{waiting:,}", str(peak), f"{rest:.0f}"]],
    )


def peak_memory(place: Place) -> int:
    return int(re.findall(r"VmHWM:\s*(\d+)", place.daemon("status"))[0]) // 1024


def large_files(rig: Rig) -> None:
    def one_more_chunk(place: Place) -> float:
        place.remount()

        def append() -> None:
            with open(place.path / "a", "ab", buffering=0) as file:
                file.write(rig.data[:MIB])
                os.fsync(file.fileno())

        return timed(append)

    rows = []
    for kind, size in product(("ext4", "fast"), (1, 4)):
        with rig.place(kind) as place:
            writing = timed(write, place.path / "a", rig.data, size * GB)
            place.remount()
            drop_caches()
            reading = timed(read, place.path / "a")
            more = median(one_more_chunk(place) for _ in range(15))
            rows.append(
                [
                    f"{size} GB on {kind}",
                    f"{writing / size:.2f}",
                    f"{reading / size:.2f}",
                    f"{more * 1e3:.1f}",
                ]
            )
    head = ["file", "write, s/GB", "cold read, s/GB", "open, append 1 MiB and fsync, ms"]
    table("One large file", head, rows)


def memory(rig: Rig) -> None:
    def report(name: str, place: Place) -> list[str]:
        status = place.status()
        bound = (status["cache"]["limit"] + status["dirty_limit"]) // MIB + 64
        return [name, str(peak_memory(place)), str(bound)]

    def switches(pid: int) -> int:
        threads = Path(f"/proc/{pid}/task").iterdir()
        texts = [(thread / "status").read_text() for thread in threads]
        return sum(
            int(count) for text in texts for count in re.findall(r"ctxt_switches:\s*(\d+)", text)
        )

    resource.setrlimit(
        resource.RLIMIT_NOFILE, (2048, resource.getrlimit(resource.RLIMIT_NOFILE)[1])
    )
    rows = []
    with rig.place("default") as place:
        files = [
            os.open(place.path / str(number), os.O_CREAT | os.O_WRONLY) for number in range(1000)
        ]
        for step in range(4):
            for number, fd in enumerate(files):
                os.write(fd, memoryview(rig.data)[number * 8192 + step * 400_000 :][:400_000])
        for number, fd in enumerate(files):
            os.close(fd)
            read(place.path / str(number))
        rows.append(report("1,000 files dirty at once", place))
    with rig.place("default") as place:
        # One part in eight is real data, so that the file fits on the disk.
        mixed = b"".join(
            rig.data[at : at + MIB] + b"\1" * 7 * MIB for at in range(0, len(rig.data) - MIB, MIB)
        )
        write(place.path / "a", mixed, 10 * GB)
        read(place.path / "a")
        rows.append(report("one file of 10 GB", place))
        pid = place.status()["pid"]
        while place.status()["backlog"]["files"]:
            time.sleep(1)
        rows.append(report("the same, once its backlog is done", place))
        time.sleep(30)
        before = switches(pid)
        time.sleep(10)
        idle = switches(pid) - before
    table("The daemon's memory, MiB", ["", "peak resident", "cache + dirty + 64"], rows)
    print(f"\nIdle for 10 s, the daemon's threads ran {idle} times.")

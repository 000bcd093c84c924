"""Many files and very large ones: time, memory, and an idle daemon."""

import os
import re
import resource
import time
from itertools import product
from pathlib import Path
from statistics import median

from .rig import MIB, Place, Rig, drop_caches, read, run, table, timed, write

GB = 1000 * MIB


def fill(path: Path, data: bytes, count: int) -> None:
    """Files that are just large enough to be stored compressed."""
    content = data[:2000] * 10
    for number in range(count):
        (path / str(number)).write_bytes(content)


def many_files(rig: Rig) -> None:
    rows = []
    for count in (10_000, 100_000):
        for kind in ("ext4", "default"):
            with rig.place(kind) as place:
                create = timed(fill, place.path, rig.data, count)
                place.remount()
                drop_caches()
                cold = timed(run, "ls", "-l", place.path)
                warm = median(timed(run, "ls", "-l", place.path) for _ in range(7))
                rows.append(
                    [
                        f"{count:,} on {kind}",
                        *(f"{it / count * 1e6:.1f}" for it in (create, cold, warm)),
                    ]
                )
    table(
        "Microseconds for each file of 20 kB", ["files", "create", "cold ls -l", "warm ls -l"], rows
    )


def large_files(rig: Rig) -> None:
    def one_more_chunk(place: Place) -> float:
        place.remount()

        def append() -> None:
            with open(place.path / "a", "ab", buffering=0) as file:
                file.write(rig.data[:MIB])
                os.fsync(file.fileno())

        return timed(append)

    rows = []
    for kind, size in product(("ext4", "fast"), (1, 10)):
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
        peak = int(re.findall(r"VmHWM:\s*(\d+)", place.daemon("status"))[0]) // 1024
        return [name, str(peak), str(bound)]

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
    for effort in ("fast", "default"):
        with rig.place(effort) as place:
            files = [
                os.open(place.path / str(number), os.O_CREAT | os.O_WRONLY)
                for number in range(1000)
            ]
            for step in range(4):
                for number, fd in enumerate(files):
                    os.write(fd, memoryview(rig.data)[number * 8192 + step * 400_000 :][:400_000])
            for number, fd in enumerate(files):
                os.close(fd)
                read(place.path / str(number))
            rows.append(report(f"1,000 files dirty at once, {effort}", place))
        with rig.place(effort) as place:
            # One part in eight is real data, so that the file fits on the disk.
            mixed = b"".join(
                rig.data[at : at + MIB] + b"\1" * 7 * MIB
                for at in range(0, len(rig.data) - MIB, MIB)
            )
            write(place.path / "a", mixed, 50 * GB)
            read(place.path / "a")
            rows.append(report(f"one file of 50 GB, {effort}", place))
            pid = place.status()["pid"]
            time.sleep(12)
            before = switches(pid)
            time.sleep(10)
            idle = switches(pid) - before
    table("The daemon's memory, MiB", ["", "peak resident", "cache + dirty + 64"], rows)
    print(f"\nIdle for 10 s, the daemon's threads ran {idle} times.")

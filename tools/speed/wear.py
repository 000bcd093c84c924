"""Bytes written to the disk, and space used, under awkward patterns of writing."""

import os
import random
from collections.abc import Callable

from .rig import MIB, Rig, run, table, write

Pattern = Callable[[int, memoryview], None]


def appends(size: int, count: int, header: int) -> Pattern:
    def pattern(fd: int, data: memoryview) -> None:
        for step in range(count):
            os.pwrite(fd, data[step * size :][:size], header + step * size)
            if header:
                os.pwrite(fd, step.to_bytes(8, "little") * (header // 8), 0)
            os.fsync(fd)

    return pattern


def amplification(rig: Rig) -> None:
    def written(kind: str, pattern: Pattern) -> int:
        with rig.place(kind) as place:
            before = place.disk_bytes_written()
            with open(place.path / "a", "wb", buffering=0) as file:
                pattern(file.fileno(), memoryview(rig.data))
            os.sync()
            return place.disk_bytes_written() - before

    patterns = {
        "100-byte appends": appends(100, 15_000, 0),
        "4 KiB appends and a header": appends(4096, 2000, 96),
        "64 KiB appends and a header": appends(65_536, 400, 96),
    }
    rows = []
    for name, pattern in patterns.items():
        plain, ours = written("ext4", pattern), written("default", pattern)
        rows.append([name, f"{plain / 1e6:.0f}", f"{ours / 1e6:.0f}", f"{ours / plain:.2f}"])
    table(
        "MB written to the disk, with an fsync after each step",
        ["", "ext4", "floatfs", "times ext4"],
        rows,
    )


def space(rig: Rig) -> None:
    rows = []
    size = min(32 * MIB, len(rig.data) // MIB * MIB)
    for call in (4096, 65_536, MIB):
        with rig.place("default") as place:
            chance = random.Random(1)
            write(place.path / "fresh", rig.data, size)
            write(place.path / "worn", rig.data, size)
            with open(place.path / "worn", "r+b", buffering=0) as file:
                for step in range(10 * size // call):
                    at = chance.randrange(size - call)
                    os.pwrite(file.fileno(), rig.data[at : at + call], at)
                    if step % (size // call // 8) == 0:
                        os.fsync(file.fileno())
            place.remount()
            wear = place.used("worn") / place.used("fresh")
            rows.append(
                [
                    f"overwritten ten times, {call // 1024} KiB at a time",
                    f"{wear:.2f} times a fresh copy",
                ]
            )

    def tree(kind: str) -> int:
        with rig.place(kind) as place:
            run("cp", "-r", "/usr/include/linux", place.path)
            place.remount()
            return int(run("du", "-sB1", place.path).split()[0])

    rows.append(["the kernel's C headers", f"{tree('default') / tree('ext4'):.2f} times ext4"])
    table("Space", ["", "takes"], rows)

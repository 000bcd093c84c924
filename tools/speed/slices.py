"""Reading a little of a large file, or many small ones, from a cold cache."""

import os
import random
from collections.abc import Callable, Iterable
from pathlib import Path
from statistics import median

from .rig import MIB, Rig, drop_caches, read, run, table, timed, times, touch_memory, turns
from .waits import compare, dump

SIZE = 384 * MIB
Work = Callable[[Path], object]

# Each prints the seconds that it took, without those for starting Python.
HYPERSLAB = """
import h5py, sys, time
start = time.perf_counter()
h5py.File(sys.argv[1] + "/a.h5")["field"][:, 100:108, 200:208].sum()
print(time.perf_counter() - start)
"""
MAPPED_ROWS = """
import numpy, sys, time
start = time.perf_counter()
rows = numpy.memmap(sys.argv[1] + "/a", "f4", "r").reshape(-1, 1024)
rows[numpy.random.default_rng(1).integers(len(rows), size=600)].view("u4").sum()
print(time.perf_counter() - start)
"""
AS_HDF5 = """
import h5py, numpy, sys
with h5py.File(sys.argv[1] + "/a.h5", "w") as file:
    file["field"] = numpy.fromfile(sys.argv[1] + "/a", "u4").reshape(-1, 512, 512)
"""


def pieces(offsets: Iterable[int], length: int) -> Work:
    def work(path: Path) -> None:
        with open(path / "a", "rb", buffering=0) as file:
            for offset in offsets:
                os.pread(file.fileno(), length, offset)

    return work


def python(script: str) -> Work:
    return lambda path: float(run("/usr/bin/python3", "-c", script, path))


def cold(rig: Rig, peer: str, fill: Work, works: dict[str, Work]) -> list[list[str]]:
    """Rows of a table. A work that gives a float has timed itself."""
    with rig.place(peer, "theirs") as theirs, rig.place("default") as ours:
        places = {peer: theirs, "default": ours}
        for place in places.values():
            fill(place.path)

        def once(kind: str, work: Work) -> float:
            places[kind].remount()
            drop_caches()
            touch_memory()
            results: list[object] = []
            seconds = timed(lambda: results.append(work(places[kind].path)))
            return results[0] if isinstance(results[0], float) else seconds

        rounds = turns(list(places), lambda kind: [once(kind, work) for work in works.values()])
    return [
        [
            name,
            peer,
            *(f"{median(one[kind][at] for one in rounds) * 1e3:,.0f}" for kind in places),
            times(rounds, "default", peer, at),
        ]
        for at, name in enumerate(works)
    ]


def slices(rig: Rig) -> None:
    data = rig.unrepeated(SIZE)

    def one_file(path: Path) -> None:
        dump(path / "a", data)
        run("/usr/bin/python3", "-c", AS_HDF5, path)

    def files(count: int) -> Work:
        return lambda path: [
            (path / str(n)).write_bytes(data[n * 30_000 :][:30_000]) for n in range(count)
        ]

    def searches(path: Path) -> float:
        def search() -> None:
            for _ in range(10):
                log.write(b"one more line\n")
                run("grep", "-c", "more", path / "log")

        with open(path / "log", "wb", buffering=0) as log:
            log.write(
                b"".join(b"step %d energy -1.%06d\n" % (n, n * 7919 % 10**6) for n in range(10**6))
            )
            search()
            return timed(search)

    large: dict[str, Work] = {
        "600 random reads of 4 KiB": pieces(
            random.Random(1).sample(range(0, SIZE, 4096), 600), 4096
        ),
        "8 bytes from every frame of 700 kB": pieces(range(12_344, SIZE, 700_000), 8),
        "a whole file": lambda path: read(path / "a"),
        "h5py: 8 x 8 points through a contiguous 3-D dataset": python(HYPERSLAB),
        "numpy: 600 random rows of a memmap": python(MAPPED_ROWS),
    }
    small: dict[str, Work] = {
        "1,500 files of 30 kB": lambda path: [it.read_bytes() for it in path.iterdir()]
    }
    listings: dict[str, Work] = {
        "`ls -l` of 10,000 files": lambda path: run("ls", "-l", path),
        "`du` of them": lambda path: run("du", path),
        "`find` of them": lambda path: run("find", path),
    }
    table(
        "Cold reads",
        ["", "peer", "its ms", "floatfs's ms", "times as long"],
        [
            *cold(rig, "btrfs", one_file, large),
            *cold(rig, "bindfs", files(1500), small),
            *cold(rig, "bindfs", files(10_000), listings),
            compare(rig, "ten `grep`s of a growing log of 30 MB, warm", "ext4", searches),
        ],
    )

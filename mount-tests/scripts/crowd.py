"""Usage: crowd.py SECONDS SEED MODEL MOUNT...

Several processes take turns at changing the same few files, through any of the mounts and in the plain
directory MODEL alike, and compare the two. Others keep looking at the files without waiting for a turn.
"""

import contextlib
import errno
import fcntl
import mmap
import multiprocessing
import os
import random
import struct
import sys
import time
from collections.abc import Callable
from pathlib import Path

NAMES = "abcd"
# Mostly, so that only their times tell one content from the next.
KEEP_THEIR_SIZE = "d"
WRITERS = 3
Change = Callable[[Path], object]


def content(rng: random.Random) -> bytes:
    size, start = rng.choice([1, 100, 5000, 70_000, 1_200_000]), rng.random()
    row = struct.pack("500d", *(start + at / 64 for at in range(500)))
    return (row * (size // len(row) + 1))[: rng.randint(1, size)]


def choose_change(rng: random.Random, size: int, in_place: bool) -> Change:
    data, at = content(rng), rng.randint(0, size // 4 if in_place else size + 5000)

    def append(path: Path) -> None:
        with path.open("ab") as file:
            file.write(data)

    def patch(path: Path) -> None:
        with path.open("r+b") as file:
            file.seek(at)
            file.write(data)

    def rewrite(path: Path) -> None:
        path.write_bytes(data)

    def cut(path: Path) -> None:
        os.truncate(path, at)

    def replace(path: Path) -> None:
        path.with_suffix(".new").write_bytes(data)
        path.with_suffix(".new").rename(path)

    def recreate(path: Path) -> None:
        path.unlink()
        with path.open("wb", buffering=0) as file:
            file.truncate(2 * len(data))
            file.write(data)
            file.truncate(len(data))

    def map_in(path: Path) -> None:
        with path.open("r+b") as file:
            file.truncate(max(size, at + len(data)))
            with mmap.mmap(file.fileno(), 0) as mapped:
                mapped[at : at + len(data)] = data
                mapped.flush()

    others = [] if in_place else [append, append, rewrite, cut, replace, recreate]
    return rng.choice([patch, map_in, *others])


def write(end: float, seed: int, model: Path, mounts: list[Path]) -> None:
    rng = random.Random(seed)
    while time.monotonic() < end:
        name, mount = rng.choice(NAMES), rng.choice(mounts)
        with (model / f"{name}.turn").open("a+") as turn:
            fcntl.flock(turn, fcntl.LOCK_EX)
            expected = (model / name).read_bytes()
            turn.seek(0)
            story = f"{mount / name} after {turn.read().split()[-4:]}"
            if rng.random() < 0.5:
                size = (mount / name).stat().st_size
                # The kernel may have taken an overlapping call's reply, from before the other mount's change.
                if size != len(expected) and len(mounts) > 1:
                    size = (mount / name).stat().st_size
                assert size == len(expected), f"{story}: {size} bytes, not {len(expected)}"
            if rng.random() < 0.5:
                found = (mount / name).read_bytes()
                assert found == expected, f"{story}: {len(found)} bytes differ from {len(expected)}"
            change = choose_change(rng, len(expected), name in KEEP_THEIR_SIZE)
            turn.write(f"{mount.name}:{change.__name__} ")
            change(model / name)
            change(mount / name)


def look(end: float, seed: int, mounts: list[Path]) -> None:
    rng = random.Random(seed)
    while time.monotonic() < end:
        mount = rng.choice(mounts)
        try:
            for entry in os.scandir(mount):
                entry.stat()
            (mount / rng.choice(NAMES)).read_bytes()
        except OSError as error:
            if error.errno not in (errno.ENOENT, errno.ESTALE):
                raise
        # Hurries the background work.
        with contextlib.suppress(OSError):
            os.getxattr(mount, "user.floatfs.recompress")


def main() -> None:
    end, seed = time.monotonic() + float(sys.argv[1]), int(sys.argv[2])
    model, *mounts = map(Path, sys.argv[3:])
    for name in NAMES:
        (model / name).touch()
        (mounts[0] / name).touch()
    start = multiprocessing.get_context("fork").Process
    crowd = [start(target=write, args=(end, seed + n, model, mounts)) for n in range(WRITERS)]
    crowd += [start(target=look, args=(end, seed + n, mounts)) for n in range(2)]
    for process in crowd:
        process.start()
    for process in crowd:
        process.join()
    assert not any(process.exitcode for process in crowd)
    for mount in mounts:
        for name in NAMES:
            assert (mount / name).read_bytes() == (model / name).read_bytes(), mount / name


main()

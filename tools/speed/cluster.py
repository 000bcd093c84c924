"""What a GlusterFS volume sees, with and without floatfs. Runs inside the volume's namespaces."""

import os
import re
import subprocess
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from .rig import MIB, SCRIPTS, Rig, run, table, timed

SIZE = 512 * MIB
CALLS = {
    "write": ["pwrite64"],
    "read": ["pread64"],
    "lock": ["fcntl"],
    "sync": ["fdatasync", "fsync"],
    "stat": ["statx"],
    "set time": ["utimensat"],
    "other": ["fallocate", "ftruncate", "openat"],
}


def cluster(rig: Rig) -> None:
    volume = rig.work / "gluster"
    volume.mkdir()
    (volume / "data").write_bytes(rig.unrepeated(SIZE // 2))
    print(run("bash", SCRIPTS / "gluster", volume, sys.executable, "-m", __name__, volume), end="")


def write_from_two_nodes(places: list[Path], data: bytes, name: str, stripe: int) -> None:
    """Each node writes a file of its own or, given a stripe, every other stripe of one file."""
    view, call = memoryview(data * 2), stripe or MIB
    paths = [place / (name if stripe else f"{name}{rank}") for rank, place in enumerate(places)]
    files = [os.open(path, os.O_CREAT | os.O_WRONLY) for path in paths]

    def node(rank: int) -> None:
        for step in range(SIZE // 2 // call):
            at = (2 * step + rank if stripe else step) * call
            os.pwrite(files[rank], view[at % len(data) :][:call], at)
        os.fsync(files[rank])
        os.close(files[rank])

    with ThreadPoolExecutor() as pool:
        list(pool.map(node, range(2)))


def sent() -> int:
    """Nothing but the volume uses this namespace's loopback."""
    return int(re.findall(r"lo:\s*(\d+)", Path("/proc/net/dev").read_text())[0])


def count_calls(trace: Path, volume: Path) -> list[str]:
    on_volume = [line for line in trace.read_text().splitlines() if f"{volume}/client" in line]
    names = Counter(name for line in on_volume for name in re.findall(r"^\d+\s+(\w+)\(", line))
    return [f"{sum(names[call] for call in calls) * 1e9 / SIZE:.0f}" for calls in CALLS.values()]


def main(volume: Path) -> None:
    data = (volume / "data").read_bytes()
    clients, mounts = [volume / "client1", volume / "client2"], [volume / "a", volume / "b"]
    for mount in mounts:
        mount.mkdir()
    patterns = {
        "a file for each node": 0,
        "one file, 16 MiB stripes": 16 * MIB,
        "one file, 250 kB stripes": 250_000,
    }
    costs, calls = [], []
    for number, (pattern, stripe) in enumerate(patterns.items()):
        for effort in ("none", "fast", "default", "traced"):
            trace, name = volume / "trace", f"{effort}{number}"
            if effort != "none":
                for client, mount in zip(clients, mounts, strict=True):
                    traced = (
                        ["strace", "-D", "-f", "-qq", "-y", "-A", "-s0", "-o", trace]
                        if effort == "traced"
                        else []
                    )
                    options = f"effort={'default' if traced else effort}"
                    # The tracer outlives the command, so its output must not be waited for.
                    words = [*traced, "floatfs", "mount", client, mount, "-o", options]
                    subprocess.run(
                        [str(word) for word in words], check=True, stdout=subprocess.DEVNULL
                    )
            before = sent()
            seconds = timed(
                write_from_two_nodes, clients if effort == "none" else mounts, data, name, stripe
            )
            row = [
                pattern,
                effort,
                f"{(sent() - before) / SIZE:.2f}",
                f"{SIZE / seconds / 1e6:.0f}",
            ]
            for mount in mounts if effort != "none" else []:
                run("floatfs", "unmount", mount)
            if effort == "traced":
                calls.append([pattern, *count_calls(trace, volume)])
                trace.unlink()
            else:
                costs.append(row)
            for path in clients[0].glob(f"{name}*"):
                path.unlink()
    table(
        "Two nodes on GlusterFS", ["", "floatfs", "bytes sent for each byte written", "MB/s"], costs
    )
    table("Calls on the backing filesystem for each GB written", ["", *CALLS], calls)


if __name__ == "__main__":
    main(Path(sys.argv[1]))

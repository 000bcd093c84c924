"""Throughput of large files, and what it costs a simulation."""

import os
import re
import sys
import time
from dataclasses import dataclass
from statistics import median, quantiles

from .rig import (
    MIB,
    ROUNDS,
    SCRIPTS,
    Place,
    Rig,
    afresh,
    drop_caches,
    read,
    run,
    table,
    timed,
    write,
)

SIZE = 384 * MIB
COPY_RANGE = """
import os, sys
with open(sys.argv[1]) as source, open(sys.argv[2], "w") as target:
    while os.copy_file_range(source.fileno(), target.fileno(), 1 << 30):
        pass
"""


@dataclass
class Rates:
    """In MB/s, but for the ratio."""

    ratio: float
    large_writes: float
    small_writes: float
    cold_read: float
    warm_read: float


def rates(rig: Rig, kind: str) -> Rates:
    size = SIZE // 8 if kind == "max" else SIZE
    data = rig.unrepeated(size)
    with rig.place(kind) as place:
        small = afresh(timed, write, place.path / "a", data, size, 4096)
    with rig.place(kind) as place:
        large = afresh(timed, write, place.path / "a", data, size)
        place.remount()
        ratio = size / place.used("a")
        drop_caches()
        times = [large, small, timed(read, place.path / "a"), timed(read, place.path / "a")]
    return Rates(ratio, *(size / seconds / 1e6 for seconds in times))


def throughput(rig: Rig) -> dict[str, Rates]:
    kinds = os.environ.get("KINDS", "ext4 btrfs fast default max").split()
    rounds = [{kind: vars(rates(rig, kind)) for kind in kinds} for _ in range(ROUNDS)]
    fields = list(rounds[0]["btrfs"])
    medians = {
        kind: {it: median(one[kind][it] for one in rounds) for it in fields} for kind in kinds
    }

    def cell(kind: str, field: str) -> str:
        times = sorted(one[kind][field] / one["btrfs"][field] for one in rounds)
        spread = (
            ""
            if kind == "btrfs"
            else f" (**{median(times):.2f}x**, {times[0]:.2f}–{times[-1]:.2f})"
        )
        return f"{medians[kind][field]:,.0f}{spread}"

    table(
        f"MB/s (times btrfs in the same round: median and range of {ROUNDS})",
        ["", "ratio", "write, 1 MiB calls", "write, 4 KiB calls", "cold read", "warm read"],
        [
            [kind, f"{medians[kind]['ratio']:.2f}", *(cell(kind, it) for it in fields[1:])]
            for kind in kinds
        ],
    )
    return {kind: Rates(**values) for kind, values in medians.items()}


def lammps(rig: Rig) -> None:
    def simulate(kind: str) -> tuple[float, float]:
        """The run's seconds, and those divided by the seconds that it spent on forces."""
        with rig.place(kind) as place:
            variables = f"-var out {place.path} -var cells 20 -var steps 200 -log none"
            start = time.perf_counter()
            screen = run("lmp", "-in", SCRIPTS / "melt.lmp", *variables.split())
            seconds = time.perf_counter() - start
        forces = re.findall(r"^(?:Pair|Neigh) *\| *(\S+)", screen, re.MULTILINE)
        return seconds, seconds / sum(map(float, forces))

    kinds = ["ext4", "fast", "default"]
    # Many short runs, in an order that turns, since the machine's speed drifts.
    rounds = [
        {kind: simulate(kind) for kind in kinds[turn % 3 :] + kinds[: turn % 3]}
        for turn in range(2 * ROUNDS)
    ]

    def cell(kind: str, measure: int) -> str:
        low, middle, high = quantiles(one[kind][measure] / one["ext4"][measure] for one in rounds)
        return "1" if kind == "ext4" else f"{middle:.3f} ({low:.3f}–{high:.3f})"

    table(
        f"LAMMPS, 32,000 atoms, a dump every 10 steps (median and quartiles of {len(rounds)})",
        ["", "seconds", "times ext4", "the same, for each second spent on forces"],
        [
            [kind, f"{median(one[kind][0] for one in rounds):.2f}", cell(kind, 0), cell(kind, 1)]
            for kind in kinds
        ],
    )


def copy(rig: Rig) -> None:
    def duplicate(place: Place, *command: str) -> float:
        place.remount()
        seconds = timed(run, *command) + timed(place.remount)
        (place.path / "b").unlink()
        return seconds

    with rig.place("default") as place:
        a, b = str(place.path / "a"), str(place.path / "b")
        write(place.path / "a", rig.unrepeated(SIZE), SIZE)
        pairs = [
            (
                duplicate(place, sys.executable, "-c", COPY_RANGE, a, b),
                duplicate(place, "dd", f"if={a}", f"of={b}", "bs=1M", "status=none"),
            )
            for _ in range(ROUNDS)
        ]
    rate = [f"{SIZE / median(times) / 1e6:,.0f}" for times in zip(*pairs, strict=True)]
    gain = median(slow / fast for fast, slow in pairs)
    table(
        "A copy within the mount, with the backlog, MB/s",
        ["copy_file_range", "decoding and encoding", "gain"],
        [[*rate, f"{gain:.1f}x"]],
    )


def workers(rig: Rig) -> None:
    data = rig.unrepeated(SIZE // 16)

    def rate(count: int) -> float:
        with rig.place(f"max,workers={count}") as place:
            seconds = timed(write, place.path / "a", data, len(data)) + timed(place.remount)
            return len(data) / seconds / 1e6

    pairs = [(rate(1), rate(2)) for _ in range(3)]
    cells = [f"{median(column):.0f}" for column in zip(*pairs, strict=True)]
    gain = median(two / one for one, two in pairs)
    table(
        "Workers at max, with the backlog, MB/s", ["one", "two", "gain"], [[*cells, f"{gain:.2f}x"]]
    )

"""Compares floatfs's disk space with its peers'. Run it through tools/compare-ratio."""

from __future__ import annotations

import argparse
import csv
import filecmp
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterable
from pathlib import Path

import report

NOT_DATA = {"MANIFEST.tsv", "PEERS.tsv"}
PACKAGES = ["numpy", "pcodec==1.1.*", "blosc2==4.17.*"]
# For each script: the programs that it runs, their Debian packages, and its Python packages.
NEEDS = {
    "peers.py": (
        ["zstd", "xz", "mkfs.btrfs", "compsize"],
        "zstd xz-utils btrfs-progs btrfs-compsize",
        PACKAGES,
    ),
    "further.py": (
        ["zstd", "zpaq"],
        "zstd zpaq",
        [*PACKAGES, "openzl==0.3.*", "fpzip==1.2.*", "netCDF4"],
    ),
}
BLOCK = 4096


def data_files(directory: Path) -> list[str]:
    """The names of the regular files that are not empty, relative to the directory."""
    paths = (path for path in directory.rglob("*") if path.is_file() and not path.is_symlink())
    names = (str(path.relative_to(directory)) for path in paths if path.stat().st_size > 0)
    return sorted(set(names) - NOT_DATA)


def measure(script: str, directory: Path, names: list[str], venv: Path) -> str:
    """The table of sizes that one of the scripts beside this one prints."""
    programs, debian, packages = NEEDS[script]
    if not all(map(shutil.which, programs)):
        sys.exit(f"measuring these peers needs:\n  apt-get install {debian} python3-venv")
    if "mkfs.btrfs" in programs and os.geteuid() != 0:
        sys.exit("measuring these peers needs root, to mount btrfs on a loop device")
    python = venv / "bin" / "python"
    if not python.exists():
        subprocess.run([sys.executable, "-m", "venv", venv], check=True)
    subprocess.run([python, "-m", "pip", "install", "--quiet", *packages], check=True)
    command: list[str | Path] = [python, "-B", Path(__file__).with_name(script), directory]
    return subprocess.check_output(command, input="\0".join(names), text=True)


def peers(
    script: str, table: Path | None, directory: Path, names: list[str], venv: Path
) -> report.Sizes:
    """Each file's length, and its size under each peer in whole blocks.

    They come from `table` if it exists, and are otherwise measured and kept there.
    """
    if table and table.exists():
        text = table.read_text()
    else:
        text = measure(script, directory, names, venv)
        if table:
            table.write_text(text)
    sizes = {
        row["file"]: {
            column: int(size) if column == "bytes" else -(-int(size) // BLOCK) * BLOCK
            for column, size in row.items()
            if column != "file"
        }
        for row in csv.DictReader(text.splitlines(), delimiter="\t")
    }
    for name in names:
        if sizes.get(name, {}).get("bytes") != (directory / name).stat().st_size:
            sys.exit(f"{table} does not match {name}; give a new name for it to measure again")
    return {name: sizes[name] for name in names}


def measure_mount(
    floatfs: Path, directory: Path, names: Iterable[str], effort: str
) -> dict[str, int]:
    """Writes the files through a mount, reads them through another, and gives their disk space."""
    with tempfile.TemporaryDirectory(prefix="floatfs-ratio-") as scratch:
        store, point = Path(scratch, "store"), Path(scratch, "mount")
        store.mkdir()
        point.mkdir()
        mount = [str(floatfs), "mount", str(store), str(point), "-o", f"effort={effort}"]
        unmount = [str(floatfs), "unmount", str(point)]
        subprocess.run(mount, check=True)
        try:
            for name in names:
                (point / name).parent.mkdir(parents=True, exist_ok=True)
                shutil.copyfile(directory / name, point / name)
        finally:
            subprocess.run(unmount, check=True)
        subprocess.run(mount, check=True)
        try:
            changed = [n for n in names if not filecmp.cmp(directory / n, point / n, shallow=False)]
        finally:
            subprocess.run(unmount, check=True)
        if changed:
            sys.exit(f"read back other bytes at effort={effort}: {', '.join(changed)}")
        os.sync()
        return {name: max((store / name).stat().st_blocks * 512, BLOCK) for name in names}


def main() -> None:
    parser = argparse.ArgumentParser(prog="tools/compare-ratio", description=__doc__)
    parser.add_argument("directory", type=Path)
    parser.add_argument("--chart", type=Path, default=Path("ratio.svg"), help="the SVG to write")
    parser.add_argument("--peers", type=Path, help="the peers' sizes: read, or measured and kept")
    parser.add_argument("--further", type=Path, help="the same for OpenZL, fpzip and zpaq")
    parser.add_argument("--floatfs", type=Path, required=True, help=argparse.SUPPRESS)
    parser.add_argument("--venv", type=Path, required=True, help=argparse.SUPPRESS)
    options = parser.parse_args()

    names = data_files(options.directory)
    if not names:
        sys.exit(f"no files to measure in {options.directory}")
    given = options.directory / "PEERS.tsv"
    table = options.peers or (given if given.exists() else None)
    sizes = peers("peers.py", table, options.directory, names, options.venv)
    if options.further:
        further = peers("further.py", options.further, options.directory, names, options.venv)
        sizes = {name: sizes[name] | further[name] for name in names}
    for effort in report.EFFORTS:
        print(f"writing at effort={effort}", file=sys.stderr)
        for name, size in measure_mount(options.floatfs, options.directory, names, effort).items():
            sizes[name][effort] = size
    print(report.tables(sizes))
    options.chart.write_text(report.chart(sizes))
    print(f"wrote {options.chart}", file=sys.stderr)


if __name__ == "__main__":
    main()

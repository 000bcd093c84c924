"""Compares floatfs's disk space with its peers'. Run it through tools/compare-ratio."""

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
BLOCK = 4096


def data_files(directory: Path) -> list[str]:
    """The names of the regular files that are not empty, relative to the directory."""
    paths = (path for path in directory.rglob("*") if path.is_file() and not path.is_symlink())
    names = (str(path.relative_to(directory)) for path in paths if path.stat().st_size > 0)
    return sorted(set(names) - NOT_DATA)


def measure_peers(directory: Path, names: list[str], venv: Path, table: Path) -> None:
    """Writes the peers' sizes to `table`."""
    missing = [tool for tool in ("zstd", "xz", "mkfs.btrfs", "compsize") if not shutil.which(tool)]
    if missing or os.geteuid() != 0:
        sys.exit(
            "measuring the peers needs root, to mount btrfs on a loop device, and:\n"
            "  apt-get install zstd xz-utils btrfs-progs btrfs-compsize python3-venv"
        )
    python = venv / "bin" / "python"
    if not python.exists():
        subprocess.run([sys.executable, "-m", "venv", venv], check=True)
    subprocess.run([python, "-m", "pip", "install", "--quiet", *PACKAGES], check=True)
    script = Path(__file__).with_name("peers.py")
    measured = subprocess.run(
        [python, "-B", script, directory],
        input="\0".join(names),
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    )
    table.write_text(measured.stdout)


def read_peers(table: Path) -> dict[str, dict[str, int]]:
    """Each file's length, and its size under each peer in whole blocks."""
    with table.open(newline="") as lines:
        rows = list(csv.DictReader(lines, delimiter="\t"))
    return {
        row["file"]: {column: -(-int(row[column]) // BLOCK) * BLOCK for column in report.PEERS}
        | {"bytes": int(row["bytes"])}
        for row in rows
    }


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
    parser.add_argument("--floatfs", type=Path, required=True, help=argparse.SUPPRESS)
    parser.add_argument("--venv", type=Path, required=True, help=argparse.SUPPRESS)
    options = parser.parse_args()

    names = data_files(options.directory)
    if not names:
        sys.exit(f"no files to measure in {options.directory}")
    with tempfile.TemporaryDirectory() as scratch:
        given = options.directory / "PEERS.tsv"
        table = options.peers or (given if given.exists() else Path(scratch, "PEERS.tsv"))
        if not table.exists():
            measure_peers(options.directory, names, options.venv, table)
        sizes = read_peers(table)
    for name in names:
        if sizes.get(name, {}).get("bytes") != (options.directory / name).stat().st_size:
            sys.exit(
                f"{table} does not match {name}; pass --peers with a new name to measure again"
            )

    sizes = {name: sizes[name] for name in names}
    for effort in report.EFFORTS:
        print(f"writing at effort={effort}", file=sys.stderr)
        for name, size in measure_mount(options.floatfs, options.directory, names, effort).items():
            sizes[name][effort] = size
    print(report.tables(sizes))
    options.chart.write_text(report.chart(sizes))
    print(f"wrote {options.chart}", file=sys.stderr)


if __name__ == "__main__":
    main()

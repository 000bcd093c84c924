"""Prints each file's size under six compressors, as a table of tab-separated values.

The directory is the argument, and the files' names come on standard input with NULs between them.
Compressors that must be told the element type get the best type, byte order and alignment.
"""

import csv
import shutil
import subprocess
import sys
import tempfile
import zlib
from pathlib import Path
from typing import Any

import blosc2  # type: ignore[import-untyped, import-not-found, unused-ignore]
import numpy as np
import pcodec  # type: ignore[import-untyped, import-not-found, unused-ignore]
from numpy.typing import NDArray

TYPES = ["f8", "f4", "i8", "i4", "i2"]
PIECE = 1 << 20


def elements(data: bytes, dtype: np.dtype[Any], offset: int) -> NDArray[Any]:
    """The whole elements from `offset` on, in this machine's byte order."""
    count = max(len(data) - offset, 0) // dtype.itemsize
    whole = data[offset : offset + count * dtype.itemsize]
    return np.frombuffer(whole, dtype).astype(dtype.newbyteorder("="))


def pco(array: NDArray[Any]) -> int:
    return len(pcodec.standalone.simple_compress(array, pcodec.ChunkConfig()))


def shuffle_gzip(array: NDArray[Any]) -> int:
    """HDF5's shuffle and deflate filters."""
    step = PIECE // array.itemsize
    pieces = (array[start : start + step] for start in range(0, len(array), step))
    planes = (piece.view(np.uint8).reshape(-1, array.itemsize).T.tobytes() for piece in pieces)
    return sum(len(zlib.compress(piece, 6)) for piece in planes)


def blosc(array: NDArray[Any]) -> int:
    shuffle = blosc2.Filter.SHUFFLE
    chains = [[shuffle], [blosc2.Filter.BITSHUFFLE], [shuffle, blosc2.Filter.BYTEDELTA]]
    step = 1024 * PIECE // array.itemsize

    def size(filters: list[Any]) -> int:
        metas = [0, array.itemsize][: len(filters)]
        options = {"codec": blosc2.Codec.ZSTD, "filters": filters, "filters_meta": metas}
        pieces = (array[start : start + step] for start in range(0, len(array), step))
        return sum(len(blosc2.compress2(p, typesize=array.itemsize, **options)) for p in pieces)

    return min(size(filters) for filters in chains)


def readings(data: bytes) -> list[NDArray[Any]]:
    """The data as an array of each of the three most promising types, orders and alignments."""
    starts = [len(data) * part // 64 * 8 for part in range(8)]
    sample = b"".join(data[start : start + 4096] for start in starts) if starts[1] > 4096 else data
    dtypes = [np.dtype(order + name) for name in TYPES for order in "<>"]
    ways = [(dtype, offset) for dtype in dtypes for offset in range(dtype.itemsize)]
    ways.sort(key=lambda way: pco(elements(sample, *way)))
    return [elements(data, *way) for way in ways[:3]]


def typed(data: bytes) -> list[int]:
    """The three typed peers' sizes, each with the best of the readings."""
    arrays = readings(data)
    peers = (shuffle_gzip, blosc, pco)
    return [min(peer(array) + len(data) - array.nbytes for array in arrays) for peer in peers]


def piped(command: list[str], data: bytes) -> int:
    return len(subprocess.run(command, input=data, stdout=subprocess.PIPE, check=True).stdout)


def btrfs(paths: list[Path]) -> list[int]:
    """Disk space under compress-force=zstd:3, as compsize reports it."""
    with tempfile.TemporaryDirectory() as scratch:
        image, point = Path(scratch, "image"), Path(scratch, "mount")
        point.mkdir()
        with image.open("wb") as file:
            file.truncate(2 * sum(path.stat().st_size for path in paths) + (1 << 30))
        subprocess.run(["mkfs.btrfs", "--quiet", image], stdout=subprocess.DEVNULL, check=True)
        subprocess.run(["mount", "-o", "loop,compress-force=zstd:3", image, point], check=True)
        try:
            copies = [shutil.copyfile(path, point / str(at)) for at, path in enumerate(paths)]
            subprocess.run(["sync", "--file-system", point], check=True)
            reports = [subprocess.check_output(["compsize", "-b", c], text=True) for c in copies]
        finally:
            subprocess.run(["umount", point], check=True)
    return [int(report.partition("TOTAL")[2].split()[1]) for report in reports]


def main() -> None:
    directory, names = Path(sys.argv[1]), sys.stdin.read().split("\0")
    table = csv.writer(sys.stdout, delimiter="\t", lineterminator="\n")
    table.writerow(
        ["file", "bytes", "zstd3", "xz6", "shuffle_gzip", "blosc2", "pco", "btrfs_zstd3"]
    )
    for name, on_btrfs in zip(names, btrfs([directory / name for name in names]), strict=True):
        print(f"measuring the peers on {name}", file=sys.stderr)
        data = (directory / name).read_bytes()
        general = [piped(["zstd", "-3"], data), piped(["xz", "-6", "-T1"], data)]
        table.writerow([name, len(data), *general, *typed(data), on_btrfs])


if __name__ == "__main__":
    main()

"""Wrote deflated.bin, with zlib 1.2.13. Golden files hold those bytes, so they never change."""

import gzip
import io
import struct
import zipfile
import zlib
from pathlib import Path


def floats(count: int, seed: int) -> bytes:
    """A rough ramp in 64ths: zlib finds many short matches in it, and floatfs does far better."""
    values, level = [], 0
    for at in range(count):
        seed = (seed * 1103515245 + 12345) % (1 << 31)
        level += (seed >> 20) % 3 + (1 if at % 1400 < 700 else -3)
        values.append(20 + level / 64)
    return struct.pack(f"<{count}f", *values)


def deflated(plain: bytes, level: int, memory: int = 8, strategy: int = 0, flush: int = 0) -> bytes:
    deflater = zlib.compressobj(level, zlib.DEFLATED, 15, memory, strategy)
    half = len(plain) // 2
    first = deflater.compress(plain[:half]) + deflater.flush(flush)
    return first + deflater.compress(plain[half:]) + deflater.flush()


def zipped(plain: bytes) -> bytes:
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr(zipfile.ZipInfo("field.npy"), plain, zipfile.ZIP_DEFLATED)
    return buffer.getvalue()


def shuffled(plain: bytes) -> bytes:
    return b"".join(plain[plane::4] for plane in range(4))


streams = [
    *(deflated(floats(9000, level), level) for level in range(1, 10)),
    deflated(floats(3000, 10), 6, memory=9),
    # Short blocks, and hashes that the model does not have.
    deflated(floats(3000, 11), 6, memory=5),
    deflated(floats(3000, 12), 6, strategy=zlib.Z_FIXED),
    deflated(floats(3000, 13), 6, flush=zlib.Z_SYNC_FLUSH),
    deflated(floats(1000, 14), 0),
    deflated(shuffled(floats(9000, 15)), 4),
    gzip.compress(floats(3000, 16), 6, mtime=0),
    zipped(floats(3000, 17)),
]
joined = b"".join(struct.pack("<I", len(stream)) + stream for stream in streams)
Path(__file__).with_name("deflated.bin").write_bytes(joined)

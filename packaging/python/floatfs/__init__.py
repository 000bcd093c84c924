"""Read the files of a floatfs store with no mount, and compress buffers with its codecs.

>>> with floatfs.open("store/run.h5") as file, h5py.File(file) as run:
...     field = run["field"][10]

With fsspec installed, the URL ``floatfs://store/run.nc`` does the same for pandas, xarray and dask.
"""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Literal

from . import _native
from ._file import File

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer, StrOrBytesPath

__all__ = ["File", "compress", "decompress", "open"]
__version__: str = _native.VERSION


def open(path: StrOrBytesPath, mode: Literal["rb"] = "rb") -> File:
    """Open a stored or a plain file, as a program would see it through a mount.

    Reading a damaged range raises OSError with errno EIO. For text, wrap the result in
    io.TextIOWrapper.
    """
    if mode != "rb":
        raise ValueError(f"mode must be 'rb', not {mode!r}: files are written through a mount")
    return File(os.fsdecode(path))


def compress(data: ReadableBuffer, effort: Literal["fast", "default", "max"] = "default") -> bytes:
    """Compress any buffer, such as a NumPy array. Its bytes are kept, in C order; its shape is not."""
    return _native.compress(_as_bytes(data), effort)


def decompress(data: ReadableBuffer) -> bytes:
    """Give back exactly the bytes that went into compress. Raises OSError if data is damaged."""
    return _native.decompress(_as_bytes(data))


def _as_bytes(data: ReadableBuffer) -> bytes:
    # Other threads run meanwhile, so the codecs must have bytes that nobody can change.
    return data if isinstance(data, bytes) else memoryview(data).tobytes()

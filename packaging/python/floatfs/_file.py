"""The file object that floatfs.open gives."""

from __future__ import annotations

import errno
import io
import os
from typing import TYPE_CHECKING

from . import _native

if TYPE_CHECKING:
    from _typeshed import WriteableBuffer


class _Raw(io.RawIOBase):
    def __init__(self, path: str) -> None:
        self._reader = _native.Reader(path)
        self._position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def size(self) -> int:
        return self._reader.size()

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        if whence == os.SEEK_CUR:
            offset += self._position
        elif whence == os.SEEK_END:
            offset += self.size()
        elif whence != os.SEEK_SET:
            raise ValueError(f"whence value {whence} unsupported")
        if offset < 0:
            raise OSError(errno.EINVAL, "seek before the start of the file")
        self._position = offset
        return offset

    def readinto(self, buffer: WriteableBuffer) -> int:
        view = memoryview(buffer).cast("B")
        data = self._reader.read_at(self._position, len(view))
        view[: len(data)] = data
        self._position += len(data)
        return len(data)

    def close(self) -> None:
        self.__dict__.pop("_reader", None)
        super().close()


class File(io.BufferedIOBase):
    """A seekable binary file. It can be pickled, which opens the same path again.

    It is not an io.BufferedReader and has no fileno, since libraries take either as leave to read
    the bytes on the disk.
    """

    mode = "rb"

    def __init__(self, path: str, position: int = 0) -> None:
        self.name = path
        self._path = os.path.join(os.getcwd(), path) if not os.path.isabs(path) else path
        self._raw = _Raw(path)
        self._buffered = io.BufferedReader(self._raw)
        self.seek(position)

    def __reduce__(self) -> tuple[type[File], tuple[str, int]]:
        return File, (self._path, self.tell())

    def __repr__(self) -> str:
        return f"<floatfs.File name={self.name!r}>"

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return self._buffered.seek(offset, whence)

    def tell(self) -> int:
        return self._buffered.tell()

    def read(self, size: int | None = -1) -> bytes:
        if self.closed:
            raise ValueError("read of closed file")
        # One allocation of the right size, however much is asked for.
        if size is None or size < 0 or size > 1 << 20:
            position = self.tell()
            left = max(0, self._raw.size() - position)
            size = left if size is None or size < 0 else min(size, left)
        return self._buffered.read(size)

    def read1(self, size: int = -1) -> bytes:
        return self._buffered.read1(size)

    def readinto(self, buffer: WriteableBuffer) -> int:
        return self._buffered.readinto(buffer)

    def readline(self, size: int | None = -1) -> bytes:
        return self._buffered.readline(size)

    def peek(self, size: int = 0) -> bytes:
        return self._buffered.peek(size)

    def close(self) -> None:
        # It is missing if the file could not be opened.
        if hasattr(self, "_buffered"):
            self._buffered.close()
        super().close()

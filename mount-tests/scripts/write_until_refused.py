"""Usage: write_until_refused.py ERRNO SOURCE PATH PIECE

Copies until a write fails, which it must, with this errno. Prints how many bytes were accepted.
"""

import contextlib
import errno
import os
import sys

expected, source, path, piece = sys.argv[1:]
target, accepted = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC), 0
with open(source, "rb") as file:
    try:
        while data := os.pread(file.fileno(), int(piece), accepted):
            accepted += os.write(target, data)
        sys.exit(f"all {accepted} bytes of {path} were accepted")
    except OSError as error:
        if errno.errorcode[error.errno] != expected:
            raise
with contextlib.suppress(OSError):
    os.close(target)
print(accepted)

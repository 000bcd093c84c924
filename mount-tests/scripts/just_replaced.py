"""Usage: just_replaced.py MOUNT SERVER_DIRECTORY

The server replaces a file between a `stat` and an `open` on the mount, too quickly for any cache to expire.
"""

import sys
from pathlib import Path

mount, server = map(Path, sys.argv[1:])
for size in (10, 100_000):
    for turn in range(20):
        name, new = f"{size}.{turn}", b"n" * (size + 1)
        (mount / name).write_bytes(b"o" * size)
        (server / "new").write_bytes(new)
        # This keeps the old file alive on the server.
        with (mount / name).open("ab"):
            (mount / name).stat()
            (server / "new").rename(server / name)
            if turn % 2:
                with (mount / name).open("ab") as file:
                    file.write(b"more")
                new += b"more"
                assert (server / name).read_bytes() == new, name
            assert (mount / name).read_bytes() == new, name

"""Usage: series.py SOURCE DIRECTORY

Copies SOURCE to dumps in large calls and to tables in small ones, in turns, as a simulation would.
Prints the names of the files whose bytes bypassed the kernel's cache.
"""

import mmap
import subprocess
import sys
from pathlib import Path

data, directory, bypassed = Path(sys.argv[1]).read_bytes(), Path(sys.argv[2]), []
for step in range(3):
    for path, call in [(directory / f"dump{step}", 2 << 20), (directory / f"table{step}", 1000)]:
        with open(path, "w+b", buffering=0) as file:
            file.writelines(data[at : at + call] for at in range(0, len(data), call))
            if b"Resident Pages: 0/" in subprocess.check_output(["vmtouch", path]):
                bypassed.append(path.name)
            # Whichever way they went, a reader, a mapping and the writer see each other's bytes.
            with open(path, "rb", buffering=0) as reader, mmap.mmap(file.fileno(), 0) as mapped:
                assert reader.read() == data
                mapped[:3] = b"map"
                file.seek(3)
                file.write(b"call")
                reader.seek(0)
                assert reader.read(7) == mapped[:7] == b"mapcall"
print(*bypassed)

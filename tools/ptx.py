"""Compiles CUDA source to PTX with NVRTC, and assembles that with ptxas. Run by check-ptx."""

import argparse
import ctypes
import os
import subprocess
import sys
import sysconfig
from pathlib import Path

NVIDIA = Path(sysconfig.get_path("purelib")) / "nvidia"
ARCHITECTURES = [70, 72, 75, 80, 86, 87, 89, 90]


def compile_to_ptx(source: Path) -> bytes:
    """PTX for the oldest architecture, which a driver translates for any newer one."""
    libraries = NVIDIA / "cuda_nvrtc" / "lib"
    # NVRTC opens this by name later, and finds it only if it is already loaded.
    ctypes.CDLL(str(next(libraries.glob("libnvrtc-builtins.so.*"))))
    nvrtc = ctypes.CDLL(str(libraries / "libnvrtc.so.12"))
    program = ctypes.c_void_p()

    def fetch(what: str) -> bytes:
        size = ctypes.c_size_t()
        nvrtc[f"nvrtcGet{what}Size"](program, ctypes.byref(size))
        text = ctypes.create_string_buffer(size.value)
        nvrtc[f"nvrtcGet{what}"](program, text)
        return text.value

    text, name = source.read_bytes(), source.name.encode()
    if nvrtc.nvrtcCreateProgram(ctypes.byref(program), text, name, 0, None, None):
        sys.exit("NVRTC could not start")
    options = [b"--std=c++17", b"--gpu-architecture=compute_%d" % ARCHITECTURES[0]]
    array = (ctypes.c_char_p * len(options))(*options)
    failed = nvrtc.nvrtcCompileProgram(program, len(options), array)
    log = fetch("ProgramLog").decode().strip()
    if failed or log:
        sys.exit(f"{source} does not compile cleanly:\n{log}")
    return fetch("PTX")


def assemble(ptx: Path, architecture: int) -> None:
    """Spills count as errors: a block of 1,024 threads has to fit in the registers."""
    ptxas = NVIDIA / "cuda_nvcc" / "bin" / "ptxas"
    flags = [f"--gpu-name=sm_{architecture}", "--warn-on-spills", "--warning-as-error"]
    if subprocess.call([str(ptxas), *flags, "--output-file", os.devnull, str(ptx)]):
        sys.exit(f"{ptx} does not assemble for sm_{architecture}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="replace the shipped PTX")
    parser.add_argument("source", type=Path)
    arguments = parser.parse_args()
    shipped: Path = arguments.source.with_suffix(".ptx")
    fresh = compile_to_ptx(arguments.source)
    if arguments.write:
        shipped.write_bytes(fresh)
    elif shipped.read_bytes() != fresh:
        sys.exit(f"{shipped} is stale: run tools/check-ptx --write")
    for architecture in ARCHITECTURES:
        assemble(shipped, architecture)
    names = ", ".join(f"sm_{architecture}" for architecture in ARCHITECTURES)
    print(f"{shipped.name} is current and assembles for {names}")


if __name__ == "__main__":
    main()

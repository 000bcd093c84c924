#!/usr/bin/python3
"""Usage: simulate --output DIRECTORY

A rank of a simulation, which has no file open while it computes. It saves its state a while after a
signal, and its result when the test tells it to finish.
"""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

out, job, rank = Path(sys.argv[2]), os.environ["SLURM_JOB_ID"], os.environ["SLURM_PROCID"]
signals = [signal.SIGUSR1, signal.SIGTERM]


def save(name, event):
    # The rank that has mounted is often the first to end.
    time.sleep(1 + int(rank) / 2)
    (out / f"{name}.{job}.{rank}").write_bytes(Path("/run/work/field").read_bytes())
    with open(out / "log", "a") as log:
        print(job, rank, event, file=log)


signal.pthread_sigmask(signal.SIG_BLOCK, signals)
status = subprocess.check_output(["floatfs", "status", out, "--json"], text=True)
Path(f"started.{job}.{rank}").write_text(
    next(it for it in status.split("\n") if "pid" in it) + "\n"
)
while not Path(f"finish.{job}").exists():
    if got := signal.sigtimedwait(signals, 0.2):
        name = signal.Signals(got.si_signo).name
        save(name, f"got {name}")
        if got.si_signo == signal.SIGTERM:
            sys.exit()
save("result", "finished")

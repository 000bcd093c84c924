"""Ranks write one HDF5 file together, each through the directory that its rank picks.

Usage: parallel_hdf5.py NAME STEPS DIRECTORY...
Each rank's rows are shorter than a chunk of floatfs, so ranks share every chunk.
"""

import os
import sys

import h5py
import numpy as np
from mpi4py import MPI

name, steps, directories = sys.argv[1], int(sys.argv[2]), sys.argv[3:]
world = MPI.COMM_WORLD
# MPI-IO wants one path from all ranks, so each reaches its mount through its working directory.
os.chdir(directories[world.rank % len(directories)])

with h5py.File(name, "w", driver="mpio", comm=world) as file:
    field = file.create_dataset("field", (steps, world.size, 30_011), "f8", track_times=False)
    for step in range(steps):
        row = np.round(np.sin(np.arange(30_011) / 300 + step + world.rank), 4)
        if step % 2:
            with field.collective:
                field[step, world.rank] = row
        else:
            field[step, world.rank] = row
        if step % 4 == 3:
            file.flush()
            world.Barrier()
            if world.rank == 0:
                print("flushed", step + 1, flush=True)

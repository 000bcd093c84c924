"""Grows an HDF5 file step by step, reopens it, and writes a NetCDF file and a memory map."""

import sys

import h5py
import netCDF4
import numpy as np

out = sys.argv[1]
y, x = np.mgrid[0:256, 0:256]


def frame(step):
    return np.sin(x / 40 + step / 5) * np.cos(y / 25)


with h5py.File(f"{out}/run.h5", "w") as file:
    field = file.create_dataset(
        "field",
        (0, 256, 256),
        "f8",
        maxshape=(None, 256, 256),
        chunks=(1, 256, 256),
        track_times=False,
    )
    for step in range(12):
        field.resize(step + 1, axis=0)
        field[step] = frame(step)
        file.attrs["steps"] = step
        file.flush()
with h5py.File(f"{out}/run.h5", "a") as file:
    file["field"][3] = -frame(3)
    file.create_dataset("single", data=frame(1).astype("f4"), track_times=False)
with h5py.File(f"{out}/run.h5") as file:
    assert np.array_equal(file["field"][3], -frame(3))

with netCDF4.Dataset(f"{out}/run.nc", "w", format="NETCDF3_64BIT_OFFSET") as file:
    for name, size in [("time", None), ("y", 256), ("x", 256)]:
        file.createDimension(name, size)
    variable = file.createVariable("field", "f4", ("time", "y", "x"))
    for step in range(12):
        variable[step] = frame(step)
        file.sync()

mapped = np.memmap(f"{out}/mapped.f64", "f8", "w+", shape=(6, 256, 256))
for step in [4, 0, 5, 2]:
    mapped[step] = frame(step)
del mapped

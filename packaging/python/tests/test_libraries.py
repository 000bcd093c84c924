import dask.dataframe
import floatfs
import fsspec
import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr


def test_h5py_reads_slices(tmp_path, field, pack):
    with h5py.File(tmp_path / "run.h5", "w") as run:
        run["flat"] = field
        run.create_dataset("tiled", data=field, chunks=(4, 50, 50))
    with floatfs.open(pack("run.h5")) as file, h5py.File(file) as run:
        assert np.array_equal(run["flat"][:], field)
        assert np.array_equal(run["tiled"][10:50, 3], field[10:50, 3])


def test_pandas_and_dask_read_tables(tmp_path, field, pack):
    table = pd.DataFrame(field[:20].reshape(-1, 4), columns=list("abcd"))
    table.to_csv(tmp_path / "table.csv", index=False)
    table.to_parquet(tmp_path / "table.parquet", compression=None, use_dictionary=False)
    csv, parquet = pack("table.csv"), pack("table.parquet")
    for found in (
        pd.read_csv(floatfs.open(csv)),
        pd.read_csv(f"floatfs://{csv}"),
        pd.read_parquet(floatfs.open(parquet)),
        pd.read_parquet(f"floatfs://{parquet}"),
        dask.dataframe.read_csv(f"floatfs://{tmp_path}/*.csv", blocksize=300_000).compute(),
        dask.dataframe.read_parquet(f"floatfs://{parquet}").compute(),
    ):
        assert np.array_equal(found, table)


# xarray cannot unpickle what its scipy engine makes of a file object in another process.
@pytest.mark.parametrize(
    ("engine", "scheduler"),
    [("h5netcdf", "threads"), ("h5netcdf", "processes"), ("scipy", "threads")],
)
def test_xarray_and_dask_read_netcdf(tmp_path, field, pack, engine, scheduler):
    data = xr.Dataset({"field": (("t", "y", "x"), field)}, {"t": np.arange(60.0)})
    data.isel(t=slice(30)).to_netcdf(tmp_path / "0.nc", engine=engine)
    data.isel(t=slice(30, None)).to_netcdf(tmp_path / "1.nc", engine=engine)
    pack("0.nc")
    with fsspec.open_files(f"floatfs://{tmp_path}/*.nc") as files:
        found = xr.open_mfdataset(files, engine=engine, chunks={"t": 10})
        assert found.compute(scheduler=scheduler, num_workers=2).equals(data)


def test_xarray_opens_urls(tmp_path, field, pack):
    data = xr.Dataset({"field": (("t", "y", "x"), field)})
    data.to_netcdf(tmp_path / "run.nc", engine="h5netcdf")
    encoding = {"field": {"compressors": None, "chunks": (20, 100, 100)}}
    data.to_zarr(tmp_path / "run.zarr", encoding=encoding, zarr_format=2)
    pack("run.zarr/field/0.0.0")
    assert xr.open_zarr(f"floatfs://{tmp_path}/run.zarr").equals(data)
    assert xr.open_dataset(f"floatfs://{tmp_path}/run.nc", engine="h5netcdf").equals(data)

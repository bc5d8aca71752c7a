"""Saving and opening results."""

import os
from pathlib import Path

import xarray as xr

from ..errors import InputError
from .layout import FORMAT_VERSION
from .reading import verb_of
from .writing import replacing

PathLike = str | os.PathLike[str]


def save(result: xr.Dataset, path: PathLike) -> None:
    """Write a result as one NetCDF file, which `basinax.open` and plain xarray read."""
    verb_of(result)
    path = Path(path).expanduser()
    if path.is_dir() or path.suffix == ".zarr":
        raise InputError(f"'{path}' is no file name such as run.nc. For a Zarr store, give the verb `out=`.")
    path.parent.mkdir(parents=True, exist_ok=True)
    result = result.drop_encoding()
    for name, variable in result.variables.items():
        if variable.dtype.kind == "T":
            result[name] = variable.copy(data=variable.values.astype(object))
    large = [name for name, v in result.variables.items() if v.dtype.kind in "fib" and v.size > 4096]
    with replacing(path) as draft:
        result.to_netcdf(
            draft, engine="h5netcdf", encoding={name: {"zlib": True, "complevel": 1} for name in large}
        )


def open(path: PathLike) -> xr.Dataset:
    """Read a NetCDF result, or lazily a Zarr store, or the one of them that a results folder holds.

    A store whose run has not finished opens too. Its variable `done` says which samples are there.
    """
    path = Path(path).expanduser()
    if path.is_dir() and not (path / "zarr.json").exists():
        path = next((path / name for name in ("result.nc", "result.zarr") if (path / name).exists()), path)
    if not path.exists():
        raise InputError(f"There is no result at '{path}'.")
    try:
        if path.is_dir():
            from .chunked import open_store

            result = open_store(path)
        else:
            result = xr.load_dataset(path, engine="h5netcdf")
    except (OSError, ValueError, KeyError) as error:
        raise InputError(f"'{path}' is not a Basinax result, or is damaged ({error}).") from None
    if "format_version" not in result.attrs or "verb" not in result.attrs:
        raise InputError(f"'{path}' is not a Basinax result: it has no format_version.")
    if result.attrs["format_version"] not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"'{path}' has format_version {result.attrs['format_version']}. Upgrade Basinax to open it."
        )
    return result

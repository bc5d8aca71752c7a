"""Saving and opening results."""

import json
import os
import re
from pathlib import Path

import xarray as xr

from ..errors import InputError
from .layout import FORMAT_VERSION
from .names import COLUMNS, portable, restored
from .reading import verb_of
from .writing import write_result

PathLike = str | os.PathLike[str]


def save(result: xr.Dataset, path: PathLike) -> None:
    """Write a result as one NetCDF file, which `basinax.open` and plain xarray read.

    Parameters
    ----------
    result : xarray.Dataset
    path : str or path
    """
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
    # NetCDF lists its coordinates with spaces between them, and HDF5 has no variable called ".".
    odd = [
        name for name in map(str, result.coords) if name not in result.dims and re.search(r"\s|^\.+$", name)
    ]
    if odd:
        safe = portable(odd, result.variables.keys() - odd)  # type: ignore[arg-type]
        result = result.reset_coords(odd).rename_vars(safe)
        result = result.assign_attrs({COLUMNS: json.dumps({kept: name for name, kept in safe.items()})})
    encoding = {name: {"zlib": True, "complevel": 1} for name in large if name in result}
    write_result(path, lambda draft: result.to_netcdf(draft, engine="h5netcdf", encoding=encoding))


def open(path: PathLike) -> xr.Dataset:
    """Read a saved result.

    Parameters
    ----------
    path : str or path
        A NetCDF file, a Zarr store, or a results folder that holds one. A store is read lazily.

    Returns
    -------
    xarray.Dataset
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
            result = restored(xr.load_dataset(path, engine="h5netcdf"))
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, RuntimeError) as error:
        raise InputError(f"'{path}' is not a Basinax result, or is damaged ({error}).") from None
    if "format_version" not in result.attrs or "verb" not in result.attrs:
        raise InputError(f"'{path}' is not a Basinax result: it has no format_version.")
    if result.attrs["format_version"] not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"'{path}' has format_version {result.attrs['format_version']}. Upgrade Basinax to open it."
        )
    return result

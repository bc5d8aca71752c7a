"""The user's own names, on disks and in formats that cannot take every name."""

import json
import re
import unicodedata
from collections.abc import Iterable

import xarray as xr

COLUMNS = "sample_columns"  # the attribute that maps each column's name in the file to its own
_UNSAFE = re.compile(r'[\x00-\x1f\\/:*?"<>|]|^\.|^__|[. ]$')
_RESERVED = re.compile(r"(?i)zarr\.json|(con|prn|aux|nul|com\d|lpt\d)(\..*)?")  # by Zarr, and by Windows
_LONGEST = 60  # characters, which are within every disk's 255 bytes


def portable(names: Iterable[str], taken: Iterable[str]) -> dict[str, str]:
    """A folder's name for each. No two are the same to a disk that ignores case and accents' encodings."""
    names, result = list(names), {}
    used = {*map(_folded, taken)}
    for name in names:
        safe = _UNSAFE.sub("_", name[:_LONGEST])
        safe = f"{safe.replace('.', '_')}_" if _RESERVED.fullmatch(safe) else safe
        while _folded(safe) in used or (safe != name and safe in names):
            safe += "_"
        used.add(_folded(safe))
        result[name] = safe
    return result


def restored(result: xr.Dataset) -> xr.Dataset:
    """With each column a coordinate, under its own name."""
    columns = {
        kept: name for kept, name in json.loads(result.attrs.pop(COLUMNS, "{}")).items() if kept in result
    }
    renamed = {kept: name for kept, name in columns.items() if kept != name}
    coordinates = {name: result[kept].variable for kept, name in renamed.items()}
    return result.set_coords([*columns]).drop_vars(renamed).assign_coords(coordinates)


def _folded(name: str) -> str:
    return unicodedata.normalize("NFD", name).casefold()

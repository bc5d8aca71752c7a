"""A result that is written chunk by chunk into a Zarr store, and can be resumed.

A chunk counts only once its receipt exists. The receipt is written last, by renaming, and lists the size of
each of the chunk's files. So a chunk that was cut short, then or later, is absent.
"""

import contextlib
import json
import shutil
import warnings
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.codecs import ZstdCodec
from zarr.storage import LocalStore

from ..errors import InputError
from .chunks import Chunks
from .layout import Arrays, Frame, missing, padded
from .writing import replacing, writer_lock

_LEDGER = ".basinax"


class ChunkedStore:
    is_readable = True  # while the run goes on

    def __init__(
        self,
        path: Path,
        frame: Frame,
        chunks: Chunks,
        identity: dict[str, str],
        widths: dict[str, int],
    ) -> None:
        """`identity` tells this job from any other. `widths` bounds the dimensions that differ by chunk."""
        self.path, self.frame, self.widths = path, frame, widths
        path.parent.mkdir(parents=True, exist_ok=True)
        self._lock = writer_lock(path)
        try:
            if not path.exists() or (path.is_dir() and not any(path.iterdir())):
                _create(path, frame, chunks, identity)
            self.chunks = _check_job(path, identity)
            self.finished = _finished(path)
            self._group = zarr.open_group(path, mode="r+", use_consolidated=False)
            self._arrays: dict[str, Any] = {}
            for chunk in _started(path) - self.finished:
                _receipt(path, chunk).unlink(missing_ok=True)
                (path / _key("done", self.chunks.place(chunk), 0)).unlink(missing_ok=True)
        except BaseException:
            self.close()
            raise

    def notes(self, chunk: int) -> dict[str, np.ndarray]:
        with np.load(_receipt(self.path, chunk), allow_pickle=False) as receipt:
            return dict(receipt)

    def write(self, chunk: int, arrays: Arrays, notes: dict[str, np.ndarray]) -> None:
        """Write a chunk's variables. `notes` is whatever else a resumed run needs of it."""
        region = self.chunks.region(chunk)
        lead = tuple(part.stop - part.start for part in region)
        sizes = json.loads(str(notes.get("sizes", "{}")))
        for name, (own, values) in (
            arrays | {"done": ((), np.ones(len(self.chunks.samples(chunk)), bool))}
        ).items():
            array = self._array(name, own, values)
            shape = array.shape[len(region) :]
            array[region] = padded(values, (len(values), *shape)).reshape(lead + shape)
            key = _key(name, self.chunks.place(chunk), len(own))
            sizes[key] = (self.path / key).stat().st_size
        used = max((v.shape[1] for own, v in arrays.values() if own[:1] and own[0] in self.widths), default=0)
        with replacing(_receipt(self.path, chunk)) as draft:
            contents: dict[str, Any] = {"width": used, **notes, "sizes": json.dumps(sizes)}
            np.savez_compressed(draft, **contents)
        self.finished.add(chunk)

    def revise(self, whole: dict[str, Any], changed: list[int], arrays: Callable[[int, Any], Arrays]) -> None:
        """Replace the variables that describe the whole run, and rewrite the chunks that refer to them."""
        flag = self.path / _LEDGER / "revising"
        with replacing(flag) as draft:
            draft.write_text(json.dumps([*whole, "label"]))
        for name, (dimensions, values) in whole.items():
            _new_array(self._group, name, dimensions, values.shape, values.shape, values.dtype)[...] = values
        for chunk in changed:
            notes = self.notes(chunk)
            _receipt(self.path, chunk).unlink()
            self.write(chunk, arrays(chunk, notes), notes)
        _consolidate(self.path)
        flag.unlink()

    def result(self) -> xr.Dataset:
        for dimension in self.widths:
            used = max(int(self.notes(chunk)["width"]) for chunk in self.finished)
            for array in self._named_arrays():
                names = array.metadata.dimension_names or ()
                array.resize(
                    tuple(used if n == dimension else s for n, s in zip(names, array.shape, strict=False))
                )
        _consolidate(self.path)
        result = open_store(self.path)
        result.attrs.pop("coordinates", None)
        return result.set_coords(list(self.frame.names.values()))

    def close(self) -> None:
        self._lock.release()

    def _named_arrays(self) -> list[Any]:
        with _quiet():
            return list(self._group.array_values())

    def _array(self, name: str, own: tuple[str, ...], values: np.ndarray) -> Any:
        if name not in self._arrays:
            shape = tuple(self.widths.get(n, length) for n, length in zip(own, values.shape[1:], strict=True))
            if name not in self._group:
                sizes = self.chunks.shape + shape, self.chunks.block + shape
                _new_array(self._group, name, self.frame.dimensions + own, *sizes, values.dtype)
            array: Any = self._group[name]
            array.resize(self.chunks.shape + shape)
            self._arrays[name] = array.with_config({"write_empty_chunks": True})
            _consolidate(self.path)
        return self._arrays[name]


def open_store(path: Path) -> xr.Dataset:
    """The store as a lazy Dataset, in which incomplete chunks read as missing."""
    if not (path / _LEDGER / "job.json").exists():
        return xr.open_dataset(path, engine="zarr", chunks=None, consolidated=False, cache=False)
    chunks, flag = _chunks(path), path / _LEDGER / "revising"
    unsettled = json.loads(flag.read_text()) if flag.exists() else []
    finished = set() if unsettled else _finished(path)
    with _quiet():
        metadata = json.loads((path / "zarr.json").read_text())["consolidated_metadata"]["metadata"]
        lead = metadata["done"]["dimension_names"] if chunks.shape else []
        chunked = {
            name
            for name, meta in metadata.items()
            if (meta.get("dimension_names") or [])[: len(lead)] == lead
        }
        store: Any = _Finished(path, read_only=True)
        if len(finished) < len(chunks):
            store.arrays = chunked - set(lead) - {"variable"}
            store.places, store.axes = {chunks.place(chunk) for chunk in finished}, len(lead)
        result = xr.open_dataset(
            store, engine="zarr", chunks=None, cache=False, drop_variables=set(unsettled) - {"label"}
        )
    if len(finished) == len(chunks):
        return result.drop_vars("done")
    total = int(np.prod(chunks.shape))
    result.attrs["missing_samples"] = absent = total - sum(len(chunks.samples(chunk)) for chunk in finished)
    warnings.warn(
        f"'{path}' lacks {absent:,} of its {total:,} samples; the variable `done` says which. "
        "Repeat the run to finish it.",
        stacklevel=3,
    )
    return result


class _Finished(LocalStore):
    """Hides the files of chunks that have no valid receipt."""

    arrays: set[str] = set()  # noqa: RUF012
    places: set[tuple[int, ...]]
    axes: int

    def _hidden(self, key: str) -> bool:
        name, _, place = key.partition("/c/")
        return (
            bool(place)
            and name in self.arrays
            and tuple(map(int, place.split("/")[: self.axes])) not in self.places
        )

    async def get(self, key: str, *args: Any, **kwargs: Any) -> Any:
        return None if self._hidden(key) else await super().get(key, *args, **kwargs)

    def get_sync(self, key: str, **kwargs: Any) -> Any:
        return None if self._hidden(key) else super().get_sync(key, **kwargs)


def _create(path: Path, frame: Frame, chunks: Chunks, identity: dict[str, str]) -> None:
    draft = path.with_name(f".{path.name}.partial")
    shutil.rmtree(draft, ignore_errors=True)
    # This attribute tells xarray which variables are coordinates.
    listed = {"coordinates": " ".join(name for name in frame.names.values() if " " not in name)}
    group = zarr.create_group(
        draft, attributes=frame.attributes | (listed if frame.dimensions == ("sample",) else {})
    )
    for name, variable in frame.dataset({}).variables.items():
        _new_array(group, str(name), variable.dims, variable.shape, variable.shape, variable.dtype)[...] = (
            variable.values
        )
    _new_array(group, "done", frame.dimensions, chunks.shape, chunks.block, np.dtype(bool))
    (draft / _LEDGER).mkdir()
    (draft / _LEDGER / "job.json").write_text(
        json.dumps({"shape": chunks.shape, "block": chunks.block, **identity})
    )
    _consolidate(draft)
    draft.replace(path)


def _new_array(group: Any, name: str, dimensions: Any, shape: Any, block: Any, dtype: np.dtype) -> Any:
    return group.create_array(
        name,
        shape=shape,
        chunks=tuple(max(side, 1) for side in block),
        dtype=dtype if dtype.kind in "fib" else str,
        fill_value=missing(dtype),
        dimension_names=dimensions,
        compressors=ZstdCodec(level=1, checksum=True),
        overwrite=True,
    )


def _check_job(path: Path, identity: dict[str, str]) -> Chunks:
    try:
        job = json.loads((path / _LEDGER / "job.json").read_text())
    except (OSError, ValueError):
        raise InputError(
            f"'{path}' exists, and is not the store of a Basinax run. Write elsewhere."
        ) from None
    if different := [what for what, value in identity.items() if job.get(what) != value]:
        raise InputError(
            f"'{path}' holds another job: it differs in its {' and '.join(different)}. "
            "Write elsewhere, or remove it (--force on the command line)."
        )
    return _chunks(path)


def _chunks(path: Path) -> Chunks:
    job = json.loads((path / _LEDGER / "job.json").read_text())
    return Chunks(tuple(job["shape"]), tuple(job["block"]))


def _started(path: Path) -> set[int]:
    return {int(file.stem) for file in (path / _LEDGER).glob("[0-9]*.npz")}


def _finished(path: Path) -> set[int]:
    finished = set()
    for chunk in _started(path):
        with contextlib.suppress(OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            with _receipt(path, chunk).open("rb") as file:
                sizes = json.loads(str(np.load(file, allow_pickle=False)["sizes"]))
            if all((path / key).stat().st_size == size for key, size in sizes.items()):
                finished.add(chunk)
    return finished


def _receipt(path: Path, chunk: int) -> Path:
    return path / _LEDGER / f"{chunk}.npz"


def _key(name: str, place: tuple[int, ...], own: int) -> str:
    return "/".join([name, "c", *map(str, place), *"0" * own])


def _consolidate(path: Path) -> None:
    with _quiet():
        zarr.consolidate_metadata(path)


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata|Object at")
        yield

"""Collects the chunks of a run that fits in memory."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from .chunks import Chunks
from .layout import Arrays, Skeleton, missing


class MemoryStore:
    """Has the methods of `ChunkedStore`."""

    is_readable = False  # while the run goes on

    def __init__(self, skeleton: Skeleton, chunks: Chunks) -> None:
        self.skeleton, self.dimensions, self.chunks = skeleton, skeleton.dimensions, chunks
        self.finished: set[int] = set()
        self._parts: dict[int, Arrays] = {}
        self._notes: dict[int, dict[str, np.ndarray]] = {}
        self._whole: dict[str, Any] = {}

    def notes(self, chunk: int) -> dict[str, np.ndarray]:
        return self._notes[chunk]

    def write(self, chunk: int, arrays: Arrays, notes: dict[str, np.ndarray]) -> None:
        self._parts[chunk], self._notes[chunk] = arrays, notes
        self.finished.add(chunk)

    def revise(self, whole: dict[str, Any], changed: list[int], arrays: Callable[[int, Any], Arrays]) -> None:
        self._whole = whole
        for chunk in changed:
            self._parts[chunk] |= arrays(chunk, self._notes[chunk])

    def result(self) -> xr.Dataset:
        variables, count = {}, self.chunks.samples(len(self.chunks) - 1).stop
        for name in dict.fromkeys(name for part in self._parts.values() for name in part):
            parts = {chunk: part.pop(name) for chunk, part in self._parts.items() if name in part}
            own, first = next(iter(parts.values()))
            shape = tuple(map(max, zip(*(values.shape[1:] for _, values in parts.values()), strict=True)))
            whole = np.empty((count, *shape), np.result_type(*{values.dtype for _, values in parts.values()}))
            if sum(values.size for _, values in parts.values()) < whole.size:
                whole[:] = missing(first.dtype)
            for chunk, (_, values) in parts.items():
                whole[self.chunks.samples(chunk).start :][tuple(map(slice, values.shape))] = values
            # The slow path would ask pandas whether each column of text might hold dates.
            variables[name] = xr.Variable(
                self.dimensions + own, whole.reshape(self.chunks.shape + shape), fastpath=True
            )
        return self.skeleton.dataset(variables | self._whole)

    def close(self) -> None:
        self._parts, self._notes = {}, {}

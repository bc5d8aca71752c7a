"""A run's samples, cut into chunks that are both ranges of indices and blocks of the result."""

import functools
import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Chunks:
    shape: tuple[int, ...]
    block: tuple[int, ...]  # ones, then part of one axis, then whole axes

    @classmethod
    def of(cls, shape: tuple[int, ...], size: int) -> "Chunks":
        inner = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
        return cls(
            shape, tuple(max(1, min(length, size // each)) for length, each in zip(shape, inner, strict=True))
        )

    def __len__(self) -> int:
        return math.prod(self._counts)

    def place(self, chunk: int) -> tuple[int, ...]:
        """Its index along each axis."""
        return tuple(chunk // math.prod(self._counts[axis + 1 :]) % n for axis, n in enumerate(self._counts))

    def region(self, chunk: int) -> tuple[slice, ...]:
        sides = zip(self.place(chunk), self.block, self.shape, strict=True)
        return tuple(slice(at * side, min((at + 1) * side, length)) for at, side, length in sides)

    def samples(self, chunk: int) -> range:
        region = self.region(chunk)
        first = sum(part.start * math.prod(self.shape[axis + 1 :]) for axis, part in enumerate(region))
        return range(first, first + math.prod(part.stop - part.start for part in region))

    @functools.cached_property
    def _counts(self) -> list[int]:
        return [-(-length // side) for length, side in zip(self.shape, self.block, strict=True)]

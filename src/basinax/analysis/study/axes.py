"""The range of a parameter, with a coordinate in which it is traversed evenly."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Axis:
    """A parameter's range, mapped onto [0, length]: by ratios where it spans them, so small values get their share."""

    name: str
    index: int
    low: float
    high: float

    @functools.cached_property
    def _knee(self) -> float:
        wide = self.low >= 0 and self.high > 20 * self.low
        return (
            max(self.low, 1e-4 * self.high * (self.low == 0))
            if wide
            else 1e3 * (self.high - self.low + abs(self.low))
        )

    @functools.cached_property
    def _ends(self) -> tuple[float, float]:
        return np.arcsinh(self.low / self._knee), np.arcsinh(self.high / self._knee)

    @functools.cached_property
    def length(self) -> float:
        return max(8, 1.5 * (self._ends[1] - self._ends[0]))

    def place(self, value: Any) -> Any:
        low, high = self._ends
        return (np.arcsinh(value / self._knee) - low) / (high - low) * self.length

    def value(self, place: Any) -> Any:
        low, high = self._ends
        return self._knee * np.sinh(low + place / self.length * (high - low))

    def slope(self, value: Any) -> Any:
        """Of the value by the place."""
        low, high = self._ends
        return np.hypot(value, self._knee) * (high - low) / self.length

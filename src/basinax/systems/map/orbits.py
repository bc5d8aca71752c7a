"""The orbits of a map."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ...engine.columns import repeated
from ...engine.orbits import Orbits

# A simulation follows a map up to states of this size.
HUGE = 1e299
# A map's steps have only rounding errors, but weak contraction adds them up. Motion below this share means nothing.
_ERROR = 1e-10


@dataclass(frozen=True, kw_only=True)
class MapOrbits(Orbits):
    # The forcing period, or 0. The equations are given the phase in place of t, which keeps them exactly periodic.
    forcing: np.ndarray
    # The number of steps that are still to be taken in logarithms, because some state was lately too small.
    careful: np.ndarray
    # Whether each step is shaken in its last digits, which exact doubling would otherwise use up.
    dithered: np.ndarray
    # 1 for each state that has been a logarithm since it was watched. Its `low` may then have underflowed.
    sank: np.ndarray

    @classmethod
    def of(cls, y: np.ndarray, p: np.ndarray, forcing: np.ndarray) -> Self:
        size, count = y.shape
        never = repeated(np.zeros(size), count)
        return cls.at_start(
            y, p, forcing=forcing, careful=repeated(0.0, count), dithered=repeated(False, count), sank=never
        )

    @property
    def error(self) -> np.ndarray:
        return repeated(_ERROR, len(self))

    @property
    def avoids_zero(self) -> np.ndarray:
        return super().avoids_zero | (self.sank > 0)

    def watched(self, where: np.ndarray | None = None) -> Self:
        sank = abs(self.sign) if where is None else np.where(where, abs(self.sign), self.sank)
        return super().watched(where)._with({"sank": sank})

    def shaken(self, dithered: np.ndarray | bool) -> Self:
        return self._with({"dithered": np.broadcast_to(dithered, len(self)).copy()})

    def scaled(self, factor: np.ndarray | float) -> Self:
        """Multiply all of an orbit's states by one factor. That keeps zeros, and states that are equal or opposite."""
        return self._with({"y": np.where(self.sign != 0, self.y + np.log(factor), self.y * factor)})

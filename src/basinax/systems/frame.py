"""Coordinates in which a recurrent orbit is measured, whatever the units of its states."""

from dataclasses import dataclass

import numpy as np

from ..engine.columns import Columns
from ..engine.orbits import Orbits
from ..engine.space import wrapped

_FLOOR_SHARE = 1e-3  # of its scale, below which a state that is not relative needs no relative accuracy


@dataclass(frozen=True)
class Frame(Columns):
    scale: np.ndarray  # 0 where changes are relative, which keeps a deep trough in view
    vanishing: np.ndarray  # states that seem to be dying out
    held: np.ndarray  # and those that the equations keep at zero
    angles: np.ndarray
    amplitude: np.ndarray

    def position(self, orbits: Orbits) -> np.ndarray:
        return orbits.position(self.scale)

    def difference(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return wrapped(a - b, 2 * np.pi * self.angles)

    def distance(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Between positions (..., state, sample), in amplitudes."""
        return abs(self.difference(a, b)).max(axis=-2) / self.amplitude

    def onto_face(self, orbits: Orbits) -> Orbits:
        """The orbits started afresh, without their vanishing states."""
        orbits = orbits.placed(self.scale > 0, np.where(self.vanishing, 0, orbits.state))
        return orbits.stepping(floor=np.maximum(orbits.floor, _FLOOR_SHARE * self.scale)).restarted()

    def axes(self) -> np.ndarray:
        """Unit tangents (vector, state, sample), those along the face first, so that they stay in it."""
        order = np.argsort(self.vanishing + 2 * self.held, axis=0, kind="stable")
        return (order[:, None, :] == np.arange(len(order))[:, None]).astype(float)

"""Coordinates in which a recurrent orbit is measured, whatever the units of its states."""

from dataclasses import dataclass

import numpy as np

from ..engine.columns import Columns
from ..engine.orbits import Orbits
from ..engine.rounds import OwnOrbits
from ..engine.space import wrapped


@dataclass(frozen=True)
class Frame(Columns):
    # The unit of each state. It is 0 where changes are relative, which keeps a deep trough in view.
    scale: np.ndarray
    # The states that seem to be dying out.
    vanishing: np.ndarray
    # The states that the equations keep at zero.
    held: np.ndarray
    angles: np.ndarray
    # The orbit's widest range in these units, or 1 if that is less.
    amplitude: np.ndarray

    @property
    def moving(self) -> np.ndarray:
        """The states of the face to which the orbit tends."""
        return ~self.vanishing & ~self.held

    def position(self, orbits: Orbits) -> np.ndarray:
        return orbits.position(self.scale)

    def difference(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return wrapped(a - b, 2 * np.pi * self.angles)

    def distance(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The distance between positions (..., state, sample), in amplitudes."""
        return abs(self.difference(a, b)).max(axis=-2) / self.amplitude

    def onto_face(self, orbits: OwnOrbits) -> OwnOrbits:
        """Start the orbits afresh, without their vanishing states."""
        return orbits.placed(self.scale > 0, np.where(self.vanishing, 0, orbits.state)).restarted()

    def axes(self) -> np.ndarray:
        """Unit tangents (vector, state, sample). Those along the face come first, so that they stay in it."""
        order = np.argsort(self.vanishing + 2 * self.held, axis=0, kind="stable")
        return (order[:, None, :] == np.arange(len(order))[:, None]).astype(float)

"""Poincare sections: a level of one state, or each multiple of the forcing period."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..flow.columns import Columns
from ..flow.flow import Ellipsoids, Flow, Plane
from ..flow.orbits import NEVER, Orbits, Status

# Of the state's range, and of a turn. Not round numbers, where a symmetric orbit may just graze the level.
_HEIGHT, _PHASE = 0.5618, 0.0894
_WIDTH, _ROUNDING = 1e-12, 1e-15  # of the range, and of the level: well inside the tightest tolerance
_JUST_PAST = 1e-6  # of a turn or a period. An orbit this close to a crossing has made it


class Return(NamedTuple):
    orbits: Orbits
    returned: np.ndarray


@dataclass(frozen=True)
class Section(Columns):
    normal: np.ndarray  # one entry is 1, or -1 for an angle that turns backwards; none under forcing
    level: np.ndarray
    width: np.ndarray
    turn: np.ndarray  # the angle's period, for a rotation
    forcing: np.ndarray

    @classmethod
    def across(
        cls, low: np.ndarray, high: np.ndarray, forcing: np.ndarray, merit: np.ndarray, turning: np.ndarray
    ) -> "Section":
        """Across the range of the state with the most `merit`, but of a rotation if there is one.

        `turning` is each rotation's signed period.
        """
        rotates = turning != 0
        candidates = np.where(rotates | ~rotates.any(axis=0), merit, -np.inf)
        chosen = np.arange(len(merit))[:, None] == candidates.argmax(axis=0)
        low, high, turning = (np.where(chosen, a, 0).sum(axis=0) for a in (low, high, turning))
        normal = chosen * np.where(turning < 0, -1.0, 1.0) * (forcing == 0)
        level = np.where(turning != 0, _PHASE * abs(turning), low + _HEIGHT * (high - low)) * (forcing == 0)
        width = np.where(turning != 0, _WIDTH * abs(turning), _WIDTH * (high - low) + _ROUNDING * abs(level))
        return cls(normal, level, width, abs(turning), forcing)

    def next_return(
        self, flow: Flow, orbits: Orbits, max_steps: Any, until: Any = NEVER, traps: Ellipsoids | None = None
    ) -> Return:
        """The orbits at their next crossing, and which of them got there."""
        height = (self.normal * orbits.state).sum(axis=0) - self.level
        turns = np.where(self.turn > 0, np.floor(height / self.turn + _JUST_PAST) + 1, 0)
        plane = Plane(self.normal, self.level + turns * self.turn, self.width)
        due = np.where(
            self.forcing > 0, (np.floor(orbits.t / self.forcing + _JUST_PAST) + 1) * self.forcing, np.inf
        )
        orbits = flow.advance(orbits, max_steps, np.minimum(until, due), plane, traps)
        return Return(
            orbits,
            (orbits.status == Status.CROSSED) | ((orbits.status == Status.ARRIVED) & (orbits.t == due)),
        )

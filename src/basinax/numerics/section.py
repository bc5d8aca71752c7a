"""Poincare sections: a level of one state, or each multiple of the forcing period."""

import itertools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..flow.columns import Columns
from ..flow.flow import Ellipsoids, Flow, Plane
from ..flow.orbits import NEVER, Orbits, Status

# Of the state's range, and of a turn. Not round numbers, where a symmetric orbit may just graze the level.
_HEIGHTS, _PHASE = (0.5618, 0.1382, 0.9118), 0.0894
_STATES_TRIED = 6
_WIDTH, _ROUNDING = 1e-12, 1e-15  # of the range, and of the level: well inside the tightest tolerance
_AFTER_EVENTS = 1e-14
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
        cls,
        low: np.ndarray,
        high: np.ndarray,
        forcing: np.ndarray,
        merit: np.ndarray,
        turning: np.ndarray,
        height: float = _HEIGHTS[0],
        direction: float = 1,
    ) -> "Section":
        """Across the range of the state with the most `merit`, but of a rotation if there is one.

        `turning` is each rotation's signed period.
        """
        rotates = turning != 0
        candidates = np.where(rotates | ~rotates.any(axis=0), merit, -np.inf)
        chosen = np.arange(len(merit))[:, None] == candidates.argmax(axis=0)
        low, high, turning = (np.where(chosen, a, 0).sum(axis=0) for a in (low, high, turning))
        normal = chosen * np.where(turning < 0, -1.0, np.where(turning > 0, 1, direction)) * (forcing == 0)
        level = np.where(turning != 0, _PHASE * abs(turning), direction * (low + height * (high - low))) * (
            forcing == 0
        )
        width = np.where(turning != 0, _WIDTH * abs(turning), _WIDTH * (high - low) + _ROUNDING * abs(level))
        return cls(normal, level, width, abs(turning), forcing)

    @classmethod
    def crossed_by(
        cls,
        flow: Flow,
        orbits: Orbits,
        low: np.ndarray,
        high: np.ndarray,
        forcing: np.ndarray,
        merit: np.ndarray,
        turning: np.ndarray,
        steps: Any,
    ) -> "Section":
        """The first that the orbits cross within `steps`. An event may take them over the usual one in a jump."""
        section, waiting = cls.across(low, high, forcing, merit, turning), forcing == 0
        if not flow.field.events:
            return section
        places = np.argsort(np.argsort(-merit, axis=0, kind="stable"), axis=0)
        for place, height, direction in itertools.product(
            range(min(len(merit), _STATES_TRIED)), _HEIGHTS, (1, -1)
        ):
            if (trying := waiting & ((places == place) & (merit > 0)).any(axis=0)).any():
                candidate = cls.across(
                    low, high, forcing, 1.0 * (places == place), turning, height, direction
                )
                there, returned = candidate.next_return(flow, orbits, trying * steps)
                found = trying & returned & ~there.waiting
                section, waiting = section.updated(found, candidate[found]), waiting & ~found
        return section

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
        if flow.field.events:  # so that one whose test turns true at that phase has fired
            due = due * (1 + _AFTER_EVENTS)
        orbits = flow.advance(orbits, max_steps, np.minimum(until, due), plane, traps)
        return Return(
            orbits,
            (orbits.status == Status.CROSSED) | ((orbits.status == Status.ARRIVED) & (orbits.t == due)),
        )

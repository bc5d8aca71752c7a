"""Poincare sections: a level of one state, or each multiple of the forcing period."""

import itertools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...engine.columns import Columns
from ...engine.derivatives import per_sample
from ...engine.orbits import NEVER, Orbits, Status
from .flow import Crossings, Ellipsoids, Flow, Returns

# Of the state's range, and of a turn. Not round numbers, where a symmetric orbit may just graze the level.
_HEIGHTS, _PHASE = (0.5618, 0.1382, 0.9118), 0.0894
_STATES_TRIED = 6
_WIDTH, _ROUNDING = 1e-12, 1e-15  # of the range, and of the level: well inside the tightest tolerance
_AFTER_EVENTS = 1e-14
_JUST_PAST = 1e-6  # of a turn or a period. An orbit this close to a crossing has made it


class Return(NamedTuple):
    orbits: Orbits
    returned: np.ndarray  # whether each has stopped on the section
    crossings: Crossings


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
                there, returned, _ = candidate.returns(flow, orbits, 1, trying * steps)
                found = trying & returned & ~there.waiting
                section, waiting = section.updated(found, candidate[found]), waiting & ~found
        return section

    def returns(
        self,
        flow: Flow,
        orbits: Orbits,
        most: Any,
        max_steps: Any,
        until: Any = NEVER,
        traps: Ellipsoids | None = None,
        least: int = 0,
        enough: Any = np.inf,
    ) -> Return:
        """The orbits after `most` crossings; or at the first, from the `least` on, that takes `enough` steps."""
        height = (self.normal * orbits.state).sum(axis=0) - self.level
        turns = np.where(self.turn > 0, np.floor(height / self.turn + _JUST_PAST) + 1, 0)
        # So that an event whose test turns true at that phase has fired.
        period = self.forcing * (1 + _AFTER_EVENTS * bool(flow.field.events))
        due = np.where(period > 0, (np.floor(orbits.t / self.forcing + _JUST_PAST) + 1) * period, np.inf)
        counts = (per_sample(value, len(self)) for value in (most, least, orbits.steps + enough, 0))
        stop = Returns(
            self.normal, self.level + turns * self.turn, self.width, self.turn, due, period, *counts
        )
        orbits, crossings = flow.crossings(orbits, stop, max_steps, until, traps)
        return Return(orbits, orbits.status == Status.CROSSED, crossings)

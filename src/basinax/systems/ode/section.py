"""Poincare sections: a level of one state, or each multiple of the forcing period."""

import itertools
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from ...engine.columns import per_sample
from ...engine.orbits import NEVER, Status
from ...engine.traps import Ellipsoids
from ..frame import Frame
from ..recurrence import Section
from ..track import Track
from .flow import Flow
from .orbits import FlowOrbits, flow_orbits
from .stops.returns import Crossings, Returns

# A section lies at the first of these shares of a state's range that works, or at this share of a turn.
# They are not round numbers, where a symmetric orbit may just graze the level.
_HEIGHTS = (0.5618, 0.1382, 0.9118)
_PHASE = 0.0894
# Where events may jump over a section, so many states are tried.
_STATES_TRIED = 6
# A crossing is met to within this share of the range and this share of the level, well inside the tightest tolerance.
_WIDTH = 1e-12
_ROUNDING = 1e-15
# A forcing period is stretched by this share, so that an event whose test turns true at its end has fired.
_AFTER_EVENTS = 1e-14
# An orbit within this share of a turn or a period from a crossing has made it.
_JUST_PAST = 1e-6
# A state that is not relative needs no relative accuracy below this share of its scale.
_FLOOR_SHARE = 1e-3


class Return(NamedTuple):
    orbits: FlowOrbits
    # Whether each has stopped on the section.
    returned: np.ndarray
    crossings: Crossings


@dataclass(frozen=True)
class PoincareSection(Section):
    # One entry is 1, or -1 for an angle that turns backwards. Under forcing, all are 0.
    normal: np.ndarray
    level: np.ndarray
    width: np.ndarray
    # The period of the angle, if the section is met once in each rotation.
    turn: np.ndarray

    @classmethod
    def at_level(cls, normal: np.ndarray, level: np.ndarray, width: np.ndarray) -> Self:
        none = np.zeros(len(level))
        return cls(none, normal, level, width, none)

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
    ) -> Self:
        """It cuts the range of the state with the most `merit`, but of a rotation if there is one.

        `turning` is each rotation's signed period.
        """
        candidates = np.where((turning != 0) | ~turning.any(axis=0), merit, -np.inf)
        chosen = np.arange(len(merit))[:, None] == candidates.argmax(axis=0)
        low, high, turning = (np.where(chosen, a, 0).sum(axis=0) for a in (low, high, turning))
        rotates, is_free = turning != 0, forcing == 0
        normal = chosen * np.where(rotates, np.sign(turning), direction) * is_free
        level = np.where(rotates, _PHASE * abs(turning), direction * (low + height * (high - low))) * is_free
        width = np.where(rotates, _WIDTH * abs(turning), _WIDTH * (high - low) + _ROUNDING * abs(level))
        return cls(forcing, normal, level, width, abs(turning))

    @classmethod
    def crossed_by(
        cls,
        flow: Flow,
        orbits: FlowOrbits,
        low: np.ndarray,
        high: np.ndarray,
        forcing: np.ndarray,
        merit: np.ndarray,
        turning: np.ndarray,
        steps: ArrayLike,
    ) -> Self:
        """The first that the orbits cross within `steps`. An event may take them over the usual one in a jump."""
        section = cls.across(low, high, forcing, merit, turning)
        if not flow.field.events:
            return section
        waiting = forcing == 0
        places = np.argsort(np.argsort(-merit, axis=0, kind="stable"), axis=0)
        for place, height, direction in itertools.product(
            range(min(len(merit), _STATES_TRIED)), _HEIGHTS, (1, -1)
        ):
            trying = waiting & ((places == place) & (merit > 0)).any(axis=0)
            if trying.any():
                candidate = cls.across(
                    low, high, forcing, 1.0 * (places == place), turning, height, direction
                )
                there, returned, _ = candidate.returns(flow, orbits, 1, trying * np.asarray(steps))
                found = trying & returned & ~there.waiting
                section = section.updated(found, candidate[found])
                waiting = waiting & ~found
        return section

    @classmethod
    def suited_to(cls, flow: Flow, track: Track, frame: Frame, steps: int) -> Self:
        """It cuts the state that has moved most for its size in the last window."""
        orbits = flow_orbits(track.orbits)
        turns = 2 * np.pi * frame.scale * frame.angles
        merit = np.where(frame.moving, orbits.extent / np.where(frame.angles, turns / 2, track.peak), 0)
        direction = np.sign(orbits.y - (orbits.low + orbits.high) / 2)
        turning = direction * turns * (orbits.extent > turns)
        return cls.crossed_by(flow, orbits, orbits.low, orbits.high, track.forcing, merit, turning, steps)

    def returns(
        self,
        flow: Flow,
        orbits: FlowOrbits,
        most: ArrayLike,
        max_steps: ArrayLike,
        until: ArrayLike = NEVER,
        traps: Ellipsoids | None = None,
        least: int = 0,
        enough: float = np.inf,
    ) -> Return:
        """The orbits after `most` crossings; or at the first, from the `least` on, that takes `enough` steps."""
        height = (self.normal * orbits.state).sum(axis=0) - self.level
        turns = np.where(self.turn > 0, np.floor(height / self.turn + _JUST_PAST) + 1, 0)
        period = self.forcing * (1 + _AFTER_EVENTS) if flow.field.events else self.forcing
        due = np.where(period > 0, (np.floor(orbits.t / self.forcing + _JUST_PAST) + 1) * period, np.inf)
        counts = (per_sample(value, len(self)) for value in (most, least, orbits.steps + enough, 0))
        stop = Returns(
            self.normal, self.level + turns * self.turn, self.width, self.turn, due, period, *counts
        )
        orbits, crossings = flow.crossings(orbits, stop, max_steps, until, traps)
        return Return(orbits, orbits.status == Status.CROSSED, crossings)


def on_face(orbits: FlowOrbits, frame: Frame) -> FlowOrbits:
    """As `Frame.onto_face`, with the errors of the states that are not relative measured by their scales."""
    return frame.onto_face(orbits).stepping(floor=np.maximum(orbits.floor, _FLOOR_SHARE * frame.scale))

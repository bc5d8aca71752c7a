"""The cycles of a map, by Newton's method on its iterate. A period is least only if no shorter lap closes."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ...engine.columns import Columns, repeated
from ...engine.derivatives import per_sample
from ...kernels.program import Table
from ...numerics.linear import eigenvalues, solve_across_null_space
from ...numerics.newton import Correction, newton
from ..frame import Frame
from ..recurrence import Cycle, Shot
from .iteration import Iteration
from .laps import OneLap, Origin, Round
from .orbits import MapOrbits
from .tangents import tangent_unit

# These can change a verdict. Distances are in the units of the frame.

# A multiplier this close to the unit circle counts as on it. Rounding splits a double one by 1e-8 or more.
_NEUTRAL = 1e-6
# An orbit is closed when its ends meet to within this distance. The last iterations ask less.
_CLOSED = 1e-13
_CLOSED_IN_THE_END = 1e-10
_PATIENT_FROM = 3
# The error of a whole lap.
_NOISE = 1e-10

# These decide when to give up, which costs only another try from closer by.

_ITERATIONS = 8
# The search may go so many amplitudes from its guess.
_REACH = 0.3
# A cycle with a larger multiplier matters only to an orbit that is within this distance of closing already.
_STRONGLY_UNSTABLE = 1.5
_ON_IT = 1e-9


@dataclass(frozen=True)
class MapCycle(Cycle):
    start: MapOrbits
    # The point that stands for it.
    point: np.ndarray
    # The first step at which it was back near its start. That may be a shorter period.
    home: np.ndarray


@dataclass(frozen=True)
class _Guess(Columns):
    cycle: MapCycle
    origin: np.ndarray


class Shooting:
    """`weights` measure the height of a point, by which one is chosen to stand for its cycle."""

    def __init__(self, iteration: Iteration, weights: np.ndarray) -> None:
        self._iteration = iteration
        self._weights = Table(weights)

    def shoot(self, orbits: MapOrbits, frame: Frame, period: np.ndarray) -> tuple[np.ndarray, Shot | None]:
        start = frame.onto_face(orbits).unwatched().shaken(False)
        first = self._go_round(start, frame, period)
        is_on_it = abs(first.residual).max(axis=0) < _ON_IT
        which = np.flatnonzero(is_on_it | (abs(first.multipliers_on_face()).max(axis=0) < _STRONGLY_UNSTABLE))
        cycle, closed = self._closed(first[which])
        which = which[closed]
        if not which.size:
            return which, None
        cycle = self._at_least_period(cycle[closed])

        # The rules compare the orbit with its image after one least period.
        first = first[which]
        residual = first.residual
        is_shorter = cycle.period < first.period
        if is_shorter.any():
            residual[:, is_shorter] = self._go_round(
                first.start[is_shorter], first.frame[is_shorter], cycle.period[is_shorter]
            ).residual
        offset = cycle.frame.difference(cycle.frame.position(first.start), cycle.frame.position(cycle.start))
        return which, Shot(cycle, offset, offset + residual, np.full(len(which), _NOISE))

    def _at_least_period(self, cycle: MapCycle) -> MapCycle:
        """Points half a period apart may be closer than any tolerance, so nearness only suggests a shorter period.

        The shorter cycle counts if it closes, unless it repels while the longer one does not. Then they are two orbits.
        """
        suspects = np.flatnonzero(cycle.home < cycle.period)
        home = cycle.home[suspects]
        while suspects.size:
            longer = cycle[suspects]
            shorter, closed = self._closed(self._go_round(longer.start, longer.frame, home))
            is_same = closed & (longer.period % home == 0) & (~_repels(shorter) | _repels(longer))
            cycle = cycle.updated(suspects[is_same], shorter[is_same])
            longer, suspects = longer[~is_same], suspects[~is_same]
            home = self._go_round(longer.start, longer.frame, longer.period, home[~is_same]).home
            suspects, home = suspects[home < longer.period], home[home < longer.period]
        return cycle

    def _closed(self, first: MapCycle) -> tuple[MapCycle, np.ndarray]:
        last, closed, _ = newton(
            _Guess(first, first.frame.position(first.start)), self._correction, _ITERATIONS
        )
        return last.cycle, closed

    def _correction(self, guess: _Guess, iteration: int) -> Correction[_Guess]:
        cycle, frame = guess.cycle, guess.cycle.frame
        miss = abs(cycle.residual).max(axis=0)
        lost = ~np.isfinite(miss + cycle.monodromy.sum(axis=(0, 1)))
        closed = miss < (_CLOSED if iteration < _PATIENT_FROM else _CLOSED_IN_THE_END)
        going = np.flatnonzero(~closed & ~lost)
        if going.size:
            part, frame = cycle[going], frame[going]
            matrix = np.eye(len(part.residual)) - np.moveaxis(part.monodromy, -1, 0)
            change = solve_across_null_space(matrix, part.residual, _NEUTRAL / 10)
            change[(part.start.y == 0) & (part.residual == 0)] = 0
            start = part.start.displaced(change, frame.scale)
            lost[going] = ~(frame.distance(frame.position(start), guess.origin[:, going]) < _REACH)
            cycle = cycle.updated(going, self._go_round(start, frame, np.where(lost[going], 1, part.period)))
        return Correction(_Guess(cycle, guess.origin), closed, lost)

    def _go_round(
        self, start: MapOrbits, frame: Frame, period: np.ndarray, not_before: ArrayLike = 0
    ) -> MapCycle:
        size, count = start.y.shape
        lap = OneLap(Origin.of(start, frame), per_sample(not_before, count), self._weights)
        far = repeated(np.full(size, np.inf), count)
        columns = np.eye(size)[..., None] * tangent_unit(frame.scale, start.y, start.sign)
        first = Round(columns, far, -far, -far[0], start.state, far[0])
        end, (last,) = self._iteration.watch(start, [(lap, first)], period)

        # A state that has a scale keeps it in the frame, even where it has become a logarithm on the way.
        to_frame = np.where(
            (end.sign != 0) & (frame.scale > 0),
            end.state / frame.scale,
            1 / tangent_unit(frame.scale, end.y, end.sign),
        )
        monodromy = (last.columns * to_frame).swapaxes(0, 1)
        residual = frame.difference(frame.position(end), frame.position(start))
        is_on_its_side = (frame.scale > 0) | (np.sign(end.state) == np.sign(start.state))
        return MapCycle(
            frame=frame,
            forcing=start.forcing,
            p=start.p,
            crossings=(period // np.maximum(start.forcing, 1)).astype(int),
            period=period.astype(float),
            residual=np.where(is_on_its_side & ~end.ended, residual, np.nan),
            low=last.low,
            high=last.high,
            monodromy=monodromy,
            multipliers=eigenvalues(np.moveaxis(monodromy, -1, 0)),
            slack=repeated(_NEUTRAL, count),
            start=start,
            point=last.point,
            home=last.home,
        )


def _repels(cycle: MapCycle) -> np.ndarray:
    return (cycle.growth(cycle.multipliers_on_face()) > 0).any(axis=0)

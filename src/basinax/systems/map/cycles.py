"""The cycles of a map, by Newton's method on its iterate. A period is least only if no shorter lap closes."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from ...engine.columns import Columns, per_sample, repeated
from ...kernels.program import Table
from ...numerics.linear import eigenvalues, restricted, solve_across_null_space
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
_PATIENT_FROM = 2
# The error of a whole lap.
_NOISE = 1e-10

# These decide when to give up, which costs only another try from closer by.

_ITERATIONS = 6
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
class _Lap(Columns):
    """What one lap from `y` shows. The fields are those of a cycle."""

    y: np.ndarray
    residual: np.ndarray
    monodromy: np.ndarray
    low: np.ndarray
    high: np.ndarray
    point: np.ndarray
    home: np.ndarray


@dataclass(frozen=True)
class _Laps(Columns):
    """First laps, with all that stays the same while they are corrected."""

    start: MapOrbits
    frame: Frame
    period: np.ndarray
    lap: _Lap


@dataclass(frozen=True)
class _Guess(Columns):
    which: np.ndarray
    lap: _Lap


class Shooting:
    """`weights` measure the height of a point, by which one is chosen to stand for its cycle."""

    def __init__(self, iteration: Iteration, weights: np.ndarray) -> None:
        self._iteration = iteration
        self._weights = Table(weights)

    def shoot(self, orbits: MapOrbits, frame: Frame, period: np.ndarray) -> tuple[np.ndarray, Shot | None]:
        first = self._laps(frame.onto_face(orbits).unwatched().shaken(False), frame, period)
        which = np.flatnonzero(_may_matter(first))
        cycle, closed = self._closed(first[which])
        which = which[closed]
        if not which.size:
            return which, None
        cycle, first = self._at_least_period(cycle), first[which]

        # The rules compare the orbit with its image after one least period.
        residual = first.lap.residual.copy()
        shorter = np.flatnonzero(cycle.period < first.period)
        if shorter.size:
            residual[:, shorter] = self._go_round(
                first.start[shorter], first.frame[shorter], cycle.period[shorter]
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
            shorter, is_same = self._closed(self._laps(longer.start, longer.frame, home))
            counts = (longer.period[is_same] % shorter.period == 0) & (
                ~_repels(shorter) | _repels(longer)[is_same]
            )
            is_same[is_same] = counts
            cycle = cycle.updated(suspects[is_same], shorter[counts])
            if is_same.all():
                break
            longer, suspects = longer[~is_same], suspects[~is_same]
            home = self._go_round(longer.start, longer.frame, longer.period, home[~is_same]).home
            suspects, home = suspects[home < longer.period], home[home < longer.period]
        return cycle

    def _closed(self, laps: _Laps) -> tuple[MapCycle, np.ndarray]:
        """The cycles that Newton's method finds from these laps, and which laps led to one. Each lap must miss by less."""

        def correct(guess: _Guess, iteration: int) -> Correction[_Guess]:
            miss = abs(guess.lap.residual).max(axis=0)
            lost = ~np.isfinite(miss + guess.lap.monodromy.sum(axis=(0, 1)))
            closed = miss < (_CLOSED if iteration < _PATIENT_FROM else _CLOSED_IN_THE_END)
            going = np.flatnonzero(~closed & ~lost & (iteration + 1 < _ITERATIONS))
            if not going.size:
                return Correction(guess, closed, lost)
            which, lap = guess.which[going], guess.lap[going]
            first, frame = laps.start[which], laps.frame[which]
            start = replace(first, y=lap.y)
            change = solve_across_null_space(
                np.eye(len(lap.y)) - np.moveaxis(lap.monodromy, -1, 0), lap.residual, _NEUTRAL / 10
            )
            start = start.displaced(np.where((lap.y == 0) & (lap.residual == 0), 0, change), frame.scale)
            lost[going] = ~(frame.distance(frame.position(start), frame.position(first)) < _REACH)
            lap = self._go_round(start, frame, np.where(lost[going], 1, laps.period[which]))
            lost[going] |= abs(lap.residual).max(axis=0) > np.maximum(miss[going], _CLOSED_IN_THE_END)
            return Correction(_Guess(guess.which, guess.lap.updated(going, lap)), closed, lost)

        last, closed, _ = newton(_Guess(np.arange(len(laps)), laps.lap), correct, _ITERATIONS)
        laps, lap = laps[closed], last.lap[closed]
        cycle = MapCycle(
            frame=laps.frame,
            forcing=laps.start.forcing,
            p=laps.start.p,
            crossings=(laps.period // np.maximum(laps.start.forcing, 1)).astype(int),
            period=laps.period.astype(float),
            residual=lap.residual,
            low=lap.low,
            high=lap.high,
            monodromy=lap.monodromy,
            multipliers=eigenvalues(np.moveaxis(lap.monodromy, -1, 0)),
            slack=repeated(_NEUTRAL, len(lap)),
            start=replace(laps.start, y=lap.y),
            point=lap.point,
            home=lap.home,
        )
        return cycle, closed

    def _laps(self, start: MapOrbits, frame: Frame, period: np.ndarray) -> _Laps:
        return _Laps(start, frame, period, self._go_round(start, frame, period))

    def _go_round(
        self, start: MapOrbits, frame: Frame, period: np.ndarray, not_before: ArrayLike = 0
    ) -> _Lap:
        size, count = start.y.shape
        watcher = OneLap(Origin.of(start, frame), per_sample(not_before, count), self._weights)
        far = repeated(np.full(size, np.inf), count)
        columns = np.eye(size)[..., None] * tangent_unit(frame.scale, start.y, start.sign)
        end, (last,) = self._iteration.watch(
            start, [(watcher, Round(columns, far, -far, -far[0], start.state, far[0]))], period
        )

        # A state that has a scale keeps it in the frame, even where it has become a logarithm on the way.
        has_sunk = (end.sign != 0) & (frame.scale > 0)
        to_frame = np.where(has_sunk, end.state / frame.scale, 1 / tangent_unit(frame.scale, end.y, end.sign))
        residual = frame.difference(frame.position(end), frame.position(start))
        is_on_its_side = (frame.scale > 0) | (_side(end) == _side(start))
        residual = np.where(is_on_its_side & ~end.ended, residual, np.nan)
        return _Lap(
            start.y,
            residual,
            (last.columns * to_frame).swapaxes(0, 1),
            last.low,
            last.high,
            last.point,
            last.home,
        )


def _may_matter(laps: _Laps) -> np.ndarray:
    matters = abs(laps.lap.residual).max(axis=0) < _ON_IT
    far = np.flatnonzero(~matters)
    on_face = restricted(np.moveaxis(laps.lap.monodromy[..., far], -1, 0), laps.frame.held[:, far], 0.0)
    matters[far] = abs(eigenvalues(on_face)).max(axis=0) < _STRONGLY_UNSTABLE
    return matters


def _side(orbits: MapOrbits) -> np.ndarray:
    return np.where(orbits.sign != 0, orbits.sign, np.sign(orbits.y))


def _repels(cycle: MapCycle) -> np.ndarray:
    return (cycle.growth(cycle.multipliers_on_face()) > 0).any(axis=0)

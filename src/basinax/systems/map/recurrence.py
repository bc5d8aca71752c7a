"""A map is its own return map. Under forcing, it returns once in each period."""

from typing import cast

import numpy as np

from ...engine.columns import repeated
from ...engine.orbits import Orbits, Status
from ...engine.traps import Ellipsoids
from ...numerics.linear import falling, general_basis
from ..frame import Frame
from ..recurrence import NEAR, CloseReturns, Lap, Recurrence, Section, Shot
from ..track import Track
from .cycles import MapCycle, Shooting
from .iteration import Iteration
from .laps import LAG_POWER, Closest, ClosestReturn, Origin, miss_of
from .orbits import MapOrbits
from .rotation import rotation_numbers
from .watchers import RiseThrough, Surfacing

# No longer period is looked for, in returns.
_LONGEST_PERIOD = 4096
# Returns are watched for this share of a window, since that costs several times as much as plain steps.
_WATCHED = 1 / 4
# A lap of up to so many returns is worth a shot whenever it is near. A longer one must come closer, by `LAG_POWER`.
_FEW_RETURNS = 6
# The returns that test a torus are so many apart. A run of them then fills even a circle on which motion is slow.
# The number is odd, so that a cascade of doublings still shows, and prime, so that it meets few resonances.
_STRIDE = 17
# A rotation number on a torus comes from so many steps.
_ROTATION_STEPS = 2048
# No more values are recorded at once, which bounds the memory.
_MOST_VALUES = 2**21
# The monodromy matrix shows a multiplier down to this share of its own size. Smaller ones are left to the tangents.
_RESOLVED = 1e-9
# The tangents then go round so many times, and the last lap is measured.
_LAPS = 3
# An orbit gets so many steps in which to come up from its trough.
_SURFACING_STEPS = 2**16


class MapRecurrence(Recurrence):
    # Only rounding keeps a map's cycle from closing.
    closure = 1e-11
    # Among thousands of returns, some come very close by chance.
    irregular_miss = 1e-10
    exponent_error = 1e-3

    def __init__(self, iteration: Iteration, weights: np.ndarray, max_time: float) -> None:
        self._iteration = iteration
        self._shooting = Shooting(iteration, weights)
        self._max_time = max_time

    def section(self, track: Track, frame: Frame, steps: int) -> Section:
        return Section(track.forcing)

    def close_returns(
        self,
        track: Track,
        frame: Frame,
        section: Section,
        closest: np.ndarray,
        steps: int,
        traps: Ellipsoids | None,
    ) -> CloseReturns:
        orbits = self._in_phase(cast(MapOrbits, track.orbits))
        count, interval = len(orbits), np.maximum(section.forcing, 1)
        zero, far = repeated(0.0, count), repeated(np.inf, count)
        watching = ClosestReturn(Origin.of(orbits, frame)), Closest(zero, far, zero, far, far)
        run = np.minimum(np.ceil(_WATCHED * steps / interval), _LONGEST_PERIOD) * interval
        began = orbits.t
        orbits, (found,) = self._iteration.watch(orbits, [watching], run)

        miss = miss_of(found) / frame.amplitude
        wanted = np.minimum(closest, np.where(found.lag <= _FEW_RETURNS, NEAR, found.lag**-LAG_POWER))
        is_close = ((miss < wanted) | (miss_of(found) < orbits.error)) & ~orbits.ended
        crossings = np.where(is_close, found.lag, 0).astype(int)
        period = crossings * interval
        # The rules ask how the vanishing states decline over one lap.
        before = orbits.state
        if frame.vanishing.any():
            orbits = self._iteration.advance(orbits, period * frame.vanishing.any(axis=0))
        # An orbit that has run out of time is still looked at, and its clock is then put back.
        orbits = orbits.later(np.where(orbits.t > self._max_time, began - orbits.t, 0))
        lap = Lap(crossings, period, period, np.broadcast_to(miss, before.shape), miss)
        return CloseReturns(orbits, lap, before, found.first / frame.amplitude, found.least / frame.amplitude)

    def shoot(
        self, orbits: MapOrbits, frame: Frame, section: Section, lap: Lap
    ) -> tuple[np.ndarray, Shot | None]:
        return self._shooting.shoot(orbits, frame, lap.period)

    def exponents(self, cycle: MapCycle) -> np.ndarray:
        sizes = falling(abs(cycle.multipliers))
        logarithms = np.log(sizes)
        size = len(sizes)
        is_lost = sizes < _RESOLVED * abs(cycle.monodromy).max(axis=(0, 1))
        which = np.flatnonzero(is_lost.any(axis=0))
        if which.size:
            # Such multipliers are far apart, so the tangents line up within a lap.
            orbits, scale = cycle.start[which], cycle.frame.scale[:, which]
            basis = np.repeat(general_basis(size)[..., None], len(which), axis=-1)
            period = cycle.period[which]
            laps = self._iteration.stretched(
                orbits.with_tangents(scale, basis), orbits.t + period, period, _LAPS, period
            )
            logarithms[:, which] = np.where(is_lost[:, which], falling(laps.growth[-1]), logarithms[:, which])
        return logarithms / cycle.period

    def canonical_point(self, cycle: MapCycle, extent: np.ndarray, size: np.ndarray) -> np.ndarray:
        return cycle.point

    def points_round(self, cycle: MapCycle, count: int) -> np.ndarray:
        return self._iteration.record(cycle.start, np.arange(1, count + 1))[0].transpose(1, 2, 0)

    def returns(
        self, orbits: MapOrbits, frame: Frame, section: Section, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        orbits = self._in_phase(orbits.unwatched())
        stride, numbers = _STRIDE * np.maximum(section.forcing, 1), np.arange(1, count + 1)
        positions = self._iteration.record(orbits, numbers, stride, frame.scale)[0]
        return orbits.t + np.outer(numbers, stride), np.ascontiguousarray(positions.transpose(1, 2, 0))

    def for_exponents(self, orbits: MapOrbits, frame: Frame, section: Section, steps: int) -> MapOrbits:
        return frame.onto_face(self._in_phase(orbits))

    def storable(self, orbits: MapOrbits, forcing: np.ndarray) -> MapOrbits:
        is_deep = orbits.sign.any(axis=0)
        if not is_deep.any():
            return orbits
        return self._iteration.watch(
            orbits, [(Surfacing(), repeated(0.0, len(orbits)))], is_deep * _SURFACING_STEPS
        )[0]

    def rotation_number(
        self, state: np.ndarray, p: np.ndarray, forcing: np.ndarray, period: np.ndarray
    ) -> np.ndarray:
        space, found = self._iteration.rule.space, np.full(len(period), np.nan)
        may_rotate = space.angles.any() | ((space.size > 1) & ~(period < 3))
        # Orbits of like length are recorded together.
        steps = np.where(np.isnan(period), _ROTATION_STEPS, 2 ** np.ceil(np.log2(period)))
        for length in np.unique(steps[may_rotate]).astype(int):
            alike = np.flatnonzero(may_rotate & (steps == length))
            for which in np.array_split(alike, -(-len(alike) * (length + 1) * space.size // _MOST_VALUES)):
                orbits = MapOrbits.of(state[:, which], p[:, which], forcing[which])
                points = self._iteration.record(orbits, np.arange(1, length + 2))[0]
                found[which] = rotation_numbers(space, points, period[which])
        return found

    def rise_through(
        self, orbits: MapOrbits, weights: np.ndarray, level: np.ndarray, max_steps: np.ndarray
    ) -> tuple[Orbits, np.ndarray]:
        watching = RiseThrough(weights, level), repeated(0.0, len(orbits))
        orbits = self._iteration.watch(orbits, [watching], max_steps, self._max_time)[0]
        return orbits, orbits.status == Status.CROSSED

    def _in_phase(self, orbits: MapOrbits) -> MapOrbits:
        """The orbits at the next phase 0 of their forcing."""
        if not orbits.forcing.any():
            return orbits
        return self._iteration.advance(orbits, -orbits.t % np.maximum(orbits.forcing, 1))

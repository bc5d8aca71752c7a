"""The rules of evidence on a system that is written in plain NumPy. It has no model, no kernel and no JAX."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.testing import assert_allclose
from scipy.optimize import newton

from basinax.engine.orbits import NEVER, Orbits, Status
from basinax.engine.space import StateSpace
from basinax.systems.recurrence import CloseReturns, Cycle, Lap, Recurrence, Section, Shot
from basinax.systems.steady import SteadyStates
from basinax.systems.system import System
from basinax.systems.time_domains import DISCRETE, Stability
from basinax.verdicts.follow import follow
from basinax.verdicts.table import Kind


def rule(x, c):
    return x * x + c


def path(x, c, steps):
    """(point, state, sample)."""
    points = [x]
    for _ in range(steps):
        points.append(rule(points[-1], c))
    return np.array(points)


def unit(orbits, frame):
    """A scale of zero asks for relative changes."""
    return np.where(frame.scale > 0, frame.scale, orbits.y)


@dataclass(frozen=True, kw_only=True)
class PlainOrbits(Orbits):
    @property
    def error(self):
        return np.full(len(self), 1e-14)


class FixedPoints(SteadyStates):
    def evaluate(self, t, y, p):
        return rule(y, p)

    def differentiate(self, t, y, p):
        return rule(y, p), 2 * y[None]


class Returns(Recurrence):
    def section(self, track, frame, steps):
        return Section(track.forcing)

    def close_returns(self, track, frame, section, closest, steps, traps):
        orbits = track.orbits
        misses = (path(orbits.y, orbits.p, 8)[1:] - orbits.y) / unit(orbits, frame)
        distances = abs(misses[:, 0]) / frame.amplitude
        is_close = distances < 1e-6
        lag = np.where(is_close.any(axis=0), is_close.argmax(axis=0) + 1, 0)
        miss = distances[lag - 1, np.arange(len(lag))]
        lap = Lap(lag, lag, 1.0 * lag, miss[None], miss)
        return CloseReturns(orbits, lap, orbits.y, distances[0], distances.min(axis=0))

    def shoot(self, orbits, frame, section, lap):
        laps = []
        for x, c, period in zip(orbits.y[0], orbits.p[0], lap.crossings, strict=True):
            laps.append(path(newton(lambda x: path(x, c, period)[-1] - x, x), c, period)[:-1])  # noqa: B023
        first, low, high, multiplier = np.array([[x[0], x.min(), x.max(), np.prod(2 * x)] for x in laps]).T[
            :, None
        ]
        tiny = np.full(len(orbits), 1e-12)
        cycle = Cycle(
            frame,
            section.forcing,
            orbits.p,
            lap.crossings,
            lap.period,
            tiny,
            low,
            high,
            multiplier[None],
            multiplier + 0j,
            tiny,
        )
        offset = (orbits.y - first) / unit(orbits, frame)
        return np.arange(len(orbits)), Shot(cycle, offset, multiplier * offset, tiny)

    def exponents(self, cycle):
        return np.log(abs(cycle.multipliers)) / cycle.period

    def canonical_point(self, cycle, extent, size):
        return cycle.high

    def points_round(self, cycle, count):
        return path(cycle.high, cycle.p, count - 1)

    def returns(self, orbits, frame, section, count):
        return orbits.t + np.arange(count)[:, None], path(orbits.y, orbits.p, count - 1) / unit(orbits, frame)

    def for_exponents(self, orbits, frame, section, steps):
        return frame.onto_face(orbits)


class Quadratic(System):
    space = StateSpace(np.zeros((1, 1)), np.zeros((1, 1), bool))
    time = DISCRETE
    steady = FixedPoints(space, time)
    recurrent = Returns()

    def start(self, y, p, forcing):
        return PlainOrbits.at_start(y, p).watched()

    def advance(self, orbits, max_steps, until=NEVER, traps=None):
        steps = np.where(orbits.ended, 0, np.minimum(np.ceil(max_steps), np.ceil(until - orbits.t))).astype(
            int
        )
        points = path(orbits.y, orbits.p, steps.max())
        taken = np.arange(len(points))[:, None, None] <= steps
        y, t = np.take_along_axis(points, steps[None, None], 0)[0], orbits.t + steps
        status = np.select(
            [orbits.ended, np.isinf(y[0]), t >= until],
            [orbits.status, Status.ESCAPED, Status.ARRIVED],
            Status.PAUSED,
        )
        orbits = replace(orbits, y=y, t=t, steps=orbits.steps + steps, status=status)
        if orbits.low is not None:
            seen = np.where(taken, points, y)
            orbits = replace(
                orbits, low=np.minimum(orbits.low, seen.min(0)), high=np.maximum(orbits.high, seen.max(0))
            )
        if orbits.tangents is not None:
            growth = orbits.tangents.growth + np.log(abs(2 * points[:-1])).sum(axis=0, where=taken[1:])
            orbits = replace(orbits, tangents=replace(orbits.tangents, growth=growth))
        return orbits

    def copies(self, orbits, share):
        return replace(orbits, y=orbits.y * (1 - 1e-12 * share))

    def twins(self, orbits, mean_step):
        return replace(orbits, y=orbits.y * (1 - 1e-6))

    def scatter(self, y, p, forcing):
        return path(y, p, 999).transpose(1, 2, 0), np.tile(np.arange(1000.0), (len(forcing), 1))


def test_the_rules_need_only_the_interface():
    c = np.array([[-0.5, -0.9, -1.9, 0.3, -2]])
    found = follow(Quadratic(), np.array([[0.1, 0.1, 0.1, 0.1, 2]]), c, np.zeros(5))
    assert found.kind.tolist() == [Kind.EQUILIBRIUM, Kind.CYCLE, Kind.CHAOS, Kind.UNBOUNDED, Kind.EQUILIBRIUM]
    assert found.stability[[0, 1, 2, 4]].tolist() == [Stability.ATTRACTING] * 3 + [Stability.UNSTABLE]
    assert_allclose(found.state[0, 0], (1 - 3**0.5) / 2)
    assert found.period[1] == 2
    assert_allclose(found.exponents[0, :2], [np.log(3**0.5 - 1), np.log(0.4) / 2])
    assert abs(found.exponents[0, 2] - np.log(abs(2 * path(0.2, -1.9, 10**5))).mean()) < 0.02

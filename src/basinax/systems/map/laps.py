"""Watchers for the returns of a map: the closest of a run of them, and one lap round a nearly closed orbit."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...engine.columns import Values
from ...engine.lanes import larger, smaller
from ...engine.orbits import Orbits
from ...engine.space import StateSpace
from ...kernels.arrays import LARGE
from ..frame import Frame
from .orbits import HUGE
from .watchers import Iterate, Move, Watcher

# A lap of k returns is worth as much as one of a single return that misses by k to this power times as much. Chaos
# comes close by chance, but seldom as close as that.
LAG_POWER = 3
# Misses below this are all alike, so that rounding does not choose a multiple of the period.
_ROUNDING = 1e-13
# An orbit that is back within this distance before its lap is over may have a shorter period.
_HOME = 1e-7
# An angle's height is taken so many radians askew, so that it and its mirror image score differently.
_ASKEW = 0.4


class Origin(NamedTuple):
    """The point from which distances are taken."""

    state: Values
    # The logarithm of the size of each state that is relative, and NaN for the others.
    logarithm: Values
    # One over each state's unit.
    weights: Values

    @classmethod
    def of(cls, orbits: Orbits, frame: Frame) -> "Origin":
        state = orbits.state
        logarithm = np.where(frame.scale > 0, np.nan, orbits.position(0.0))
        return cls(state, logarithm, 1 / np.where(frame.scale > 0, frame.scale, abs(state)))

    def distance(self, space: StateSpace, point: Iterate) -> Array:
        offsets = space.traced_difference(point.state, self.state) * self.weights
        if point.sign is not None:
            logarithm = jnp.where(point.sign != 0, point.y, jnp.log(abs(point.y)))
            offsets = jnp.where(self.logarithm == self.logarithm, logarithm - self.logarithm, offsets)
        return functools.reduce(larger, abs(offsets)) if space.size <= LARGE else abs(offsets).max()


class Closest(NamedTuple):
    returns: Values
    # The best return so far: its weighted miss, and its number.
    score: Values
    lag: Values
    # The distance of the first return, and the least of all.
    first: Values
    least: Values


class ClosestReturn(Watcher):
    origin: Origin
    registers = 4

    def after(self, move: Move, memory: Closest) -> Closest:
        is_in_phase = move.after.is_in_phase
        distance = jnp.where(is_in_phase, self.origin.distance(move.space, move.after), np.inf)
        returns = jnp.where(is_in_phase, memory.returns + 1, memory.returns)
        score = (distance + _ROUNDING) * returns**LAG_POWER
        first = jnp.where(memory.returns == 0, distance, memory.first)
        lag = jnp.where(score < memory.score, returns, memory.lag)
        return Closest(returns, smaller(score, memory.score), lag, first, smaller(distance, memory.least))


def miss_of(closest: Closest) -> np.ndarray:
    return np.maximum(closest.score / closest.lag**LAG_POWER - _ROUNDING, 0)


class Round(NamedTuple):
    # The columns of the derivative so far, in the coordinates in which the orbit is kept.
    columns: Values
    low: Values
    high: Values
    # The highest point at phase 0, by a measure that is the same for all orbits.
    score: Values
    point: Values
    # The first time after `not_before` at which it was back home, or infinity.
    home: Values


class OneLap(Watcher):
    origin: Origin
    not_before: Values
    # The weights of that measure.
    weights: Values
    registers = 8

    def after(self, move: Move, memory: Round) -> Round:
        space, after = move.space, move.after
        state = space.traced_wrapped(after.state, reported=True)
        heights = state
        if space.angles.any():
            heights = jnp.where(space.angles[:, 0], jnp.sin(state / space.radians[:, 0] + _ASKEW), state)
        score = self.weights @ heights
        if after.sign is not None:  # a point that a result cannot hold is the last choice
            score = jnp.where((after.sign != 0).any(), -HUGE, score)
        is_higher = after.is_in_phase & (score > memory.score)
        is_home = (
            after.is_in_phase & (after.t > self.not_before) & (self.origin.distance(space, after) < _HOME)
        )
        return Round(
            columns=lax.map(move.derivative, memory.columns),
            low=smaller(state, memory.low),
            high=larger(state, memory.high),
            score=jnp.where(is_higher, score, memory.score),
            point=jnp.where(is_higher, state, memory.point),
            home=jnp.where(is_home, smaller(after.t, memory.home), memory.home),
        )

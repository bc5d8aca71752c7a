"""Stop on a Poincare section."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..columns import repeated
from ..lane import Conditions, Lane, Trial, smaller
from ..orbits import Orbits, Status
from .stop import Seen, Step, Stop


class Plane(Stop):
    """Where normal . state rises to within `width` of `level`.

    The steps close in by Newton's method. One that goes too far is taken again, as long as the secant says.
    """

    normal: Any
    level: Any
    width: Any
    status = Status.CROSSED

    @classmethod
    def nowhere(cls, size: int, count: int) -> Self:
        return cls(repeated(np.zeros(size), count), repeated(0.0, count), repeated(0.0, count))

    def recall(self, orbits: Orbits) -> np.ndarray:
        return repeated(np.inf, len(orbits))

    def longest_step(self, conditions: Conditions, lane: Lane, secant: Array) -> Array:
        height, rate = jax.jvp(lambda y: self._height(conditions, y), (lane.y,), (lane.slope,))
        return jnp.where((height < -self.width) & (rate > 0), smaller(-height / rate, secant), secant)

    def overshoots(self, conditions: Conditions, lane: Lane, trial: Trial) -> Array:
        return (self._height(conditions, lane.y) < -self.width) & (
            self._height(conditions, trial.y) > self.width
        )

    def after(self, step: Step, secant: Array) -> Seen:
        before, after = (self._height(step.conditions, end.y) for end in (step.lane, step.trial))
        again = step.accurate & self.overshoots(step.conditions, step.lane, step.trial)
        secant = jnp.where(again, step.trial.h * before / (before - after), jnp.inf)
        return Seen(secant, reached=(before < -self.width) & (after >= -self.width))

    def _height(self, conditions: Conditions, y: Array) -> Array:
        return (self.normal * conditions.plain(y)).sum() - self.level

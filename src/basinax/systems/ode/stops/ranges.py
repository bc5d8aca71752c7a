"""Watch the lowest and highest value of each state. It stops nothing."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ....engine.lanes import larger, smaller
from ....numerics.small import hermite_cubic
from .. import control
from ..orbits import FlowOrbits
from .stop import Seen, Step, Stop

# An implicit step's slopes hold the state's error times a huge rate. They are trusted only at the tight
# tolerances that go with tangents, and then for no more than this share of the state.
_TRUSTED_IF_STIFF = 1e-3


class Ranges(Stop):
    def recall(self, orbits: FlowOrbits) -> tuple[np.ndarray, np.ndarray]:
        return orbits.low, orbits.high

    def remember(self, memory: tuple[np.ndarray, np.ndarray]) -> dict[str, np.ndarray]:
        return {"low": memory[0], "high": memory[1]}

    def after(self, step: Step, memory: tuple[Array, Array]) -> Seen:
        lane, trial = step.lane, step.trial
        turning = turning_point(lane.y, trial.y, trial.h * lane.slope, trial.h * trial.slope)
        if step.implicit:
            trusted = _TRUSTED_IF_STIFF * control.size(step.field, step.conditions, lane, trial)
            turning = (
                trial.y
                if lane.tangents is None
                else jnp.where(abs(turning - trial.y) < trusted, turning, trial.y)
            )
        ends, (low, high) = [*map(step.conditions.plain, (trial.y, turning))], memory
        lower, higher = smaller(low, smaller(*ends)), larger(high, larger(*ends))
        if step.field.events:
            lower, higher = smaller(lower, step.state), larger(higher, step.state)
        return Seen((jnp.where(step.accepted, lower, low), jnp.where(step.accepted, higher, high)))


def turning_point(y0: Array, y1: Array, rise0: Array, rise1: Array) -> Array:
    """The extreme of the cubic Hermite interpolant where a state turns within the step, or else its end."""
    b, c = hermite_cubic(y0, y1, rise0, rise1)
    at = rise0 / (rise0 - rise1)
    return jnp.where((rise0 > 0) != (rise1 > 0), y0 + at * (rise0 + at * (b + at * c)), y1)

"""One orbit as the step sees it, while that is traced."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ...engine.columns import Values


class Conditions(NamedTuple):
    """What stays the same from step to step."""

    p: Values
    rtol: Values
    atol: Values
    longest: Values
    ceiling: Values  # a larger state needs the host's attention
    floor_share: Values  # of the step in which a state changes sign, that becomes its floor
    tangent_scale: Values | None
    sign: Values | None = None  # the lane's, within a step. None if no state is a logarithm

    def plain(self, y: Array) -> Array:
        return y if self.sign is None else jnp.where(self.sign != 0, self.sign * jnp.exp(y), y)


class Lane(NamedTuple):
    """What changes. The fields are those of `FlowOrbits`."""

    t: Values
    h: Values
    y: Values
    slope: Values
    floor: Values
    steps_left: Values
    status: Values
    tangents: Any  # a `Factors`, or None
    memories: tuple[Any, ...]  # one for each stop
    phase: Any  # a `Phase`
    aim: Any = None  # an `Aim`, if the model has switches, pulses or events


class TrialStep(NamedTuple):
    """The end of a step that may yet be rejected."""

    h: Array
    y: Array
    slope: Array
    error: Array

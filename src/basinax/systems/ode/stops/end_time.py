"""Stop at a time."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ....engine.orbits import Status
from ..lane import Conditions, Lane
from .stop import Seen, Step, Stop


class EndTime(Stop):
    time: Any
    status = Status.ARRIVED

    def holds_already(self, lane: Lane) -> Array:
        return lane.t >= self.time

    def longest_step(self, conditions: Conditions, lane: Lane, memory: None) -> Array:
        return self.time - lane.t

    def landing(self, lane: Lane, h: Array, t: Array, memory: None) -> Array:
        return jnp.where(h >= self.time - lane.t, self.time, t)

    def after(self, step: Step, memory: None) -> Seen:
        return Seen(reached=step.trial.h >= self.time - step.lane.t)

"""Record the state at each of some times, and stop at the last. Steps land on them, so nothing is interpolated."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...kernels.program import Record, Table
from ..lane import Conditions, Lane
from ..orbits import Orbits, Status
from .end_time import EndTime
from .stop import Seen, Step, Stop

# Within this many steps of an output, two equal steps are taken. In place of a long and a tiny one, they damp
# the error of a fast mode ten times over.
_HALVED = 0.8, 1.4


class OutputTimes(Stop):
    times: Any
    count: Any
    status = Status.ARRIVED

    @classmethod
    def of(cls, times: np.ndarray, room: int) -> Self:
        """The table has one size, so that it compiles once."""
        return cls(
            Table(np.append(times, np.full(room - len(times), times[-1]))), Table(np.array(len(times)))
        )

    def recall(self, orbits: Orbits) -> np.ndarray:
        return orbits.outputs

    def remember(self, memory: np.ndarray) -> dict[str, np.ndarray]:
        return {"outputs": memory}

    def longest_step(self, conditions: Conditions, lane: Lane, passed: Array) -> Array:
        left = self._next(passed).time - lane.t
        return jnp.where((left > _HALVED[0] * lane.h) & (left < _HALVED[1] * lane.h), left / 2, left)

    def after(self, step: Step, passed: Array) -> Seen:
        seen = self._next(passed).after(step, None)
        arrives = step.accepted & seen.reached
        record = Record(jnp.where(arrives, passed, -1), step.conditions.plain(step.trial.y))
        return Seen(
            jnp.where(arrives, passed + 1, passed), arrives & (passed + 1 >= self.count), seen.time, record
        )

    def _next(self, passed: Array) -> EndTime:
        index = passed.astype(jnp.int32)
        return EndTime(
            lax.dynamic_index_in_dim(self.times, index, keepdims=False, allow_negative_indices=False)
        )

"""Record the state at each of some times, and stop at the last. Steps land on them, so nothing is interpolated."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ....engine.orbits import Status
from ....kernels.program import Record, Table
from ..lane import Conditions, Lane
from ..orbits import FlowOrbits
from .end_time import EndTime
from .stop import Seen, Step, Stop

# Within this many steps of an output, two equal steps are taken. In place of a long and a tiny one, they damp
# the error of a fast mode ten times over.
_HALVED = 0.8, 1.4


class Passed(NamedTuple):
    count: Any
    next_time: Any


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

    def recall(self, orbits: FlowOrbits) -> Passed:
        return Passed(orbits.outputs, self.times.values[orbits.outputs.astype(int)])

    def remember(self, memory: Passed) -> dict[str, np.ndarray]:
        return {"outputs": memory.count}

    def longest_step(self, conditions: Conditions, lane: Lane, memory: Passed) -> Array:
        left = memory.next_time - lane.t
        return jnp.where((left > _HALVED[0] * lane.h) & (left < _HALVED[1] * lane.h), left / 2, left)

    def landing(self, lane: Lane, h: Array, t: Array, memory: Passed) -> Array:
        return EndTime(memory.next_time).landing(lane, h, t, None)

    def after(self, step: Step, memory: Passed) -> Seen:
        seen = EndTime(memory.next_time).after(step, None)
        arrives, passed = step.accepted & seen.reached, memory.count + 1
        record = Record(jnp.where(arrives, memory.count, -1), step.state)
        memory = lax.cond(
            arrives, lambda: Passed(passed, self.times[passed.astype(jnp.int32)]), lambda: memory
        )
        return Seen(memory, arrives & (passed >= self.count), record)

"""What looks at each step of a map: ranges, traps, output times, returns and tangents."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, NamedTuple, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...engine.columns import Values
from ...engine.lanes import larger, smaller
from ...engine.orbits import Status
from ...engine.space import StateSpace
from ...engine.traps import TrapTables
from ...kernels.program import Record


class Iterate(NamedTuple):
    """One point of an orbit, while it is traced."""

    t: Array
    y: Array
    # It is None where no state can be a logarithm.
    sign: Array | None
    # Whether the forcing, if there is any, is at its phase 0.
    is_in_phase: Values

    @property
    def state(self) -> Array:
        return self.y if self.sign is None else jnp.where(self.sign != 0, self.sign * jnp.exp(self.y), self.y)


class Move(NamedTuple):
    """One step."""

    space: StateSpace
    before: Iterate
    after: Iterate
    # The derivative of `after.y` by `before.y`, as a function of a tangent.
    derivative: Callable[[Array], Array]


@dataclass_transform(frozen_default=True)
class Watcher:
    """A dataclass whose fields are arrays over the samples, or tables. Within the step they hold one orbit's.

    Its memory is what it carries from step to step. Steps run in unchecked blocks where they can. `after` sees every
    step, and `at_a_check` only the single ones between blocks.
    """

    # The status of an orbit that it stops.
    status: ClassVar[Status] = Status.ARRIVED
    # The numbers that it keeps in registers for each state. They decide how many orbits run side by side.
    registers: ClassVar[int] = 0

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True)(cls))

    def after(self, move: Move, memory: Values) -> Values:
        return memory

    def at_a_check(self, move: Move, memory: Values) -> tuple[Values, Record | None]:
        return self.after(move, memory), None

    def is_reached(self, memory: Values) -> Values:
        """Whether the orbit stops. A block in which that happens is taken again, step by step."""
        return np.False_

    def spoils_a_block(self, memory: Values) -> Values:
        return self.is_reached(memory)

    def next_record(self, memory: Values) -> Values:
        """The time up to which no block may run."""
        return np.inf


class Ranges(Watcher):
    """Its memory is each state's lowest and highest value."""

    registers = 2

    def after(self, move: Move, memory: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = memory
        # An angle that swings about the end of its turn has a small range, so it is taken nearest to those before.
        middle = (low + high) / 2
        state = move.after.state
        if move.space.angles.any():
            state = jnp.where(
                move.space.angles[:, 0], middle + move.space.traced_difference(state, middle), state
            )
        return smaller(state, low), larger(state, high)


class Traps(Watcher):
    """Its memory is the trap that holds the orbit, or -1. No orbit leaves a trap, so the checks are often enough."""

    tables: TrapTables
    status = Status.TRAPPED

    def at_a_check(self, move: Move, trap: Array) -> tuple[Array, None]:
        return self.tables.holding(move.space, move.after.state), None

    def is_reached(self, trap: Array) -> Array:
        return trap >= 0


class Outputs(Watcher):
    """It records the state at `origin + stride * offsets[k]`. Its memory is the number that it has recorded, and the next time."""

    offsets: Values
    count: Values
    origin: Values
    stride: Values

    def next_record(self, memory: tuple[Array, Array]) -> Array:
        return memory[1]

    def is_reached(self, memory: tuple[Array, Array]) -> Array:
        return memory[0] >= self.count

    def at_a_check(self, move: Move, memory: tuple[Array, Array]) -> tuple[tuple[Array, Array], Record]:
        recorded, due = memory
        arrives = move.after.t >= due

        def following() -> tuple[Array, Array]:
            return recorded + 1, self.origin + self.stride * self.offsets[(recorded + 1).astype(jnp.int32)]

        return lax.cond(arrives, following, lambda: memory), Record(
            jnp.where(arrives, recorded, -1), self.recorded(move.after)
        )

    def recorded(self, point: Iterate) -> Array:
        return point.state


class Positions(Outputs):
    """It records positions in a frame, in which a deep trough stays in view."""

    scale: Values

    def recorded(self, point: Iterate) -> Array:
        logarithm = jnp.log(abs(point.y))
        if point.sign is not None:
            logarithm = jnp.where(point.sign != 0, point.y, logarithm)
        return jnp.where(self.scale > 0, point.state / self.scale, logarithm)


class RiseThrough(Watcher):
    """It stops where a weighted sum of the states rises through a level. Its memory is 1 once that has happened."""

    weights: Values
    level: Values
    status = Status.CROSSED

    def after(self, move: Move, crossed: Array) -> Array:
        was_below = self.weights @ move.before.state < self.level
        return jnp.where(was_below & (self.weights @ move.after.state >= self.level), 1, crossed)

    def is_reached(self, crossed: Array) -> Array:
        return crossed > 0


class Surfacing(Watcher):
    """It stops at the first phase 0 at which no state is a logarithm. Its memory is 1 then."""

    def after(self, move: Move, surfaced: Array) -> Array:
        is_plain = np.True_ if move.after.sign is None else (move.after.sign == 0).all()
        return jnp.where(is_plain & move.after.is_in_phase, 1, surfaced)

    def is_reached(self, surfaced: Array) -> Array:
        return surfaced > 0

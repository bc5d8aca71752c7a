"""Stop inside any of some ellipsoids."""

from dataclasses import dataclass
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ....engine.orbits import Orbits, Status
from ....kernels.program import Table
from .stop import Seen, Step, Stop

# Orbits that would end in a further trap find their own evidence, so these limits cost only time.
_MOST_TRAPS, _MOST_ENTRIES = 32, 2**16


@dataclass(frozen=True)
class Ellipsoids:
    """The regions |shape (y - centre)| < 1."""

    centres: np.ndarray  # (trap, state)
    shapes: np.ndarray  # (trap, state, state), upper triangular

    @classmethod
    def none(cls, size: int) -> Self:
        return cls(np.empty((0, size)), np.empty((0, size, size)))


class Traps(Stop):
    centres: Any
    shapes: Any
    count: Any
    status = Status.TRAPPED

    @classmethod
    def of(cls, ellipsoids: Ellipsoids) -> Self:
        """The tables have one size, so that they compile once."""
        count, size = ellipsoids.centres.shape
        room = max(1, min(_MOST_TRAPS, _MOST_ENTRIES // size**2))
        centres, shapes = np.zeros((room, size)), np.zeros((room, size, size))
        centres[:count], shapes[:count] = ellipsoids.centres[:room], ellipsoids.shapes[:room]
        return cls(Table(centres), Table(shapes), Table(np.array(min(count, room))))

    def recall(self, orbits: Orbits) -> np.ndarray:
        return orbits.trap

    def remember(self, memory: np.ndarray) -> dict[str, np.ndarray]:
        return {"trap": memory}

    def after(self, step: Step, trap: Array) -> Seen:
        y, angles, turns = (
            step.state,
            step.field.angles[:, 0],
            step.field.turns[:, 0],
        )

        def test(index: Array, found: Array) -> Array:
            centre, shape = (
                lax.dynamic_index_in_dim(table, index, keepdims=False, allow_negative_indices=False)
                for table in (self.centres, self.shapes)
            )
            offset = y - centre
            if angles.any():
                offset = jnp.where(angles, offset - turns * jnp.round(offset / turns), offset)
            upper = jnp.where(np.tri(len(y), dtype=bool).T, shape, 0)
            return jnp.where(((upper @ offset) ** 2).sum() < 1, index.astype(found.dtype), found)

        found = lax.fori_loop(0, self.count.astype(jnp.int32), test, jnp.full_like(trap, -1))
        return Seen(jnp.where(step.accepted, found, trap), reached=found >= 0)

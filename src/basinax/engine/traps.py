"""Ellipsoids in which an orbit may stop, since its fate is known there."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..kernels.program import Table
from .columns import Values
from .space import StateSpace

# Orbits that would end in a further trap find their own evidence, so these limits cost only time.
_MOST_TRAPS = 32
_MOST_ENTRIES = 2**16


@dataclass(frozen=True)
class Ellipsoids:
    """The regions |shape (y - centre)| < 1."""

    centres: np.ndarray  # (trap, state)
    shapes: np.ndarray  # (trap, state, state), upper triangular

    @classmethod
    def none(cls, size: int) -> Self:
        return cls(np.empty((0, size)), np.empty((0, size, size)))


class TrapTables(NamedTuple):
    """The ellipsoids as a program is given them. The tables have one size, so that they compile once."""

    centres: Values
    shapes: Values
    filled: Values

    @classmethod
    def of(cls, ellipsoids: Ellipsoids) -> "TrapTables":
        count, size = ellipsoids.centres.shape
        room = max(1, min(_MOST_TRAPS, _MOST_ENTRIES // size**2))
        centres = np.zeros((room, size))
        shapes = np.zeros((room, size, size))
        centres[:count] = ellipsoids.centres[:room]
        shapes[:count] = ellipsoids.shapes[:room]
        return cls(Table(centres), Table(shapes), Table(np.array(min(count, room))))

    def holding(self, space: StateSpace, y: Array) -> Array:
        """The number of the trap that holds one traced state, or -1."""

        def test(index: Array, found: Array) -> Array:
            centre, shape = (
                lax.dynamic_index_in_dim(table, index, keepdims=False, allow_negative_indices=False)
                for table in (self.centres, self.shapes)
            )
            offset = space.traced_difference(y, centre)
            upper = jnp.where(np.tri(len(y), dtype=bool).T, shape, 0)
            return jnp.where(((upper @ offset) ** 2).sum() < 1, index.astype(found.dtype), found)

        return lax.fori_loop(0, self.filled.astype(jnp.int32), test, jnp.full((), -1, y.dtype))

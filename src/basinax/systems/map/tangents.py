"""The variational equation of a map, and Benettin's method on it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...engine.columns import Values
from ...engine.orbits import Orbits
from ...kernels.program import Record
from ...numerics.small import SHORTEST, orthonormalise
from .watchers import Move, Watcher

# At the end of a block, the squared length of each tangent must lie within this factor of 1.
_WIDEST_SQUARE = 1e280


class Stretching(NamedTuple):
    """The tangents, as in `Tangents`."""

    basis: Values
    growth: Values
    # The change in each coordinate that counts as a tangent of length one, as the last check has set it.
    unit: Values

    @classmethod
    def of(cls, orbits: Orbits) -> "Stretching":
        tangents = orbits.tangents
        unit = tangent_unit(tangents.scale, orbits.y, orbits.sign)
        return cls(tangents.basis, tangents.growth, unit)


class Benettin(Watcher):
    """It makes the tangents orthogonal after every step. Only a check measures them, since roots and logarithms are slow."""

    scale: Values
    registers = 3

    def after(self, move: Move, memory: Stretching) -> Stretching:
        index = jnp.arange(len(memory.basis))

        def project(vectors: Array, k: Array) -> tuple[Array, None]:
            vector = lax.dynamic_index_in_dim(vectors, k, keepdims=False)
            shares = jnp.where(index > k, vectors @ vector * (1 / (vector @ vector)), 0)
            return vectors - shares[:, None] * vector, None

        return memory._replace(basis=lax.scan(project, _images(move, memory, memory.unit), index)[0])

    def at_a_check(self, move: Move, memory: Stretching) -> tuple[Stretching, None]:
        unit = tangent_unit(self.scale, move.after.y, move.after.sign)
        # They are measured before the step too, so that a block's stretching and its own cannot underflow together.
        before = jnp.sqrt((memory.basis**2).sum(axis=1))
        images = _images(move, memory._replace(basis=memory.basis / before[:, None]), unit)
        basis, _, lengths, _ = orthonormalise(images, None, None)
        # A singular Jacobian takes a tangent to zero, and it must begin again.
        basis = jnp.where((lengths <= SHORTEST)[:, None], np.eye(len(basis)), basis)
        return Stretching(basis, memory.growth + jnp.log(before * lengths), unit), None

    def spoils_a_block(self, memory: Stretching) -> Array:
        squares = (memory.basis**2).sum(axis=1)
        return ~((squares > 1 / _WIDEST_SQUARE) & (squares < _WIDEST_SQUARE)).all()


def _images(move: Move, memory: Stretching, new_unit: Array) -> Array:
    inverse = 1 / new_unit
    return lax.map(lambda vector: move.derivative(vector * memory.unit) * inverse, memory.basis)


def tangent_unit(scale: Values, y: Values, sign: Values | None) -> Values:
    """A state whose scale is 0 changes relative to itself, and so does a logarithm."""
    xp = y.__array_namespace__()
    unit = xp.where(scale > 0, scale, xp.where(y == 0, 1, y))
    return unit if sign is None else xp.where(sign != 0, 1, unit)


class BlocksOfBenettin(Watcher):
    """It records the growth and the state at the end of each of `count` blocks of time.

    Its memory is the tangents, the number of blocks that it has recorded, and the time at which the next one ends.
    """

    method: Benettin
    span: Values
    count: Values
    registers = Benettin.registers

    def after(self, move: Move, memory: tuple[Stretching, Array, Array]) -> tuple[Stretching, Array, Array]:
        return self.method.after(move, memory[0]), *memory[1:]

    def at_a_check(self, move: Move, memory: tuple[Stretching, Array, Array]) -> tuple[Values, Record]:
        tangents, recorded, due = memory
        tangents = self.method.at_a_check(move, tangents)[0]
        ends = move.after.t >= due
        record = Record(jnp.where(ends, recorded, -1), jnp.concatenate([tangents.growth, move.after.state]))
        tangents = tangents._replace(growth=jnp.where(ends, 0, tangents.growth))
        return (
            tangents,
            jnp.where(ends, recorded + 1, recorded),
            jnp.where(ends, due + self.span, due),
        ), record

    def next_record(self, memory: tuple[Stretching, Array, Array]) -> Array:
        return memory[2]

    def is_reached(self, memory: tuple[Stretching, Array, Array]) -> Array:
        return memory[1] >= self.count

    def spoils_a_block(self, memory: tuple[Stretching, Array, Array]) -> Array:
        return self.method.spoils_a_block(memory[0])

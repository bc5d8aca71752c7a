"""The variational equation of a map, and Benettin's method on it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...engine.columns import Values
from ...numerics.small import SHORTEST, orthonormalise
from .watchers import Move, Watcher

# The products of a block's stretching factors must stay within this factor of 1.
_WIDEST_PRODUCT = 1e290


class Stretching(NamedTuple):
    """The tangents, as in `Tangents`."""

    basis: Values
    growth: Values
    # The factors of this block, which join `growth` at its check. A logarithm in each step would double the cost.
    product: Values
    # The change in each coordinate that counts as a tangent of length one, as the last check has set it.
    unit: Values


class Benettin(Watcher):
    """It makes the tangents orthonormal again after every step."""

    scale: Values
    registers = 8

    def after(self, move: Move, memory: Stretching) -> Stretching:
        basis, lengths = _carried(move, memory, memory.unit)
        return memory._replace(basis=basis, product=memory.product * lengths)

    def at_a_check(self, move: Move, memory: Stretching) -> tuple[Stretching, None]:
        unit = tangent_unit(self.scale, move.after.y, move.after.sign)
        basis, lengths = _carried(move, memory, unit)
        # A singular Jacobian takes a tangent to zero, and it must begin again.
        basis = jnp.where((lengths <= SHORTEST)[:, None], np.eye(len(basis)), basis)
        growth = memory.growth + jnp.log(memory.product) + jnp.log(lengths)
        return Stretching(basis, growth, jnp.ones_like(lengths), unit), None

    def spoils_a_block(self, memory: Stretching) -> Array:
        return ~((memory.product > 1 / _WIDEST_PRODUCT) & (memory.product < _WIDEST_PRODUCT)).all()


def tangent_unit(scale: Values, y: Values, sign: Values | None) -> Values:
    """A state whose scale is 0 changes relative to itself, and so does a logarithm."""
    xp = y.__array_namespace__()
    unit = xp.where(scale > 0, scale, xp.where(y == 0, 1, y))
    return unit if sign is None else xp.where(sign != 0, 1, unit)


def _carried(move: Move, memory: Stretching, new_unit: Array) -> tuple[Array, Array]:
    inverse = 1 / new_unit
    vectors = lax.map(lambda vector: move.derivative(vector * memory.unit) * inverse, memory.basis)
    basis, _, lengths, _ = orthonormalise(vectors, None, None)
    return basis, lengths

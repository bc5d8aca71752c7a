"""Tangent vectors, kept orthonormal after every step (the QR method). They follow the step's own derivative."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .lane import Conditions, Lane, TrialStep

_FLAT = 100  # times the share that is kept: no more is left of a direction that a jump has flattened
_LOOSER = 100  # times the orbit's tolerance. Multipliers and exponents need fewer digits than it does
_SHORTEST, _LARGEST = 1e-150, 1e100  # lengths whose squares and products can still be stored
# A direction is unresolved if its rate calls for this many e-foldings in one step, and it has shrunk by one.
_UNRESOLVED_DECAY, _SHRUNK = -1.5, -1


class Factors(NamedTuple):
    """As in `Tangents`."""

    basis: Array
    triangle: Array
    growth: Array
    flattened: Array


def step_with_tangents(
    step: Callable[[Array], tuple[TrialStep, Array]], conditions: Conditions, lane: Lane, stiff: bool
) -> tuple[TrialStep, Factors, Array | None]:
    """`step` gives a trial and the slope at its start. Returns the trial, its tangents and their squared error."""
    (trial, _), derivative = jax.linearize(step, lane.y)
    before, after = _unit(conditions, lane.y), 1 / _unit(conditions, trial.y)

    def carry(vector: Array) -> tuple[Array, ...]:
        change, first_slope = derivative(vector * before)
        if stiff:
            return change.y * after, change.slope * after, (vector * first_slope / before).sum()
        return change.y * after, ((change.error * after) ** 2).sum()

    vectors, *rest = lax.map(carry, lane.tangents.basis)
    basis, triangle, lengths, slopes = orthonormalise(
        vectors, lane.tangents.triangle, rest[0] if stiff else None
    )
    growth, error = jnp.log(lengths), None
    if slopes is None:
        error = rest[0].sum() * (1 / (len(vectors) * (_LOOSER * conditions.rtol) ** 2))
    else:
        # An implicit step is far longer than the fastest decay, and does not shrink that direction enough.
        integral = trial.h / 2 * (rest[1] + lax.map(lambda pair: (pair[0] * pair[1]).sum(), (basis, slopes)))
        growth = jnp.where((integral < _UNRESOLVED_DECAY) & (growth < _SHRUNK), integral, growth)
    return (
        trial,
        Factors(
            basis,
            jnp.clip(triangle, -_LARGEST, _LARGEST),
            lane.tangents.growth + growth,
            lane.tangents.flattened,
        ),
        error,
    )


def mapped(
    factors: Factors,
    derivative: Callable[[Array], Array],
    source: tuple[Conditions, Array],
    target: tuple[Conditions, Array],
    kept: Array,
) -> Factors:
    """Through a jump from one point to another. The share `kept` of each vector is added to its image."""
    before, after = _unit(*source), 1 / _unit(*target)
    vectors = lax.map(lambda vector: derivative(vector * before) * after + kept * vector, factors.basis)
    basis, triangle, lengths, _ = orthonormalise(vectors, factors.triangle, None)
    flattened = jnp.maximum(factors.flattened, jnp.where(lengths < _FLAT * kept, 1.0, 0).sum())
    return Factors(
        basis, jnp.clip(triangle, -_LARGEST, _LARGEST), factors.growth + jnp.log(lengths), flattened
    )


def orthonormalise(
    vectors: Array, triangle: Array, others: Array | None
) -> tuple[Array, Array, Array, Array | None]:
    """Modified Gram-Schmidt on (vector, state), with its factor multiplied into the (column, row) `triangle`.

    Returns the basis, that product, the factor's diagonal, and the `others` combined as the vectors were.
    """
    index = jnp.arange(len(vectors))

    def project(carried: tuple[Array, Array | None], k: Array) -> tuple[tuple[Array, Array | None], tuple]:
        vectors, others = carried
        vector = lax.dynamic_index_in_dim(vectors, k, keepdims=False)
        length = jnp.maximum(jnp.sqrt((vector * vector).sum()), _SHORTEST)
        unit = vector * (1 / length)
        shares = jnp.where(index > k, vectors @ unit, 0)
        other: Any = (
            None if others is None else lax.dynamic_index_in_dim(others, k, keepdims=False) * (1 / length)
        )
        rest = vectors - shares[:, None] * unit, None if others is None else others - shares[:, None] * other
        return rest, (unit, triangle @ jnp.where(index == k, length, shares), length, other)

    basis, rows, lengths, others = lax.scan(project, (vectors, others), index)[1]
    return basis, rows.T, lengths, others


def _unit(conditions: Conditions, y: Array) -> Array:
    """The change of each coordinate that counts as a tangent of length one."""
    assert conditions.tangent_scale is not None
    unit = jnp.where(conditions.tangent_scale > 0, conditions.tangent_scale, y)
    return unit if conditions.sign is None else jnp.where(conditions.sign != 0, 1, unit)

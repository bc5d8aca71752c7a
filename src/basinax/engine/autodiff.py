"""Derivatives of traced functions, in forms that make small kernels."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def jacobian(function: Callable[[Array], Array], y: Array) -> Array:
    """The Jacobian as (column, row). The columns are taken in a loop, so the code is there only once."""
    derivative, index = jax.linearize(function, y)[1], np.arange(len(y))
    return lax.map(lambda k: derivative(jnp.where(index == k, 1, 0).astype(y.dtype)), index)


@jax.custom_jvp
def finite(derivative: Array) -> Array:
    """A square root has an infinite slope at zero, where its state may well sit."""
    return jnp.where(jnp.isfinite(derivative), derivative, 0)


finite.defjvp(lambda primals, tangents: (finite(*primals), finite(*tangents)))

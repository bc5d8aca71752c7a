"""Small operations on one traced sample, in the forms that cost a kernel least."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array


def larger(a: Any, b: Any) -> Array:
    """One instruction, where `jnp.maximum` takes several to pass on a NaN in `a`."""
    return jnp.where(a > b, a, b)


def smaller(a: Any, b: Any) -> Array:
    return jnp.where(a < b, a, b)


def first_true(mask: Array) -> Array:
    """Keep only the first true entry along the last axis."""
    places = np.arange(mask.shape[-1], dtype=np.float32)
    return places == jnp.where(mask, places, np.inf).min(axis=-1, keepdims=True, initial=np.inf)

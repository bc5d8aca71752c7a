"""Workarounds for XLA's CPU compiler. None of them changes what is computed."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.flatten_util import ravel_pytree

# Before JAX 0.12, XLA drops optimisation barriers before it fuses, and dispatches each operation in a loop
# on its own. Together these cost a factor of three.
_OLD = jax.__version_info__ < (0, 12)
# There LLVM also unrolls a loop over 64 lanes whole, and may round the first eight differently from the rest.
WIDEST_TILE = 128 if _OLD else 64


@jax.custom_jvp
def keep(value: Array) -> Array:
    """Store a value, which XLA would otherwise recompute inside everything that uses it."""
    if not _OLD or jax.default_backend() != "cpu":
        return lax.optimization_barrier(value)
    copy = jax.jit(lambda x: x | x if x.dtype == bool else x * 1)
    return set_xla_metadata(copy(value), inlineable="false")


@keep.defjvp
def _keep_tangent(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return keep(*primals), keep(*tangents)


def larger(a: Any, b: Any) -> Array:
    """One instruction, where `jnp.maximum` takes five to pass on a NaN in `a`."""
    return jnp.where(a > b, a, b)


def smaller(a: Any, b: Any) -> Array:
    return jnp.where(a < b, a, b)


def as_one_function(loop: Callable[[Any, Any], Any], carry: Any, constants: Any) -> Any:
    """`loop(carry, constants)`, compiled as a whole. It may hold elementwise operations only."""
    if not _OLD:
        return loop(carry, constants)
    # XLA aborts if such a function has an unused argument, so everything goes in as two flat arrays.
    (changing, as_carry), (unchanging, as_constants) = ravel_pytree(carry), ravel_pytree(constants)
    flat = jax.jit(lambda a, b: ravel_pytree(loop(as_carry(a), as_constants(b)))[0])
    return as_carry(
        set_xla_metadata(flat(changing, unchanging), xla_cpu_small_call="true", inlineable="false")
    )

"""Rounding in a program: how to have it exactly as written, and how much of a result may be due to it."""

from collections.abc import Container
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .tracing import bind, interpret, retraced

_PRODUCTS = {"mul", "square", "integer_pow"}
_SUMS = {"add", "sub"}


def as_written(operation: Any, inputs: list[Any]) -> list[Any]:
    """For `interpret`: each operation is rounded by itself, as in NumPy. That is slower, but ties stay ties.

    Compilers fuse a product into the next sum, and XLA divides by a constant through its reciprocal.
    """
    name = operation.primitive.name
    if name not in (*_PRODUCTS, "div") or operation.outvars[0].aval.dtype.kind != "f":
        return bind(operation, *inputs)
    if name == "div":
        return bind(operation, inputs[0], lax.optimization_barrier(jnp.asarray(inputs[1])))
    (product,) = bind(operation, *inputs)
    # No compiler fuses across this test, which changes no value.
    return [lax.select(lax.ne(product, product), lax.full_like(product, np.nan), product)]


def rounding_noise(program: Any, shaken: Container[int] | None = None) -> Any:
    """A program for how far the rates move when each sum is off by its operand's own size.

    Times the precision, that is their noise. In the tails of a difference of `tanh` there is nothing else.
    `shaken` holds the ids of the sums that count. By default they all do, and so does the rounding of the state.
    """
    sums = [
        operation
        for operation in program.jaxpr.eqns
        if operation.primitive.name in _SUMS
        and operation.outvars[0].aval.dtype.kind == "f"
        and (shaken is None or id(operation.outvars[0]) in shaken)
    ]
    weights = dict(zip(map(id, sums), unequal_weights(len(sums)).tolist(), strict=True))

    def with_errors(error: Array, t: Array, y: Array, *others: Array) -> Array:
        def apply(operation: Any, values: list[Any]) -> list[Any]:
            results, weight = bind(operation, *values), weights.get(id(operation))
            return [results[0] + error * weight * values[0]] if weight else results

        if shaken is None:
            y = y + error * y * unequal_weights(len(y)).astype(y.dtype) ** 3
        return interpret(program, [t, y, *others], apply)[0]

    def noise(*inputs: Array) -> Array:
        zero = jnp.zeros_like(inputs[0])
        change = abs(jax.jvp(lambda error: with_errors(error, *inputs), (zero,), (zero + 1,))[1])
        return jnp.where(change < jnp.inf, change, 0)

    return retraced(noise, program.in_avals)


def unequal_weights(count: int) -> np.ndarray:
    """Near one, for errors that must not cancel in a difference."""
    return np.sqrt(2 + np.arange(count) % 5)

"""Rounding in a program: how to have it exactly as written, and how much of a result may be due to it."""

from collections.abc import Container
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...kernels.rounded import rounded
from .tracing import Jaxpr, bind, influence, interpret, retraced

_PRODUCTS = {"mul", "square", "integer_pow"}
_SUMS = {"add", "sub"}
_NOT_ZERO_AT_ZERO = {"exp", "exp2", "cos", "cosh", "logistic", "erfc", "acos", "pow"}


def as_written(operation: Any, inputs: list[Any]) -> list[Any]:
    """For `interpret`: each operation is rounded by itself, as in NumPy. That is slower, but ties stay ties.

    Compilers fuse a product into the next sum, and XLA divides by a constant through its reciprocal.
    """
    name = operation.primitive.name
    if name not in (*_PRODUCTS, "div") or not _is_real(operation):
        return bind(operation, *inputs)
    if name == "div":
        return bind(operation, inputs[0], lax.optimization_barrier(jnp.asarray(inputs[1])))
    return [rounded(*bind(operation, *inputs))]


def shaken(program: Jaxpr, size: float) -> Any:
    """The program with relative errors of about that size, wherever they could outlast a state that fades.

    Those are in the state itself, in functions of it, and in its sums with constants.
    """
    operations = program.jaxpr.eqns
    stateful = influence(operations, program.jaxpr.invars[1])

    def errs(operation: Any) -> bool:
        name, moves = operation.primitive.name, [id(variable) in stateful for variable in operation.invars]
        is_offset = name in _SUMS and not all(moves)
        return any(moves) and (is_offset or name in _NOT_ZERO_AT_ZERO) and _is_real(operation)

    chosen = [id(operation) for operation in operations if errs(operation)]
    factors = dict(zip(chosen, (1 + size * _unequal_weights(len(chosen))).tolist(), strict=True))

    def apply(operation: Any, inputs: list[Any]) -> list[Any]:
        results = bind(operation, *inputs)
        return [factors[id(operation)] * results[0]] if id(operation) in factors else results

    def rates(t: Array, y: Array, *p: Array) -> list[Any]:
        y = y * (1 + size * _unequal_weights(len(y)) ** 3).astype(y.dtype)
        return interpret(program, [t, y, *p], apply)

    return retraced(rates, program.in_avals)


def rounding_noise(program: Jaxpr, counted: Container[int]) -> Any:
    """A program for how far the rates move when each counted sum is off by its operand's own size.

    Times the precision, that is their noise. In the tails of a difference of `tanh` there is nothing else.
    """
    operations = (o for o in program.jaxpr.eqns if o.primitive.name in _SUMS and _is_real(o))
    sums = [id(operation) for operation in operations if id(operation.outvars[0]) in counted]
    weights = dict(zip(sums, _unequal_weights(len(sums)).tolist(), strict=True))

    def with_errors(error: Array, inputs: Any) -> Array:
        def apply(operation: Any, values: list[Any]) -> list[Any]:
            results, weight = bind(operation, *values), weights.get(id(operation))
            return [results[0] + error * weight * values[0]] if weight else results

        return interpret(program, list(inputs), apply)[0]

    def noise(*inputs: Array) -> Array:
        zero = jnp.zeros_like(inputs[0])
        change = abs(jax.jvp(lambda error: with_errors(error, inputs), (zero,), (zero + 1,))[1])
        return jnp.where(change < jnp.inf, change, 0)

    return retraced(noise, program.in_avals)


def _is_real(operation: Any) -> bool:
    return operation.outvars[0].aval.dtype.kind == "f"


def _unequal_weights(count: int) -> np.ndarray:
    """Near one, for errors that must not cancel in a difference."""
    return np.sqrt(2 + np.arange(count) % 5)

"""Rates at the points where their formulas fail: a removable 0/0, and a root of zero."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Literal

from .tracing import Jaxpr, bind, interpret, retraced

STEEP = 1e150  # stands for an infinite slope, where 0 * inf would spoil the other derivatives
_ROUNDING_ULPS = 4096  # within which two limits agree, and a numerator counts as zero


def is_singular(program: Jaxpr) -> bool:
    return any(_is_quotient(o) or o.primitive.name in ("sqrt", "pow", "cbrt") for o in program.jaxpr.eqns)


def with_slope_at_zero(program: Jaxpr, slope: float) -> Any:
    """With that derivative for each power between 0 and 1, where its base is exactly zero."""

    def apply(operation: Any, inputs: list[Any]) -> list[Any]:
        name = operation.primitive.name
        if name not in ("sqrt", "pow", "cbrt"):
            return bind(operation, *inputs)
        base, power = inputs[0], inputs[1] if name == "pow" else 0.5
        steep = (base == 0) & (power > 0) & (power < 1)
        return [jnp.where(steep, slope * base, bind(operation, jnp.where(steep, 1, base), *inputs[1:])[0])]

    return retraced(lambda *inputs: interpret(program, list(inputs), apply), program.in_avals)


def with_limits(program: Jaxpr) -> Any:
    """With each removable 0/0 taken by l'Hopital's rule. Its first derivatives are right there too."""
    quotients = [operation for operation in program.jaxpr.eqns if _is_quotient(operation)]
    if not quotients:
        return program

    def operands(*inputs: Array) -> list[tuple[Array, Array]]:
        found = []

        def note(operation: Any, values: list[Any]) -> list[Any]:
            found.extend([tuple(map(jnp.asarray, values))] * _is_quotient(operation))
            return bind(operation, *values)

        interpret(program, list(inputs), note)
        return found  # type: ignore[return-value]

    def mended(*inputs: Array) -> list[Any]:
        limits = iter(_limits(operands, inputs))

        def apply(operation: Any, values: list[Any]) -> list[Any]:
            results = bind(operation, *values)
            return [next(limits)(*values, *results)] if _is_quotient(operation) else results

        return interpret(program, list(inputs), apply)

    return retraced(mended, program.in_avals)


def _limits(operands: Callable[..., Any], inputs: Sequence[Array]) -> list[Callable[..., Array]]:
    """For each quotient, a function from its operands and its plain value to its mended one."""
    # Three directions with no symmetry. Each input's weights are 1, w and w squared.
    weights = np.split(
        np.sqrt(np.arange(2.0, 2 + sum(x.size for x in inputs))), np.cumsum([x.size for x in inputs])
    )
    even, once, twice = (
        tuple(jnp.asarray(w**power, x.dtype).reshape(x.shape) for w, x in zip(weights, inputs, strict=False))
        for power in range(3)
    )

    def slopes(direction: Any, *point: Array) -> Any:
        return jax.jvp(operands, point, direction)[1]

    values, bends = jax.jvp(lambda *point: [a / b for a, b in slopes(once, *point)], tuple(inputs), once)
    close = _ROUNDING_ULPS * jnp.finfo(inputs[0].dtype).eps

    def mend(value: Array, bend: Array, first: Any, second: Any, third: Any) -> Callable[..., Array]:
        agrees = abs(third[0] / third[1] - value) <= close * abs(value)
        # x y / (x + y) has the limit 0 but no derivative. A denominator of one input does not do that.
        single = abs(first[1] * third[1] - second[1] ** 2) <= close * second[1] ** 2
        removable, correction = agrees & ((value != 0) | single), lax.stop_gradient(bend / second[1]) / 2

        def mended(a: Any, b: Any, plain: Array) -> Array:
            applies = (b == 0) & (abs(a) <= close * abs(second[0])) & removable
            return jnp.where(applies, value - correction * b, plain)

        return mended

    return [*map(mend, values, bends, *(slopes(direction, *inputs) for direction in (even, once, twice)))]


def _is_quotient(operation: Any) -> bool:
    return (
        operation.primitive.name == "div"
        and not any(isinstance(operand, Literal) for operand in operation.invars)
        and jnp.issubdtype(operation.outvars[0].aval.dtype, jnp.floating)
    )

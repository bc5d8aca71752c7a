"""Rates of the logarithms of states that are too small for float64.

A population may fall to exp(-5000) and return. With u = log|y| the rate is u' = f(y)/y, and neither f nor y
can be stored. So the traced right-hand side is evaluated on numbers that carry an exponent of their own.
Unlike dividing y out of y' = y g(y), this also serves stage-structured models, where stages feed each other.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .tracing import bind as bind_operation
from .tracing import interpret, run

REARRANGE = {"slice", "squeeze", "unstack", "split", "reshape", "broadcast_in_dim", "transpose", "rev"}
REARRANGE |= {"copy", "stack", "concatenate", "pad"}
INDEX = {"gather", "dynamic_slice"}
_ALIGN = {"add", "sub", "max", "min"}
_COMPARE = {"lt", "le", "gt", "ge", "eq", "ne"}
_LINEAR_AT_ZERO = {"sin", "tan", "sinh", "tanh", "asin", "atan", "asinh", "atanh", "expm1", "log1p", "erf"}
_POWERS = {"sqrt": 0.5, "rsqrt": -0.5, "square": 2, "cbrt": 1 / 3, "neg": 1, "abs": 1}
_LN2 = math.log(2)
_LINEAR_BELOW = -144  # a power of 2 under which those functions are their own argument, with digits to spare
_LOWEST, _HIGHEST = -1023, 995  # powers of 2: the one that is written as zero, and one that leaves headroom


class Wide(NamedTuple):
    """The number digits * 2^exponent, with a whole exponent. Derivatives flow through the digits alone."""

    digits: Any
    exponent: Any


def logarithmic_rates(program: Any, t: Array, u: Array, p: Sequence[Array], sign: Array) -> Array:
    """Rates of one sample, whose states are sign * exp(u) where `sign` is not zero, and u elsewhere."""
    y, (rates,) = _evaluated(program, t, u, p, sign)
    rates = _wide(rates)
    return rates.digits * _two_to(rates.exponent - y.exponent) / jnp.where(sign != 0, y.digits, 1)


def plain_results(program: Any, t: Array, u: Array, p: Sequence[Array], sign: Array | None) -> list[Any]:
    """Of any program of such states. They may underflow, but its comparisons have seen the true values."""
    return run(program, t, u, *p) if sign is None else [*map(_plain, _evaluated(program, t, u, p, sign)[1])]


def logarithms_of_results(
    program: Any, t: Array, u: Array, p: Sequence[Array], sign: Array
) -> tuple[Array, Array]:
    """The logarithm of the size of the program's first result, and its sign."""
    result = _wide(_evaluated(program, t, u, p, sign)[1][0])
    return jnp.log(abs(result.digits)) + result.exponent * _LN2, jnp.sign(result.digits)


def _evaluated(program: Any, t: Array, u: Array, p: Sequence[Array], sign: Array) -> tuple[Wide, list[Any]]:
    logged = sign != 0
    size = _from_logarithm(jnp.where(logged, u, 0))
    y = Wide(jnp.where(logged, sign * size.digits, u), size.exponent)
    return y, interpret(program, [t, y, *p], _apply)


def _plain(value: Any) -> Any:
    return value.digits * _two_to(value.exponent) if isinstance(value, Wide) else value


def _from_logarithm(u: Any) -> Wide:
    exponent = lax.stop_gradient(jnp.floor(u * (1 / _LN2) + 0.5))
    return Wide(jnp.exp(jnp.clip(u - exponent * _LN2, -1, 1)), exponent)


def _raised(digits: Any, exponent: Any, power: Any) -> Wide:
    if isinstance(power, int):
        return Wide(digits, exponent * power)
    factor = _from_logarithm(exponent * power * _LN2)
    return Wide(digits * factor.digits, factor.exponent)


def _apply(operation: Any, inputs: list[Any]) -> list[Any]:
    name, bind = operation.primitive.name, functools.partial(bind_operation, operation)
    if not any(isinstance(value, Wide) for value in inputs):
        return bind(*inputs)
    first = inputs[0]
    if name in REARRANGE:
        digits, exponents = zip(*map(_wide, inputs), strict=True)
        return list(map(Wide, bind(*digits), bind(*exponents)))
    if name in INDEX or (name == "convert_element_type" and operation.params["new_dtype"] == jnp.float64):
        return list(map(Wide, bind(first.digits, *inputs[1:]), bind(first.exponent, *inputs[1:])))
    if name == "select_n":
        digits, exponents = zip(*map(_wide, inputs[1:]), strict=True)
        return [Wide(*bind(first, *digits), *bind(first, *exponents))]
    if name in ("mul", "div"):
        a, b = map(_wide, inputs)
        return [
            Wide(bind(a.digits, b.digits)[0], a.exponent + (b.exponent if name == "mul" else -b.exponent))
        ]
    if name in _ALIGN or name in _COMPARE:
        a, b = map(_wide, inputs)
        leads = (b.digits == 0) | ((a.digits != 0) & (a.exponent >= b.exponent))
        exponent = jnp.where(leads, a.exponent, b.exponent)
        factor = _two_to(jnp.where(leads, b.exponent, a.exponent) - exponent)
        aligned = jnp.where(leads, a.digits, a.digits * factor), jnp.where(leads, b.digits * factor, b.digits)
        result = bind(*aligned)
        if name in ("max", "min"):  # the smaller number may win, and must keep its own exponent
            return [Wide(*(jnp.where(result[0] == aligned[0], *pair) for pair in zip(a, b, strict=True)))]
        return result if name in _COMPARE else [Wide(result[0], exponent)]
    if name in _POWERS or name == "integer_pow":
        return [_raised(bind(first.digits)[0], first.exponent, operation.params.get("y", _POWERS.get(name)))]
    if name == "pow" and not isinstance(inputs[1], Wide):
        return [_raised(bind(first.digits, inputs[1])[0], first.exponent, inputs[1])]
    if name == "sign":
        return bind(first.digits)
    if name == "log":
        return [bind(first.digits)[0] + first.exponent * _LN2]
    if name in _LINEAR_AT_ZERO:
        lift = jnp.maximum(first.exponent, _LINEAR_BELOW)
        return [Wide(bind(first.digits * _two_to(lift))[0], first.exponent - lift)]
    if name == "reduce_sum":
        return [_sum(first, tuple(operation.params["axes"]))]
    if name == "dot_general" and (product := _matrix_times_vector(operation, *map(_wide, inputs))):
        return [product]
    return bind(*map(_plain, inputs))


def _matrix_times_vector(operation: Any, a: Wide, b: Wide) -> Wide | None:
    (left, right), (batch, _) = operation.params["dimension_numbers"]
    if batch or len(left) != 1 or 1 not in (jnp.ndim(a.digits), jnp.ndim(b.digits)):
        return None
    a, b = (Wide(*(jnp.moveaxis(part, axes[0], -1) for part in v)) for v, axes in ((a, left), (b, right)))
    return _sum(Wide(a.digits * b.digits, a.exponent + b.exponent), (-1,))


def _sum(terms: Wide, axes: tuple[int, ...]) -> Wide:
    exponent = jnp.where(terms.digits == 0, -jnp.inf, terms.exponent).max(axes, keepdims=True)
    exponent = jnp.where(jnp.isfinite(exponent), exponent, 0)
    return Wide((terms.digits * _two_to(terms.exponent - exponent)).sum(axes), exponent.squeeze(axes))


def _wide(value: Any) -> Wide:
    return value if isinstance(value, Wide) else Wide(value, jnp.zeros(jnp.shape(value)))


def _two_to(exponent: Any) -> Array:
    """2 to a whole power, by writing the bits. It is capped, so that a zero with a large exponent stays zero."""
    biased = lax.stop_gradient(jnp.clip(exponent, _LOWEST, _HIGHEST)) + (1023 + 2.0**52)
    return lax.bitcast_convert_type(lax.bitcast_convert_type(biased, jnp.int64) << 52, jnp.float64)

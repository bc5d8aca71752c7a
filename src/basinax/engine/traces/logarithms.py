"""Rates of the logarithms of states that are too small for float64.

A population may fall to exp(-5000) and return. With u = log|y| the rate is u' = f(y)/y, and neither f nor y
can be stored. So the traced right-hand side is evaluated on numbers that carry an exponent of their own.
Unlike dividing y out of y' = y g(y), this also serves stage-structured models, where stages feed each other.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .rounding import as_written
from .tracing import Jaxpr, interpret, names_in, without_filler
from .tracing import bind as bind_operation

REARRANGE = {"slice", "squeeze", "unstack", "split", "reshape", "broadcast_in_dim", "transpose", "rev"}
REARRANGE |= {"copy", "stack", "concatenate", "pad", "tile"}
INDEX = {"gather", "dynamic_slice"}
_ALIGN = {"add", "add_any", "sub", "max", "min"}
_COMPARE = {"lt", "le", "gt", "ge", "eq", "ne"}
_LINEAR_AT_ZERO = {"sin", "tan", "sinh", "tanh", "asin", "atan", "asinh", "atanh", "expm1", "log1p", "erf"}
_POWERS = {"sqrt": 0.5, "rsqrt": -0.5, "square": 2, "cbrt": 1 / 3, "neg": 1, "abs": 1, "stop_gradient": 1}
_OVERWRITES = {"scatter": 2, "dynamic_update_slice": 1}  # and the operand that holds the new values
_LN2 = math.log(2)
_LOGARITHMS = {"log": _LN2, "log2": 1}  # of 2
_EXPONENTIALS = {"exp": 1, "exp2": _LN2}  # and the logarithms of their bases
# The product of a dozen exponentials of arguments up to this size is still a float.
_LARGEST_PLAIN_EXPONENT = 50
_LINEAR_BELOW = -144  # a power of 2 under which those functions are their own argument, with digits to spare
# This power of 2 is written as zero.
_LOWEST = -1023
# This one leaves headroom.
_HIGHEST = 995


class Wide(NamedTuple):
    """The number digits * 2^exponent, with a whole exponent. Derivatives flow through the digits alone."""

    digits: Any
    exponent: Any


def relative_results(program: Jaxpr, t: Array, u: Array, p: Sequence[Array], sign: Array) -> Array:
    """The results for one sample, whose states are sign * exp(u) where `sign` is not zero, and u elsewhere.

    Each result for such a state is divided by that state. For a flow, it is then the rate of the logarithm.
    """
    y, (rates,) = _evaluated(program, t, u, p, sign)
    rates = _wide(rates)
    return rates.digits * _two_to(rates.exponent - y.exponent) / jnp.where(sign != 0, y.digits, 1)


def plain_results(program: Jaxpr, t: Array, u: Array, p: Sequence[Array], sign: Array | None) -> list[Any]:
    """Of any program of such states. They may underflow, but its comparisons have seen the true values."""
    if sign is None:
        return interpret(program, [t, u, *p], as_written)
    return [*map(_plain, _evaluated(program, t, u, p, sign)[1])]


def logarithms_of_results(
    program: Jaxpr, t: Array, u: Array, p: Sequence[Array], sign: Array
) -> tuple[Array, Array]:
    """The logarithm of the size of the program's first result, and its sign."""
    result = _wide(_evaluated(program, t, u, p, sign)[1][0])
    return jnp.log(abs(result.digits)) + result.exponent * _LN2, jnp.sign(result.digits)


def _evaluated(program: Jaxpr, t: Array, u: Array, p: Sequence[Array], sign: Array) -> tuple[Wide, list[Any]]:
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
        return as_written(operation, inputs)
    first = inputs[0]
    if name in REARRANGE:
        digits, exponents = zip(*map(_wide, inputs), strict=True)
        return list(map(Wide, bind(*digits), bind(*exponents)))
    if name in INDEX or (name == "convert_element_type" and operation.params["new_dtype"] == jnp.float64):
        (exponent,) = bind_operation(without_filler(operation), first.exponent, *inputs[1:])
        return [Wide(bind(first.digits, *inputs[1:])[0], exponent)]
    if name in _OVERWRITES:
        return [_overwritten(operation, inputs)]
    if name in ("scatter-add", "scatter-sub"):
        return [_scattered_sum(operation, _wide(first), inputs[1], _wide(inputs[2]))]
    if name == "cond":
        cases = [interpret(branch, inputs[1:], _apply) for branch in operation.params["branches"]]
        return [_selected(first, *values) for values in zip(*cases, strict=True)]
    if name in ("custom_jvp_call", "custom_vjp_call") and _is_algebraic(operation.params["call_jaxpr"]):
        return interpret(operation.params["call_jaxpr"], inputs, _apply)
    if name == "select_n":
        return [_selected(first, *inputs[1:])]
    if name in ("mul", "div"):
        a, b = map(_wide, inputs)
        if name == "mul":
            return [Wide(bind(a.digits, b.digits)[0], a.exponent + b.exponent)]
        return [Wide(as_written(operation, [a.digits, b.digits])[0], a.exponent - b.exponent)]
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
    if name in _LOGARITHMS:
        return [bind(first.digits)[0] + first.exponent * _LOGARITHMS[name]]
    if name in _LINEAR_AT_ZERO:
        lift = jnp.maximum(first.exponent, _LINEAR_BELOW)
        return [Wide(bind(first.digits * _two_to(lift))[0], first.exponent - lift)]
    if name == "reduce_sum":
        return [_sum(first, tuple(operation.params["axes"]))]
    if name in ("reduce_prod", "cumprod"):
        axes = operation.params.get("axes")
        total = first.exponent.sum(axes) if axes else lax.cumsum(first.exponent, **operation.params)
        return [Wide(bind(first.digits)[0], total)]
    if name == "cumsum":
        return [_running_sum(first, **operation.params)]
    if name == "dot_general":
        return [_contraction(operation, *map(_wide, inputs))]
    return bind(*map(_plain, inputs))


def _selected(which: Any, *cases: Any) -> Any:
    if not any(isinstance(case, Wide) for case in cases):
        return lax.select_n(which, *cases)
    digits, exponents = zip(*map(_wide, cases), strict=True)
    return Wide(lax.select_n(which, *digits), lax.select_n(which, *exponents))


def _is_algebraic(program: Jaxpr) -> bool:
    """Whether a function such as `relu` can be opened up. Its own derivative then differs at its kinks at most."""
    return names_in(program) <= {"max", "min", "abs", "neg", "select_n", "convert_element_type", *_COMPARE}


def _overwritten(operation: Any, inputs: list[Any]) -> Wide:
    values = 0, _OVERWRITES[operation.primitive.name]

    def part(which: int) -> Array:
        own = (_wide(x)[which] if index in values else x for index, x in enumerate(inputs))
        return bind_operation(operation, *own)[0]

    return Wide(part(0), part(1))


def _scattered_sum(operation: Any, x: Wide, indices: Any, updates: Wide) -> Wide:
    """Each element takes the largest exponent of its terms."""
    places = {name: operation.params[name] for name in ("dimension_numbers", "mode")}
    exponent = _finite(lax.scatter_max(_leading(x), indices, _leading(updates), **places))
    zeros = jnp.zeros(exponent.shape)
    scatter = functools.partial(lax.scatter_add, zeros, indices, **places)
    (at_updates,) = jax.vjp(scatter, jnp.zeros(jnp.shape(updates.digits)))[1](exponent)
    aligned = (
        x.digits * _two_to(x.exponent - exponent),
        updates.digits * _two_to(updates.exponent - at_updates),
    )
    return Wide(bind_operation(operation, aligned[0], indices, aligned[1])[0], exponent)


def _running_sum(terms: Wide, axis: int, reverse: bool) -> Wide:
    digits, exponent = (jnp.moveaxis(part, axis, -1)[..., None, :] for part in terms)
    included = np.tri(digits.shape[-1], dtype=bool)
    digits = jnp.where(included.T if reverse else included, digits, 0)
    return Wide(*(jnp.moveaxis(part, -1, axis) for part in _sum(Wide(digits, exponent), (-1,))))


def _contraction(operation: Any, a: Wide, b: Wide) -> Wide:
    """Every product of a `dot_general` is formed, with the summed axes last, and then they are added."""
    summed, batches = operation.params["dimension_numbers"]

    def arranged(part: Any, side: int) -> Array:
        free = [axis for axis in range(jnp.ndim(part)) if axis not in (*batches[side], *summed[side])]
        groups = batches[side], free, summed[side]
        sizes = [math.prod(jnp.shape(part)[axis] for axis in group) for group in groups]
        flat = jnp.transpose(part, [axis for group in groups for axis in group]).reshape(sizes)
        return jnp.expand_dims(flat, 2 - side)

    digits = arranged(a.digits, 0) * arranged(b.digits, 1)
    total = _sum(Wide(digits, arranged(a.exponent, 0) + arranged(b.exponent, 1)), (-1,))
    return Wide(*(part.reshape(operation.outvars[0].aval.shape) for part in total))


def _leading(x: Wide) -> Array:
    """The exponent, but so that a zero never leads a sum."""
    return jnp.where(x.digits == 0, -jnp.inf, x.exponent)


def _finite(exponent: Array) -> Array:
    return lax.stop_gradient(jnp.where(jnp.isfinite(exponent), exponent, 0))


def _sum(terms: Wide, axes: tuple[int, ...]) -> Wide:
    exponent = _finite(_leading(terms).max(axes, keepdims=True, initial=-jnp.inf))
    return Wide((terms.digits * _two_to(terms.exponent - exponent)).sum(axes), exponent.squeeze(axes))


def _wide(value: Any) -> Wide:
    return value if isinstance(value, Wide) else Wide(value, jnp.zeros(jnp.shape(value)))


def _two_to(exponent: Any) -> Array:
    """2 to a whole power, by writing the bits. It is capped, so that a zero with a large exponent stays zero."""
    biased = lax.stop_gradient(jnp.clip(exponent, _LOWEST, _HIGHEST)) + (1023 + 2.0**52)
    return lax.bitcast_convert_type(lax.bitcast_convert_type(biased, jnp.int64) << 52, jnp.float64)


def next_in_logarithms(
    program: Jaxpr, t: Array, u: Array, p: Sequence[Array], sign: Array
) -> tuple[Array, Array, Array]:
    """The program's first result, the logarithm of its size and its sign, with no underflow on the way.

    The states are as in `relative_results`. Here an exponential may be as small as any of them.
    """
    logged = sign != 0
    size = _from_logarithm(jnp.where(logged, u, 0))
    # A plain state gives up whole powers of 2, which changes no digit.
    is_scaled = ~logged & (u != 0)
    power = lax.stop_gradient(jnp.where(is_scaled, jnp.floor(jnp.log(abs(u)) * (1 / _LN2)), 0))
    power = jnp.clip(power, -_HIGHEST, _HIGHEST)
    y = Wide(jnp.where(logged, sign * size.digits, u * _two_to(-power)), size.exponent + power)
    result = _wide(interpret(program, [t, y, *p], _apply_with_exponentials)[0])
    return _plain(result), jnp.log(abs(result.digits)) + result.exponent * _LN2, jnp.sign(result.digits)


def _apply_with_exponentials(operation: Any, inputs: list[Any]) -> list[Any]:
    name = operation.primitive.name
    if name in _EXPONENTIALS and isinstance(inputs[0], Wide):
        return [_exponential(_plain(inputs[0]) * _EXPONENTIALS[name])]
    if name == "pow" and isinstance(inputs[1], Wide):
        base = _wide(inputs[0])
        logarithm = jnp.log(jnp.where(base.digits > 0, base.digits, 1)) + base.exponent * _LN2
        (plainly,) = bind_operation(operation, *map(_plain, inputs))
        widely = _exponential(logarithm * _plain(inputs[1]))
        return [
            Wide(*(jnp.where(base.digits > 0, a, b) for a, b in zip(widely, _wide(plainly), strict=True)))
        ]
    return _apply(operation, inputs)


def _exponential(x: Array) -> Wide:
    """Where a float can hold it, it has the digits of the plain function."""
    fits = abs(x) < _LARGEST_PLAIN_EXPONENT
    wide = _from_logarithm(jnp.where(fits, 0, x))
    return Wide(jnp.where(fits, jnp.exp(jnp.where(fits, x, 0)), wide.digits), wide.exponent)

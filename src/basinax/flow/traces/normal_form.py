"""Rewrites a program so that whatever is not smooth in it is a comparison, `floor`, `min`, `max` or `abs`."""

import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .tracing import bind, influence, interpret, retraced

# In a trigger, `t == 5` holds within this share of its sides: wide enough to land in, and too narrow to matter.
_EQUAL_ULPS = 4096
_MOST_COMPARED = 64  # entries of an array's max or min. Beyond that, its kinks are left to the step control
_EXTREMES = {"reduce_max": lax.max, "reduce_min": lax.min, "argmax": lax.gt, "argmin": lax.lt}
# What jnp.mod asks of a remainder, to give it the divisor's sign. Ours has that sign already.
_SIGN_TESTS = {"ne": False, "lt": False, "sign": 1}


def normal_form(program: Any, is_trigger: bool = False) -> Any:
    """Of a program whose first two arguments change: time and the state."""
    changing = [index < 2 for index in range(len(program.in_avals))]
    return retraced(lambda *inputs: rewritten(program, inputs, changing, is_trigger), program.in_avals)


def rewritten(
    program: Any, arguments: Sequence[Any], changing: Sequence[bool], is_trigger: bool
) -> list[Any]:
    operations = program.jaxpr.eqns
    sources = [source for source, moves in zip(program.jaxpr.invars, changing, strict=True) if moves]
    moving = set[int]().union(*(influence(operations, source) for source in sources))
    remainders = {
        id(o.outvars[0]) for o in operations if o.primitive.name == "rem" and _is_real(o.outvars[0])
    }
    moduli = moving & remainders & {id(o.invars[0]) for o in operations if o.primitive.name == "ne"}

    def apply(operation: Any, inputs: list[Any]) -> list[Any]:
        name, moves = operation.primitive.name, [id(variable) in moving for variable in operation.invars]
        if not any(moves):
            return bind(operation, *inputs)
        if name == "cond":
            cases = [rewritten(b, inputs[1:], moves[1:], is_trigger) for b in operation.params["branches"]]
            return [lax.select_n(inputs[0], *values) for values in zip(*cases, strict=True)]
        if name == "call_hi_primitive":
            composite = operation.params["_prim"]
            return rewritten(retraced(composite.expand, composite.in_avals), inputs, moves, is_trigger)
        if not _is_real(operation.invars[-1]):
            return bind(operation, *inputs)
        result = operation.outvars[0].aval
        if id(operation.invars[0]) in moduli and name in _SIGN_TESTS:
            return [np.full(result.shape, _SIGN_TESTS[name], result.dtype)]
        if id(operation.outvars[0]) in moduli:
            return [inputs[0] - inputs[1] * lax.floor(inputs[0] / inputs[1])]
        if name == "eq" and is_trigger:
            gap, sides = inputs[0] - inputs[1], abs(lax.stop_gradient(inputs[0]) + inputs[1])
            slack = _EQUAL_ULPS * jnp.finfo(gap.dtype).eps * sides
            return [(gap >= -slack) & (gap <= slack)]
        value = _in_basic_switches(operation, *inputs)
        return bind(operation, *inputs) if value is None else [value.astype(result.dtype)]

    return interpret(program, list(arguments), apply)


def _in_basic_switches(operation: Any, x: Any, *others: Any) -> Array | None:
    name = operation.primitive.name
    if name == "sign":
        return jnp.where(x > 0, 1.0, 0) - jnp.where(x < 0, 1.0, 0)
    if name == "ceil":
        return -lax.floor(-x)
    if name == "round":
        return lax.floor(x + 0.5)
    if name == "rem":
        return x - others[0] * _truncated(x / others[0])
    if name == "convert_element_type" and operation.outvars[0].aval.dtype.kind in "iu":
        return _truncated(x)
    if name == "clamp":
        return jnp.minimum(jnp.maximum(others[0], x), others[1])
    if name in _EXTREMES and 0 < x.size <= _MOST_COMPARED and len(axes := operation.params["axes"]) == 1:
        return _extreme(name, jnp.unstack(x, axis=axes[0]))
    return None


def _truncated(x: Array) -> Array:
    return lax.floor(x) + (x < 0)


def _extreme(name: str, rows: Sequence[Array]) -> Array:
    if name.startswith("reduce"):
        return functools.reduce(_EXTREMES[name], rows)
    best, place = rows[0], jnp.zeros(rows[0].shape, int)
    for index, row in enumerate(rows[1:], 1):
        better = _EXTREMES[name](row, best)
        best, place = jnp.where(better, row, best), jnp.where(better, index, place)
    return place


def _is_real(variable: Any) -> bool:
    return jnp.issubdtype(variable.aval.dtype, jnp.floating)

"""Rewrites a program so that whatever is not smooth in it is a comparison, `floor`, `min`, `max` or `abs`."""

import collections
import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...kernels.parameters import unknown_parameter
from .tracing import Jaxpr, bind, influence, interpret, retraced

# In a trigger, `t == 5` holds within this share of its sides: wide enough to land in, and too narrow to matter.
_EQUAL_ULPS = 4096
_MOST_COMPARED = 64  # entries of an array's max or min. Beyond that, its kinks are left to the step control
_EXTREMES = {"reduce_max": lax.max, "reduce_min": lax.min, "argmax": lax.gt, "argmin": lax.lt}
# What jnp.mod asks of a remainder, to give it the divisor's sign. Ours has that sign already.
_SIGN_TESTS = {"ne": False, "lt": False, "sign": 1}


def normal_form(program: Jaxpr, is_trigger: bool = False, exact: bool = True) -> Any:
    """Of a program whose first two arguments change: time and the state.

    Unless it is `exact`, it may differ at ties, whole numbers and NaN. Its periods are then plain to read.
    """
    changing = [index < 2 for index in range(len(program.in_avals))]
    rewriter = Rewriter(is_trigger, exact)
    return retraced(lambda *inputs: rewriter.run(program, inputs, changing), program.in_avals)


@dataclass(frozen=True)
class Rewriter:
    is_trigger: bool = False
    exact: bool = True

    def run(self, program: Jaxpr, arguments: Sequence[Any], changing: Sequence[bool]) -> list[Any]:
        operations = program.jaxpr.eqns
        sources = [source for source, moves in zip(program.jaxpr.invars, changing, strict=True) if moves]
        moving = influence(operations, *sources)
        moduli = moving & _moduli(operations)

        def apply(operation: Any, inputs: list[Any]) -> list[Any]:
            name, moves = operation.primitive.name, [id(variable) in moving for variable in operation.invars]
            if not any(moves):
                return bind(operation, *inputs)
            if name == "cond":
                cases = [self.run(branch, inputs[1:], moves[1:]) for branch in operation.params["branches"]]
                return [lax.select_n(inputs[0], *values) for values in zip(*cases, strict=True)]
            if name == "call_hi_primitive":
                composite = operation.params["_prim"]
                return self.run(retraced(composite.expand, composite.in_avals), inputs, moves)
            if not _is_real(operation.invars[-1]) or unknown_parameter(operation):
                return bind(operation, *inputs)
            result = operation.outvars[0].aval
            if id(operation.invars[0]) in moduli and name in _SIGN_TESTS:
                return [np.full(result.shape, _SIGN_TESTS[name], result.dtype)]
            if id(operation.outvars[0]) in moduli:
                return [self._remainder(inputs[0], inputs[1], lax.floor(self._quotient(*inputs)))]
            value = self._in_basic_switches(operation, *inputs)
            return bind(operation, *inputs) if value is None else [value.astype(result.dtype)]

        return interpret(program, list(arguments), apply)

    def _in_basic_switches(self, operation: Any, x: Any, *others: Any) -> Array | None:
        name = operation.primitive.name
        if name == "eq" and self.is_trigger:
            return _nearly_equal(x, others[0])
        if name == "sign":
            sign = jnp.where(x > 0, 1.0, 0) - jnp.where(x < 0, 1.0, 0)
            return jnp.where(x != x, jnp.nan, sign) if self.exact else sign
        if name == "ceil":
            return -lax.floor(-x)
        if name == "round":
            return _rounded(x, operation.params["rounding_method"]) if self.exact else lax.floor(x + 0.5)
        if name == "rem":
            return self._remainder(x, others[0], self._truncated(self._quotient(x, others[0])))
        if name == "convert_element_type" and operation.outvars[0].aval.dtype.kind in "iu":
            return self._truncated(x)
        if name == "clamp":
            return jnp.minimum(jnp.maximum(others[0], x), others[1])
        if name in _EXTREMES and 0 < x.size <= _MOST_COMPARED and len(operation.params["axes"]) == 1:
            return _extreme(name, jnp.unstack(x, axis=operation.params["axes"][0]))
        return None

    def _truncated(self, x: Array) -> Array:
        if not self.exact:
            return lax.floor(x) + (x < 0)
        whole = lax.floor(abs(x))
        return jnp.where(x < 0, -whole, whole)

    def _quotient(self, x: Any, y: Any) -> Array:
        """x / y, on the same side of each whole number as the exact quotient. So 1 / 0.1 is just under 10."""
        quotient = x / y
        if not self.exact:
            return quotient
        share = lax.rem(x, y) / y
        side = lax.sign(share * (0.25 - share * share))
        is_whole = lax.rem(quotient, jnp.ones_like(quotient)) == 0
        nudge = side * quotient * lax.sign(quotient) * jnp.finfo(quotient.dtype).eps
        return quotient + lax.stop_gradient(jnp.where(is_whole, nudge, 0))

    def _remainder(self, x: Any, y: Any, times: Array) -> Array:
        """x - times * y. The divisor is split into halves whose products are exact (Veltkamp's splitting)."""
        if not self.exact:
            return x - y * times
        spread = y * (2.0 ** (jnp.finfo(times.dtype).nmant // 2 + 1) + 1)
        high = lax.stop_gradient(spread - (spread - y))
        return (x - high * times) - (y - high) * times


def _nearly_equal(a: Any, b: Any) -> Array:
    gap, sides = a - b, abs(lax.stop_gradient(a) + b)
    slack = _EQUAL_ULPS * jnp.finfo(gap.dtype).eps * sides
    return (gap >= -slack) & (gap <= slack)


def _rounded(x: Array, method: lax.RoundingMethod) -> Array:
    """Its switches lie at the halves only, and the two candidates differ nowhere else."""
    up, down = lax.floor(x + 0.5), -lax.floor(0.5 - x)
    if method == lax.RoundingMethod.TO_NEAREST_EVEN:
        return jnp.where(lax.rem(up, jnp.full_like(up, 2)) == 0, up, down)
    return jnp.where(up > 0, up, down)


def _extreme(name: str, rows: Sequence[Array]) -> Array:
    if name.startswith("reduce"):
        return functools.reduce(_EXTREMES[name], rows)
    best, place = rows[0], jnp.zeros(rows[0].shape, int)
    for index, row in enumerate(rows[1:], 1):
        is_first_nan = (row != row) & (best == best)
        better = _EXTREMES[name](row, best) | is_first_nan
        best, place = jnp.where(better, row, best), jnp.where(better, index, place)
    return place


def _moduli(operations: list[Any]) -> set[int]:
    """The remainders r that jnp.mod and jnp.divmod take: to each they add the divisor, if r != 0 and the signs differ."""
    makers: dict[int, Any] = collections.defaultdict(lambda: None)
    makers.update((id(variable), operation) for operation in operations for variable in operation.outvars)

    def made_by(name: str, variable: Any) -> list[Any]:
        """The operands, if that primitive made the variable."""
        maker = makers[id(variable)]
        return maker.invars if maker is not None and maker.primitive.name == name else []

    found = set()
    for operation in operations:
        if operation.primitive.name != "select_n" or len(operation.invars) != 3:
            continue
        test, remainder, shifted = operation.invars
        if not (made_by("rem", remainder) and _is_real(remainder) and remainder in made_by("add", shifted)):
            continue
        inequalities = [made_by("ne", part) for part in made_by("and", test)]
        if all(inequalities) and any(remainder in operands for operands in inequalities):
            found.add(id(remainder))
    return found


def _is_real(variable: Any) -> bool:
    return jnp.issubdtype(variable.aval.dtype, jnp.floating)

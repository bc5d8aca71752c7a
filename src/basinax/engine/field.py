"""A model's right-hand side, traced once and evaluated across the lanes of a tile."""

import functools
from collections import OrderedDict
from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..models.equations import Equations
from ..models.model import Model, scalar_parameters
from .compiler import keep
from .logarithms import logarithmic_rates
from .tracing import constants, digest, influence, signature, trace

_SWITCHES = {"lt", "le", "gt", "ge", "eq", "ne", "sign", "floor", "ceil", "round", "rem", "cond", "while"}
# Operations that XLA turns into plain loops, with no library call and no control flow.
_ARITHMETIC = "add sub mul div neg abs max min integer_pow pow square sqrt rsqrt and or not select_n"
_FUNCTIONS = "exp expm1 log log1p logistic sin cos tan tanh"
_SHAPES = "slice squeeze unstack stack concatenate broadcast_in_dim convert_element_type"
_ELEMENTWISE = (_SWITCHES - {"cond", "while"}) | set(f"{_ARITHMETIC} {_FUNCTIONS} {_SHAPES}".split())
_PLAIN = _ELEMENTWISE | {"dot_general", "reduce_sum", "reshape", "transpose", "dynamic_slice"}
_MOST_UNROLLED_STATES = 16
_known: OrderedDict[Any, "Field"] = OrderedDict()


class Field:
    """Use `field_of`, so that equal equations share their compiled kernels."""

    def __init__(self, model: Model) -> None:
        self.size, self.parameter_count = len(model.states), len(scalar_parameters(model))
        self.angles = np.isin(model.states, list(model.angles))[:, None]
        self.turns = np.array(
            [[model.angles.get(state, 0.0)] for state in model.states]
        )  # 0 if it is no angle
        self.radians = np.where(self.angles, self.turns / (2 * np.pi), 1)
        self.populations = np.isin(model.states, model.nonnegative)[:, None]
        self.program = trace(model)
        self.function = jax.extend.core.jaxpr_as_fun(self.program)
        operations = self.program.jaxpr.eqns
        time, state = self.program.jaxpr.invars[:2]
        timed, moved = influence(operations, time), influence(operations, state)
        self.autonomous = timed.isdisjoint(map(id, self.program.jaxpr.outvars))
        tests = {id(o.outvars[0]) for o in operations if o.primitive.name in _SWITCHES}
        # Whether the rates may jump as the state moves. The Jacobian does not see such jumps.
        self.switches, self.switches_in_time = bool(tests & moved), bool(tests & timed)
        self.elementwise = all(o.primitive.name in _ELEMENTWISE for o in operations)
        self.heavy = len(operations) > 200
        self.unrolled = self.size <= _MOST_UNROLLED_STATES
        self._scalars = isinstance(model.rhs, Equations) or (self.unrolled and self.elementwise)
        self.rates = jax.jit(self._rates)
        self.compiled: dict[Any, Any] = {}

    def at(self, t: Any, y: Array, p: Any) -> Array:
        """The rates of one sample."""
        return self.function(t, y, *p)[0]

    def _rates(self, t: Array, y: Array, p: Array, sign: Array | None = None) -> Array:
        """The rates of a tile. Where `sign` is not zero, `y` holds the logarithm of a state's size."""
        one = self.at if sign is None else functools.partial(logarithmic_rates, self.program)
        signs = () if sign is None else (sign,)
        if not self._scalars:
            return jax.vmap(one, in_axes=-1, out_axes=-1)(t, y, tuple(p), *signs)

        # vmap sees scalars only. Given an array it would move the lane axis to the front, at half the speed.
        def scalars(t: Array, y: tuple[Array, ...], p: Any, *signs: Any) -> tuple[Array, ...]:
            return tuple(one(t, jnp.stack(y), p, *map(jnp.stack, signs)))

        rows = jax.vmap(scalars)(t, tuple(y), tuple(p), *map(tuple, signs))
        # XLA does not vectorise one large loop over all the rows, so give it one per row.
        return jnp.stack([keep(row) for row in rows] if signs or self.heavy else rows)

    def total(self, terms: Array) -> Array:
        """The sum over the states of (..., state, lane), in a form that XLA vectorises across lanes."""
        if not self.unrolled:
            return terms.sum(axis=-2)
        return functools.reduce(jnp.add, [terms[..., i, :] for i in range(self.size)])

    def any(self, tests: Array) -> Array:
        return functools.reduce(jnp.logical_or, list(tests)) if self.unrolled else tests.any(axis=0)


def field_of(model: Model) -> Field:
    """The model's field in the current precision. Parameter values and starts play no part."""
    field = Field(model)
    # A Python function may read globals that have changed, so compare what it computes, not what it is.
    # Lowering it would take longer than a small run does.
    plain = all(o.primitive.name in _PLAIN for o in field.program.jaxpr.eqns)
    key = (
        signature(field.program) if plain else digest(field.program),
        field.turns.tobytes(),
        field.populations.tobytes(),
    )
    known = _known.pop(key, field)
    # A program refers to its function's arrays, and they may have been changed in place since it was traced.
    if list(constants(known.program)) == list(constants(field.program)):
        field = known
    _known[key] = field
    if len(_known) > 16:
        _known.popitem(last=False)
    return field

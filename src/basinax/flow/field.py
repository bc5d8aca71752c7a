"""A model's vector field, traced once, and what can be read off the trace."""

import functools
import threading
from collections import OrderedDict
from typing import Any

import jax
import jax.extend.core
import numpy as np
from jax import Array

from ..kernels.program import subroutine
from ..models.equations import Equations
from ..models.model import Model, scalar_parameters
from .logarithms import logarithmic_rates
from .sharing import Sharing
from .tracing import constants, digest, influence, parts, signature, trace

_SWITCHES = {"lt", "le", "gt", "ge", "eq", "ne", "sign", "floor", "ceil", "round", "rem", "cond", "while"}
_MOST_KNOWN = 32  # fields whose compiled code is kept in memory, under one or two keys each
_known: OrderedDict[Any, "Field"] = OrderedDict()
_looking_up = threading.RLock()


class Field:
    """Use `field_of`, so that equal equations share their compiled code. Masks are (state, 1)."""

    def __init__(self, model: Model) -> None:
        self.size = len(model.states)
        self.angles = np.isin(model.states, list(model.angles))[:, None]
        self.turns = np.array(
            [[model.angles.get(state, 0.0)] for state in model.states]
        )  # 0 for other states
        self.radians = np.where(self.angles, self.turns / (2 * np.pi), 1)
        self.populations = np.isin(model.states, model.nonnegative)[:, None]
        self.program = trace(model)
        operations = self.program.jaxpr.eqns
        timed, moved = (influence(operations, source) for source in self.program.jaxpr.invars[:2])
        self.autonomous = timed.isdisjoint(map(id, self.program.jaxpr.outvars))
        tests = {id(o.outvars[0]) for o in operations if o.primitive.name in _SWITCHES}
        # Whether the rates may jump as the state moves. The Jacobian does not see such jumps.
        self.switches, self.switches_in_time = bool(tests & moved), bool(tests & timed)
        self.stage_rates = subroutine(self._stage_rates)
        self.compiled: dict[Any, Any] = {}

    def at(self, t: Any, y: Array, p: Any, sign: Array | None = None) -> Array:
        """The rates of one sample. Where `sign` is not zero, `y` holds the logarithm of a state's size."""
        if sign is None:
            return jax.extend.core.jaxpr_as_fun(self.program)(t, y, *p)[0]
        return logarithmic_rates(self.program, t, y, p, sign)

    def _stage_rates(self, t: Array, y: Array, p: Any, sign: Array | None) -> Array:
        return self._sharing.rates(t, y, p) if sign is None else self.at(t, y, p, sign)

    @functools.cached_property
    def _sharing(self) -> Sharing:
        return Sharing(self.program)


def field_of(model: Model) -> Field:
    """The model's field in the current precision. Parameter values and starts play no part."""
    kinds = (*model.angles.items(), model.nonnegative, model.states, jax.config.jax_enable_x64)
    with _looking_up:
        if isinstance(
            model.rhs, Equations
        ):  # a file's equations cannot change, so they need no tracing again
            key = (
                *model.rhs.rates.values(),
                *model.rhs.definitions.items(),
                *scalar_parameters(model),
                None,
                kinds,
            )
            return _remembered(key, _known.get(key) or _traced(model, kinds))
        return _traced(model, kinds)


def _traced(model: Model, kinds: Any) -> Field:
    # A Python function may read globals that have changed, so compare what it computes, not what it is.
    field = Field(model)
    # Lowering it for a digest would take longer than a small run does.
    plain = len(list(parts(field.program))) == 1
    key = signature(field.program) if plain else digest(field.program), kinds
    known = _known.get(key, field)
    # A program refers to its function's arrays, and they may have been changed in place since it was traced.
    return _remembered(
        key, known if list(constants(known.program)) == list(constants(field.program)) else field
    )


def _remembered(key: Any, field: Field) -> Field:
    _known[key] = field
    _known.move_to_end(key)
    if len(_known) > _MOST_KNOWN:
        _known.popitem(last=False)
    return field

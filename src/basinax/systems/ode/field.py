"""A model's vector field, traced once, and what can be read off the trace."""

import copy
import functools
import threading
from collections import OrderedDict
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...engine.traces import singular
from ...engine.traces.logarithms import logarithmic_rates, logarithms_of_results, plain_results
from ...engine.traces.rounding import shaken
from ...engine.traces.switches import Reading, Switches
from ...engine.traces.tracing import (
    constants,
    digest,
    influence,
    names_in,
    parts,
    retraced,
    run,
    signature,
    trace,
)
from ...kernels.program import subroutine
from ...models.equations import Equations
from ...models.events import is_written_out
from ...models.model import Model, scalar_parameters
from .events import Events
from .sharing import Sharing

_PARTIAL = {
    "sqrt",
    "rsqrt",
    "pow",
    "log",
    "log2",
    "log1p",
    "asin",
    "acos",
    "acosh",
    "atanh",
}  # undefined somewhere
_MOST_KNOWN = 32  # fields whose compiled code is kept in memory, under one or two keys each
_known: OrderedDict[Any, "Field"] = OrderedDict()
_looking_up = threading.RLock()


class Field:
    """Use `field_of`, so that equal equations share their compiled code. Masks are (state, 1).

    The parameters `p` may have one more entry, the epoch: the model's time when the orbit's clock reads zero.
    """

    def __init__(self, model: Model) -> None:
        self.size = len(model.states)
        self.angles = np.isin(model.states, list(model.angles))[:, None]
        self.turns = np.array(
            [[model.angles.get(state, 0.0)] for state in model.states]
        )  # 0 for other states
        self.radians = np.where(self.angles, self.turns / (2 * np.pi), 1)
        self.populations = np.isin(model.states, model.nonnegative)[:, None]
        self.program = trace(model)
        self.events = Events(model) if model.events else None
        self.is_rewritten = True
        self.compiled: dict[Any, Any] = {}
        self._variants: dict[Any, Any] = {}

    @property
    def programs(self) -> tuple[Any, ...]:
        return self.program, *(self.events.programs if self.events else ())

    @functools.cached_property
    def autonomous(self) -> bool:
        return not (any(map(_reads_time, self.programs)) or (self.events and self.events.scheduled))

    @functools.cached_property
    def switches(self) -> Switches:
        with jax.enable_x64(self.program.in_avals[0].dtype == np.float64):
            return Switches(self.program, self.events and self.events.triggers, not self.autonomous)

    @property
    def is_watched(self) -> bool:
        """Whether a step must look out for switches, pulses or events."""
        return bool(self.switches.count or self.switches.paces or self.events)

    @property
    def may_jump(self) -> bool:
        """Whether the state can make itself or its rates jump. The Jacobian does not see that."""
        return bool(self.events or self.switches.jumps.any())

    @property
    def has_delays(self) -> bool:
        return bool(self.events and self.events.delayed.any())

    @functools.cached_property
    def is_singular(self) -> bool:
        """Whether the formulas may fail at a point where the rates have a limit."""
        return singular.is_singular(self.program)

    def epoch(self, p: Any) -> Any:
        return p[-1] if len(p) > len(self.program.in_avals) - 2 else 0.0

    def at(
        self, t: Any, y: Array, p: Any, sign: Array | None = None, slope_at_zero: float | None = None
    ) -> Array:
        """The rates of one sample. Where `sign` is not zero, `y` holds the logarithm of a state's size.

        With `slope_at_zero`, that is the derivative of a root of zero, and a removable 0/0 has its limit.
        """
        program = self.program if slope_at_zero is None else self._regular(self.program, slope_at_zero)
        return self._rates(program, t, y, p, sign)

    def near(self, t: Array, y: Array, p: Any, sign: Array | None, slope_at_zero: float | None) -> Any:
        """The smooth rates that hold around `y`, as a function of the state. An absent population can only rise."""
        if not (self.switches.stateful & ~self.switches.in_triggers).any():
            return lambda y: self.at(t, y, p, sign, slope_at_zero)
        inside = jnp.where(self.populations[:, 0] & (y == 0), jnp.finfo(y.dtype).tiny ** 0.5, y)
        modes, program = self.gauge(t, inside, p, sign, self.unpinned(y)).modes, self.switches.held
        program = program if slope_at_zero is None else self._regular(program, slope_at_zero)
        return lambda y: self._rates(program, t, y, p, sign, modes)

    def unpinned(self, y: Array) -> Array:
        """The modes that let `gauge` find each for itself."""
        return jnp.full(self.switches.count, jnp.nan, y.dtype)

    def flat_at_zero(self, y: Array, p: Any) -> Array:
        """The rates at t = 0, with no slope for a root of zero, which would spoil the other derivatives."""
        return run(singular.with_slope_at_zero(self.program, 0.0), 0.0, y, *p)[0]

    def held(self, is_singular: bool, exact: bool) -> Any:
        """The rates as a subroutine of t, y, p, sign and the modes of the switches.

        Only `exact` ones round as the model is written.
        """
        key = is_singular, exact or is_singular
        if key not in self._variants:
            self._variants[key] = subroutine(functools.partial(self._held, *key))
        return self._variants[key]

    @functools.cached_property
    def gauge(self) -> Any:
        """A `Reading`, from the same arguments."""
        return subroutine(
            lambda t, y, p, sign, modes: Reading(*self.results(self.switches.gauge, t, y, p, sign, modes))
        )

    def results(
        self, program: Any, t: Array, y: Array, p: Any, sign: Array | None = None, *more: Array
    ) -> list[Any]:
        t, p = self._clock(t, p)
        return plain_results(program, t, y, (*p, *more), sign)

    def logarithms(self, program: Any, t: Array, y: Array, p: Any, sign: Array) -> tuple[Array, Array]:
        t, p = self._clock(t, p)
        return logarithms_of_results(program, t, y, p, sign)

    def rounding_noise(self, t: Array, y: Array, p: Any, rates: Array) -> Array:
        """How far from their exact values these `rates` may be, as seen from a run with far larger errors."""
        enlargement = float(jnp.finfo(y.dtype).eps) ** -0.5
        if "shaken" not in self._variants:
            self._variants["shaken"] = shaken(self.program, 1 / enlargement)
        return abs(self._rates(self._variants["shaken"], t, y, p, None) - rates) / enlargement

    @functools.cached_property
    def unrewritten(self) -> "Field":
        """The same field, whose steps run the plain trace. Its switches are then left to the step control."""
        field = copy.copy(self)
        vars(field).pop("gauge", None)
        field.compiled, field._variants, field.is_rewritten = {}, {}, False
        with jax.enable_x64(self.program.in_avals[0].dtype == np.float64):
            smooth = retraced(lambda t, y, *p: y, self.program.in_avals)
            field.switches = Switches(smooth, self.events and self.events.triggers, timed=False)
        field.switches.opaque = not self.autonomous
        return field

    def _held(
        self, is_singular: bool, exact: bool, t: Array, y: Array, p: Any, sign: Any, modes: Any
    ) -> Array:
        if not self.is_rewritten:
            return self.at(t, y, p, sign, 0.0 if is_singular else None)
        program, more = (self.switches.held, (modes,)) if self.switches.count else (self.program, ())
        program = self._regular(program, 0.0) if is_singular else program
        if sign is not None:
            rates = self._rates(program, t, y, p, sign, *more)
        elif exact:
            (rates,) = self.results(program, t, y, p, None, *more)
        else:
            clock, values = self._clock(t, p)
            rates = Sharing(program).rates(clock, y, (*values, *more))
        if not more or _PARTIAL.isdisjoint(names_in(program)):
            return rates
        # Beyond its switch a branch may be undefined, and the step that finds the switch must go there.
        return lax.cond(
            jnp.isnan(rates.sum()),
            lambda: self.at(t, y, p, sign, 0.0 if is_singular else None),
            lambda: rates,
        )

    def _rates(self, program: Any, t: Any, y: Array, p: Any, sign: Any, *more: Array) -> Array:
        t, p = self._clock(t, p)
        if sign is not None:
            return logarithmic_rates(program, t, y, (*p, *more), sign)
        return run(program, t, y, *p, *more)[0]

    def _regular(self, program: Any, slope: float) -> Any:
        if (key := (program, slope)) not in self._variants:
            self._variants[key] = singular.with_slope_at_zero(singular.with_limits(program), slope)
        return self._variants[key]

    def _clock(self, t: Any, p: Any) -> tuple[Any, Any]:
        return (t + p[-1], p[:-1]) if len(p) > len(self.program.in_avals) - 2 else (t, p)


def _reads_time(program: Any) -> bool:
    return not influence(program.jaxpr.eqns, program.jaxpr.invars[0]).isdisjoint(
        map(id, program.jaxpr.outvars)
    )


def is_written(model: Model) -> bool:
    """Whether the model's file says all that it computes."""
    return isinstance(model.rhs, Equations) and all(map(is_written_out, model.events))


def field_of(model: Model) -> Field:
    """The model's field in the current precision. Parameter values and starts play no part."""
    kinds = (*model.angles.items(), model.nonnegative, model.states, jnp.result_type(float))
    with _looking_up:
        # A file's equations cannot change, so they need no tracing again.
        if isinstance(model.rhs, Equations) and is_written(model):
            key = (
                *model.rhs.rates.values(),
                *model.rhs.definitions.items(),
                *scalar_parameters(model),
                None,
                *model.events,
                kinds,
            )
            return _remembered(key, _known.get(key) or _traced(model, kinds))
        return _traced(model, kinds)


def _traced(model: Model, kinds: Any) -> Field:
    # A Python function may read globals that have changed, so compare what it computes, not what it is.
    field = Field(model)
    # Lowering it for a digest would take longer than a small run does.
    codes = [signature(one) if len(list(parts(one))) == 1 else digest(one) for one in field.programs]
    key = *codes, field.events and field.events.structure, kinds
    known = _known.get(key, field)
    # A program refers to its function's arrays, and they may have been changed in place since it was traced.
    same = all(
        list(constants(a)) == list(constants(b)) for a, b in zip(known.programs, field.programs, strict=True)
    )
    return _remembered(key, known if same else field)


def _remembered(key: Any, field: Field) -> Field:
    _known[key] = field
    _known.move_to_end(key)
    if len(_known) > _MOST_KNOWN:
        _known.popitem(last=False)
    return field

"""The switches of a model, found in its traced program (di Bernardo et al. 2008, chapter 2).

Each has a mode: the outcome of a comparison, the side of a `min`, `max` or `abs`, or the value of a `floor`. With
the modes held, the rates are smooth. Each also has a margin, which is positive for as long as its mode is right.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from . import pace
from .normal_form import Rewriter, normal_form
from .pulses import pulse_makers
from .rounding import rounding_noise
from .tracing import Jaxpr, bind, influence, interpret, names_in, retraced

COMPARISONS = {"lt": -1, "le": -1, "lt_to": -1, "le_to": -1, "gt": 1, "ge": 1}  # the sign of a - b where true
CUSTOM = {"custom_jvp_call", "custom_vjp_call"}
_KINKS = {"max", "min", "abs"}
_NOT_SMOOTH = {*COMPARISONS, *_KINKS, "floor", "ceil", "round", "sign", "rem", "clamp", "call_hi_primitive"}
_NOT_SMOOTH |= {"reduce_max", "reduce_min", "argmax", "argmin", "convert_element_type"}
_OPAQUE = {"while", "scan", "sort"}


class Reading(NamedTuple):
    modes: Array
    margins: Array
    wrong: Array  # 1 where a mode no longer holds. Unlike the margin, it tells < from <=
    sizes: Array  # of the numbers that a margin is the difference of
    paced: Array  # arguments, in units of the change that one step may make in them
    triggers: Array


class Switches:
    """`held` gives the rates and `gauge` a `Reading`. Their last argument is the modes; NaN lets `gauge` find one."""

    def __init__(self, rates: Any, triggers: Any, timed: bool) -> None:
        self.count, self.paces, self.opaque = 0, 0, False
        self.noise = None  # a program, if there may be a smooth pulse
        self.leaders = np.zeros(
            0, int
        )  # where each switch's mode is read. A `floor` has two margins for one mode
        self.stateful = self.kinks = self.in_triggers = np.zeros(0, bool)
        self._avals = rates.in_avals
        is_smooth = triggers is None and _NOT_SMOOTH.isdisjoint(names_in(rates))
        self.rates = rates if is_smooth else normal_form(rates)
        self.triggers = triggers and normal_form(triggers, is_trigger=True)
        self._pulses = pulse_makers(self.rates) | (pulse_makers(self.triggers) if triggers else set())
        if is_smooth and not timed and not self._pulses:
            return
        walk = _Walk(None, self._pulses)
        retraced(functools.partial(self._read, walk), self._avals)
        self.count, self.opaque = walk.count, walk.opaque
        self.stateful, self.kinks, self.in_triggers = np.array(walk.kinds, bool).reshape(-1, 3).T
        self.leaders = np.array(walk.leaders, int)
        self.paces = len(self._paced(walk))
        if walk.saturates:
            operations = self.rates.jaxpr.eqns
            pulses = (o.outvars[0] for o in operations if id(o.outvars[0]) in self._pulses)
            self.noise = rounding_noise(
                self.rates, influence(operations, self.rates.jaxpr.invars[0], *pulses)
            )

    @property
    def jumps(self) -> np.ndarray:
        """The switches at which the rates may jump as the state moves. The Jacobian does not see those."""
        return self.stateful & ~self.kinks & ~self.in_triggers

    @functools.cached_property
    def held(self) -> Any:
        return self._with_modes(
            lambda *inputs: _Walk(inputs[-1], set(), finds=False).run(self.rates, inputs[:-1])
        )

    @functools.cached_property
    def gauge(self) -> Any:
        return self._with_modes(lambda *inputs: self._read(_Walk(inputs[-1], self._pulses), *inputs[:-1]))

    def _with_modes(self, function: Any) -> Any:
        return retraced(function, [*self._avals, jax.ShapeDtypeStruct((self.count,), self._avals[0].dtype)])

    def _read(self, walk: "_Walk", *inputs: Array) -> Reading:
        walk.run(self.rates, inputs)
        walk.in_trigger = True
        triggers = walk.run(self.triggers, inputs) if self.triggers else []
        columns = [[row[index] for row in walk.rows] for index in range(4)]
        return Reading(
            *(_joined(arrays, inputs[0].dtype) for arrays in (*columns, self._paced(walk), triggers))
        )

    def _paced(self, walk: "_Walk") -> list[Array]:
        """A wave of the state may feed a switch or a pulse, and turn faster than the state itself needs steps."""
        return walk.paced + walk.waves if self.stateful.any() or self._pulses else walk.paced


class _Varying(NamedTuple):
    """A value that changes continuously while the modes are held."""

    value: Array
    timed: bool
    stateful: bool
    unwatched: bool  # it depends on time other than through a function whose pace is watched


class _Walk:
    """One pass through programs in normal form, which numbers their switches as it meets them."""

    def __init__(self, modes: Array | None, pulses: set[int], finds: bool = True) -> None:
        self.modes, self.pulses, self.finds, self.count = modes, pulses, finds, 0
        self.leaders: list[int] = []
        self.in_trigger = self.in_custom = self.opaque = self.saturates = False
        self.rows: list[tuple[Any, ...]] = []
        self.kinds: list[tuple[bool, bool, bool]] = []
        self.paced: list[Array] = []
        self.waves: list[Array] = []

    def run(self, program: Jaxpr, inputs: Any) -> list[Any]:
        t, y, *p = inputs
        arguments = [_Varying(t, True, False, True), _Varying(y, False, True, False), *p]
        return [*map(_value, interpret(program, arguments, self._apply))]

    def _apply(self, operation: Any, inputs: list[Any]) -> list[Any]:
        name, values = operation.primitive.name, [*map(_value, inputs)]
        varying = [x for x in inputs if isinstance(x, _Varying)]
        results = bind(operation, *values)
        if not varying:
            return results
        timed, stateful, unwatched = (any(x[index] for x in varying) for index in (1, 2, 3))
        if name in COMPARISONS:
            return [self._side(results[0], *values[:: COMPARISONS[name]], stateful=stateful)]
        if name == "floor":
            return [self._stair(results[0], values[0], stateful)]
        if name in _KINKS:
            results = [self._kink(name, inputs, stateful)]
        elif name in CUSTOM:
            self._look_inside(operation.params["call_jaxpr"], inputs)
        else:
            self._watch_pace(operation, inputs)
        self.opaque |= timed and name in _OPAQUE
        self.saturates |= name in pace.SATURATING and (timed or id(operation.outvars[0]) in self.pulses)
        unwatched &= name not in pace.SATURATING
        return [
            _Varying(x, timed, stateful, unwatched) if jnp.issubdtype(x.dtype, jnp.floating) else x
            for x in results
        ]

    def _side(self, holds: Array, above: Any, below: Any, *, stateful: bool, kink: bool = False) -> Array:
        found = holds.astype(jnp.result_type(float))
        mode = self._held(found)
        margin = jnp.where(mode > 0, above - below, below - above)
        self._enter(mode, margin, mode != found, abs(above) + abs(below), stateful, kink)
        return mode > 0

    def _stair(self, found: Array, x: Array, stateful: bool) -> Array:
        mode = self._held(found)
        self._enter(mode, x - mode, found < mode, abs(x), stateful)
        self._enter(mode, mode + 1 - x, found > mode, abs(x), stateful)
        self.leaders[self.count - mode.size :] = range(self.count - 2 * mode.size, self.count - mode.size)
        return mode

    def _kink(self, name: str, inputs: list[Any], stateful: bool) -> Array:
        """At a tie, the operand that varies counts. So max(x, 0) has its slope where x is absent."""
        a, b = map(_value, inputs[:: 1 if isinstance(inputs[0], _Varying) else -1] * (1 + (name == "abs")))
        above, below = (a, 0.0) if name == "abs" else (a, b) if name == "max" else (b, a)
        first = self._side(above >= below, above, below, stateful=stateful, kink=True)
        return jnp.where(first | (a != a), a, -a if name == "abs" else b)

    def _look_inside(self, program: Jaxpr, inputs: list[Any]) -> None:
        """A function with a derivative of its own is left whole. Steps still end at its switches."""
        changing = [isinstance(x, _Varying) for x in inputs]
        inner = retraced(lambda *values: Rewriter().run(program, values, changing), program.in_avals)
        outside, self.in_custom = self.in_custom, True
        interpret(inner, inputs, self._apply)
        self.in_custom = outside

    def _watch_pace(self, operation: Any, inputs: list[Any]) -> None:
        index = pace.watched_operand(operation)
        if index is None or not isinstance(operand := inputs[index], _Varying):
            return
        name = operation.primitive.name
        is_a_pulse = id(operation.outvars[0]) in self.pulses
        if (
            is_a_pulse
            or operand.unwatched
            or (operand.timed and name in pace.SATURATING)
            or name in pace.WAVES
        ):
            room = lax.stop_gradient(pace.room(operation, [*map(_value, inputs)]))
            (self.paced if operand.timed or is_a_pulse else self.waves).append(operand.value / room)

    def _held(self, found: Array) -> Array:
        if self.modes is None:
            return lax.stop_gradient(found)
        given = lax.slice(self.modes, (self.count,), (self.count + found.size,)).reshape(found.shape)
        return jnp.where(given == given, given, found) if self.finds else given

    def _enter(
        self, mode: Array, margin: Array, wrong: Array, size: Any, stateful: bool, kink: bool = False
    ) -> None:
        self.rows.append((mode, margin, wrong, jnp.broadcast_to(size, mode.shape)))
        self.kinds += [(stateful, kink or self.in_custom, self.in_trigger)] * mode.size
        self.leaders += range(self.count, self.count + mode.size)
        self.count += mode.size


def _value(x: Any) -> Any:
    return x.value if isinstance(x, _Varying) else x


def _joined(arrays: list[Any], dtype: Any) -> Array:
    return jnp.concatenate([jnp.ravel(x).astype(dtype) for x in arrays]) if arrays else jnp.zeros(0, dtype)

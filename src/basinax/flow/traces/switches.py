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
from .normal_form import normal_form, rewritten
from .tracing import bind, interpret, names_in, retraced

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
        self.noise = None  # a program, if time may shape a smooth pulse
        self.stateful = self.kinks = self.in_triggers = np.zeros(0, bool)
        self._avals = rates.in_avals
        if triggers is None and not timed and _NOT_SMOOTH.isdisjoint(names_in(rates)):
            return
        self.rates = normal_form(rates)
        self.triggers = triggers and normal_form(triggers, is_trigger=True)
        walk = _Walk(None)
        retraced(functools.partial(self._read, walk), self._avals)
        self.count, self.opaque = walk.count, walk.opaque
        self.stateful, self.kinks, self.in_triggers = np.array(walk.kinds, bool).reshape(-1, 3).T
        self.paces = len(walk.paced) + len(walk.waves) * bool(self.stateful.any())
        if walk.saturates:
            self.noise = pace.rounding_noise(self.rates)

    @property
    def jumps(self) -> np.ndarray:
        """The switches at which the rates may jump as the state moves. The Jacobian does not see those."""
        return self.stateful & ~self.kinks & ~self.in_triggers

    @functools.cached_property
    def held(self) -> Any:
        return self._with_modes(lambda *inputs: _Walk(inputs[-1], finds=False).run(self.rates, inputs[:-1]))

    @functools.cached_property
    def gauge(self) -> Any:
        return self._with_modes(lambda *inputs: self._read(_Walk(inputs[-1]), *inputs[:-1]))

    def _with_modes(self, function: Any) -> Any:
        return retraced(function, [*self._avals, jax.ShapeDtypeStruct((self.count,), self._avals[0].dtype)])

    def _read(self, walk: "_Walk", *inputs: Array) -> Reading:
        walk.run(self.rates, inputs)
        walk.in_trigger = True
        triggers = walk.run(self.triggers, inputs) if self.triggers else []
        # A wave of the state may feed a switch, and turn faster than the state itself needs steps.
        paced = walk.paced + walk.waves * bool(self.stateful.any())
        columns = [[row[index] for row in walk.rows] for index in range(4)]
        return Reading(*(_joined(arrays, inputs[0].dtype) for arrays in (*columns, paced, triggers)))


class _Varying(NamedTuple):
    """A value that changes continuously while the modes are held."""

    value: Array
    timed: bool
    stateful: bool
    unwatched: bool  # it depends on time other than through a function whose pace is watched


class _Walk:
    """One pass through programs in normal form, which numbers their switches as it meets them."""

    def __init__(self, modes: Array | None, finds: bool = True) -> None:
        self.modes, self.finds, self.count = modes, finds, 0
        self.in_trigger = self.in_custom = self.opaque = self.saturates = False
        self.rows: list[tuple[Any, ...]] = []
        self.kinds: list[tuple[bool, bool, bool]] = []
        self.paced: list[Array] = []
        self.waves: list[Array] = []

    def run(self, program: Any, inputs: Any) -> list[Any]:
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
        self.saturates |= timed and name in pace.SATURATING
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
        return mode

    def _kink(self, name: str, inputs: list[Any], stateful: bool) -> Array:
        """At a tie, the operand that varies counts. So max(x, 0) has its slope where x is absent."""
        a, b = map(_value, inputs[:: 1 if isinstance(inputs[0], _Varying) else -1] * (1 + (name == "abs")))
        above, below = (a, 0.0) if name == "abs" else (a, b) if name == "max" else (b, a)
        first = self._side(above >= below, above, below, stateful=stateful, kink=True)
        return jnp.where(first | (a != a), a, -a if name == "abs" else b)

    def _look_inside(self, program: Any, inputs: list[Any]) -> None:
        """A function with a derivative of its own is left whole. Steps still end at its switches."""
        changing = [isinstance(x, _Varying) for x in inputs]
        inner = retraced(lambda *values: rewritten(program, values, changing, False), program.in_avals)
        outside, self.in_custom = self.in_custom, True
        interpret(inner, inputs, self._apply)
        self.in_custom = outside

    def _watch_pace(self, operation: Any, inputs: list[Any]) -> None:
        index = pace.watched_operand(operation)
        if index is None or not isinstance(operand := inputs[index], _Varying):
            return
        name = operation.primitive.name
        if operand.unwatched or (operand.timed and name in pace.SATURATING) or name in pace.WAVES:
            room = lax.stop_gradient(pace.room(operation, [*map(_value, inputs)]))
            (self.paced if operand.timed else self.waves).append(operand.value / room)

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
        self.count += mode.size


def _value(x: Any) -> Any:
    return x.value if isinstance(x, _Varying) else x


def _joined(arrays: list[Any], dtype: Any) -> Array:
    return jnp.concatenate([jnp.ravel(x).astype(dtype) for x in arrays]) if arrays else jnp.zeros(0, dtype)

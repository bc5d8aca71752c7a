"""XPPAUT's global flags, as events."""

import math
from collections.abc import Container, Mapping
from typing import Any, NamedTuple

from ..errors import InputError
from .events import Event
from .expression import Call, Expression, Name, Number, call, chain, show, substitute

_NEGLIGIBLE = Number(1e-10)  # XPPAUT ignores a level that changes by less in a step
_ZERO = Number(0.0)
_ONE = Number(1.0)


class Flag(NamedTuple):
    line: int
    direction: int
    level: Expression
    changes: list[tuple[str, Expression]]


def merged(flags: list[Flag]) -> list[Flag]:
    """Flags with one trigger act as one: all their right sides come before any parameter is set."""
    by_trigger: dict[tuple[int, str], Flag] = {}
    for flag in flags:
        first = by_trigger.setdefault((flag.direction, show(flag.level)), flag._replace(changes=[]))
        first.changes.extend(flag.changes)
    return list(by_trigger.values())


def flag_events(
    direction: int,
    level: Expression,
    changes: list[tuple[str, Expression]],
    parameters: Container[str],
    spelling: Mapping[str, str],
) -> list[Event]:
    """XPPAUT sets each state at once, and the parameters after all the right sides.

    Expressions keep its lower-case names.
    """
    if direction not in (-1, 0, 1):
        raise InputError(f"The sign of a global flag is 1, -1 or 0, not {direction}.")
    values: dict[str, Expression] = {}
    for key, formula in changes:
        states = {name: value for name, value in values.items() if name not in parameters}
        values[key] = substitute(formula, states)

    def event(test: str, provided: Expression | None = None, **options: Any) -> Event:
        guarded = {
            spelling[k]: call("where", provided, v, Name(k)) if provided else v for k, v in values.items()
        }
        return Event(when=call(test, level, _ZERO), set=guarded, **options)

    if direction == 0:
        # It also fires when another flag throws its level across zero. A smooth crossing goes first, and does nothing.
        priority = call("where", _is_faint(level), _ONE, Number(-math.inf))
        thrown = [event(test, call("not", _is_faint(level)), priority=priority) for test in "<>"]
        return [event("==", fires_at_start=True), *thrown]
    if len(factors := _factors(level)) < 2:
        return [event(">=" if direction > 0 else "<=")]
    # Files switch a flag off by a factor that is zero, or nearly. At a crossing, one factor is that anyway.
    on = call("<=", chain("+", map(_is_faint, factors), 0.0), _ONE)
    return [event(">=", call("&", on, call(">", level, _ZERO))) if direction > 0 else event("<=", on)]


def _is_faint(value: Expression) -> Expression:
    return call("<", call("abs", value), _NEGLIGIBLE)


def _factors(product: Expression) -> list[Expression]:
    factors = []
    while isinstance(product, Call) and product.function == "*":
        product, last = product.arguments
        factors.append(last)
    return [factor for factor in (*factors, product) if not isinstance(factor, Number)]

"""SBML's events."""

import collections
from collections.abc import Callable
from typing import Any

from ..errors import InputError
from .events import Event
from .expression import Expression, names, show


def read_events(source: Any, math: Callable[[Any], Expression], name: Callable[[str], str]) -> list[Event]:
    """`math` and `name` translate formulas and identifiers. A part with no mathematics counts as absent."""

    def optional(part: Any) -> Expression | None:
        return math(part) if part is not None and part.isSetMath() else None

    events, rivals = [], collections.defaultdict[Any, list[Any]](list)
    for given in source.getListOfEvents():
        if (when := optional(trigger := given.getTrigger())) is None:
            continue
        event = Event(
            when=when,
            set={name(a.getVariable()): math(a) for a in given.getListOfEventAssignments() if a.isSetMath()},
            delay=optional(given.getDelay()),
            priority=optional(given.getPriority()),
            fires_at_start=not trigger.getInitialValue(),
            persistent=trigger.getPersistent(),
            values_at_trigger=given.getUseValuesFromTriggerTime(),
        )
        if event.priority is not None:
            together = rivals[tuple(f and show(f) for f in (when, event.priority, event.delay))]
            if any(_affects(event, other) or _affects(other, event) for other in together):
                raise InputError(
                    f"Line {given.getLine()}: Basinax does not support events that must fire in random order. "
                    "Give them different priorities."
                )
            together.append(event)
        events.append(event)
    return events


def _affects(first: Event, then: Event) -> bool:
    formulas = [] if then.values_at_trigger else list(then.set.values())
    read = {name for formula in formulas + [then.when] * (not then.persistent) for name in names(formula)}
    return not first.set.keys().isdisjoint({*then.set, *read})

"""Which events are due, and what they do. The rules are those of SBML level 3, section 4.12."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..control import DEEP
from ..events import Events
from ..field import Field

ON_TIME_ULPS = 32  # an event this close ahead is due, so that the third of every 0.1 comes at 0.3
_JUST_BEFORE = 1e-30
_LONGEST_CASCADE = 1000  # firings in one instant, besides one of each event


class Agenda(NamedTuple):
    armed: Any  # 1 for each event whose test was last false. NaN until it has been looked at
    fired: Any  # when it last did
    due: Any  # (event, slot): when those that are waiting will, or infinity
    kept: Any  # (value, slot): what they will set, if that was worked out at their trigger

    @classmethod
    def empty(cls, events: Events) -> "Agenda":
        """On the host, for one orbit."""
        kept = events.values_at_trigger[events.owners].sum()
        return cls(
            np.full(events.count, np.nan),
            np.full(events.count, -np.inf),
            np.full((events.count, events.room), np.inf),
            np.zeros((kept, events.room)),
        )


class Fired(NamedTuple):
    y: Array
    sign: Array | None
    agenda: Agenda
    which: Array  # 1 for each event that did
    endless: Array  # 1 if they set one another off for ever, or too many are waiting


def next_times(field: Field, t: Array, y: Array, p: Any) -> Array:
    """When each event is next scheduled after `t`, or infinity."""
    events, origin = field.events, field.epoch(p)
    assert events is not None
    every, first, listed = field.results(events.schedule, t, y, p)
    now = on_time(t + origin)
    passed = jnp.where(now < first, 0, jnp.floor((now - first) / every) + 1)
    times = jnp.where(events.periodic, first + every * passed, jnp.inf)
    if len(events.listed):
        own = events.listed == np.arange(events.count)[:, None]
        times = jnp.minimum(times, jnp.where(own & (listed > now), listed, jnp.inf).min(axis=1))
    return times - origin


def on_time(t: Array) -> Array:
    """The latest time that counts as `t`."""
    return t + ON_TIME_ULPS * jnp.finfo(t.dtype).eps * abs(t)


def fire(
    field: Field,
    t: Array,
    y: Array,
    p: Any,
    sign: Array | None,
    pins: Array,
    agenda: Agenda,
    scheduled: Array,
) -> Fired:
    """Carry out all that is due, one event at a time, with whatever that sets off. `pins` are modes, or NaN."""
    events = field.events
    assert events is not None
    early = events.values_at_trigger[events.owners]

    def one(carry: tuple[Fired, Array, Array]) -> tuple[Fired, Array, Array]:
        (y, sign, agenda, which, endless), count, _ = carry
        values, delays, priorities = field.results(events.effects, t, y, p, sign)
        holds = field.gauge(t, y, p, sign, pins).triggers > 0
        fresh = (holds & (agenda.armed > 0)) | (scheduled & (count == 0))
        due = jnp.where((holds | events.persistent)[:, None], agenda.due, jnp.inf)
        slots = _first(due == jnp.inf) & fresh[:, None]
        due = jnp.where(slots, t + jnp.where(delays > 0, delays, 0)[:, None], due)
        kept = jnp.where(slots[events.owners[early]], values[early][:, None], agenda.kept)
        crowded = (fresh & ~slots.any(axis=1) & events.delayed).any()

        chosen = _next_in_line(due, on_time(t), priorities if events.ranked.any() else None)
        if early.any():
            stored = jnp.where(chosen[events.owners[early]], kept, 0).sum(axis=1)
            values = jnp.where(early, stored[np.cumsum(early) - 1], values)
        goes = chosen.any(axis=1)
        y, sign = _set(field, t, y, p, sign, values, goes[events.owners], early)
        agenda = Agenda(
            jnp.where(holds, 0, 1).astype(t.dtype), agenda.fired, jnp.where(chosen, jnp.inf, due), kept
        )
        endless = jnp.where(crowded | (count > _LONGEST_CASCADE + events.count), 1, endless)
        return (
            Fired(y, sign, agenda, jnp.where(goes, 1, which), endless),
            count + 1,
            goes.any() & (endless == 0),
        )

    first = Fired(y, sign, agenda, jnp.zeros(events.count, t.dtype), jnp.zeros_like(t))
    return lax.while_loop(lambda carry: carry[2], one, (first, jnp.zeros_like(t), jnp.asarray(True)))[0]


def at_start(field: Field, y: Array, p: Array) -> tuple[Fired, Array]:
    """The events of t = 0, and 1 if their schedule makes sense."""
    events, t = field.events, jnp.zeros((), y.dtype)
    assert events is not None
    pins = field.unpinned(y)
    armed = jnp.where(events.fires_at_start, 1, 1 - field.gauge(t, y, p, None, pins).triggers)
    agenda = Agenda(armed, *(jnp.asarray(x, y.dtype) for x in Agenda.empty(events)[1:]))
    scheduled = next_times(field, t - _JUST_BEFORE, y, p) <= 0
    valid = ~(field.results(events.schedule, t, y, p)[0] <= 0).any()
    return fire(field, t, y, p, None, pins, agenda, scheduled), valid.astype(y.dtype)


def _first(mask: Array) -> Array:
    """Only the first true entry along the last axis."""
    places = np.arange(mask.shape[-1], dtype=np.float32)
    return places == jnp.where(mask, places, np.inf).min(axis=-1, keepdims=True)


def _next_in_line(due: Array, now: Array, priorities: Array | None) -> Array:
    """The slot of the highest priority, and of the first event among equals."""
    ready = due <= now
    waiting = ready.any(axis=1)
    if priorities is not None:
        waiting &= ~(priorities < jnp.where(waiting, priorities, -jnp.inf).max())
    return _first(ready & (due == due.min(axis=1, keepdims=True))) & _first(waiting)[:, None]


def _set(
    field: Field,
    t: Array,
    y: Array,
    p: Any,
    sign: Array | None,
    values: Array,
    chosen: Array,
    early: np.ndarray,
) -> tuple[Array, Array | None]:
    events = field.events
    assert events is not None

    def by_state(values: Any) -> Array:
        return jnp.zeros_like(y).at[events.targets].add(jnp.where(chosen, values, 0).astype(y.dtype))

    changes, plain = by_state(1.0) > 0, by_state(values)
    if sign is None:
        return jnp.where(changes, plain, y), None
    # A share of a population that is too small to store is still a logarithm.
    logarithms, signs = field.logarithms(events.effects, t, y, p, sign)
    signs = jnp.where((sign != 0) & (abs(plain) < DEEP), by_state(jnp.where(early, 0, signs)), 0)
    return jnp.where(changes, jnp.where(signs != 0, by_state(logarithms), plain), y), jnp.where(
        changes, signs, sign
    )

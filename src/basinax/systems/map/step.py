"""The steps of one orbit of a map. Every back end runs this.

A step of a small map is a few operations, and checking it would cost more than taking it. So steps run in blocks
that are checked at their ends. A block that ends badly is taken again in smaller ones, down to single steps.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...engine.autodiff import finite
from ...engine.columns import Values
from ...engine.lanes import larger, smaller
from ...engine.orbits import UNBOUNDED, Status
from ...kernels.program import Program, Record
from ...kernels.rounded import rounded
from .orbits import HUGE
from .rule import DEEP, NextState
from .watchers import Iterate, Move, Watcher

# After a state was too small to store, an orbit takes so many steps in logarithms. This changes only the time taken.
CAREFUL_STEPS = 1024
# A dithered step shrinks the state by up to this share, which renews its last nine bits. An interval that has zero in
# it or at its end is never left that way.
_DITHER = 2.0**-44
_GOLDEN = 0.6180339887498949


class Terms(NamedTuple):
    """What stays the same from step to step."""

    p: Values
    forcing: Values
    until: Values


class Lane(NamedTuple):
    """What changes. Most fields are those of `MapOrbits`."""

    t: Values
    y: Values
    steps_left: Values
    status: Values
    # For each length of block, the time before which none is tried again.
    retry_at: Values
    # There is one for each watcher.
    memories: tuple[Values, ...]
    # Only steps in logarithms have these.
    sign: Values = None
    sank: Values = None
    careful: Values = None


Given = tuple[Terms, tuple[Watcher, ...]]


@dataclass(frozen=True)
class Stepper:
    rule: NextState
    # The lengths of the blocks, longest first. Steps in logarithms have none.
    blocks: tuple[int, ...]
    is_dithered: bool
    # A simulation follows the equations as they are. For a verdict, angles are wrapped and populations must not be negative.
    is_simulation: bool

    @property
    def program(self) -> Program:
        return Program(self._begin, self._turn, lambda lane: lane.status != Status.RUNNING)

    def _begin(self, given: Given, lane: Lane) -> Lane:
        status = jnp.where(lane.t >= given[0].until, Status.ARRIVED, Status.RUNNING)
        return lane._replace(status=status.astype(lane.t.dtype))

    def _turn(self, given: Given, lane: Lane) -> tuple[Lane, Record | None]:
        """A block of each length for which there is room, and then a checked step."""
        terms, watchers = given
        stops = [watcher.next_record(memory) for watcher, memory in zip(watchers, lane.memories, strict=True)]
        last = functools.reduce(smaller, stops, smaller(terms.until, lane.t + lane.steps_left))
        for tier, length in enumerate(self.blocks):
            fits = (lane.t + length < last) & (lane.t >= lane.retry_at[tier])
            lane = lax.cond(fits, functools.partial(self._block, given, tier), lambda lane: lane, lane)
        return self._checked_step(given, lane)

    def _block(self, given: Given, tier: int, lane: Lane) -> Lane:
        terms, watchers = given
        length, guarded = self.blocks[tier], self._guarded

        def step(
            carried: tuple[Array, Values, Values], k: Array
        ) -> tuple[tuple[Array, Values, Values], None]:
            y, lowest, memories = carried
            move = self._move(terms, lane.t + k, y, None)
            memories = tuple(
                watcher.after(move, memory) for watcher, memory in zip(watchers, memories, strict=True)
            )
            if lowest is not None:
                lowest = smaller(jnp.where(guarded, move.after.y, 0).min(), lowest)
            return (move.after.y, lowest, memories), None

        offsets: Values = np.arange(length, dtype=float)
        first: Values = lane.y, jnp.zeros_like(lane.t) if guarded.any() else None, lane.memories
        y, lowest, memories = lax.scan(step, first, offsets)[0]
        is_sound = (abs(y) <= self._ceiling).all() & ~self._may_have_underflowed(lane.y, y)
        if lowest is not None:
            is_sound &= lowest >= 0
        for watcher, memory in zip(watchers, memories, strict=True):
            is_sound &= ~watcher.spoils_a_block(memory)

        onwards = lane._replace(
            t=lane.t + length, y=y, steps_left=lane.steps_left - length, memories=memories
        )
        again = lane._replace(
            retry_at=jnp.where(np.arange(len(self.blocks)) == tier, lane.t + length, lane.retry_at)
        )
        return jax.tree.map(functools.partial(jnp.where, is_sound), onwards, again)

    def _checked_step(self, given: Given, lane: Lane) -> tuple[Lane, Record | None]:
        terms, watchers = given
        move = self._move(terms, lane.t, lane.y, lane.sign)
        after, state = move.after, move.after.state
        status = jnp.where(lane.steps_left <= 1, Status.PAUSED, Status.RUNNING)
        onwards = lane._replace(t=after.t, y=after.y, steps_left=lane.steps_left - 1)
        is_taken = (abs(state) <= HUGE).all()

        if after.sign is None:
            # Logarithms may find a value for what has underflowed, or for a difference of two infinities.
            has_no_value = ~is_taken if self.rule.is_steep else jnp.isnan(state).any()
            needs_care = has_no_value | self._may_have_underflowed(lane.y, after.y)
            is_taken &= ~needs_care
        else:
            needs_care = jnp.zeros((), bool)
            is_deep = (after.sign != 0).any() | self._may_have_underflowed(lane.y, after.y)
            careful = jnp.where(is_deep, CAREFUL_STEPS, lane.careful - 1)
            status = jnp.where(careful <= 0, Status.PAUSED, status)
            onwards = onwards._replace(
                sign=after.sign, sank=larger(abs(after.sign), lane.sank), careful=careful
            )

        status = jnp.where(after.t >= terms.until, Status.ARRIVED, status)
        memories, record = [], None
        for watcher, memory in zip(watchers, lane.memories, strict=True):
            memory, own_record = watcher.at_a_check(move, memory)
            memories.append(memory)
            status = jnp.where(watcher.is_reached(memory), watcher.status, status)
            if own_record is not None:
                record = own_record._replace(slot=jnp.where(is_taken, own_record.slot, -1))

        status = jnp.where(jnp.isnan(state).any(), Status.NOT_A_NUMBER, status)
        status = jnp.where((abs(state) > self._ceiling).any(), Status.ESCAPED, status)
        is_negative = state < 0 if after.sign is None else (state < 0) | (after.sign < 0)
        status = jnp.where((self._guarded & is_negative).any(), Status.NEGATIVE, status)
        status = jnp.where(needs_care, Status.ALERT, status)
        lane = jax.tree.map(
            functools.partial(jnp.where, is_taken), onwards._replace(memories=tuple(memories)), lane
        )
        return lane._replace(status=status.astype(lane.t.dtype)), record

    def _move(self, terms: Terms, t: Array, y: Array, sign: Array | None) -> Move:
        phase = self._phase(terms, t)

        def following(y: Array) -> tuple[Array, Array | None]:
            if sign is None:
                return self.rule.plainly(phase, y, terms.p), None
            return self.rule.in_logarithms(phase, y, terms.p, sign)

        def derivative(tangent: Array) -> Array:
            image = jax.jvp(following, (y,), (tangent,), has_aux=True)[1]
            return finite(image) if self.rule.is_singular else image

        new, new_sign = following(y)
        space = self.rule.space
        if space.angles.any() and not self.is_simulation:
            new = space.traced_wrapped(new)
        if self.is_dithered:
            turns = rounded((t + 1) * _GOLDEN)
            factor = 1 - _DITHER * (turns - jnp.floor(turns))
            new = rounded(new * factor) if new_sign is None else jnp.where(new_sign != 0, new, new * factor)
        is_in_phase = np.True_ if self.rule.autonomous else self._phase(terms, t + 1) == 0
        return Move(space, Iterate(t, y, sign, None), Iterate(t + 1, new, new_sign, is_in_phase), derivative)

    def _phase(self, terms: Terms, t: Array) -> Array:
        if self.rule.autonomous or self.is_simulation:
            return t
        period = larger(terms.forcing, 1)
        return t - period * jnp.floor((t + 0.5) / period)

    def _may_have_underflowed(self, before: Array, after: Array) -> Array:
        """A state that stays at zero is no cause for alarm, unless the map is steep enough to hide a small value."""
        is_tiny = (abs(after) < DEEP) & ~self.rule.space.angles[:, 0]
        if not self.rule.is_steep:
            is_tiny &= (after != 0) | (before != 0)
        return is_tiny.any()

    @property
    def _guarded(self) -> np.ndarray:
        return self.rule.space.populations[:, 0] & (not self.is_simulation)

    @property
    def _ceiling(self) -> float:
        return HUGE if self.is_simulation else UNBOUNDED

"""A program under `vmap`, compiled by XLA. It takes any JAX function, on any device."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .crew import Crew
from .program import Cancelled, Log, Program, Table

_REFILL_COST = 3  # in steps of all the lanes
# A GPU gets at least so many lanes, and each wider batch has so many times more.
_NARROWEST = 256
_WIDER = 8
_QUEUE = 16  # samples for each lane, in one call


class Vmapped:
    """A `Runner`. It has few widths, since each compiles anew, and only one on a CPU."""

    def __init__(
        self, program: Program, given: Any, start: Any, dtype: np.dtype, lanes: int, device: Any
    ) -> None:
        self.program, self.dtype, self.lanes, self.device = program, dtype, lanes, device
        self._queued = 1 if program.advance is None else _QUEUE
        self._axes = jax.tree.map(lambda leaf: None if isinstance(leaf, Table) else 0, given)
        self._is_shared = jax.tree.map(lambda leaf: isinstance(leaf, Table), given)
        self.drain = jax.jit(self._whole_queue, static_argnums=3)

    def __call__(
        self, given: Any, start: Any, log: Log | None = None, crew: Crew | None = None, wanted: Any = None
    ) -> Any:
        count, parts = jax.tree.leaves(start)[-1].shape[-1], []
        capacity = self.width(count) * self._queued
        for first in range(0, max(count, 1), capacity):
            if crew and crew.cancelled:
                raise Cancelled
            size = min(capacity, count - first)

            with jax.enable_x64(self.dtype == np.float64), jax.default_device(self.device):
                slots = log.values.shape[1:] if log else None
                states, records = self.drain(
                    *self.queue((given, start), first, size, capacity), np.int32(size), slots
                )
            parts.append(
                jax.tree.map(lambda leaf, size=size: np.moveaxis(np.asarray(leaf)[:size], 0, -1), states)
            )
            if log is not None:
                values, written = (np.asarray(array)[:size] for array in records)
                samples, filled = np.nonzero(written)
                log.values[log.rows[first + samples], filled] = values[samples, filled]
        return jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=-1, dtype=float), *parts)

    def width(self, count: int) -> int:
        """The least that gives each sample a lane."""
        lanes = _NARROWEST
        while lanes < min(count, self.lanes):
            lanes *= _WIDER
        return min(lanes, self.lanes)

    def queue(self, inputs: Any, first: int, size: int, capacity: int) -> Any:
        """Some of the samples, along the first axis. The last fills the rest, which so meet only numbers that occur."""

        def queued(leaf: Any) -> np.ndarray:
            if isinstance(leaf, Table):
                return leaf.values.astype(self.dtype)
            batch = np.zeros((capacity, *leaf.shape[:-1]), self.dtype)
            if size:
                batch[:size] = np.moveaxis(leaf[..., first : first + size], -1, 0)
                batch[size:] = batch[size - 1]
            return batch

        return jax.tree.map(queued, inputs)

    def _whole_queue(self, given: Any, start: Any, count: Array, slots: Any) -> tuple[Any, Any]:
        states = jax.vmap(self.program.begin, (self._axes, 0))(given, start)
        if self.program.advance is None:
            return states, None
        capacity = len(jax.tree.leaves(start)[-1])
        width = capacity // _QUEUE
        records = slots and (
            jnp.zeros((capacity, *slots), self.dtype),
            jnp.zeros((capacity, slots[0]), bool),
        )

        def refill(carry: tuple[Any, Any, Array, Array]) -> tuple[Any, Any, Array, Array]:
            states, records, held, waiting = carry
            source, target = jnp.minimum(held, count - 1), jnp.where(held < count, held, capacity)
            own = jax.tree.map(lambda leaf, shared: leaf if shared else leaf[source], given, self._is_shared)
            lanes = jax.tree.map(lambda leaf: leaf[source], states)
            lanes, records, idle = self._steps(own, lanes, records, target, waiting < count)
            states = jax.tree.map(lambda leaf, new: leaf.at[target].set(new, mode="drop"), states, lanes)
            held = jnp.where(idle, waiting + jnp.cumsum(idle, dtype=jnp.int32) - 1, held)
            return states, records, jnp.minimum(held, count), waiting + idle.sum(dtype=jnp.int32)

        first = states, records, jnp.arange(width, dtype=jnp.int32), jnp.int32(width)
        return lax.while_loop(lambda carry: (carry[2] < count).any(), refill, first)[:2]

    def _steps(self, given: Any, lanes: Any, records: Any, target: Array, more_waiting: Array) -> Any:
        """Step until the steps that idle lanes have wasted would have paid for a refill."""
        advance: Any = self.program.advance
        capacity = _QUEUE * len(target)

        def idle(lanes: Any) -> Array:
            return jax.vmap(self.program.done)(lanes) | (target == capacity)

        def unless_idle(given: Any, state: Any, stopped: Array) -> Any:
            after, record = advance(given, state)
            return jax.tree.map(lambda old, new: jnp.where(stopped, old, new), state, after), record

        def step(carry: tuple[Any, Any, Array]) -> tuple[Any, Any, Array]:
            lanes, records, wasted = carry
            stopped = idle(lanes)
            lanes, record = jax.vmap(unless_idle, (self._axes, 0, 0))(given, lanes, stopped)
            if records:
                place = (
                    jnp.where(stopped | (record.slot < 0), capacity, target),
                    record.slot.astype(jnp.int32),
                )
                records = (
                    records[0].at[place].set(record.values, mode="drop"),
                    records[1].at[place].set(True, mode="drop"),
                )
            return lanes, records, wasted + stopped.sum(dtype=jnp.int32)

        def worthwhile(carry: tuple[Any, Any, Array]) -> Array:
            return ~idle(carry[0]).all() & ~(more_waiting & (carry[2] >= _REFILL_COST * len(target)))

        lanes, records, _ = lax.while_loop(worthwhile, step, (lanes, records, jnp.int32(0)))
        return lanes, records, idle(lanes)

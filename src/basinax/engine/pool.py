"""The compiled loop: one tile steps through a queue of orbits, and a finished lane takes the next one."""

import math
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .compiler import as_one_function
from .devices import Profile
from .field import Field
from .lanes import Status
from .solvers import LaneByLane
from .stepping import Tile, Variant, first_step, slope_at, step

SLOTS = 16  # output times per call
MOST_TRAPS = 32


@dataclass(frozen=True)
class Layout:
    """Where each named row stands in a packed (row, sample) array. One array makes one gather."""

    shapes: dict[str, tuple[int, ...]]

    @property
    def rows(self) -> int:
        return sum(map(math.prod, self.shapes.values()))

    def unpack(self, packed: Any) -> Tile:
        views, first = {}, 0
        for name, shape in self.shapes.items():
            views[name] = packed[first : first + math.prod(shape)].reshape(*shape, packed.shape[-1])
            first += math.prod(shape)
        return views

    def pack(self, tile: Tile) -> Array:
        return jnp.concatenate([tile[name].reshape(-1, tile["t"].size) for name in self.shapes])


class Pool:
    """A kernel for one variant. Its shapes are fixed, so it compiles once, whatever it is given to run."""

    def __init__(self, field: Field, variant: Variant, profile: Profile) -> None:
        self.field, self.variant, self.profile = field, variant, profile
        n = (field.size,)
        moving: dict[str, tuple[int, ...]] = {"y": n, "slope": n, "floor": n}
        moving |= dict.fromkeys(("t", "h", "fuel", "status"), ())
        fixed = {"p": (field.parameter_count,), "atol": n, "rtol": (), "longest": ()}
        if variant.outputs:
            moving["slot"] = ()
        else:
            fixed["end"] = ()
        if variant.logarithms:
            fixed["sign"] = n
        if variant.watches:
            moving |= {"low": n, "high": n, "aim": ()}
            fixed |= {"normal": n, "level": (), "width": ()}
        if variant.traps:
            moving["trap"] = ()
        if variant.tangents:
            moving |= {"basis": n + n, "triangle": n + n, "growth": n}
            fixed["scale"] = n
        self.moving, self.fixed = Layout(moving), Layout(fixed)
        # Few samples need the dear kernels, and an idle lane costs as much as a busy one.
        narrow = 4 if variant.logarithms else 16 if variant.tangents or variant.stiff else None
        self.lanes, self.capacity = profile.sizes(field.size, self.moving.rows + self.fixed.rows, narrow)

    def drain(self, moving: Array, fixed: Array, count: Array, shared: Tile) -> tuple[Array, Array]:
        """Run the first `count` columns until each has stopped. Returns them, and the outputs."""
        lane = jnp.arange(self.lanes, dtype=jnp.int32)
        outputs = jnp.zeros((self.capacity, SLOTS * self.variant.outputs, self.field.size), moving.dtype)

        def refill(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
            moving, outputs, held, waiting = carry
            # An idle lane repeats the last column, so that it computes nothing slow such as a subnormal.
            source = jnp.minimum(held, count - 1)
            tile = self.moving.unpack(moving.at[:, source].get(mode="promise_in_bounds"))
            constant = self.fixed.unpack(fixed.at[:, source].get(mode="promise_in_bounds"))
            if self.variant.outputs:
                slot = tile["slot"].astype(jnp.int32)
                constant["end"] = shared["times"][slot]
            tile = self._run(self._begin(tile, constant, held < count), constant, shared, waiting < count)
            target = jnp.where(held < count, held, self.capacity + lane)
            if self.variant.outputs:
                arrived = tile["status"] == Status.ARRIVED
                state = self._state(tile, constant)
                outputs = outputs.at[jnp.where(arrived, target, self.capacity + lane), slot].set(
                    state.T, mode="drop"
                )
                tile["slot"] += arrived
                goes_on = jnp.where(tile["fuel"] > 0, Status.RUNNING, Status.PAUSED)
                tile["status"] = jnp.where(
                    arrived & (tile["slot"] < shared["slots"]), goes_on, tile["status"]
                )
            moving = moving.at[:, target].set(self.moving.pack(tile), mode="drop", unique_indices=True)
            free = (tile["status"] != Status.RUNNING).astype(jnp.int32)
            held = jnp.where(free, waiting + jnp.cumsum(free, dtype=jnp.int32) - 1, held)
            return moving, outputs, jnp.minimum(held, count), waiting + free.sum(dtype=jnp.int32)

        start = moving, outputs, lane, jnp.int32(self.lanes)
        return lax.while_loop(lambda carry: (carry[2] < count).any(), refill, start)[:2]

    def _begin(self, tile: Tile, constant: Tile, occupied: Array) -> Tile:
        # Only a newcomer's slope is computed here. Were the others' too, the last bit of a result could
        # depend on when its neighbours finished.
        new = tile["status"] == -1
        slope = jnp.where(new, slope_at(self.field, tile | constant), tile["slope"])
        h = jnp.where(tile["h"] == 0, first_step(self.field, tile["y"], slope), tile["h"])
        status = jnp.where(new & self.field.any(~jnp.isfinite(slope)), Status.ALERT, Status.RUNNING)
        status = jnp.where(tile["t"] >= constant["end"], Status.ARRIVED, status)
        return tile | {
            "slope": slope,
            "h": h,
            "status": jnp.where(occupied, status, Status.PAUSED).astype(h.dtype),
        }

    def _run(self, tile: Tile, constant: Tile, shared: Tile, more_waiting: Array) -> Tile:
        """Step until the steps that idle lanes have wasted would have paid for a refill."""

        patience = jnp.where(more_waiting, self.profile.refill_cost * self.lanes, 2**30).astype(
            tile["t"].dtype
        )
        if self.profile.on_cpu and self._plain_loops:
            return as_one_function(self._steps, tile, (constant, shared, patience))
        return self._steps(tile, (constant, shared, patience))

    def _steps(self, tile: Tile, rest: tuple[Tile, Tile, Array]) -> Tile:
        constant, shared, patience = rest

        def attempt(carry: tuple[Tile, Array, Array]) -> tuple[Tile, Array, Array]:
            tile = carry[0] | step(self.field, self.variant, carry[0] | constant, shared)
            idle = (tile["status"] != Status.RUNNING).sum(dtype=jnp.int32)
            return tile, carry[1] + idle, idle

        def worthwhile(carry: tuple[Tile, Array, Array]) -> Array:
            return (carry[1] < patience) & (carry[2] < self.lanes)

        return lax.while_loop(worthwhile, attempt, (tile, jnp.int32(0), jnp.int32(0)))[0]

    @property
    def _plain_loops(self) -> bool:
        return (
            self.field.elementwise and self.field.unrolled and not isinstance(self.variant.solver, LaneByLane)
        )

    @staticmethod
    def _state(tile: Tile, constant: Tile) -> Array:
        sign = constant.get("sign")
        return tile["y"] if sign is None else jnp.where(sign != 0, sign * jnp.exp(tile["y"]), tile["y"])


def padded(values: np.ndarray, length: int, dtype: Any) -> np.ndarray:
    result = np.zeros((length, *values.shape[1:]), dtype)
    result[: len(values)] = values
    return result

"""Where kernels run, and how they are shaped there."""

import os
from dataclasses import dataclass
from typing import Any

import jax

from ..errors import InputError, unknown
from .compiler import WIDEST_TILE


@dataclass(frozen=True)
class Profile:
    on_cpu: bool
    memory: int = 0  # of an accelerator, in bytes

    @property
    def compiler_options(self) -> dict[str, Any] | None:
        return {"xla_cpu_prefer_vector_width": 512} if self.on_cpu else None

    @property
    def refill_cost(self) -> int:
        """In steps of the whole tile."""
        return 3 if self.on_cpu else 8

    @property
    def largest_chunk(self) -> int:
        return 2**16 if self.on_cpu else 2**21

    def sizes(self, states: int, rows: int, narrow: int | None) -> tuple[int, int]:
        """The lanes of the tile, and the samples in the queue behind it. `narrow` sets a CPU's lanes."""
        if self.on_cpu:
            # A tile's stages stay in the first-level cache, and the queue in the second. The queue's
            # length is no power of two, or all the rows of a sample would share a cache set.
            lanes = narrow or (16 if states > 32 else WIDEST_TILE if states <= 8 else 32)
            return lanes, max(1, min(64, 2**17 // (rows * lanes))) * lanes + 8
        # One wide tile. Sixteen stages and the queue, twice over, must fit in a quarter of the memory.
        lanes = 1 << max(5, min(17, (self.memory // (4 * 64 * 8 * rows)).bit_length() - 1))
        return lanes, 8 * lanes


def profile_of(device: Any) -> Profile:
    if device.platform == "cpu":
        return Profile(on_cpu=True)
    return Profile(on_cpu=False, memory=(device.memory_stats() or {}).get("bytes_limit", 2**32))


def devices_for(kind: str | None) -> list[Any]:
    """Every local device of that kind; by default the best kind there is."""
    if kind not in (None, "cpu", "gpu"):
        raise unknown("device", kind, ["cpu", "gpu"])
    try:
        return jax.local_devices(backend=kind)
    except RuntimeError:
        raise InputError(
            f"A {str(kind).upper()} was asked for, but JAX finds none. For an NVIDIA GPU, install Basinax "
            "with the extra `cuda` and check the driver. Otherwise use --device cpu."
        ) from None


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1

"""The devices and cores that there are."""

import os
from typing import Any

import jax

from ..errors import InputError, unknown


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

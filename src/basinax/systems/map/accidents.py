"""Tells an orbit that lands on a repeller from one that rounding has put there.

Doubling is exact in binary, so the full tent map uses up the digits of any start and ends at 0. The logistic map at
r = 4 gets there whenever it passes within 4e-9 of a half. But the start 0.5 gets there in earnest. The difference is
whether the orbit has landed by the time that the last digits of its start have come to matter.
"""

import numpy as np

from ...engine.space import wrapped
from .iteration import Iteration
from .orbits import MapOrbits

# An orbit is compared with a dithered twin for so many steps. Their digits have run out once they differ by this share.
_STEPS = 64
_PARTED = 1e-3
# It has landed if it repeats exactly within so many further steps.
_LONGEST_PERIOD = 256
# So many orbits are recorded at once, which bounds the memory.
_BATCH = 4096


def has_landed_in_earnest(iteration: Iteration, start: MapOrbits) -> np.ndarray:
    batches = np.array_split(np.arange(len(start)), -(-len(start) // _BATCH))
    return np.concatenate([_has_landed(iteration, start[batch]) for batch in batches])


def _has_landed(iteration: Iteration, start: MapOrbits) -> np.ndarray:
    exact = iteration.record(start, np.arange(1, _STEPS + _LONGEST_PERIOD + 1))[0]
    twin = iteration.record(start.shaken(True), np.arange(1, _STEPS + 1))[0]
    size = np.fmax(abs(exact).max(axis=1), abs(twin).max(axis=1))[:, None]
    parted = ~(abs(wrapped(exact[:, :_STEPS] - twin, iteration.rule.space.turns[:, 0])) <= _PARTED * size)
    when, each = parted.any(axis=2).argmax(axis=1), np.arange(len(start))
    # States that have not parted may still be on their way to the set.
    repeats = (exact == exact[each, when][:, None]) | ~parted[each, when][:, None]
    is_later = np.arange(exact.shape[1]) > when[:, None]
    return parted.any(axis=(1, 2)) & (repeats.all(axis=2) & is_later).any(axis=1)

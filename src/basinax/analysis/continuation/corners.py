"""Where the rates switch along a cycle. Collocation needs a mesh edge at each such time."""

import numpy as np

from ..study.study import Study

# The switches are read so many times in one forcing period. A briefer pulse is missed, and the cycle then fails.
_PROBES = 2**14
_HALVINGS = 40


def modes(study: Study, t: np.ndarray, y: np.ndarray, p: np.ndarray) -> np.ndarray:
    """The side of each switch on which the samples lie, as (switch, sample)."""
    return study.steady.sides(t, y, np.repeat(p[:, None], len(t), 1))


def corners(study: Study, period: float, p: np.ndarray) -> tuple[float, ...]:
    """The shares of the forcing period, strictly inside it, at which time alone throws a switch."""
    timed = ~study.steady.switches.stateful
    if study.system.is_autonomous or not timed.any():
        return ()

    def at(shares: np.ndarray) -> np.ndarray:
        return modes(study, period * shares, np.repeat(study.start[:, None], len(shares), 1), p)[timed]

    shares = np.linspace(1e-9, 1 - 1e-9, _PROBES)
    sides = at(shares)
    changes = np.flatnonzero(np.diff(sides).any(axis=0))
    low, high = shares[changes], shares[changes + 1]
    if not len(changes):
        return ()
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        before = (at(middle) == sides[:, changes]).all(axis=0)
        low, high = np.where(before, middle, low), np.where(before, high, middle)
    return tuple(high)

"""Measurements along the orbits of attractors, each with its own parameters: means, maxima and stroboscopic points."""

from collections.abc import Callable

import numpy as np

from ...engine.space import wrapped
from ...systems.ode.flow import Flow
from ...systems.track import started

_SAMPLES = 512  # of a mean
_STEPS = 8000  # along an orbit that never closes: about a hundred of its turns
_MOST_POINTS = 200  # of one orbit, in a diagram
_ANY_STEPS = 1e6


def means(
    flow: Flow,
    function: Callable[[np.ndarray], np.ndarray],
    y: np.ndarray,
    p: np.ndarray,
    forcing: np.ndarray,
    periods: np.ndarray,
) -> np.ndarray:
    """Over one period, or where that is NaN over a long time."""
    orbits, spans = started(flow, y, p, forcing), periods.copy()
    if (endless := np.flatnonzero(np.isnan(periods))).size:
        spans[endless] = flow.advance(orbits[endless], _STEPS).t
    total = np.zeros(len(spans))
    for share in (np.arange(_SAMPLES) + 0.5) / _SAMPLES:
        orbits = flow.advance(orbits, _ANY_STEPS, share * spans)
        total += function(orbits.state)
    return total / _SAMPLES


def stroboscopic(flow: Flow, y: np.ndarray, p: np.ndarray, forcing: np.ndarray) -> np.ndarray:
    """(state, sample, point): once in each forcing period."""
    orbits, states = started(flow, y, p, forcing), []
    for count in range(1, _MOST_POINTS + 1):
        orbits = flow.advance(orbits, _ANY_STEPS, count * forcing)
        states.append(wrapped(orbits.state, flow.field.turns))
    return np.stack(states, axis=-1)


def maxima(
    flow: Flow, y: np.ndarray, p: np.ndarray, periods: np.ndarray, rows: list[int]
) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each of those states, its local maxima and the sample of each. A cycle is followed once round."""
    owners, orbits = np.arange(len(periods)), started(flow, y, p, 0 * np.nan_to_num(periods))
    rates, brackets = flow.rates(0.0, y, p), []
    for _ in range(_STEPS):
        after = flow.advance(orbits, 1)
        later = flow.rates(0.0, after.state, p[:, owners])
        row, at = np.nonzero((rates[rows] > 0) & (later[rows] <= 0))
        state = np.array(rows)[row]
        brackets.append(
            (
                state,
                owners[at],
                orbits.state[:, at],
                (after.t - orbits.t)[at],
                rates[state, at],
                later[state, at],
            )
        )
        if not (going := np.flatnonzero(~(orbits.t > periods[owners]))).size:
            break
        orbits, rates, owners = after[going], later[:, going], owners[going]
    state, owner, before, step, rise, fall = (
        np.concatenate(parts, axis=-1) for parts in zip(*brackets, strict=True)
    )
    low, high, height, each = 0 * step, step, 0 * step, np.arange(len(step))
    for _ in range(3 * bool(len(step))):  # by false position. The height's error is the square of the time's
        time = low + (high - low) * rise / (rise - fall)
        reached = flow.advance(started(flow, before, p[:, owner], 0 * step), _ANY_STEPS, time).state
        rate, height = (
            flow.rates(0.0, reached, p[:, owner])[state, each],
            wrapped(reached, flow.field.turns)[state, each],
        )
        low, rise, high, fall = np.where(rate > 0, [time, rate, high, fall], [low, rise, time, rate])
    return [(height[state == row], owner[state == row]) for row in rows]

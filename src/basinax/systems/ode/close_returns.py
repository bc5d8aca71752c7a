"""Returns to a section that close in on a point, and are worth shooting at. Nothing here decides a verdict."""

from dataclasses import dataclass

import numpy as np

from ...engine.columns import Columns, contract
from ..frame import Frame
from ..track import NEAR, History
from .flow import Crossings, Ellipsoids, Flow
from .section import Section
from .shooting import Lap

_MOST_CROSSINGS, _STEPS_PER_CROSSING = 256, 16  # in one period, and of the window that looks for it
_LEAST_RETURNS = 3  # two laps, so that they can be compared
_PATIENCE = 3  # windows of steps, in which to get them
_FEW_CROSSINGS = 6  # after more, chaos often comes close by chance, and a shot at such a return is dear
_NOISE = 100  # tolerances. A return this close is as close as can be seen
_STEADY = 3  # times as far, that the lap before may have missed
_MOST_VALUES = 2**22  # recorded at once, which bounds the memory


@dataclass(frozen=True)
class NearReturns(Columns):
    lap: Lap  # the last. It has no crossings if no shot is worth taking
    before: np.ndarray  # the state at its start
    drift: np.ndarray  # between the last two crossings, in amplitudes
    least: np.ndarray  # between the last and any other


def near_returns(
    flow: Flow, history: History, frame: Frame, section: Section, steps: int, traps: Ellipsoids | None
) -> NearReturns:
    """Go on with the orbits for about that many steps, and leave them on the section."""
    most = 2 * min(_MOST_CROSSINGS, max(steps // _STEPS_PER_CROSSING, 1)) + 1
    batches = -(-len(history) * most * Crossings.width(flow.field.size) // _MOST_VALUES)
    if min(batches, len(history)) > 1:
        found = []
        for which in np.array_split(np.arange(len(history)), 2):
            found.append(
                near_returns(flow, part := history[which], frame[which], section[which], steps, traps)
            )
            history[which] = part
        return NearReturns.join(found)
    start, budget = history.orbits, _PATIENCE * steps
    orbits, there, passed = section.returns(
        flow, start, most, budget, history.horizon, traps, _LEAST_RETURNS, steps
    )
    # An orbit that has run out of time gets no other chance, so it goes back to its last crossing.
    if (late := ~there & (orbits.t >= flow.max_time) & (passed.count >= _LEAST_RETURNS)).any():
        back, there[late], _ = section[late].returns(flow, start[late], passed.count[late], budget)
        orbits = orbits.updated(late, back)
    history.orbits = orbits
    return _closing_in(frame, passed, there, history.closest, _NOISE * orbits.rtol / frame.amplitude)


def _closing_in(
    frame: Frame, passed: Crossings, there: np.ndarray, closest: np.ndarray, noise: np.ndarray
) -> NearReturns:
    """The least number of crossings after which the last two laps both came near, and the last one nearer."""
    each, lags = np.arange(len(passed)), np.arange(len(passed.t))[:, None]
    back = (passed.count - 1 - lags) % len(lags)  # what lies beyond the count is NaN
    positions = np.take_along_axis(passed.position(frame.scale), back[:, None], 0)
    apart = frame.distance(positions, positions[0])
    lags = np.arange(1, (len(lags) + 1) // 2)
    if not lags.size:
        lags, positions = (
            np.array([1]),
            np.concatenate([positions, np.full((2, *positions.shape[1:]), np.nan)]),
        )
    last, earlier = (
        frame.difference(positions[0], positions[lags]),
        frame.difference(positions[lags], positions[2 * lags]),
    )
    miss, earlier_miss = (abs(change).max(axis=1) / frame.amplitude for change in (last, earlier))
    wanted = np.minimum(closest, np.where(lags <= _FEW_CROSSINGS, NEAR, lags**-3.0)[:, None])
    # Aitken's estimate of the way still to go. A spiral into an equilibrium has all of its amplitude to go.
    ratio = contract("kis,kis->ks", last, earlier) / contract("kis,kis->ks", earlier, earlier)
    closes = (miss < wanted) & (miss <= earlier_miss) & (miss * abs(ratio / (1 - ratio)) < NEAR)
    closes &= (earlier_miss < _STEADY * wanted) | (passed.count <= 2 * lags[:, None] + _LEAST_RETURNS)
    closes = (closes | (miss < noise)) & there
    best = closes.argmax(axis=0)
    end, start = back[0], back[np.minimum(lags[best], len(back) - 1), each]
    lap = Lap(
        crossings=np.where(closes.any(axis=0), lags[best], 0),
        steps=passed.steps[end, each] - passed.steps[start, each],
        period=passed.t[end, each] - passed.t[start, each],
        residual=last[best, :, each].T,
        miss=miss[best, each],
    )
    apart = np.where(np.isnan(apart), np.inf, apart)[1:]
    drift = apart[:1].min(axis=0, initial=np.inf)
    return NearReturns(lap, passed.state[start, :, each].T, drift, apart.min(axis=0, initial=np.inf))

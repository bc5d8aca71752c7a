"""Evidence that an orbit approaches a loop of saddles on the boundary, ever more slowly.

Near such a loop each trip takes T' = rho T + c. A deep limit cycle has rho < 1, so its times level off. With
rho > 1, the increases themselves grow, by the same factor each time.
"""

import numpy as np

from ...engine.orbits import Orbits
from ...systems.ode.flow import Flow
from ...systems.ode.section import Section
from ...systems.roots import find_root
from ...systems.track import History
from ..table import LOOPS, MOST_SADDLES, Kind, Stability, Verdicts, mixture
from . import equilibrium
from .rule import Finding, Window, nothing

# These decide verdicts. Sizes are in shares of a state's peak.
_DEEP = 1e-20  # the trough that the last loop must reach
_SLOWING, _LEAST_RATIO, _SAME_RATIO = (
    1e-4,
    1.001,
    0.1,
)  # a loop's extra time, its growth, and how steady that is
_PRESENT = 1e-4  # above which all the states at once put the orbit in the interior
_SAME_SADDLE = 1e-6
_ABSENT = 1e-9  # below which a state is zero in the limit

# These cost only time.
_SOONEST, _MOST_LOOPS, _PATIENCE = 1000, 400, 4  # steps; loops; times the steps so far
_FALLEN, _RISEN, _DEEPER = (
    1e-10,
    1e3,
    1.5,
)  # a trough worth a test, the rise from it, and what calls for another
_LEVEL = 1e-3  # of the section
_STOPS, _LINGERS, _ELSEWHERE = (
    32,
    0.02,
    0.05,
)  # in the search for saddles: how many, how still, how far from the last


def _recovering(flow: Flow, history: History) -> np.ndarray:
    """The states that have fallen by ten orders of magnitude, and risen again."""
    deep = history.keeps_sign(flow.field) & (history.trough < _FALLEN * history.peak)
    return deep & (abs(history.orbits.state) > _RISEN * history.trough) & (history.forcing == 0)


def worth_trying(flow: Flow, history: History, window: Window) -> np.ndarray:
    """The orbits that have come back from a trough much deeper than at their last test."""
    if window.elapsed < _SOONEST:
        return np.zeros(len(history), bool)
    depth = _depth(flow, history)
    # A trough that has underflowed cannot be seen to deepen.
    return (depth > (0 if window.is_late else _DEEPER * history.depth)) | np.isinf(depth)


def _depth(flow: Flow, history: History) -> np.ndarray:
    return np.where(_recovering(flow, history), np.log(history.peak / history.trough), 0).max(axis=0)


def examine(flow: Flow, history: History, window: Window) -> Finding:
    """Time the loops from the start again. Gives the orbits shown to be heteroclinic, and their verdicts."""
    size, count = history.peak.shape
    history.depth = _depth(flow, history)
    chosen = np.arange(size)[:, None] == _recovering(flow, history).argmax(axis=0)
    level = _LEVEL * (chosen * history.peak).sum(axis=0)
    section = Section(
        chosen * np.sign(history.orbits.state), level, 1e-9 * level, np.zeros(count), np.zeros(count)
    )
    orbits = flow.start(history.origin, history.orbits.p).watched()
    budget = _PATIENCE * history.orbits.steps
    times, shown = np.full((LOOPS, count), np.nan), np.zeros(count, bool)
    orbits, going, _ = section.returns(flow, orbits, 1, budget, flow.max_time)
    last_loop, ranges = orbits, np.zeros((2, size, count))
    for _ in range(_MOST_LOOPS):
        if not going.any():
            break
        orbits = orbits.watched()
        last_loop = last_loop.updated(going, orbits[going])
        orbits, returned, _ = section.returns(
            flow, orbits, 1, going * np.maximum(budget - orbits.steps, 0), flow.max_time
        )
        going &= returned
        times[:, going] = np.vstack([times[1:], orbits.t - last_loop.t])[:, going]
        ranges[..., going] = np.array([orbits.low, orbits.high])[..., going]
        increases = np.diff(times, axis=0)
        ratios = increases[1:] / increases[:-1]
        deep = (abs(ranges).min(axis=0) < _DEEP * abs(ranges).max(axis=0)).any(axis=0)
        growing = (increases[0] > _SLOWING * times[0]) & (ratios.min(axis=0) > _LEAST_RATIO)
        shown |= going & deep & growing & (np.ptp(ratios, axis=0) < _SAME_RATIO * (ratios[-1] - 1))
        levels_off = (increases[-1] < np.maximum(increases[-2], _SLOWING * times[-1])) & (
            orbits.t > history.orbits.t / 4
        )
        going &= ~shown & ~levels_off

    if not (which := np.flatnonzero(shown)).size:
        return nothing(flow)
    history, ranges = history[which], ranges[..., which]
    verdicts = describe(flow, history, last_loop[which], ranges, times[:, which])
    peak = np.where(history.held, np.nan, abs(ranges).max(axis=0))
    verdicts.kind[_leaves_the_boundary(flow, last_loop[which], orbits[which], peak)] = Kind.UNDECIDED
    return Finding(which, verdicts)


def describe(
    flow: Flow, history: History, last_loop: Orbits, ranges: np.ndarray, times: np.ndarray
) -> Verdicts:
    verdicts = Verdicts.blank(*history.peak.shape)
    verdicts.make_room_for_saddles()
    verdicts.loop_times = times
    _find_saddles(flow, last_loop, abs(ranges).max(axis=0), history.held, verdicts)
    verdicts.low, verdicts.high = np.where(abs(ranges) < _ABSENT * history.peak, 0, ranges)
    verdicts.resolution = _ELSEWHERE * (verdicts.high - verdicts.low) + _SAME_SADDLE * history.peak
    return verdicts


def _leaves_the_boundary(flow: Flow, orbits: Orbits, ends: Orbits, peak: np.ndarray) -> np.ndarray:
    """Whether all the states are ever present together on the last loop.

    Outbreaks that pass through the interior may grow for many loops, but they level off in the end.
    """
    stride, inside = (ends.steps - orbits.steps) // 256 + 2, np.zeros(len(orbits), bool)
    for _ in range(300):
        orbits = flow.advance(orbits, stride * (~inside & (orbits.t < ends.t)), ends.t)
        inside |= ~(abs(orbits.state) < _PRESENT * peak).any(axis=0)
    return inside


def _find_saddles(flow: Flow, orbits: Orbits, size: np.ndarray, held: np.ndarray, verdicts: Verdicts) -> None:
    """Replay the last loop, and polish the places where it lingers."""
    count, scale, begin = len(orbits), np.where(size > 0, size, 1), orbits.t.copy()
    visits, valid = np.zeros(count, int), np.ones(count, bool)
    earlier, latest, invadable = orbits.state, np.full(size.shape, np.inf), np.zeros(count)
    for stop in range(1, _STOPS):
        orbits = flow.advance(orbits, 1e5, begin + verdicts.loop_times[-1] * stop / _STOPS)
        y = orbits.state
        lingers = (abs(y - earlier) < _LINGERS * scale).all(axis=0) & (
            abs(y - latest) > _ELSEWHERE * scale
        ).any(axis=0)
        earlier = y
        if not (new := np.flatnonzero(lingers & (visits < MOST_SADDLES))).size:
            continue
        p, unit = orbits.p[:, new], scale[:, new]
        root, found = find_root(flow, y[:, new], p, unit, 0.1 * unit)
        saddle = equilibrium.describe(flow, root[:, found], p[:, found], unit[:, found])
        new, root, p = new[found], root[:, found], p[:, found]
        on_a_face = ((root == 0) & ~held[:, new]).any(axis=0) & (saddle.stability == Stability.UNSTABLE)
        valid[new] &= on_a_face & ((root != 0) | (flow.rates(0.0, root, p) == 0)).all(axis=0)
        latest[:, new] = root
        again = (abs(root - verdicts.saddles[0][:, new]) < _SAME_SADDLE * scale[:, new]).all(axis=0)
        verdicts.saddles[visits[new][~again], :, new[~again]] = root[:, ~again].T
        visits[new[~again]] += 1
    for stop in range(visits.max()):
        # An absent species that grows at any saddle of the loop gets the longest stay there sooner or later.
        some = np.flatnonzero((stop < visits) & held.any(axis=0))
        jacobian = flow.linearise(0.0, verdicts.saddles[stop][:, some], orbits.p[:, some])[1]
        block = np.moveaxis(jacobian * held[:, some] * held[:, None, some], -1, 0)
        invadable[some] = np.maximum(invadable[some], np.linalg.eigvals(block).real.max(axis=1))
    score = np.nan_to_num((verdicts.saddles / scale * mixture(len(size))).sum(axis=1), nan=-np.inf)
    verdicts.state = verdicts.saddles[score.argmax(axis=0), :, np.arange(count)].T
    verdicts.kind[valid & (visits > 1)] = Kind.HETEROCLINIC
    verdicts.stability[:] = np.where(invadable > 0, Stability.UNSTABLE, Stability.ATTRACTING)

"""Skips turns of slow spirals, which near a Hopf point take millions of turns to get anywhere.

This is envelope following (Petzold 1981): the change from one return to the next is extrapolated over many
returns. It is done only where all the other modes die quickly. The map of returns is then one-dimensional, so
an error changes when the orbit arrives and not where. A skip never goes more than a third of the way to a place
where the change would vanish. Once the spiral shrinks just as its equilibrium's linearisation says, one skip
takes it the rest of the way. The verdict still needs its usual evidence.
"""

from dataclasses import dataclass

import numpy as np

from ...engine.columns import Columns, contract
from ...numerics.linear import matrices
from ..roots import find_root
from ..track import History
from .flow import Flow

_SLOW = 0.06  # the change per turn, in amplitudes, below which skipping pays
_SKIPS, _LEAST_TURNS, _LEAST_CHANGE = 10, 6, 3e-3  # in one window; and the least that is worth one
_PATIENCE, _MOST_RADIANS = 4, 200  # windows of steps for each turn, and a bound for an orbit at rest
# E-foldings per turn: of the spiral, and of every other mode, which must also be this many times as fast.
_WEAK, _DAMPED, _SEPARATED = (-0.25, 0.1), 0.5, 8
_SETTLED = 2  # e-foldings of those modes, before the change per turn is measured
_BENT, _WIDEST = 0.3, 0.15  # a skip's share of the way to where the change would vanish, and of the amplitude
_LINEAR, _SMALL, _ALL_BUT_THERE = 0.3, 0.7, 1e-8  # how near the linear rate, at which amplitude, and where to
_FAINT = 1e-9  # of its peak, below which a state is left out


@dataclass
class _Focus(Columns):
    root: np.ndarray
    mode: np.ndarray  # the slow eigenvalue
    weights: np.ndarray  # its left eigenvector
    settling: np.ndarray  # the turns in which the other modes die


def follow_envelopes(flow: Flow, history: History, steps: int) -> None:
    """Move on those of the orbits that are slow spirals, after a window of that many steps."""
    slow = np.flatnonzero((history.drift < _SLOW) & (history.forcing == 0))
    history.drift = np.full(len(history), np.inf)
    if not (slow.size and flow.takes_shortcuts):
        return
    going, focus = _foci(flow, history[slow])
    going, steps = slow[going], _PATIENCE * steps
    for _ in range(_SKIPS):
        if not going.size:
            break
        part = history[going]
        skipped = _skip_turns(flow, part, focus, steps)
        history[going], going, focus = part, going[skipped], focus[skipped]


def _foci(flow: Flow, history: History) -> tuple[np.ndarray, _Focus]:
    """The orbits that circle an equilibrium with one weak oscillation, beside which the rest decay fast."""
    orbits, unit = history.orbits, history.size + (history.size == 0)
    faint = history.size < _FAINT * history.peak
    root, found = find_root(flow, np.where(faint, 0, (orbits.low + orbits.high) / 2), orbits.p, unit, unit)
    which = np.flatnonzero(found & (faint | ((orbits.low <= root) & (root <= orbits.high))).all(axis=0))
    root, unit = root[:, which], unit[:, which]
    matrix = matrices(flow.linearise(0.0, root, orbits.p[:, which])[1], unit)
    modes, vectors = np.linalg.eig(np.nan_to_num(matrix.mT, posinf=0, neginf=0))
    order, each = np.argsort(-modes.real, axis=1), np.arange(len(which))
    mode, weights = modes[each, order[:, 0]] + 0j, vectors[each, :, order[:, 0]].T / unit + 0j
    per_turn = 2 * np.pi * np.take_along_axis(modes.real, order, 1).T / abs(mode.imag)
    decay = -per_turn[2:].max(axis=0, initial=-np.inf)
    alone = (per_turn[0] > _WEAK[0]) & (per_turn[0] < _WEAK[1])
    alone &= decay > np.maximum(_DAMPED, _SEPARATED * abs(per_turn[0]))
    return which[alone], _Focus(root, mode, weights, np.ceil(np.maximum(_SETTLED / decay, 1)) ** 2)[alone]


def _skip_turns(flow: Flow, history: History, focus: _Focus, steps: int) -> np.ndarray:
    orbits, frame = history.orbits, history.frame(flow.field)
    section, rtol = history.section(flow, frame, steps), orbits.rtol
    counted = ~frame.held & (history.size > _FAINT * history.peak)
    # The slower the spiral, the more digits it takes to see it bend.
    orbits = orbits.stepping(rtol=np.clip(1e-4 * (focus.mode.real / focus.mode.imag) ** 2, 1e-13, rtol))
    end, turns = flow.max_time, (focus.settling + 2).astype(int)
    until = np.minimum(end, orbits.t + _MOST_RADIANS / abs(focus.mode.imag))
    orbits, going, passed = section.returns(flow, orbits, turns, turns * steps, until)
    last, each = (passed.count - np.array([[3], [2], [1]])) % len(passed.t), np.arange(len(orbits))
    positions, states = (
        a[last, :, each].swapaxes(1, 2) for a in (passed.position(frame.scale), passed.state)
    )
    radii = abs(contract("is,kis->ks", focus.weights, states - focus.root))
    before, change = np.diff(np.where(counted, positions, 0), axis=0)
    size, bend, period = (
        abs(change).max(axis=0),
        abs(change - before).max(axis=0),
        orbits.t - passed.t[last[1], each],
    )
    extent = (orbits.high - orbits.low) / np.where(frame.scale > 0, frame.scale, history.size)
    amplitude = np.where(counted, extent, 0).max(axis=0)

    # The radius may shrink at the linear rate by chance, just outside a cycle. Its change then does not.
    rates = np.log([radii[2] / radii[1], size / abs(before).max(axis=0)]) / period
    remaining = np.log(_ALL_BUT_THERE / amplitude) / focus.mode.real
    linear = going & (abs(rates / focus.mode.real - 1) < _LINEAR).all(axis=0) & (amplitude < _SMALL)
    linear &= (remaining > 0) & (orbits.t + remaining < end) & ~orbits.sign.any(axis=0)
    orbits = orbits.placed(linear, focus.root + (orbits.y - focus.root) * _ALL_BUT_THERE / amplitude)

    turns = (
        np.min([_BENT * size / bend, _WIDEST * amplitude / size, (end - orbits.t) / period - 4], axis=0) // 1
    )
    going &= (
        ~linear
        & (turns >= _LEAST_TURNS)
        & (size > 100 * orbits.rtol)
        & (turns * size > _LEAST_CHANGE * amplitude)
    )
    orbits = orbits.displaced(np.where(going, turns * change, 0), frame.scale)
    orbits = orbits.later(np.select([linear, going], [remaining, turns * period]))

    # One more turn shows the new range, from which the next section is taken.
    orbits = orbits.stepping(rtol=rtol).watched(going | linear)
    history.orbits = flow.advance(orbits, going * steps, np.where(going, orbits.t + 1.1 * period, end))
    return going & ~history.orbits.ended

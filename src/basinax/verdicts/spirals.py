"""Skips turns of slow spirals, which near a Hopf point take millions of turns to get anywhere.

This is envelope following (Petzold 1981): the change from one return to the next is extrapolated over many
returns. It is done only where all the other modes die quickly. The map of returns is then one-dimensional, so
an error changes when the orbit arrives and not where. A skip never goes more than a third of the way to a place
where the change would vanish. Once the spiral shrinks just as its equilibrium's linearisation says, one skip
takes it the rest of the way. The verdict still needs its usual evidence.
"""

from dataclasses import dataclass

import numpy as np

from ..flow.columns import Columns, contract
from ..flow.flow import Flow
from ..numerics.linear import matrices
from ..numerics.roots import find_root
from .history import History

SLOW = 0.06  # the change per turn, in amplitudes, below which skipping pays
_SKIPS, _LEAST_TURNS = 10, 6


@dataclass
class _Focus(Columns):
    root: np.ndarray
    mode: np.ndarray  # the slow eigenvalue
    weights: np.ndarray  # its left eigenvector


def follow_envelopes(flow: Flow, history: History, steps: int) -> None:
    """Move on those of the orbits that are slow spirals. One turn may take `steps` steps."""
    going, focus = _foci(flow, history)
    for _ in range(_SKIPS):
        if not going.size:
            break
        part = history[going]
        skipped = _skip_turns(flow, part, focus, steps)
        history[going], going, focus = part, going[skipped], focus[skipped]


def _foci(flow: Flow, history: History) -> tuple[np.ndarray, _Focus]:
    """The orbits that circle an equilibrium with one weak oscillation, beside which the rest decay fast."""
    orbits, unit = history.orbits, history.size + (history.size == 0)
    faint = history.size < 1e-9 * history.peak
    root, found = find_root(flow, np.where(faint, 0, (orbits.low + orbits.high) / 2), orbits.p, unit, unit)
    which = np.flatnonzero(found & (faint | ((orbits.low <= root) & (root <= orbits.high))).all(axis=0))
    root, unit = root[:, which], unit[:, which]
    matrix = matrices(flow.linearise(0.0, root, orbits.p[:, which])[1], unit)
    modes, vectors = np.linalg.eig(np.nan_to_num(matrix.mT, posinf=0, neginf=0))
    order, each = np.argsort(-modes.real, axis=1), np.arange(len(which))
    focus = _Focus(root, modes[each, order[:, 0]] + 0j, vectors[each, :, order[:, 0]].T / unit + 0j)
    per_turn = 2 * np.pi * np.take_along_axis(modes.real, order, 1).T / abs(focus.mode.imag)
    alone = (per_turn[0] > -0.25) & (per_turn[0] < 0.1) & (per_turn[2:] < -2).all(axis=0)
    return which[alone], focus[alone]


def _skip_turns(flow: Flow, history: History, focus: _Focus, steps: int) -> np.ndarray:
    orbits, frame = history.orbits, history.frame(flow.field)
    section, rtol = history.section(flow, frame, steps), orbits.rtol
    counted = ~frame.held & (history.size > 1e-9 * history.peak)
    # The slower the spiral, the more digits it takes to see it bend.
    orbits = orbits.stepping(rtol=np.clip(1e-4 * (focus.mode.real / focus.mode.imag) ** 2, 1e-13, rtol))
    going, returns, radii, end = np.ones(len(orbits), bool), [], [], flow.max_time
    until = np.minimum(end, orbits.t + 200 / abs(focus.mode.imag))  # or one at rest runs on for ever
    for _ in range(3):
        began = orbits.t
        orbits, returned = section.next_return(flow, orbits, going * steps, until)
        going &= returned
        returns.append(np.where(counted, frame.position(orbits), 0))
        radii.append(abs(contract("is,is->s", focus.weights, orbits.state - focus.root)))
    before, change = np.diff(returns, axis=0)
    size, bend, period = abs(change).max(axis=0), abs(change - before).max(axis=0), orbits.t - began
    extent = (orbits.high - orbits.low) / np.where(frame.scale > 0, frame.scale, history.size)
    amplitude = np.where(counted, extent, 0).max(axis=0)

    # The radius may shrink at the linear rate by chance, just outside a cycle. Its change then does not.
    rates = np.log([radii[2] / radii[1], size / abs(before).max(axis=0)]) / period
    remaining = np.log(1e-8 / amplitude) / focus.mode.real
    linear = going & (abs(rates / focus.mode.real - 1) < 0.3).all(axis=0) & (amplitude < 0.7)
    linear &= (remaining > 0) & (orbits.t + remaining < end) & ~orbits.sign.any(axis=0)
    orbits = orbits.placed(linear, focus.root + (orbits.y - focus.root) * 1e-8 / amplitude)

    turns = np.min([0.3 * size / bend, 0.15 * amplitude / size, (end - orbits.t) / period - 4], axis=0) // 1
    going &= (
        ~linear & (turns >= _LEAST_TURNS) & (size > 100 * orbits.rtol) & (turns * size > 3e-3 * amplitude)
    )
    orbits = orbits.displaced(np.where(going, turns * change, 0), frame.scale)
    orbits = orbits.later(np.select([linear, going], [remaining, turns * period]))

    # One more turn shows the new range, from which the next section is taken.
    orbits = orbits.stepping(rtol=rtol).watched(going | linear)
    history.orbits = flow.advance(orbits, going * steps, np.where(going, orbits.t + 1.1 * period, end))
    return going & ~history.orbits.ended

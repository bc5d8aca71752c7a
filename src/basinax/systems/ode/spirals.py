"""Skips turns of slow spirals, which near a Hopf point take millions of turns to get anywhere.

This is envelope following (Petzold 1981): the change from one return to the next is extrapolated over many
returns. It is done only where all the other modes die quickly. The map of returns is then one-dimensional, so
an error changes when the orbit arrives and not where. A skip never goes more than a third of the way to a place
where the change would vanish. Once the spiral shrinks just as its equilibrium's linearisation says, one skip
takes it the rest of the way. The verdict still needs its usual evidence.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...engine.columns import Columns, contract
from ...engine.orbits import Orbits
from ...numerics.linear import matrices
from ..track import Track
from .flow import Flow
from .orbits import FlowOrbits, flow_orbits
from .section import PoincareSection
from .steady import Equilibria

# Skipping pays where the change per turn is below so many amplitudes.
_SLOW = 0.06
# One window has at most so many skips. Each must be worth so many turns, and so many amplitudes.
_SKIPS = 10
_LEAST_TURNS = 6
_LEAST_CHANGE = 3e-3
# A turn may take so many windows of steps, and no more than so many radians, which stops an orbit at rest.
_PATIENCE = 4
_MOST_RADIANS = 200
# The spiral's e-foldings per turn must lie between these.
_WEAK = (-0.25, 0.1)
# Every other mode must lose so many e-foldings per turn, and be so many times as fast.
_DAMPED = 0.5
_SEPARATED = 8
# Those modes lose so many e-foldings before the change per turn is measured.
_SETTLED = 2
# A skip goes at most this share of the way to where the change would vanish, and this share of the amplitude.
_BENT = 0.3
_WIDEST = 0.15
# The change per turn must be so many tolerances to be trusted.
_VISIBLE = 100
# A spiral within this share of its linear rate, and below this amplitude, is taken down to the last amplitude.
_LINEAR = 0.3
_SMALL = 0.7
_ALL_BUT_THERE = 1e-8
# A state below this share of its peak is left out.
_FAINT = 1e-9


@dataclass
class _Focus(Columns):
    root: np.ndarray
    # The slow eigenvalue, and its left eigenvector.
    mode: np.ndarray
    weights: np.ndarray
    # The number of turns in which the other modes die.
    settling: np.ndarray


def follow_envelopes(flow: Flow, track: Track, drift: np.ndarray, steps: int) -> Orbits:
    """Move on those of the orbits that are slow spirals, after a window of that many steps."""
    slow = np.flatnonzero((drift < _SLOW) & ~track.is_forced)
    if not (slow.size and flow.takes_shortcuts):
        return track.orbits
    spirals, focus = _foci(flow, track[slow])
    going = slow[spirals]
    for _ in range(_SKIPS):
        if not going.size:
            break
        moved, skipped = _skip_turns(flow, track[going], focus, _PATIENCE * steps)
        track = replace(track, orbits=track.orbits.updated(going, moved))
        going, focus = going[skipped], focus[skipped]
    return track.orbits


def _foci(flow: Flow, track: Track) -> tuple[np.ndarray, _Focus]:
    """The orbits that circle an equilibrium with one weak oscillation, beside which the rest decay fast."""
    orbits = track.orbits
    unit = track.size + (track.size == 0)
    faint = track.size < _FAINT * track.peak
    root, found = Equilibria(flow).find_root(
        np.where(faint, 0, (orbits.low + orbits.high) / 2), orbits.p, unit, unit
    )
    is_encircled = (faint | ((orbits.low <= root) & (root <= orbits.high))).all(axis=0)
    which = np.flatnonzero(found & is_encircled)
    root, unit = root[:, which], unit[:, which]

    matrix = matrices(flow.linearise(0.0, root, orbits.p[:, which])[1], unit)
    modes, vectors = np.linalg.eig(np.nan_to_num(matrix.mT, posinf=0, neginf=0))
    order, each = np.argsort(-modes.real, axis=1), np.arange(len(which))
    mode = modes[each, order[:, 0]] + 0j
    weights = vectors[each, :, order[:, 0]].T / unit + 0j
    per_turn = 2 * np.pi * np.take_along_axis(modes.real, order, 1).T / abs(mode.imag)
    decay = -per_turn[2:].max(axis=0, initial=-np.inf)
    is_weak = (per_turn[0] > _WEAK[0]) & (per_turn[0] < _WEAK[1])
    is_alone = is_weak & (decay > np.maximum(_DAMPED, _SEPARATED * abs(per_turn[0])))
    settling = np.ceil(np.maximum(_SETTLED / decay, 1)) ** 2
    return which[is_alone], _Focus(root, mode, weights, settling)[is_alone]


def _skip_turns(flow: Flow, track: Track, focus: _Focus, steps: int) -> tuple[FlowOrbits, np.ndarray]:
    """The orbits after one skip, and which of them may take another."""
    orbits, end = flow_orbits(track.orbits), flow.max_time
    frame = track.frame(flow.field.space)
    section = PoincareSection.suited_to(flow, track, frame, steps)
    counted = ~frame.held & (track.size > _FAINT * track.peak)

    # The slower the spiral, the more digits it takes to see it bend.
    rtol = orbits.rtol
    orbits = orbits.stepping(rtol=np.clip(1e-4 * (focus.mode.real / focus.mode.imag) ** 2, 1e-13, rtol))
    turns = (focus.settling + 2).astype(int)
    until = np.minimum(end, orbits.t + _MOST_RADIANS / abs(focus.mode.imag))
    orbits, going, passed = section.returns(flow, orbits, turns, turns * steps, until)

    last_three, each = (passed.count - np.array([[3], [2], [1]])) % len(passed.t), np.arange(len(orbits))
    positions = passed.position(frame.scale)[last_three, :, each].swapaxes(1, 2)
    states = passed.state[last_three, :, each].swapaxes(1, 2)
    radii = abs(contract("is,kis->ks", focus.weights, states - focus.root))
    before, change = np.diff(np.where(counted, positions, 0), axis=0)
    size = abs(change).max(axis=0)
    bend = abs(change - before).max(axis=0)
    period = orbits.t - passed.t[last_three[1], each]
    amplitude = np.where(counted, orbits.extent / np.where(frame.scale > 0, frame.scale, track.size), 0).max(
        axis=0
    )

    # The radius may shrink at the linear rate by chance, just outside a cycle. Its change then does not.
    rates = np.log([radii[2] / radii[1], size / abs(before).max(axis=0)]) / period
    remaining = np.log(_ALL_BUT_THERE / amplitude) / focus.mode.real
    linear = going & (abs(rates / focus.mode.real - 1) < _LINEAR).all(axis=0) & (amplitude < _SMALL)
    linear &= (remaining > 0) & (orbits.t + remaining < end) & ~orbits.sign.any(axis=0)
    orbits = orbits.placed(linear, focus.root + (orbits.y - focus.root) * _ALL_BUT_THERE / amplitude)

    turns = np.floor(
        np.min([_BENT * size / bend, _WIDEST * amplitude / size, (end - orbits.t) / period - 4], axis=0)
    )
    is_worthwhile = (turns >= _LEAST_TURNS) & (turns * size > _LEAST_CHANGE * amplitude)
    going &= ~linear & is_worthwhile & (size > _VISIBLE * orbits.rtol)
    orbits = orbits.displaced(np.where(going, turns * change, 0), frame.scale)
    orbits = orbits.later(np.select([linear, going], [remaining, turns * period]))

    # One more turn shows the new range, from which the next section is taken.
    orbits = orbits.stepping(rtol=rtol).watched(going | linear)
    orbits = flow.advance(orbits, going * steps, np.where(going, orbits.t + 1.1 * period, end))
    return orbits, going & ~orbits.ended

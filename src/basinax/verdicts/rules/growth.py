"""Evidence of unbounded growth: a steady exponential rate, which the equations keep up at every larger size.

An orbit that spins faster as it grows would never reach a fixed bound. And a steady rate alone shows nothing,
since every invasion begins with one. So copies are put far ahead, and must go on growing there.
"""

import numpy as np

from ...engine.orbits import Orbits, Status
from ...numerics.linear import ZERO, eigenvalues
from ...systems.ode.flow import Flow
from ...systems.ode.section import Section
from ...systems.track import History
from ..table import Kind, Verdicts
from .rule import Finding, Window

_STEADY_WINDOWS, _SOONEST = 2, 256  # and steps
_SLOW = 0.02  # e-foldings in a step. An orbit that grows faster soon reaches the fixed bound
# The copies are ahead by these factors, and by these shares of the e-foldings from there to the farthest size.
_FACTORS, _SHARES = 3.0 ** np.arange(1, 7), np.array([0.015, 0.04, 0.1, 0.2, 0.4, 0.7, 1])
_FARTHEST = 1e90
_COPIES = len(_FACTORS) + len(_SHARES)
_WITH_THE_LEADER = 0.2  # of the fastest rate, from which a state is put ahead too
_CHECKS, _STEPS_PER_CHECK = 8, 16
_BAND = 0.5  # of the orbit's rate, within which a copy's must lie
_BOUNDED = 10  # times its size so far, within which any other state must stay
_TURNS, _STEPS_PER_TURN, _FINE = 4, 1024, 1e-11  # for a state that oscillates as it grows
_UNSEEN = 1e-8  # e-foldings over those turns


def worth_trying(flow: Flow, history: History, window: Window) -> np.ndarray:
    smooth = not flow.field.events  # a reset may lie in wait between two copies
    slow = history.growth.max(axis=0) * history.mean_step < _SLOW
    return (history.growing >= _STEADY_WINDOWS) & slow & (smooth and window.elapsed >= _SOONEST)


def examine(flow: Flow, history: History, window: Window) -> Finding:
    owner = np.repeat(np.arange(len(history)), _COPIES)
    copies, rates = history[owner], history.growth[:, owner]
    history.growing[:] = 0
    rate, leader = rates.max(axis=0), np.arange(len(rates))[:, None] == rates.argmax(axis=0)
    ahead = rates > _WITH_THE_LEADER * rate
    room = np.log(_FARTHEST / _FACTORS[-1]) - np.log(np.where(ahead, copies.size, 0).max(axis=0))
    lead = np.tile(np.log(np.append(_FACTORS, 0 * _SHARES + _FACTORS[-1])), len(history))
    lead += np.tile(np.append(0 * _FACTORS, _SHARES), len(history)) * np.maximum(room, 0)
    factor = np.exp(lead * np.where(ahead, rates / rate, 0))
    orbits = copies.orbits.displaced(np.log(factor), 0 * factor).restarted()
    orbits = orbits.stepping(floor=orbits.floor * factor, next_step=0).watched()
    relative = []
    for _ in range(_CHECKS):
        orbits = flow.advance(orbits, _STEPS_PER_CHECK)
        relative.append(flow.rates(orbits.t, orbits.state, orbits.p) / orbits.state)
    mean, turns = np.mean(relative, axis=0), np.ptp(np.sign(relative), axis=0) > 0
    swings = (leader & (copies.orbits.low < 0) & (copies.orbits.high > 0)).any(axis=0)

    grows = abs(np.where(leader, mean, 0).sum(axis=0) - rate) < _BAND * rate
    if swings.any():
        grows[swings] = _spirals_out(flow, orbits[swings], leader[:, swings], ahead[:, swings], rate[swings])
    # Nothing else may wake up, as a predator would. Under a fast spin, only its rate would show that in time.
    size = np.maximum(abs(orbits.low), abs(orbits.high))
    bounded = ahead | flow.field.angles | (size <= _BOUNDED * copies.peak)
    spinning = (turns | ((orbits.low < 0) & (orbits.high > 0))) & ~ahead & ~flow.field.angles
    spinning &= copies.orbits.high - copies.orbits.low < copies.earlier_range
    if (swollen := (spinning & ~bounded).any(axis=0)).any():
        bounded[:, swollen] |= spinning[:, swollen] & _spirals_in(flow, orbits[swollen], spinning[:, swollen])
    bounded &= (
        turns | spinning | leader | flow.field.angles | ~(mean > np.minimum(rates, rate) + _BAND * rate)
    )
    passes = (grows & bounded.all(axis=0) & ~orbits.ended) | (orbits.status == Status.ESCAPED)
    which = np.flatnonzero(passes.reshape(-1, _COPIES).all(axis=1))
    return Finding(which, describe(flow, len(which)))


def describe(flow: Flow, count: int) -> Verdicts:
    verdicts = Verdicts.blank(flow.field.size, count)
    verdicts.kind[:] = Kind.UNBOUNDED
    return verdicts


def _spirals_in(flow: Flow, orbits: Orbits, spinning: np.ndarray) -> np.ndarray:
    """Whether these states are a damped oscillation among themselves. Put ahead, a stiffer spring swings faster.

    The damping may be lost in the rounding of so fast a spin, but it still shows in the trace.
    """
    jacobian = flow.linearise(orbits.t, orbits.state, orbits.p)[1]
    block = np.moveaxis(np.where(spinning & spinning[:, None], jacobian, 0), -1, 0)
    modes = eigenvalues(block)
    spin = abs(modes.imag).max(axis=0)
    return (spin > 0) & (modes.real.max(axis=0) <= ZERO * spin) & (np.trace(block, axis1=1, axis2=2) < 0)


def _spirals_out(
    flow: Flow, orbits: Orbits, leader: np.ndarray, ahead: np.ndarray, rate: np.ndarray
) -> np.ndarray:
    """Whether the radius keeps to the rate, as far as can be seen, from one zero of the leader to a later one."""
    size, zero = np.maximum(abs(orbits.low), abs(orbits.high)), 0 * rate
    section = Section(1.0 * leader, zero, _FINE * (leader * size).sum(axis=0), zero, zero)
    _, complete, passed = section.returns(flow, orbits.stepping(rtol=_FINE), _TURNS, _TURNS * _STEPS_PER_TURN)
    radius = np.linalg.norm(np.where(ahead, passed.state / size, 0), axis=1)
    expected = rate * (passed.t[-1] - passed.t[0])
    return complete & (abs(np.log(radius[-1] / radius[0]) - expected) < _BAND * expected + _UNSEEN)

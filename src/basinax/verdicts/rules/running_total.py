"""Evidence that a running total grows for ever: the other states settle where its mean rate is not zero.

A running total, such as a catch or the cases so far, is a state that nothing else depends on.
"""

import numpy as np

from ...engine.columns import contract
from ...engine.orbits import Status
from ...systems.system import System
from ...systems.time_domains import Stability
from ...systems.track import Track
from ..table import Kind, Reason, Trait, Verdicts
from .rule import Finding, Followers, Rule, Window

# By so many steps, most totals that level off have had their verdict. This costs only time.
_SOONEST = 256
# A total is examined if it has kept this share of its change in the window before. This too.
_KEPT_PACE = 0.25
# A mean rate is taken over so many blocks, of so many steps, each of which may take so many times as long.
_BLOCKS = 32
_STEPS_PER_BLOCK = 512
_PATIENCE = 64
# It is not zero if it is beyond so many standard errors.
_STANDARD_ERRORS = 6
# The steps' errors add up to no more than so many times their size, of a total's swing in one block.
_UNSEEN = 1e4


class RunningTotalRule(Rule):
    def __init__(self, system: System, count: int, followers: Followers) -> None:
        super().__init__(system, count)
        self.followers = followers
        self.is_examined = np.zeros(count, bool)

    def worth_trying(self, track: Track, window: Window) -> np.ndarray:
        if window.elapsed < _SOONEST or not self.system.running_totals().any():
            return np.zeros(len(track), bool)
        grows = (track.orbits.extent > _KEPT_PACE * track.earlier_range) & (track.size > track.earlier_size)
        return (self.system.running_totals() & grows).any(axis=0) & ~self.is_examined[track.index]

    def examine(self, track: Track, window: Window) -> Finding:
        system, totals = self.system, self.system.running_totals()
        self.is_examined[track.index] = True
        others = Track.of(track.orbits.placed(totals, 0.0).watched(), track.forcing)
        rest = self.followers.fates(system.without_running_totals(), others)
        which = np.flatnonzero(rest.have(Trait.RECURRENT) | (rest.reason == Reason.RUNNING_TOTAL))
        rest, track = rest[which], track[which]
        orbits = track.orbits

        # A total may also sum another one, which has then been found to grow.
        direction = np.sign(system.steady.residual(orbits.t, orbits.state, orbits.p))
        still = (rest.kind == Kind.EQUILIBRIUM) & ~track.is_forced & (not system.may_jump)
        if still.any():
            direction[:, still] = self._direction_at_rest(rest[still], orbits.p[:, still])
        moving = ~still & rest.have(Trait.RECURRENT)
        if moving.any():
            direction[:, moving] = self._direction_in_motion(rest[moving], track[moving])
        return Finding(which, _describe(rest, totals, direction * totals, orbits.state))

    def _direction_at_rest(self, rest: Verdicts, p: np.ndarray) -> np.ndarray:
        steady = self.system.steady
        rates, slopes = steady.linearise(0.0, rest.state, p)
        blur = contract("ijs,js->is", abs(slopes), np.where(rest.state == 0, 0, rest.resolution))
        return np.sign(rates) * (abs(rates) > steady.rounding_noise(slopes, rest.state) + blur)

    def _direction_in_motion(self, rest: Verdicts, track: Track) -> np.ndarray:
        """It comes from the totals' gains over whole periods, or over blocks that are long enough to be independent."""
        system = self.system
        span = np.where(rest.period > 0, rest.period, track.span_of(_STEPS_PER_BLOCK))
        orbits = system.start(rest.state, track.orbits.p, track.forcing)
        complete = np.ones(len(rest), bool)
        gains, swings = [], []
        for block in range(1, _BLOCKS + 1):
            orbits = orbits.placed(system.running_totals(), 0.0).watched()
            orbits = system.advance(orbits, complete * _PATIENCE * _STEPS_PER_BLOCK, block * span)
            complete &= orbits.status == Status.ARRIVED
            gains.append(orbits.state)
            swings.append(orbits.extent)
        mean = np.mean(gains, axis=0)
        error = np.std(gains, axis=0, ddof=1) / np.sqrt(_BLOCKS)
        is_clear = abs(mean) > _STANDARD_ERRORS * error + _UNSEEN * orbits.error * np.max(swings, axis=0)
        return np.sign(mean) * (is_clear & complete)


def _describe(rest: Verdicts, totals: np.ndarray, direction: np.ndarray, now: np.ndarray) -> Verdicts:
    """The verdict says where the other states settle, with an infinity for each total that grows."""
    verdicts = Verdicts.blank(*rest.state.shape)
    verdicts.kind[direction.any(axis=0)] = Kind.UNBOUNDED
    verdicts.reason[:] = Reason.RUNNING_TOTAL
    ends = np.where(direction == 0, now, direction * np.inf)
    verdicts.state = np.where(totals, ends, rest.state)
    verdicts.low = np.where(totals, ends, rest.low)
    verdicts.high = np.where(totals, ends, rest.high)
    verdicts.period = rest.period
    # Attractors are told apart by their place, but not by what a total has come to.
    has_a_place = rest.have(Trait.PERIODIC) & (rest.stability != Stability.NONE)
    verdicts.resolution = np.where(has_a_place, np.where(totals, np.inf, rest.resolution), np.nan)
    return verdicts

"""Evidence of a synchronous cycle, on which each stage is present only at some steps, as periodical cicadas are.

The other cohorts dwindle for ever, so the orbit itself never repeats. A copy without them does, and its multipliers
include theirs.
"""

from dataclasses import replace

import numpy as np

from ...systems.system import System
from ...systems.time_domains import Stability
from ...systems.track import Track
from ..table import Kind
from .rule import Finding, Followers, Rule, Window

# A state below this share of its size in the window belongs to a cohort that may be dying out.
_FAINT = 1e-30
# The orbit must keep within this share of each state's size from its copy. This can change a verdict.
_ALONGSIDE = 1e-12


class SynchronyRule(Rule):
    def __init__(self, system: System, count: int, followers: Followers) -> None:
        super().__init__(system, count)
        self.followers = followers

    def worth_trying(self, track: Track, window: Window) -> np.ndarray:
        # A flow cannot empty a state and fill it again.
        if not self.system.time.is_discrete:
            return np.zeros(len(track), bool)
        faint = self._faint(track)
        return faint.any(axis=0) & ~faint.all(axis=0)

    def examine(self, track: Track, window: Window) -> Finding:
        system, orbits = self.system, track.orbits
        without = orbits.placed(self._faint(track), 0.0).watched()
        verdicts = self.followers.settle_soon(replace(Track.of(without, track.forcing), index=track.index))
        attracts = (verdicts.kind == Kind.CYCLE) & (verdicts.stability == Stability.ATTRACTING)
        # The cohort might return while the copy is still on its way to the cycle.
        steps = np.where(attracts, verdicts.time - orbits.t, 0)
        gap = system.advance(orbits, steps).state - system.advance(without, steps).state
        which = np.flatnonzero(attracts & (abs(gap) <= _ALONGSIDE * track.size).all(axis=0))
        return Finding(which, verdicts[which])

    def _faint(self, track: Track) -> np.ndarray:
        is_present = (track.orbits.y != 0) | (track.orbits.sign != 0)
        return self.system.space.populations & is_present & (abs(track.orbits.state) < _FAINT * track.size)

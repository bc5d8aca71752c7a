"""Evidence of unbounded growth: a steady exponential rate, which the equations keep up at every larger size.

An orbit that spins faster as it grows would never reach a fixed bound. And a steady rate alone shows nothing,
since every invasion begins with one. So the system must vouch for the sizes that are still to come.
"""

import numpy as np

from ...systems.system import System
from ...systems.track import Track
from ..table import Kind, Verdicts
from .rule import Finding, Rule, Window

# These cost only time.

# Growth is steady if its rate is within this share of that in the window before, and it gains so many e-foldings.
_SAME_RATE = 0.3
_GROWN = 1e-3
# It is tested after so many such windows, and after so many steps.
_STEADY_WINDOWS = 2
_SOONEST = 256
# An orbit that gains more e-foldings than this in a step soon reaches the fixed bound.
_SLOW = 0.02


class GrowthRule(Rule):
    def __init__(self, system: System, count: int) -> None:
        super().__init__(system, count)
        # Each state's exponential rate, since the window before.
        self.rates = np.zeros((system.space.size, count))
        # The number of windows for which the fastest of them has been steady and positive.
        self.steady_windows = np.zeros(count, int)

    def observe(self, track: Track) -> None:
        samples, duration = track.index, track.duration
        before = self.rates[:, samples].max(axis=0)
        rates = np.log(np.fmax(track.size / track.earlier_size, 1)) / duration
        now = rates.max(axis=0)
        is_steady = (abs(now - before) < _SAME_RATE * now) & (now * duration > _GROWN)
        self.rates[:, samples] = rates
        self.steady_windows[samples] = np.where(is_steady, self.steady_windows[samples] + 1, 0)

    def worth_trying(self, track: Track, window: Window) -> np.ndarray:
        # A reset may lie in wait between two of the sizes that are tested.
        if self.system.has_events or window.elapsed < _SOONEST:
            return np.zeros(len(track), bool)
        is_slow = self.rates[:, track.index].max(axis=0) * track.mean_step < _SLOW
        return is_slow & (self.steady_windows[track.index] >= _STEADY_WINDOWS)

    def examine(self, track: Track, window: Window) -> Finding:
        self.steady_windows[track.index] = 0
        which = np.flatnonzero(self.system.keeps_growing(track, self.rates[:, track.index]))
        verdicts = Verdicts.blank(self.system.space.size, len(which))
        verdicts.kind[:] = Kind.UNBOUNDED
        return Finding(which, verdicts)

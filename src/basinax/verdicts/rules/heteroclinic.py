"""Evidence that an orbit approaches a loop of saddles on the boundary, ever more slowly.

Near such a loop each trip takes T' = rho T + c. A deep limit cycle has rho < 1, so its times level off. With
rho > 1, the increases themselves grow, by the same factor each time.
"""

from dataclasses import dataclass

import numpy as np

from ...engine.columns import Columns
from ...engine.orbits import Orbits
from ...numerics.linear import eigenvalues, mixture, restricted
from ...systems.system import System
from ...systems.time_domains import Stability
from ...systems.track import Track
from ..table import LOOPS, MOST_SADDLES, Kind, Verdicts
from .roots import describe_equilibria
from .rule import Finding, Rule, Window

# These can change a verdict. Sizes are in shares of a state's peak.

# The last loop must reach a trough this deep.
_DEEP = 1e-20
# A loop must take longer than the one before by this share.
_SLOWING = 1e-4
# Each increase must be at least this multiple of the one before, and those ratios must agree to this share.
_LEAST_RATIO = 1.001
_SAME_RATIO = 0.1
# An orbit whose states are all above this size at once is in the interior.
_PRESENT = 1e-4
# Two saddles within this distance are the same.
_SAME_SADDLE = 1e-6
# A state that falls below this size is zero in the limit.
_ABSENT = 1e-9

# These cost only time.

# The test waits for so many steps.
_SOONEST = 1000
# It times at most so many loops, within so many times the orbit's steps so far.
_MOST_LOOPS = 400
_PATIENCE = 4
# It is worth making after a trough this deep, and a rise from it by this factor.
_FALLEN = 1e-10
_RISEN = 1e3
# It is worth repeating when the trough has so many times the e-foldings.
_DEEPER = 1.5
# A loop is timed where a recovering state rises through this size.
_LEVEL = 1e-3
# The last loop is searched for the interior at so many points.
_LOOKS = 256
# It is searched for saddles at so many stops, each within so many steps.
_STOPS = 32
_STEPS_PER_STOP = 1e5
# It lingers at a stop if it has moved less than this since the last, and a new saddle lies this far from the last.
_LINGERS = 0.02
_ELSEWHERE = 0.05
# A saddle lies within this distance of the stop.
_REACH = 0.1


@dataclass(frozen=True)
class _Loops(Columns):
    """The last trip round each loop, and the times of the last few."""

    start: Orbits
    end: Orbits
    low: np.ndarray
    high: np.ndarray
    times: np.ndarray

    @property
    def size(self) -> np.ndarray:
        return np.maximum(abs(self.low), abs(self.high))


class HeteroclinicRule(Rule):
    def __init__(self, system: System, count: int) -> None:
        super().__init__(system, count)
        # The e-foldings of each orbit's deepest trough, at its last test.
        self.tested_depth = np.zeros(count)

    def worth_trying(self, track: Track, window: Window) -> np.ndarray:
        """The orbits that have come back from a trough much deeper than at their last test."""
        if window.elapsed < _SOONEST:
            return np.zeros(len(track), bool)
        depth = self._depth(track)
        enough = 0 if window.is_late else _DEEPER * self.tested_depth[track.index]
        # A trough that has underflowed cannot be seen to deepen.
        return (depth > enough) | np.isinf(depth)

    def examine(self, track: Track, window: Window) -> Finding:
        self.tested_depth[track.index] = self._depth(track)
        loops, slows = self._timed_loops(track)
        which = np.flatnonzero(slows)
        if not which.size:
            return self.nothing()
        track, loops = track[which], loops[which]
        verdicts = self._describe(track, loops)
        verdicts.kind[self._leaves_the_boundary(loops, track.held)] = Kind.UNDECIDED
        return Finding(which, verdicts)

    def _recovering(self, track: Track) -> np.ndarray:
        """The states that have fallen by ten orders of magnitude, and risen again."""
        has_fallen = track.keeps_sign(self.system.space) & (track.trough < _FALLEN * track.peak)
        return has_fallen & (abs(track.orbits.state) > _RISEN * track.trough) & ~track.is_forced

    def _depth(self, track: Track) -> np.ndarray:
        return np.where(self._recovering(track), np.log(track.peak / track.trough), 0).max(axis=0)

    def _timed_loops(self, track: Track) -> tuple[_Loops, np.ndarray]:
        """Follow the orbits from their starts again, until their loops are seen to slow down or to level off."""
        size, count = track.peak.shape
        chosen = np.arange(size)[:, None] == self._recovering(track).argmax(axis=0)
        weights = chosen * np.sign(track.orbits.state)
        level = _LEVEL * (chosen * track.peak).sum(axis=0)
        budget = _PATIENCE * track.orbits.steps
        rise_through = self.system.recurrent.rise_through

        orbits, going = rise_through(
            self.system.start(track.origin, track.orbits.p, track.forcing), weights, level, budget
        )
        loops = _Loops(orbits, orbits, orbits.low, orbits.high, np.full((LOOPS, count), np.nan))
        slows = np.zeros(count, bool)
        for _ in range(_MOST_LOOPS):
            if not going.any():
                break
            start = orbits.watched()
            orbits, returned = rise_through(
                start, weights, level, going * np.maximum(budget - start.steps, 0)
            )
            going &= returned
            times = np.vstack([loops.times[1:], orbits.t - start.t])
            loops = loops.updated(going, _Loops(start, orbits, orbits.low, orbits.high, times)[going])

            is_deep = (np.minimum(abs(loops.low), abs(loops.high)) < _DEEP * loops.size).any(axis=0)
            slows |= going & is_deep & _grow_geometrically(loops.times)
            increases = np.diff(loops.times, axis=0)
            levels_off = increases[-1] < np.maximum(increases[-2], _SLOWING * loops.times[-1])
            going &= ~slows & ~(levels_off & (orbits.t > track.orbits.t / 4))
        return loops, slows

    def _leaves_the_boundary(self, loops: _Loops, held: np.ndarray) -> np.ndarray:
        """Whether all the states are ever present together on the last loop.

        Outbreaks that pass through the interior may grow for many loops, but they level off in the end.
        """
        orbits, end = loops.start, loops.end
        stride = (end.steps - orbits.steps) // _LOOKS + 2
        inside = np.zeros(len(loops), bool)
        for _ in range(2 * _LOOKS):
            going = ~inside & (orbits.t < end.t)
            if not going.any():
                break
            orbits = self.system.advance(orbits, stride * going, end.t)
            inside |= (held | ~(abs(orbits.state) < _PRESENT * loops.size)).all(axis=0)
        return inside

    def _describe(self, track: Track, loops: _Loops) -> Verdicts:
        verdicts = Verdicts.blank(*track.peak.shape)
        scale = np.where(loops.size > 0, loops.size, 1)
        verdicts.saddles, are_on_faces = self._saddles(loops, scale, track.held)
        verdicts.loop_times = loops.times
        visits = np.isfinite(verdicts.saddles[:, 0]).sum(axis=0)
        verdicts.kind[are_on_faces & (visits > 1)] = Kind.HETEROCLINIC
        invadable = self._is_invadable(verdicts.saddles, loops.start.p, track.held)
        verdicts.stability[:] = np.where(invadable, Stability.UNSTABLE, Stability.ATTRACTING)

        score = np.nan_to_num((verdicts.saddles / scale * mixture(len(scale))).sum(axis=1), nan=-np.inf)
        verdicts.state = verdicts.saddles[score.argmax(axis=0), :, np.arange(len(loops))].T
        ranges = np.array([loops.low, loops.high])
        verdicts.low, verdicts.high = np.where(abs(ranges) < _ABSENT * track.peak, 0, ranges)
        verdicts.resolution = _ELSEWHERE * (verdicts.high - verdicts.low) + _SAME_SADDLE * track.peak
        return verdicts

    def _saddles(self, loops: _Loops, scale: np.ndarray, held: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Replay the last loop, and polish the places where it lingers. Also say if all are saddles on invariant faces."""
        system, steady, orbits = self.system, self.system.steady, loops.start
        saddles = np.full((MOST_SADDLES, *scale.shape), np.nan)
        visits = np.zeros(len(loops), int)
        are_on_faces = np.ones(len(loops), bool)
        latest = np.full(scale.shape, np.inf)
        for stop in range(1, _STOPS):
            earlier = orbits.state
            until = loops.start.t + system.time.whole(loops.times[-1] * stop / _STOPS)
            orbits = system.advance(orbits, _STEPS_PER_STOP, until)
            y = orbits.state
            lingers = (abs(y - earlier) < _LINGERS * scale).all(axis=0)
            is_elsewhere = (abs(y - latest) > _ELSEWHERE * scale).any(axis=0)
            new = np.flatnonzero(lingers & is_elsewhere & (visits < MOST_SADDLES))
            if not new.size:
                continue

            root, found = steady.find_root(y[:, new], orbits.p[:, new], scale[:, new], _REACH * scale[:, new])
            new, root = new[found], root[:, found]
            p = orbits.p[:, new]
            is_unstable = describe_equilibria(steady, root, p, scale[:, new]).stability == Stability.UNSTABLE
            is_on_a_face = ((root == 0) & ~held[:, new]).any(axis=0)
            face_is_invariant = ((root != 0) | (steady.residual(0.0, root, p) == 0)).all(axis=0)
            are_on_faces[new] &= is_unstable & is_on_a_face & face_is_invariant
            latest[:, new] = root
            is_the_first = (abs(root - saddles[0][:, new]) < _SAME_SADDLE * scale[:, new]).all(axis=0)
            new, root = new[~is_the_first], root[:, ~is_the_first]
            saddles[visits[new], :, new] = root.T
            visits[new] += 1
        return saddles, are_on_faces

    def _is_invadable(self, saddles: np.ndarray, p: np.ndarray, held: np.ndarray) -> np.ndarray:
        """An absent species that grows at any saddle of the loop gets the longest stay there sooner or later."""
        time, invadable = self.system.time, np.zeros(held.shape[1], bool)
        for saddle in saddles:
            some = np.flatnonzero(np.isfinite(saddle[0]) & held.any(axis=0))
            if some.size:
                matrix = np.moveaxis(self.system.steady.jacobian(0.0, saddle[:, some], p[:, some]), -1, 0)
                pace = time.pace(matrix)
                modes = eigenvalues(restricted(matrix, ~held[:, some], time.decaying_mode(pace)))
                invadable[some] |= (time.exponents(modes, pace) > 0).any(axis=0)
        return invadable


def _grow_geometrically(times: np.ndarray) -> np.ndarray:
    increases = np.diff(times, axis=0)
    ratios = increases[1:] / increases[:-1]
    grow = (increases[0] > _SLOWING * times[0]) & (ratios.min(axis=0) > _LEAST_RATIO)
    return grow & (np.ptp(ratios, axis=0) < _SAME_RATIO * (ratios[-1] - 1))

"""Follow orbits, in growing windows of steps, until the evidence is in. The cheapest test comes first.

Budgets count steps, not time. So they follow each model's own time scales.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..engine.engine import NEVER, Engine
from ..engine.lanes import Status
from . import cycle, equilibrium, heteroclinic, lyapunov, spirals
from .atlas import Atlas
from .orbits import Frame, Orbits
from .roots import fastest_rate
from .table import Kind, Reason, Verdicts

_FIRST_WINDOW = 48
_SADDLE_LOOPS_AFTER = 1000
_CHAOS_AFTER = 2**16
_BUDGET = 2**18
_LONG_BUDGET = 2**22  # when the user gives max_time, or chaos is known to be transient
_SIBLINGS, _SIBLING_WINDOWS = 24, (2**15, 512, 1024, 2048)
_ENDINGS = {
    Status.ESCAPED: (Kind.UNBOUNDED, 0),
    Status.NEGATIVE: (Kind.INFEASIBLE, 0),
    Status.NOT_A_NUMBER: (Kind.FAILED, Reason.NOT_A_NUMBER),
    Status.COLLAPSED: (Kind.FAILED, Reason.COLLAPSED),
}


def follow(
    engine: Engine,
    y: np.ndarray,
    p: np.ndarray,
    forcing: np.ndarray,
    atlas: Atlas | None = None,
    report: Callable[[int], Any] = lambda decided: None,
) -> Verdicts:
    """A verdict for each start. Those caught by the atlas have only `known`, `time` and `steps` filled in."""
    with np.errstate(all="ignore"):
        pursuit = _Pursuit(engine, Orbits.of(engine.start(y, p), forcing), atlas, report)
        which, verdicts = equilibrium.starts_at_rest(engine, y, p)
        pursuit.settle(which[forcing[which] == 0], verdicts[forcing[which] == 0])
        pursuit.run()
    return pursuit.verdicts


def dash(engine: Engine, y: np.ndarray, p: np.ndarray, atlas: Atlas) -> tuple[np.ndarray, np.ndarray]:
    """The atlas entry whose ellipsoid each start soon enters, or -1, and when. Nothing else is watched."""
    lanes = engine.start(y, p)
    lanes.trap = np.zeros(len(lanes))
    moving = ~equilibrium.at_rest(engine, y, p)
    with np.errstate(all="ignore"):
        engine.advance(lanes, atlas.patience * moving, atlas.ellipsoids)
    return np.where(
        lanes.status == Status.TRAPPED, np.array(atlas.owners)[lanes.trap.astype(int)], -1
    ), lanes.t


class _Pursuit:
    def __init__(
        self, engine: Engine, orbits: Orbits, atlas: Atlas | None, report: Callable[[int], Any]
    ) -> None:
        self.engine, self.orbits, self.report = engine, orbits, report
        self.atlas = atlas or Atlas.empty(engine.field.size)
        self.verdicts = Verdicts.blank(engine.field.size, len(orbits))

    def run(self) -> None:
        atlas, elapsed, next_spectrum = self.atlas, 0, _CHAOS_AFTER
        patient = self.engine.settings.max_time is not None
        while len(self.orbits):
            if elapsed >= atlas.patience:
                window = max(_FIRST_WINDOW, elapsed // 2)
            elif atlas.captures_on_host:
                window = max(_FIRST_WINDOW, elapsed // 8)
            else:
                window = atlas.patience
            elapsed += window
            mean_step = self.window(window, examine=elapsed >= atlas.patience)
            if elapsed >= max(_SADDLE_LOOPS_AFTER, atlas.patience):
                self._test(heteroclinic.deepening(self.engine, self.orbits), heteroclinic.examine)
            if elapsed >= next_spectrum and len(self.orbits):
                next_spectrum *= 3
                self.orbits.depth[:] = 0
                self._test_spectrum(mean_step[self.orbits.index])
            lanes, hint = self.orbits.lanes, self.orbits.hint
            budget = np.where(patient | (hint & Reason.TRANSIENT_CHAOS > 0), _LONG_BUDGET, _BUDGET)
            self._give_up(np.flatnonzero((lanes.t >= lanes.end) | (elapsed >= budget)), mean_step)

    def window(self, steps: int, examine: bool) -> np.ndarray:
        """Advance, and apply the cheap tests. Returns the mean step of each sample."""
        engine, orbits = self.engine, self.orbits
        orbits.open_window(engine.field)
        began, taken = orbits.lanes.t.copy(), orbits.lanes.steps.copy()
        last = self.engine.settings.max_time or NEVER
        orbits.lanes.end = np.minimum(self._horizon(), last)
        engine.advance(orbits.lanes, steps, self.atlas.ellipsoids)
        mean_step = np.zeros(len(self.verdicts))
        mean_step[orbits.index] = (orbits.lanes.t - began) / (orbits.lanes.steps - taken)
        self._settle_endings()
        orbits = self.orbits
        orbits.close_window()
        orbits.lanes.longest[orbits.forcing == 0] = np.inf
        orbits.hint &= Reason.TRANSIENT_CHAOS
        if self.atlas.captures_on_host:
            entries = self.atlas.capture(orbits)
            self._settle_known(np.flatnonzero(entries >= 0), entries[entries >= 0])
        if examine:
            self._test(self.orbits.forcing == 0, equilibrium.examine)
            self._test(
                self._recurrent(),
                lambda engine, part: cycle.examine(engine, part, steps, self.atlas.ellipsoids),
            )
            self.orbits.lanes.end[:] = last
            self._leap(steps)
            self._settle_endings()
        self.orbits.lanes.end[:] = last
        return mean_step

    def settle(self, which: np.ndarray, verdicts: Verdicts) -> None:
        """Record the verdicts that were found, and stop following their orbits."""
        which, verdicts = which[verdicts.found], verdicts[verdicts.found]
        self.verdicts[self.orbits.index[which]] = verdicts
        self._retire(which)

    def _test(
        self, chosen: np.ndarray, examine: Callable[[Engine, Orbits], tuple[np.ndarray, Verdicts]]
    ) -> None:
        if chosen.all() and len(chosen):
            self.settle(*examine(self.engine, self.orbits))
        elif chosen.any():
            part = self.orbits[chosen]
            which, verdicts = examine(self.engine, part)
            self.orbits[chosen] = part
            self.settle(np.flatnonzero(chosen)[which], verdicts)

    def _horizon(self) -> np.ndarray:
        """At rest, implicit steps grow without limit. Look again before the clock has lost all meaning."""
        lanes = self.orbits.lanes
        span = np.where(lanes.t > 0, lanes.t, np.inf)
        # A state that starts from next to nothing takes its first steps far below the model's time scale.
        if (cut := np.flatnonzero(lanes.status == Status.ARRIVED)).size:
            jacobian = self.engine.linearise(lanes.t[cut], lanes.state[:, cut], lanes.p[:, cut])[1]
            span[cut] = np.fmax(span[cut], 1 / fastest_rate(np.moveaxis(jacobian, -1, 0)))
        return 100 * span

    def _leap(self, steps: int) -> None:
        orbits = self.orbits
        slow = (orbits.drift < spirals.SLOW) & (orbits.forcing == 0) & ~orbits.lanes.ended
        orbits.drift[:] = np.inf
        if steps > _FIRST_WINDOW and slow.any() and self.engine.takes_shortcuts:
            part = orbits[slow]
            spirals.leap(self.engine, part, 4 * steps)
            orbits[slow] = part

    def _recurrent(self) -> np.ndarray:
        """The orbits whose range is not collapsing, as it does on the way to an equilibrium."""
        orbits = self.orbits
        unit = np.where(self.engine.field.angles, np.inf, orbits.peak + 1e-300)
        now = ((orbits.lanes.high - orbits.lanes.low) / unit).max(axis=0)
        before = (orbits.earlier_range / unit).max(axis=0)
        turning = (
            self.engine.field.angles & (orbits.lanes.high - orbits.lanes.low > self.engine.field.turns)
        ).any(axis=0)
        moving = Frame.of(self.engine.field, orbits).amplitude > np.clip(300 * orbits.lanes.rtol, 1e-6, 1e-3)
        return (((now >= 0.4 * before) & (before > 0)) | turning | (orbits.forcing > 0)) & moving

    def _test_spectrum(self, mean_step: np.ndarray) -> None:
        orbits = self.orbits
        ruled_out = Reason.NEAR_EQUILIBRIUM | Reason.NEAR_CYCLE | Reason.TRANSIENT_CHAOS
        which = np.flatnonzero(self._recurrent() & (orbits.hint & ruled_out == 0) & ~self._drifting())
        if not which.size:
            return
        verdicts = lyapunov.examine(self.engine, orbits[which], mean_step[which])
        orbits.hint[which] |= Reason.IRREGULAR
        chaotic = np.flatnonzero((verdicts.kind == Kind.CHAOS) & ~verdicts.continuum)
        transient = chaotic[self._leaks(orbits[which[chaotic]])]
        verdicts.kind[transient], orbits.hint[which[transient]] = Kind.UNDECIDED, Reason.TRANSIENT_CHAOS
        self.settle(which, verdicts)

    def _leaks(self, orbits: Orbits) -> np.ndarray:
        """Whether any of some copies of each chaotic orbit settles. Different tolerances make them part."""
        siblings = orbits[np.repeat(np.arange(len(orbits)), _SIBLINGS)]
        siblings.index = np.arange(len(siblings))
        siblings.lanes.rtol *= 1 - siblings.index % _SIBLINGS / 64
        pursuit = _Pursuit(self.engine, siblings, None, lambda decided: None)
        for steps in _SIBLING_WINDOWS:
            if len(pursuit.orbits):
                pursuit.window(steps, examine=steps != _SIBLING_WINDOWS[0])
        return pursuit.verdicts.found.reshape(-1, _SIBLINGS).sum(axis=1) > 0

    def _drifting(self) -> np.ndarray:
        orbits = self.orbits
        return (
            (orbits.size > 1.3 * orbits.earlier_size)
            & (orbits.size >= orbits.peak)
            & (abs(orbits.lanes.state) > 0.99 * orbits.size)
            & ~self.engine.field.angles
        ).any(axis=0)

    def _settle_endings(self) -> None:
        lanes = self.orbits.lanes
        which = np.flatnonzero(lanes.ended)
        index, status = self.orbits.index[which], lanes.status[which]
        for ending, (kind, reason) in _ENDINGS.items():
            self.verdicts.kind[index[status == ending]] = kind
            self.verdicts.reason[index[status == ending]] = reason
        trapped = status == Status.TRAPPED
        self.verdicts.known[index[trapped]] = np.array(self.atlas.owners, int)[
            lanes.trap[which[trapped]].astype(int)
        ]
        self._retire(which)

    def _settle_known(self, which: np.ndarray, entries: np.ndarray) -> None:
        self.verdicts.known[self.orbits.index[which]] = entries
        self._retire(which)

    def _give_up(self, which: np.ndarray, mean_step: np.ndarray) -> None:
        if not which.size:
            return
        orbits = self.orbits
        timed_out = (orbits.lanes.t >= orbits.lanes.end) & (orbits.lanes.end < NEVER)
        reason = orbits.hint | np.where(timed_out, Reason.OUT_OF_TIME, Reason.OUT_OF_STEPS)
        reason |= np.where(self._drifting() & ~timed_out, Reason.DRIFTING, 0)
        if self.engine.field.switches:
            reason |= np.where(
                mean_step[orbits.index] < 1e-2 * orbits.lanes.t / orbits.lanes.steps, Reason.CHATTERING, 0
            )
        self.verdicts.reason[orbits.index[which]] = reason[which]
        self._retire(which)

    def _retire(self, which: np.ndarray) -> None:
        if which.size:
            orbits = self.orbits
            self.verdicts.time[orbits.index[which]] = orbits.lanes.t[which]
            self.verdicts.steps[orbits.index[which]] = orbits.lanes.steps[which]
            remaining = np.ones(len(orbits), bool)
            remaining[which] = False
            self.orbits = orbits[remaining]
            self.report(len(which))

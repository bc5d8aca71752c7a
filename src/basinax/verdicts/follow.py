"""Follow orbits, in growing windows of steps, until the evidence is in. The cheapest test comes first.

Budgets count steps, not time. So they follow each model's own time scales.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..flow.flow import Flow
from ..flow.orbits import NEVER, Status
from ..numerics.linear import fastest_rate
from . import cycle, equilibrium, heteroclinic, lyapunov, sliding, spirals
from .history import History, at_their_epochs, delaying
from .known import KnownAttractors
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
    Status.PILED_UP: (Kind.UNDECIDED, Reason.PILED_UP),
}


def follow(
    flow: Flow,
    y: np.ndarray,
    p: np.ndarray,
    forcing: np.ndarray,
    attractors: KnownAttractors | None = None,
    report: Callable[[int], Any] = lambda decided: None,
) -> Verdicts:
    """A verdict for each start. Those caught by a known attractor have only `known`, `time` and `steps` filled in."""
    with np.errstate(all="ignore"):
        orbits, unsettled = at_their_epochs(
            flow, y, p, forcing, _LONG_BUDGET if flow.settings.max_time else _BUDGET
        )
        follower = _Follower(flow, History.of(orbits, forcing), attractors, report)
        follower.begin(unsettled)
        follower.run()
    follower.verdicts.time += flow.field.epoch(orbits.p)
    return follower.verdicts


def run_to_traps(
    flow: Flow, y: np.ndarray, p: np.ndarray, attractors: KnownAttractors
) -> tuple[np.ndarray, np.ndarray]:
    """The known attractor whose ellipsoid each start soon enters, or -1, and when. Nothing else is watched."""
    moving = ~equilibrium.at_rest(flow, y, p)
    orbits = flow.advance(
        flow.start(y, p), attractors.waiting_steps * moving, flow.max_time, traps=attractors.ellipsoids
    )
    return np.where(
        orbits.status == Status.TRAPPED, np.array(attractors.owners)[orbits.trap.astype(int)], -1
    ), orbits.t


class _Follower:
    def __init__(
        self, flow: Flow, history: History, attractors: KnownAttractors | None, report: Callable[[int], Any]
    ) -> None:
        self.flow, self.history, self.report = flow, history, report
        self.attractors = attractors or KnownAttractors.empty(flow.field.size)
        self.verdicts = Verdicts.blank(flow.field.size, len(history))

    def begin(self, unsettled: np.ndarray) -> None:
        """Settle the orbits that need no steps."""
        self.verdicts.reason[unsettled] = Reason.UNSETTLED
        self._retire(np.flatnonzero(unsettled))
        self._settle_endings()
        orbits = self.history.orbits
        unforced = self.history.forcing == 0
        orbits = self.history.orbits = (
            orbits.updated(unforced, equilibrium.off_jumps(self.flow, orbits[unforced]))
            if self.flow.field.may_jump
            else orbits
        )
        self._test(
            unforced & ~orbits.waiting & ~orbits.sign.any(axis=0),
            lambda flow, part: equilibrium.starts_at_rest(flow, part.orbits.y, part.orbits.p),
        )

    def run(self) -> None:
        attractors, elapsed, next_spectrum = self.attractors, 0, _CHAOS_AFTER
        patient = self.flow.settings.max_time is not None
        while len(self.history):
            if elapsed >= attractors.waiting_steps:
                window = max(_FIRST_WINDOW, elapsed // 2)
            elif attractors.captures_on_host:
                window = max(_FIRST_WINDOW, elapsed // 8)
            else:
                window = attractors.waiting_steps
            elapsed += window
            mean_step = self.window(window, examine=elapsed >= attractors.waiting_steps)
            if elapsed >= max(_SADDLE_LOOPS_AFTER, attractors.waiting_steps):
                self._test(heteroclinic.deepening(self.flow, self.history), heteroclinic.examine)
            if elapsed >= next_spectrum and len(self.history):
                next_spectrum *= 3
                self.history.depth[:] = 0
                self._test_spectrum(mean_step[self.history.index])
            orbits, reasons = self.history.orbits, self.history.reasons
            budget = np.where(patient | (reasons & Reason.TRANSIENT_CHAOS > 0), _LONG_BUDGET, _BUDGET)
            self._give_up(np.flatnonzero((orbits.t >= self.flow.max_time) | (elapsed >= budget)), mean_step)

    def window(self, steps: int, examine: bool) -> np.ndarray:
        """Advance, and apply the cheap tests. Returns the mean step of each sample."""
        flow, history = self.flow, self.history
        history.open_window(flow.field)
        began, taken = history.orbits.t, history.orbits.steps
        history.horizon = np.minimum(self._horizon(), flow.max_time)
        history.orbits = flow.advance(
            history.orbits, steps, history.horizon, traps=self.attractors.ellipsoids
        )
        mean_step = np.zeros(len(self.verdicts))
        mean_step[history.index] = (history.orbits.t - began) / (history.orbits.steps - taken)
        self._settle_endings()
        history = self.history
        history.close_window()
        history.orbits = history.orbits.stepping(
            longest=np.where(history.forcing == 0, np.inf, history.orbits.longest)
        )
        history.reasons &= Reason.TRANSIENT_CHAOS
        if self.attractors.captures_on_host:
            entries = self.attractors.capture(history)
            self._settle_known(np.flatnonzero(entries >= 0), entries[entries >= 0])
        if examine:
            for slides, test in (False, equilibrium.examine), (True, sliding.examine):
                orbits = self.history.orbits
                self._test(
                    (self.history.forcing == 0) & ~orbits.waiting & ((orbits.surfaces > 0) == slides), test
                )
            self._test(
                self._recurrent(),
                lambda flow, part: cycle.examine(flow, part, steps, self.attractors.ellipsoids),
            )
            self._follow_envelopes(steps)
            self._settle_endings()
        return mean_step

    def settle(self, which: np.ndarray, verdicts: Verdicts) -> None:
        """Record the verdicts that were found, and stop following their orbits."""
        which, verdicts = which[verdicts.found], verdicts[verdicts.found]
        self.verdicts[self.history.index[which]] = verdicts
        self._retire(which)

    def _test(
        self, chosen: np.ndarray, examine: Callable[[Flow, History], tuple[np.ndarray, Verdicts]]
    ) -> None:
        if chosen.all() and len(chosen):
            self.settle(*examine(self.flow, self.history))
        elif chosen.any():
            part = self.history[chosen]
            which, verdicts = examine(self.flow, part)
            self.history[chosen] = part
            self.settle(np.flatnonzero(chosen)[which], verdicts)

    def _horizon(self) -> np.ndarray:
        """At rest, implicit steps grow without limit. Look again before the clock has lost all meaning."""
        orbits = self.history.orbits
        # So do any steps at rest on a switch, which may be reached within the first window.
        fresh = (orbits.t == 0) & self.flow.field.may_jump
        span = np.where((orbits.t > 0) | fresh, orbits.t, np.inf)
        # A state that starts from next to nothing takes its first steps far below the model's time scale.
        if (cut := np.flatnonzero((orbits.status == Status.ARRIVED) | fresh)).size:
            jacobian = self.flow.linearise(orbits.t[cut], orbits.state[:, cut], orbits.p[:, cut])[1]
            span[cut] = np.fmax(span[cut], 1 / fastest_rate(np.moveaxis(jacobian, -1, 0)))
        return 100 * np.where(span > 0, span, np.inf)

    def _follow_envelopes(self, steps: int) -> None:
        history = self.history
        slow = (history.drift < spirals.SLOW) & (history.forcing == 0) & ~history.orbits.ended
        history.drift[:] = np.inf
        if steps > _FIRST_WINDOW and slow.any() and self.flow.takes_shortcuts:
            part = history[slow]
            spirals.follow_envelopes(self.flow, part, 4 * steps)
            history[slow] = part

    def _recurrent(self) -> np.ndarray:
        """The orbits whose range is not collapsing, as it does on the way to an equilibrium."""
        history = self.history
        unit = np.where(self.flow.field.angles, np.inf, history.peak + 1e-300)
        now = ((history.orbits.high - history.orbits.low) / unit).max(axis=0)
        before = (history.earlier_range / unit).max(axis=0)
        turning = (
            self.flow.field.angles & (history.orbits.high - history.orbits.low > self.flow.field.turns)
        ).any(axis=0)
        moving = history.frame(self.flow.field).amplitude > np.clip(300 * history.orbits.rtol, 1e-6, 1e-3)
        return (((now >= 0.4 * before) & (before > 0)) | turning | (history.forcing > 0)) & moving

    def _test_spectrum(self, mean_step: np.ndarray) -> None:
        history = self.history
        ruled_out = Reason.NEAR_EQUILIBRIUM | Reason.NEAR_CYCLE | Reason.TRANSIENT_CHAOS
        which = np.flatnonzero(self._recurrent() & (history.reasons & ruled_out == 0) & ~self._drifting())
        if not which.size:
            return
        verdicts = lyapunov.examine(self.flow, history[which], mean_step[which])
        history.reasons[which] |= Reason.IRREGULAR
        chaotic = np.flatnonzero((verdicts.kind == Kind.CHAOS) & ~verdicts.continuum)
        transient = chaotic[self._leaks(history[which[chaotic]])]
        verdicts.kind[transient], history.reasons[which[transient]] = Kind.UNDECIDED, Reason.TRANSIENT_CHAOS
        self.settle(which, verdicts)

    def _leaks(self, history: History) -> np.ndarray:
        """Whether any of some copies of each chaotic orbit settles. Different tolerances make them part."""
        siblings = history[np.repeat(np.arange(len(history)), _SIBLINGS)]
        siblings.index = np.arange(len(siblings))
        siblings.orbits = siblings.orbits.stepping(
            rtol=siblings.orbits.rtol * (1 - siblings.index % _SIBLINGS / 64)
        )
        follower = _Follower(self.flow, siblings, None, lambda decided: None)
        for steps in _SIBLING_WINDOWS:
            if len(follower.history):
                follower.window(steps, examine=steps != _SIBLING_WINDOWS[0])
        return follower.verdicts.found.reshape(-1, _SIBLINGS).sum(axis=1) > 0

    def _drifting(self) -> np.ndarray:
        history = self.history
        return (
            (history.size > 1.3 * history.earlier_size)
            & (history.size >= history.peak)
            & (abs(history.orbits.state) > 0.99 * history.size)
            & ~self.flow.field.angles
        ).any(axis=0)

    def _settle_endings(self) -> None:
        orbits = self.history.orbits
        which = np.flatnonzero(orbits.ended)
        index, status = self.history.index[which], orbits.status[which]
        for ending, (kind, reason) in _ENDINGS.items():
            self.verdicts.kind[index[status == ending]] = kind
            self.verdicts.reason[index[status == ending]] = reason
        trapped = status == Status.TRAPPED
        self.verdicts.known[index[trapped]] = np.array(self.attractors.owners, int)[
            orbits.trap[which[trapped]].astype(int)
        ]
        self._retire(which)

    def _settle_known(self, which: np.ndarray, entries: np.ndarray) -> None:
        self.verdicts.known[self.history.index[which]] = entries
        self._retire(which)

    def _give_up(self, which: np.ndarray, mean_step: np.ndarray) -> None:
        if not which.size:
            return
        history = self.history
        timed_out = (history.orbits.t >= self.flow.max_time) & (self.flow.max_time < NEVER)
        reason = history.reasons | np.where(timed_out, Reason.OUT_OF_TIME, Reason.OUT_OF_STEPS)
        reason |= np.where(self._drifting() & ~timed_out, Reason.DRIFTING, 0)
        reason |= np.where(delaying(self.flow.field, history.orbits, history.orbits.t / 2), Reason.DELAYED, 0)
        if self.flow.field.may_jump:
            reason |= np.where(
                mean_step[history.index] < 1e-2 * history.orbits.t / history.orbits.steps,
                Reason.CHATTERING,
                0,
            )
        self.verdicts.reason[history.index[which]] = reason[which]
        self._retire(which)

    def _retire(self, which: np.ndarray) -> None:
        if which.size:
            history = self.history
            self.verdicts.time[history.index[which]] = history.orbits.t[which]
            self.verdicts.steps[history.index[which]] = history.orbits.steps[which]
            remaining = np.ones(len(history), bool)
            remaining[which] = False
            self.history = history[remaining]
            self.report(len(which))

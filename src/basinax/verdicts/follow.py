"""Follow orbits, in windows of steps that double, until the evidence is in.

Budgets count steps, not time. So they follow each model's own time scales.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..engine.orbits import NEVER, Status
from ..numerics.linear import fastest_rate
from ..systems.ode import spirals
from ..systems.ode.flow import Flow
from ..systems.track import History, at_their_epochs, delaying
from .conservation import stability_given_totals
from .known import KnownAttractors
from .rules import chaos, cycle, equilibrium, growth, heteroclinic, running_total, sliding, torus
from .rules.rule import LATE, Rule, Window
from .table import Kind, Reason, Verdicts

# In the order in which they are tried, the cheapest first.
QUICK_RULES: tuple[Rule, ...] = (equilibrium, sliding, cycle)
SLOW_RULES: tuple[Rule, ...] = (running_total, growth, heteroclinic, torus, chaos)

_FIRST_WINDOW = 48  # steps: about two turns of an oscillation
_BUDGET = 2**18
_LONG_BUDGET = 2**22  # when the user gives max_time, or chaos is known to be transient
_WAITING_SHARE = 4  # of the steps so far: the window of an orbit that waits to be found in a tube
_HORIZON = 100  # times the time so far, at which a window ends at the latest
_CHATTERING = 1e-2  # of its mean step so far. It only chooses the reason that is given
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
        verdicts = follower.to_the_end()
        verdicts.given_totals = stability_given_totals(flow, verdicts, orbits.p, forcing)
    verdicts.time += flow.field.epoch(orbits.p)
    return verdicts


def follow_others(flow: Flow, history: History, windows: Sequence[int] | None) -> Verdicts:
    """For a rule that needs the fate of some copies: within these windows and by the quick rules, or in the end."""
    history.index = np.arange(len(history))
    follower = _Follower(flow, history, None, lambda decided: None)
    if windows is None:
        return follower.to_the_end()
    for steps in windows:
        follower.advance(steps)
        follower.apply(QUICK_RULES, Window(steps, steps, follow_others))
    return follower.verdicts


def run_to_traps(
    flow: Flow, y: np.ndarray, p: np.ndarray, attractors: KnownAttractors
) -> tuple[np.ndarray, np.ndarray]:
    """The known attractor whose ellipsoid each start soon enters, or -1, and when. Nothing else is watched."""
    moving = ~equilibrium.at_rest(flow, y, p)
    traps, times = flow.first_traps(y, p, attractors.waiting_steps * moving, attractors.ellipsoids)
    return np.append(attractors.owners, -1).astype(int)[traps], times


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
        flow, orbits, unforced = self.flow, self.history.orbits, self.history.forcing == 0
        if flow.field.may_jump:
            orbits = self.history.orbits = orbits.updated(
                unforced, equilibrium.off_jumps(flow, orbits[unforced])
            )
        if (which := np.flatnonzero(unforced & ~orbits.waiting & ~orbits.sign.any(axis=0))).size:
            resting, verdicts = equilibrium.starts_at_rest(flow, orbits.y[:, which], orbits.p[:, which])
            self._settle(which[resting], verdicts)

    def to_the_end(self) -> Verdicts:
        attractors, elapsed = self.attractors, 0
        transients = LATE if attractors.aperiodic_sets else attractors.age
        while len(self.history):
            if elapsed >= attractors.waiting_steps:
                steps = max(_FIRST_WINDOW, elapsed // (2 if attractors.aperiodic_sets else 1))
            elif attractors.captures_on_host:
                steps = max(_FIRST_WINDOW, elapsed // _WAITING_SHARE)
            else:
                steps = attractors.waiting_steps
            steps = min(steps, _BUDGET - elapsed) if elapsed < _BUDGET else steps
            elapsed += steps
            self.advance(steps)
            if elapsed >= attractors.waiting_steps:
                window = Window(steps, elapsed, follow_others, attractors.ellipsoids, transients)
                self.apply(QUICK_RULES + SLOW_RULES, window)
            patient = (self.history.reasons & Reason.TRANSIENT_CHAOS > 0) | bool(self.flow.settings.max_time)
            spent = elapsed >= np.where(patient, _LONG_BUDGET, _BUDGET)
            self._give_up(np.flatnonzero(spent | (self.history.orbits.t >= self.flow.max_time)))
        return self.verdicts

    def advance(self, steps: int) -> None:
        """One window, at the end of which the known attractors take their own."""
        flow, history = self.flow, self.history
        history.open_window(flow.field)
        history.horizon = np.minimum(self._horizon(), flow.max_time)
        history.orbits = flow.advance(history.orbits, steps, history.horizon, self.attractors.ellipsoids)
        self._settle_endings()
        history = self.history
        history.close_window()
        history.orbits = history.orbits.stepping(
            longest=np.where(history.forcing == 0, np.inf, history.orbits.longest)
        )
        history.reasons &= Reason.TRANSIENT_CHAOS
        if self.attractors.captures_on_host:
            entries = self.attractors.capture(history)
            self.verdicts.known[history.index] = entries
            self._retire(np.flatnonzero(entries >= 0))

    def apply(self, rules: Sequence[Rule], window: Window) -> None:
        for rule in rules:
            if len(self.history) and (chosen := rule.worth_trying(self.flow, self.history, window)).any():
                part = self.history if chosen.all() else self.history[chosen]
                which, verdicts = rule.examine(self.flow, part, window)
                if part is not self.history:
                    self.history[chosen] = part
                self._settle(np.flatnonzero(chosen)[which], verdicts)
                self._settle_endings()
        if window.steps > _FIRST_WINDOW:
            spirals.follow_envelopes(self.flow.on_host, self.history, window.steps)
            self._settle_endings()

    def _settle(self, which: np.ndarray, verdicts: Verdicts) -> None:
        """Record the verdicts that were found, and stop following their orbits."""
        if not (found := verdicts.found).all():
            which, verdicts = which[found], verdicts[found]
        if which.size:
            self.verdicts[self.history.index[which]] = verdicts
            self._retire(which)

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
        return _HORIZON * np.where(span > 0, span, np.inf)

    def _settle_endings(self) -> None:
        orbits = self.history.orbits
        if not (which := np.flatnonzero(orbits.ended)).size:
            return
        index, status = self.history.index[which], orbits.status[which]
        for ending, (kind, reason) in _ENDINGS.items():
            self.verdicts.kind[index[status == ending]] = kind
            self.verdicts.reason[index[status == ending]] = reason
        trapped = status == Status.TRAPPED
        self.verdicts.known[index[trapped]] = np.array(self.attractors.owners, int)[
            orbits.trap[which[trapped]].astype(int)
        ]
        self._retire(which)

    def _give_up(self, which: np.ndarray) -> None:
        if not which.size:
            return
        flow, history = self.flow, self.history[which]
        orbits = history.orbits
        timed_out = (orbits.t >= flow.max_time) & (flow.max_time < NEVER)
        reason = history.reasons | np.where(timed_out, Reason.OUT_OF_TIME, Reason.OUT_OF_STEPS)
        reason |= np.where(history.drifts(flow.field) & ~timed_out, Reason.DRIFTING, 0)
        reason |= np.where(delaying(flow.field, orbits, orbits.t / 2), Reason.DELAYED, 0)
        if flow.field.may_jump:
            reason |= np.where(
                history.mean_step < _CHATTERING * orbits.t / orbits.steps, Reason.CHATTERING, 0
            )
        self.verdicts.reason[history.index] = reason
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

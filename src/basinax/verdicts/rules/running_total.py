"""Evidence that a running total grows for ever: the other states settle where its mean rate is not zero.

A running total, such as a catch or the cases so far, is a state that nothing else depends on.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from ...engine.columns import contract
from ...engine.orbits import Status
from ...models.equations import Equations
from ...models.events import Event
from ...models.expression import Number
from ...models.model import Model, replace
from ...systems.ode.flow import Flow
from ...systems.roots import rounding_noise
from ...systems.track import History, started
from ..table import Kind, Reason, Stability, Verdicts
from .rule import Finding, Window

_SOONEST = 256  # steps. By then most totals that level off have had their verdict
_KEPT_PACE = 0.25  # of its change in the window before
_BLOCKS, _STEPS_PER_BLOCK, _PATIENCE = 32, 512, 64  # over which a mean rate is taken
_STANDARD_ERRORS = 6
_UNSEEN = 1e4  # tolerances, of a total's swing in one block: the most that the solver's errors add up to


def worth_trying(flow: Flow, history: History, window: Window) -> np.ndarray:
    if window.elapsed < _SOONEST or not (totals := flow.backend.running_totals()).any():
        return np.zeros(len(history), bool)
    change = history.orbits.high - history.orbits.low
    grows = totals & (change > _KEPT_PACE * history.earlier_range) & (history.size > history.earlier_size)
    return grows.any(axis=0) & ~history.summed


def examine(flow: Flow, history: History, window: Window) -> Finding:
    totals, others = flow.backend.running_totals(), history.copy()
    history.summed[:] = True
    others.orbits = others.orbits.placed(totals, 0.0).watched()
    others = History.of(others.orbits, others.forcing)
    reduced = Flow(_without(flow.model, totals[:, 0]), flow.settings, flow.device, flow.crew)
    rest = window.follow(reduced, others, None)
    which = np.flatnonzero((rest.kind <= Kind.CHAOS) | (rest.reason == Reason.RUNNING_TOTAL))
    rest, history = rest[which], history[which]
    # A total may also sum another one, which has then been found to grow.
    direction = np.sign(flow.rates(history.orbits.t, history.orbits.state, history.orbits.p))
    if (still := (rest.kind == Kind.EQUILIBRIUM) & (history.forcing == 0) & (not flow.field.may_jump)).any():
        direction[:, still] = _direction_at_rest(flow, rest[still], history.orbits.p[:, still])
    if (moving := ~still & (rest.kind <= Kind.CHAOS)).any():
        direction[:, moving] = _direction_in_motion(flow, rest[moving], history[moving])
    return Finding(which, describe(rest, totals, direction * totals, history.orbits.state))


def describe(rest: Verdicts, totals: np.ndarray, direction: np.ndarray, now: np.ndarray) -> Verdicts:
    """Where the other states settle, with an infinity for each total that grows."""
    verdicts = Verdicts.blank(*rest.state.shape)
    verdicts.kind[direction.any(axis=0)], verdicts.reason[:] = Kind.UNBOUNDED, Reason.RUNNING_TOTAL
    ends = np.where(direction == 0, now, direction * np.inf)
    verdicts.state, verdicts.low, verdicts.high = (
        np.where(totals, ends, a) for a in (rest.state, rest.low, rest.high)
    )
    verdicts.period = rest.period
    # Attractors are told apart by their place, but not by what a total has come to.
    placed = (rest.kind <= Kind.CYCLE) & (rest.stability != Stability.NONE)
    verdicts.resolution = np.where(placed, np.where(totals, np.inf, rest.resolution), np.nan)
    return verdicts


def _direction_at_rest(flow: Flow, rest: Verdicts, p: np.ndarray) -> np.ndarray:
    rates, jacobian = flow.linearise(0.0, rest.state, p)
    blur = contract("ijs,js->is", abs(jacobian), np.where(rest.state == 0, 0, rest.resolution))
    return np.sign(rates) * (abs(rates) > rounding_noise(jacobian, rest.state) + blur)


def _direction_in_motion(flow: Flow, rest: Verdicts, history: History) -> np.ndarray:
    """From the totals' gains over whole periods, or over blocks that are long enough to be independent."""
    forcing, totals = history.forcing, flow.backend.running_totals()
    span = _STEPS_PER_BLOCK * history.mean_step
    span = np.where(forcing > 0, np.ceil(span / forcing) * forcing, span)
    span = np.where(rest.period > 0, rest.period, span)
    orbits, complete = started(flow, rest.state, history.orbits.p, forcing), np.ones(len(rest), bool)
    gains, swings = [], []
    for block in range(1, _BLOCKS + 1):
        orbits = orbits.placed(totals, 0.0).watched()
        orbits = flow.advance(orbits, complete * _PATIENCE * _STEPS_PER_BLOCK, block * span)
        complete &= orbits.status == Status.ARRIVED
        gains.append(orbits.state)
        swings.append(orbits.high - orbits.low)
    mean, error = np.mean(gains, axis=0), np.std(gains, axis=0, ddof=1) / np.sqrt(_BLOCKS)
    clear = abs(mean) > _STANDARD_ERRORS * error + _UNSEEN * orbits.rtol * np.max(swings, axis=0)
    return np.sign(mean) * (clear & complete)


def _without(model: Model, totals: np.ndarray) -> Model:
    """The model in which these states never change."""
    kept = {state for state, is_total in zip(model.states, totals, strict=True) if not is_total}

    def rates(t: Any, y: Any, p: Any) -> Any:
        return jnp.where(totals, 0, jnp.ravel(jnp.asarray(model.rhs(t, y, p))))

    def changes(values: Any) -> dict[str, Any]:
        named = values if isinstance(values, Mapping) else dict(zip(model.states, values, strict=True))
        return {state: value for state, value in named.items() if state in kept}

    def event(old: Event) -> Event:
        new = (lambda t, y, p: changes(old.set(t, y, p))) if callable(old.set) else changes(old.set)
        return dataclasses.replace(old, set=new)

    rhs: Any = rates
    if isinstance(model.rhs, Equations):  # its events may use its definitions
        written = {state: rate if state in kept else Number(0.0) for state, rate in model.rhs.rates.items()}
        rhs = dataclasses.replace(model.rhs, rates=written)
    return replace(model, rhs=rhs, events=[*map(event, model.events)])

"""Find the attractors of one parameter set, from a few well-spread starts."""

import numpy as np

from ..systems.ode.flow import Flow
from .follow import follow
from .grouping import group
from .known import KnownAttractors
from .table import Kind, Stability, Verdicts

SURVEYED = 512
_WAVES = (4, 32, SURVEYED)  # each wave already has the traps of those before it
_MOST_ENTRIES = 32
_LEAST_AGE, _SURVEY_AGE = 1024, 2**13


def survey(flow: Flow, y: np.ndarray, p: np.ndarray, forcing: np.ndarray) -> KnownAttractors:
    attractors = KnownAttractors.empty(flow.field.size)
    attractors.age = _SURVEY_AGE
    starts = y[:, np.isfinite(y).all(axis=0)]
    one, steps = np.zeros(1, int), [np.zeros(1)]
    for wave in map(slice, (0, *_WAVES), _WAVES):
        verdicts = follow(flow, y[:, wave], p[:, wave], forcing[wave], attractors)
        new = verdicts[(verdicts.known < 0) & (verdicts.stability == Stability.ATTRACTING)]
        entries = len(attractors.verdicts)
        pooled = Verdicts.join([attractors.verdicts, new])
        same = np.zeros(len(pooled), int)
        labels, _, outcomes = group(flow, pooled, same, p[:, same], forcing[same])
        added = np.setdiff1d(labels, labels[:entries])[: _MOST_ENTRIES - entries]
        with np.errstate(all="ignore"):
            for outcome in added:
                attractors.add(flow, outcomes[np.array([outcome])], p[:, one], forcing[one], starts)
        aperiodic = np.isin(verdicts.known, list(attractors.aperiodic_sets)) | np.isin(
            verdicts.kind, (Kind.TORUS, Kind.CHAOS)
        )
        settled = (verdicts.known >= 0) | (verdicts.stability == Stability.ATTRACTING)
        steps.append(verdicts.steps[settled & ~aperiodic])
        # Waiting for a trap only delays the samples whose outcome has none.
        trapped = np.isin(labels[entries:], np.append(labels[:entries], added)[list(attractors.trapping)])
        untrapped = ((verdicts.known < 0) & (verdicts.kind <= Kind.HETEROCLINIC)).sum() - trapped.sum()
        attractors.waiting_steps = 0 if untrapped > len(verdicts) / 8 else _waiting_steps(attractors, steps)
    # Transient chaos has exponential lifetimes, so hardly any lasts twice as long as the longest seen.
    attractors.age = max(_LEAST_AGE, int(2 * np.concatenate(steps).max()))
    return attractors


def _waiting_steps(attractors: KnownAttractors, steps: list[np.ndarray]) -> int:
    # A sample reaches a chaotic set or a torus only by way of the tests for a cycle.
    return (
        int(1.5 * np.quantile(np.concatenate(steps), 0.5 if attractors.aperiodic_sets else 0.98))
        if attractors.trapping
        else 0
    )

"""Warns where a simulation has not kept a total that its equations conserve.

Solvers keep linear totals to rounding. But once all the terms of one have fallen by many orders of magnitude,
the rounding of their earlier values may be all that is left of them.
"""

import warnings

import numpy as np

from ...numerics.totals import NO_PART, find_totals
from .flow import Flow
from .orbits import FlowOrbits

# An orbit is looked at only if its steps were stiff, or if a state has fallen to this share of its start.
_FALLEN = 1e-8
# Of those, so many in each chunk.
_MOST_SAMPLES = 8
# With more states, the search for totals would outlast many simulations.
_MOST_STATES = 200
# Its points spread over so many e-foldings around the states' sizes, so that each term of a rate leads somewhere.
_SPREAD = 12
# A drift of so many tolerances is told.
_TOLERANCES = 1e4
# The weights' own errors allow this share of a total's terms at the start.
_WEIGHT_ERROR = 1e-11


def warn_of_drift(flow: Flow, start: np.ndarray, orbits: FlowOrbits) -> None:
    field = flow.field
    if field.is_watched or not field.autonomous or field.size > _MOST_STATES:
        return  # a pulse or a reset may break a total where no random point looks
    end = orbits.state
    suspects = np.flatnonzero((orbits.stiff | (abs(end) < _FALLEN * abs(start)).any(axis=0)) & ~orbits.ended)
    for sample in suspects[:: len(suspects) // _MOST_SAMPLES + 1]:
        first, last = start[:, sample], end[:, sample]
        totals = _totals(flow, first, last, orbits.p[:, sample])
        if not len(totals):
            return
        drift, terms = abs(totals @ (last - first)), abs(totals) @ abs(last)
        allowed = _TOLERANCES * (
            flow.settings.tolerance * terms + (flow.settings.atol or 0) * abs(totals).sum(axis=1)
        )
        for total in np.flatnonzero(drift > allowed + _WEIGHT_ERROR * abs(totals) @ abs(first))[:1]:
            names = ", ".join(np.array(flow.model.states)[totals[total] != 0])
            warnings.warn(
                f"The equations conserve a sum of {names}, but by t = {orbits.t[sample]:g} rounding has moved it by "
                f"{drift[total] / terms[total]:.2g} of its terms. Those states are no more accurate than that. "
                "Write one of them in terms of the others.",
                stacklevel=2,
            )
            return


def _totals(flow: Flow, first: np.ndarray, last: np.ndarray, p: np.ndarray) -> np.ndarray:
    """Weights (total, state). As few of the totals as possible hold the states that are large at the end."""
    size = np.maximum(abs(first), abs(last))
    size = np.where(size > 0, size, size.max() or 1)
    exponents = np.random.default_rng(0).uniform(-_SPREAD, _SPREAD, (len(size), 4 * len(size) + 8))
    points = np.column_stack([first, last, size[:, None] * np.exp(exponents)])
    rates = flow.rates(0.0, points, np.repeat(p[:, None], points.shape[1], axis=1))
    rates = rates[:, np.isfinite(rates).all(axis=0) & rates.any(axis=0)]
    rates /= abs(rates).max(axis=0)
    totals = find_totals(rates)
    if not len(totals):
        return totals

    from scipy.linalg import qr

    unit = np.where(rates.any(axis=1), abs(rates).max(axis=1), 1)
    pivots = qr(totals * abs(last), mode="r", pivoting=True)[1][: len(totals)]
    totals = np.linalg.lstsq((totals * unit)[:, pivots], totals * unit)[0]
    return np.where(abs(totals) < NO_PART * abs(totals).max(axis=1, keepdims=True), 0, totals) / unit

"""What a neutral set owes to conservation: of volume, or of totals."""

import numpy as np

from ..engine.columns import contract
from ..systems.ode.flow import Flow
from ..systems.roots import NOISE
from .table import Kind, Stability, Verdicts

_SPREAD = (-8, 1)  # e-foldings around a state's size, so that each term of a rate leads somewhere
_DEPENDENT = 1e-12  # the singular value under which the rates have a conserved sum
_SPARE_POINTS = 8
_STANDARD_ERRORS, _NEGLIGIBLE = 4, 1e-3  # within which a Lyapunov exponent is zero; the latter of the largest


def loses_volume(
    flow: Flow, tried: np.ndarray, points: np.ndarray, p: np.ndarray, moving: np.ndarray, unseen: np.ndarray
) -> np.ndarray:
    """Whether the divergence has one sign at all of (point, state, sample), as under the weakest friction.

    A mean beyond `unseen` would have shown in the exponents, so the points have then missed the other sign.
    """
    leaks = np.zeros(len(tried), bool)
    if tried.any() and flow.field.autonomous and not flow.field.may_jump:
        jacobian = flow.linearise(
            0.0, np.hstack(list(points[..., tried])), np.tile(p[:, tried], len(points))
        )[1]
        terms = np.einsum("iis->is", jacobian).reshape(len(moving), len(points), -1) * moving[:, None, tried]
        divergence, noise = terms.sum(axis=0), NOISE * abs(terms).sum(axis=0)
        leaks[tried] = (divergence < -noise).all(axis=0) | (divergence > noise).all(axis=0)
        leaks[tried] &= abs(divergence.mean(axis=0)) < unseen[tried]
    return leaks


def stability_given_totals(flow: Flow, verdicts: Verdicts, p: np.ndarray, forcing: np.ndarray) -> np.ndarray:
    """Each set's, among the states that share its conserved totals. It is NONE where there are no totals."""
    found = np.full(len(verdicts), Stability.NONE, np.int8)
    if not (which := np.flatnonzero(verdicts.continuum & (verdicts.kind <= Kind.CHAOS))).size:
        return found
    sets, unforced = verdicts[which], forcing[which] == 0
    totals = _totals(flow, np.maximum(abs(sets.low), abs(sets.high)), p[:, which], forcing[which])
    largest = np.nan_to_num(abs(sets.exponents), posinf=0).max(axis=0)
    blur = np.nan_to_num(np.maximum(_STANDARD_ERRORS * sets.exponent_errors, _NEGLIGIBLE * largest))
    # Each total has a zero exponent, and so has each direction along the set.
    along = np.select([sets.kind == Kind.EQUILIBRIUM, sets.kind == Kind.TORUS], [0, 1 + unforced], unforced)
    explained = (abs(sets.exponents) <= blur).sum(axis=0) <= totals + along
    attracts = explained & (sets.stability == Stability.NEUTRAL)
    found[which] = np.select([totals == 0, attracts], [Stability.NONE, Stability.ATTRACTING], sets.stability)
    return found


def _totals(flow: Flow, size: np.ndarray, p: np.ndarray, forcing: np.ndarray) -> np.ndarray:
    """How many independent weighted sums of the rates are zero at all of some random points."""
    (states, count), random = size.shape, np.random.default_rng(0)
    points = 2 * states + _SPARE_POINTS
    size = np.where(size > 0, size, np.where(size.any(axis=0), size.max(axis=0), 1))
    y = size[:, None] * np.exp(random.uniform(*_SPREAD, (states, points, 1)))
    t = np.outer(random.random(points), forcing).ravel()
    rates = flow.rates(t, y.reshape(states, -1), np.tile(p, points)).reshape(y.shape)
    rates = np.where(np.isfinite(rates).all(axis=0), rates, 0)
    rates = np.nan_to_num(rates / abs(rates).max(axis=1, keepdims=True))
    rates = np.nan_to_num(rates / np.sqrt(contract("iks,iks->ks", rates, rates)))
    return states - np.linalg.matrix_rank(rates.T, tol=_DEPENDENT).reshape(count)

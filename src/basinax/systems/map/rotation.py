"""Rotation numbers: the mean share of a turn that a step makes, along an angle or round a closed curve."""

import numpy as np

from ...engine.space import StateSpace, wrapped
from ...numerics.birkhoff import birkhoff_weights

# The steps of an orbit may differ from their mean by this share of a turn. Beyond it, whole turns cannot be counted.
_WIDEST = 0.45
# The two halves of a run along a torus must agree to within this.
_CONVERGED = 1e-4
# A rotation number this near to a fraction with so small a denominator counts circles that take turns, and no rotation.
_RATIONAL = 1e-9
_DENOMINATORS = np.arange(1, 65)
# An orbit whose second axis is below this share of its first lies on a line.
_FLAT = 1e-6


def rotation_numbers(space: StateSpace, points: np.ndarray, period: np.ndarray) -> np.ndarray:
    """From successive states (sample, point, state). The period is NaN on a torus, and so is a number that does not exist.

    It is that of the first angle, from 0 to 1, if that goes round. Otherwise it is taken about the orbit's centre in its
    own plane, where there is no sense of rotation, and lies from 0 to a half.
    """
    found = np.full(len(points), np.nan)
    if space.angles.any():
        first = int(space.angles.argmax())
        found = _mean_step(points[..., first] / space.turns[first], period, may_be_zero=space.size == 1)
    planar = np.isnan(found) & ~(period < 3)
    if space.size > 1 and planar.any():
        turns = _mean_step(
            _phases_in_plane(space, points[planar], period[planar]), period[planar], may_be_zero=False
        )
        found[planar] = np.minimum(turns, 1 - turns)
    return found


def _shares(period: np.ndarray, count: int) -> np.ndarray:
    """The weight of each of so many steps in a mean: even over one period, and Birkhoff's on a torus."""
    return np.where(
        np.isnan(period)[:, None],
        birkhoff_weights(count),
        (np.arange(count) < period[:, None]) / period[:, None],
    )


def _phases_in_plane(space: StateSpace, points: np.ndarray, period: np.ndarray) -> np.ndarray:
    """The phases in turns, in the plane of the two principal axes. These are scaled alike, so units do not matter."""
    shares = _shares(period, points.shape[1])[..., None]
    offsets = wrapped(points - points[:, :1], space.turns[:, 0])
    offsets -= (shares * offsets).sum(axis=1, keepdims=True)
    offsets = np.nan_to_num(offsets / abs(offsets).max(axis=1, keepdims=True))
    variances, axes = np.linalg.eigh((shares * offsets).mT @ offsets)
    x, y = np.moveaxis(offsets @ axes[..., -2:] / np.sqrt(variances[:, None, -2:]), -1, 0)
    is_flat = variances[:, -2] < _FLAT**2 * variances[:, -1]
    return np.where(is_flat[:, None], np.nan, np.arctan2(y, x) / (2 * np.pi))


def _mean_step(phases: np.ndarray, period: np.ndarray, may_be_zero: bool) -> np.ndarray:
    steps = np.diff(phases, axis=1)
    shares = _shares(period, steps.shape[1])
    usual = np.angle((shares * np.exp(2j * np.pi * steps)).sum(axis=1, keepdims=True)) / (2 * np.pi)
    steps = steps - np.round(steps - usual)
    mean = (shares * steps).sum(axis=1)
    exists = (abs(steps - usual) < _WIDEST).all(axis=1)

    is_periodic = ~np.isnan(period)
    whole_period = np.nan_to_num(period, nan=1).astype(int)
    turns = np.round(np.nan_to_num(mean) * whole_period).astype(int) % whole_period
    exists &= ~is_periodic | may_be_zero | (np.gcd(turns, whole_period) == 1)
    if not is_periodic.all():
        half = steps.shape[1] // 2
        weights = birkhoff_weights(half)
        has_converged = abs(steps[:, :half] @ weights - steps[:, -half:] @ weights) < _CONVERGED
        multiples = np.outer(mean, _DENOMINATORS)
        is_rational = (abs(multiples - np.round(multiples)) < _RATIONAL).any(axis=1)
        exists &= is_periodic | (has_converged & ~is_rational)
    return np.where(exists, np.where(is_periodic, turns / whole_period, mean % 1), np.nan)

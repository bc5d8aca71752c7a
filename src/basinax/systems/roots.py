"""One step of Newton's method towards a steady state. The same step serves in a kernel and on the host."""

from dataclasses import dataclass

import numpy as np

from ..engine.columns import Columns, Values, contract
from ..numerics import linear, small
from ..numerics.linear import NOISE, fastest_rate
from .time_domains import ZERO, TimeDomain

# Convergence is quadratic, so the root is exact after a step this short, in units of the scale.
_SHORT = 1e-10
# The residual must also be below this share of the fastest rate.
_SMALL_RESIDUAL = 1e-9
# And the step must leave no more than this share of it.
_UNEXPLAINED = 1e-3


@dataclass(frozen=True)
class Guess(Columns):
    y: np.ndarray
    first: np.ndarray
    p: np.ndarray
    scale: np.ndarray
    # The search is lost once a state is further than this from the first guess.
    reach: np.ndarray


def newton_step(
    time: TimeDomain, y: Values, unit: Values, residual: Values, slopes: Values
) -> tuple[Values, Values]:
    """The next guess, and whether it is the root: for one traced sample, or for many along the last axis."""
    xp = y.__array_namespace__()
    diagonal = np.eye(len(y), dtype=bool)[(..., *[None] * (y.ndim - 1))]
    matrix = slopes * unit / unit[:, None]
    rate = fastest_rate(np.moveaxis(matrix, -1, 0) if xp is np else matrix)
    noise = NOISE * _times(abs(slopes), abs(y))
    if time.at_rest:
        noise += NOISE * abs(y)

    # An absent population stays absent, and a conserved total keeps its value.
    absent = (y == 0) & (residual == 0)
    step = _solve(
        xp.where(absent | absent[:, None], diagonal * rate, matrix), -residual / unit, ZERO / 10 * rate
    )

    is_exact = (abs(residual) <= noise).all(axis=0)
    is_short = (abs(step) < _SHORT) & (abs(residual) <= noise + _SMALL_RESIDUAL * rate * unit)
    # A short step alone would also fit a slow drift along a mode that the solve left out.
    left = abs(residual + _times(slopes, step * unit))
    is_explained = left <= noise + _UNEXPLAINED * abs(residual) + NOISE * rate * unit
    return y + xp.where(is_exact | absent, 0, step * unit), is_exact | (is_short & is_explained).all(axis=0)


def _times(matrix: Values, vector: Values) -> Values:
    return contract("ijs,js->is", matrix, vector) if isinstance(matrix, np.ndarray) else matrix @ vector


def _solve(matrix: Values, right: Values, least: Values) -> Values:
    if isinstance(matrix, np.ndarray):
        return linear.solve_across_null_space(np.moveaxis(matrix, -1, 0), right, least)
    return small.solve_across_null_space(matrix, right, least)

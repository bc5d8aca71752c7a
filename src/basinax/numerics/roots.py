"""Equilibria, as roots of the rates."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from ..flow.columns import Columns, contract
from ..flow.derivatives import Derivatives
from .linear import (
    EPSILON,
    ZERO,
    fastest_rate,
    matrices,
    restricted,
    solve_across_null_space,
    without_infinities,
)
from .newton import Correction, newton

NOISE = 64 * EPSILON  # of the terms of a rate: what rounding leaves of their sum
_ITERATIONS = 12  # more are needed only at a multiple root
# In units of the scale. Convergence is quadratic, so the root is exact after a step this short.
_SHORT, _SMALL_RATE, _EXPLAINED = 1e-10, 1e-9, 1e-3
_ON_A_FACE = 1e-11


@dataclass(frozen=True)
class _Guess(Columns):
    y: np.ndarray
    first: np.ndarray
    p: np.ndarray
    scale: np.ndarray
    reach: np.ndarray


def rounding_noise(jacobian: np.ndarray, y: np.ndarray) -> np.ndarray:
    """How far from zero the rates at a root may be computed."""
    return NOISE * contract("ijs,js->is", abs(np.nan_to_num(jacobian, posinf=0, neginf=0)), abs(y))


def find_root(
    flow: Derivatives,
    y: np.ndarray,
    p: np.ndarray,
    scale: np.ndarray,
    reach: np.ndarray,
    iterations: int = _ITERATIONS,
) -> tuple[np.ndarray, np.ndarray]:
    """Roots within `reach` of `y`, and which of them were found. A root on a face has exact zeros."""
    last, found, _ = newton(_Guess(y, y, p, scale, reach), functools.partial(_correction, flow), iterations)
    root = last.y.copy()
    tiny = found & (root != 0) & (abs(root) < _ON_A_FACE * scale)
    if (some := np.flatnonzero(tiny.any(axis=0))).size:
        cleared = np.where(tiny[:, some], 0, root[:, some])
        # A population that is fed, however little, is not absent.
        fed = flow.field.populations & (flow.rates(0.0, cleared, p[:, some]) > 0) & (root[:, some] > 0)
        root[:, some] = np.where(fed, root[:, some], cleared)
    return root, found


def _correction(flow: Derivatives, guess: _Guess, iteration: int) -> Correction[_Guess]:
    y, unit = guess.y, guess.scale
    rates, jacobian = flow.linearise(0.0, y, guess.p)
    matrix = matrices(jacobian := without_infinities(jacobian), unit)
    rate, absent, noise = fastest_rate(matrix), (y == 0) & (rates == 0), rounding_noise(jacobian, y)
    step = solve_across_null_space(restricted(matrix, absent, rate), -rates / unit, ZERO / 10 * rate)
    exact = (abs(rates) <= noise).all(axis=0)
    y = y + np.where(exact | absent, 0, step * unit)
    # A short step alone would also fit a slow drift along a mode that the solve left out.
    short = (abs(step) < _SHORT).all(axis=0) & (abs(rates) <= noise + _SMALL_RATE * rate * unit).all(axis=0)
    left = abs(rates + contract("ijs,js->is", jacobian, step * unit))
    short &= (left <= noise + _EXPLAINED * abs(rates) + NOISE * rate * unit).all(axis=0)
    return Correction(replace(guess, y=y), exact | short, ~(abs(y - guess.first) <= guess.reach).all(axis=0))

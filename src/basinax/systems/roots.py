"""Equilibria, as roots of the rates."""

import enum
import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..engine.columns import Columns, contract
from ..engine.derivatives import Derivatives, per_sample
from ..kernels.program import Program
from ..numerics import small
from ..numerics.linear import EPSILON, ZERO, fastest_rate, solve_across_null_space, without_infinities
from ..numerics.newton import Correction, newton
from .ode.solvers.elimination import jacobian as jacobian_of

NOISE = 64 * EPSILON  # of the terms of a rate: what rounding leaves of their sum
_ITERATIONS = 12  # more are needed only at a multiple root
# In units of the scale. Convergence is quadratic, so the root is exact after a step this short.
_SHORT, _SMALL_RATE, _EXPLAINED = 1e-10, 1e-9, 1e-3
_ON_A_FACE = 1e-11


class _Ending(enum.IntEnum):
    NONE = 0
    FOUND = 1
    LOST = 2
    UNDEFINED = 3  # the host may know the formulas' limits there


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
    root, found, waiting = np.array(y), np.zeros(y.shape[1], bool), np.ones(y.shape[1], bool)
    if is_compiled(flow):
        program = Program(_begin, functools.partial(_iteration, flow), lambda state: state[1] != _Ending.NONE)
        root, ending, _ = flow.run(
            "root",
            lambda: program,
            (y, p, scale, reach, per_sample(iterations, len(found))),
            (y,),
            heavy=True,
        )
        found, waiting = ending == _Ending.FOUND, (ending == _Ending.UNDEFINED) & flow.field.is_singular
    if waiting.any():
        guess = _Guess(y, y, p, scale, reach)[waiting]
        last, found[waiting], _ = newton(guess, functools.partial(_correction, flow), iterations)
        root[:, waiting] = last.y
    tiny = found & (root != 0) & (abs(root) < _ON_A_FACE * scale)
    if (some := np.flatnonzero(tiny.any(axis=0))).size:
        cleared = np.where(tiny[:, some], 0, root[:, some])
        # A population that is fed, however little, is not absent.
        fed = flow.field.populations & (flow.rates(0.0, cleared, p[:, some]) > 0) & (root[:, some] > 0)
        root[:, some] = np.where(fed, root[:, some], cleared)
    return root, found


def is_compiled(flow: Derivatives) -> bool:
    """Whether small dense algebra goes into a kernel. If not, the host gives it to LAPACK."""
    return flow.backend.name == "kernel" and flow.field.size <= small.MOST_STATES and flow.name is None


def _step(y: Any, unit: Any, rates: Any, jacobian: Any, solve: Callable[..., Any]) -> tuple[Any, Any]:
    """The next guess, and whether it is the root: for one traced sample, or for many along the last axis."""
    xp, diagonal = y.__array_namespace__(), np.eye(len(y), dtype=bool)[(..., *[None] * (y.ndim - 1))]

    def times(matrix: Any, vector: Any) -> Any:
        return contract("ijs,js->is", matrix, vector) if xp is np else matrix @ vector

    matrix, noise = jacobian * unit / unit[:, None], NOISE * times(abs(jacobian), abs(y))
    rate = fastest_rate(np.moveaxis(matrix, -1, 0)) if xp is np else xp.sqrt(abs(matrix * matrix.T).sum())
    absent = (y == 0) & (rates == 0)
    step = solve(xp.where(absent | absent[:, None], diagonal * rate, matrix), -rates / unit, ZERO / 10 * rate)
    exact = (abs(rates) <= noise).all(axis=0)
    # A short step alone would also fit a slow drift along a mode that the solve left out.
    left = abs(rates + times(jacobian, step * unit))
    short = (abs(step) < _SHORT) & (abs(rates) <= noise + _SMALL_RATE * rate * unit)
    short &= left <= noise + _EXPLAINED * abs(rates) + NOISE * rate * unit
    return y + xp.where(exact | absent, 0, step * unit), exact | short.all(axis=0)


def _correction(flow: Derivatives, guess: _Guess, iteration: int) -> Correction[_Guess]:
    def solve(matrix: np.ndarray, right: np.ndarray, least: np.ndarray) -> np.ndarray:
        return solve_across_null_space(np.moveaxis(matrix, -1, 0), right, least)

    rates, jacobian = flow.linearise(0.0, guess.y, guess.p)
    y, found = _step(guess.y, guess.scale, rates, without_infinities(jacobian), solve)
    return Correction(replace(guess, y=y), found, ~(abs(y - guess.first) <= guess.reach).all(axis=0))


def _begin(given: Any, start: tuple[Array]) -> tuple[Array, Array, Array]:
    return start[0], jnp.full((), _Ending.NONE, start[0].dtype), given[-1]


def _iteration(flow: Derivatives, given: Any, state: Any) -> tuple[Any, None]:
    (first, p, unit, reach, _), (y, _, left) = given, state
    rates, slopes = flow.at(0.0, y, p), jacobian_of(flow.near(jnp.zeros(()), y, p, None, None), y).T
    y, found = _step(y, unit, rates, slopes, small.solve_across_null_space)
    ending = jnp.where(found, _Ending.FOUND, jnp.where(left <= 1, _Ending.LOST, _Ending.NONE))
    ending = jnp.where((abs(y - first) <= reach).all(), ending, _Ending.LOST)
    ending = jnp.where(jnp.isfinite(rates.sum() + slopes.sum()), ending, _Ending.UNDEFINED)
    return (y, ending.astype(y.dtype), left - 1), None

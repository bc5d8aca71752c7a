"""Floquet multipliers, and the exponents of those that are far below rounding error."""

import functools
from collections.abc import Sequence

import numpy as np

from ..engine.columns import contract
from ..engine.orbits import Orbits, Tangents
from ..systems.ode.flow import Flow
from .linear import eigenvalues

_LARGEST = 1e150  # entry of a product, so that the next one is finite
_GAP = 14  # e-foldings between two clusters of multipliers, over which they barely couple
_LINED_UP = 1e-6  # the turn of the basis, across a split, that may be dropped
_LARGEST_SHEAR = 1e50  # beyond it, a row's diagonal has underflowed
_SAME_VOLUME, _RESOLVED = (
    1e-3,
    20,
)  # e-foldings: of agreement, and below the largest that rounding still shows


def velocity(flow: Flow, orbits: Orbits) -> np.ndarray:
    """The rates of orbits that carry tangents, in the tangents' units."""
    scale, logged = orbits.tangents.scale, orbits.sign != 0
    return flow.linearise(orbits.t, orbits.y, orbits.p, orbits.sign)[0] / np.where(
        logged, 1, np.where(scale > 0, scale, orbits.y)
    )


def onto_section(derivative: np.ndarray, velocity: np.ndarray, normal: np.ndarray) -> np.ndarray:
    """A flow's derivative (row, column, sample), with each tangent moved along the orbit onto a section.

    That turns the multiplier 1 of an autonomous cycle into 0. A zero normal leaves it as it is.
    """
    speed = np.where(normal.any(axis=0), contract("is,is->s", normal, velocity), 1)
    return derivative - velocity[:, None] * (contract("is,ijs->js", normal, derivative) / speed)


def multipliers(maps: Sequence[np.ndarray]) -> np.ndarray:
    """(multiplier, sample), from the derivatives (sample, row, column) of the maps round a cycle, in order."""
    return eigenvalues(
        functools.reduce(lambda product, then: np.clip(then @ product, -_LARGEST, _LARGEST), maps)
    )


def log_multipliers(start: Tangents, end: Tangents) -> np.ndarray:
    """The logarithms of their sizes (multiplier, sample), unsorted, from the tangents of one trip.

    A trip takes the tangents from Q0 to Q1 R, so the multipliers are the eigenvalues of R Q0'Q1. The rows of R
    differ hugely in size. Block elimination parts the clusters of rows, and each is solved in its own scale.
    """
    size, count = end.growth.shape
    turn, logarithms = contract("ais,bis->sab", start.basis, end.basis), end.growth.copy()
    rows = end.triangle.T / np.einsum("iis->si", end.triangle)[..., None]
    rows = np.where(abs(rows).max(axis=2, keepdims=True) < _LARGEST_SHEAR, rows, np.eye(size))
    splits = np.zeros((count, size - 1), bool)
    for k in range(1, size):
        lined_up = abs(turn[:, k:, :k]).max(axis=(1, 2)) < _LINED_UP
        turn[lined_up, k:, :k] = 0
        splits[:, k - 1] = lined_up | (end.growth[:k].min(axis=0) - end.growth[k:].max(axis=0) > _GAP)
    matrix = contract("sab,sbc->sac", rows, turn)
    patterns, members = np.unique(splits, axis=0, return_inverse=True)
    for number, pattern in enumerate(patterns):
        some, edges = np.flatnonzero(members.ravel() == number), [0, *(np.flatnonzero(pattern) + 1), size]
        rest = matrix[some]
        for block in map(slice, edges, edges[1:]):
            logarithms[block, some], rest = _leading_cluster(rest, end.growth[block, some])
    return logarithms


def _leading_cluster(matrix: np.ndarray, growth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The logarithms for the first rows, which have grown by `growth`, and the Schur complement of those rows."""
    width, top = len(growth), growth.max(axis=0)
    lead = matrix[:, :width, :width]
    solved = np.sort(np.log(abs(eigenvalues(np.exp(growth - top).T[..., None] * lead))), axis=0) + top
    volume = growth.sum(axis=0) + np.linalg.slogdet(lead)[1]
    # Trust the small eigenvalues only where they agree on the volume's contraction.
    resolved = (abs(solved.sum(axis=0) - volume) < _SAME_VOLUME) | (solved > top - _RESOLVED)
    lead = np.where(np.isfinite(volume)[:, None, None], lead, np.eye(width))
    rest = matrix[:, width:, width:] - matrix[:, width:, :width] @ np.linalg.solve(
        lead, matrix[:, :width, width:]
    )
    return np.where(resolved, solved, np.sort(growth, axis=0)), rest

"""The sizes of Floquet multipliers that are far below rounding error, from the QR factors of the tangents.

The others are the eigenvalues of the monodromy matrix. `periodic_qr` serves where each step's matrix is at hand.
"""

import numpy as np

from ..engine.columns import contract
from ..engine.orbits import Tangents
from .linear import eigenvalues

# Two clusters of multipliers that are so many e-foldings apart barely couple.
_GAP = 14
# The basis may turn by this much across a split, and the turn be dropped.
_LINED_UP = 1e-6
# Beyond this shear, the diagonal of a row has underflowed.
_LARGEST_SHEAR = 1e50
# The eigenvalues and the tangents agree on a volume if they differ by so many e-foldings at most.
_SAME_VOLUME = 1e-3
# Rounding still shows an eigenvalue that is so many e-foldings below the largest.
_RESOLVED = 20


def log_multipliers(start: Tangents, end: Tangents) -> np.ndarray:
    """The logarithms of their sizes (multiplier, sample), unsorted, from the tangents of one trip.

    A trip takes the tangents from Q0 to Q1 R, so the multipliers are the eigenvalues of R Q0'Q1. The rows of R
    differ hugely in size. Block elimination parts the clusters of rows, and each is solved in its own scale.
    """
    size, count = end.growth.shape
    turn = contract("ais,bis->sab", start.basis, end.basis)
    rows = end.triangle.T / np.einsum("iis->si", end.triangle)[..., None]
    rows = np.where(abs(rows).max(axis=2, keepdims=True) < _LARGEST_SHEAR, rows, np.eye(size))
    splits = np.zeros((count, size - 1), bool)
    for k in range(1, size):
        lined_up = abs(turn[:, k:, :k]).max(axis=(1, 2)) < _LINED_UP
        turn[lined_up, k:, :k] = 0
        splits[:, k - 1] = lined_up | (end.growth[:k].min(axis=0) - end.growth[k:].max(axis=0) > _GAP)
    matrix = contract("sab,sbc->sac", rows, turn)

    # Samples whose rows split at the same places are solved together.
    logarithms = end.growth.copy()
    patterns, members = np.unique(splits, axis=0, return_inverse=True)
    for number, pattern in enumerate(patterns):
        some = np.flatnonzero(members.ravel() == number)
        edges = [0, *(np.flatnonzero(pattern) + 1), size]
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
    eliminated = np.linalg.solve(lead, matrix[:, :width, width:])
    rest = matrix[:, width:, width:] - matrix[:, width:, :width] @ eliminated
    return np.where(resolved, solved, np.sort(growth, axis=0)), rest

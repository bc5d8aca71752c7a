"""The pair of eigenvalues that a curve of Hopf or Neimark-Sacker points follows."""

from collections.abc import Callable

import numpy as np


def best_pair(modes: np.ndarray, misfit: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> np.ndarray:
    """For each row of (sample, mode), the two places of the conjugate or real pair with the least misfit."""
    first, second = np.triu_indices(modes.shape[1], 1)
    a, b = modes[:, first], modes[:, second]
    is_pair = (a == b.conj()) | ((a.imag == 0) & (b.imag == 0))
    best = np.where(is_pair, misfit(a, b), np.inf).argmin(axis=1)
    return np.column_stack([first[best], second[best]])

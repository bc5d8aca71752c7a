"""Dense linear algebra on many small matrices at once."""

import numpy as np

from ..engine.columns import contract

EPSILON = np.finfo(float).eps
ZERO = 1e-10  # an eigenvalue below this share of the largest counts as zero
_STEEP, _GROWN = (
    1e40,
    1e6,
)  # times the largest finite entry: for an infinite one, and an eigenvalue that follows it


def matrices(jacobian: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Jacobians (row, column, sample) in units of `scale`, as the (sample, row, column) that LAPACK takes."""
    return np.moveaxis(jacobian * scale / scale[:, None], -1, 0)


def without_infinities(matrix: np.ndarray) -> np.ndarray:
    return np.where(infinite, 0, matrix) if (infinite := np.isinf(matrix)).any() else matrix


def fastest_rate(matrix: np.ndarray) -> np.ndarray:
    """About the largest eigenvalue's size, whatever the states' units. Infinite slopes do not count."""
    matrix = without_infinities(matrix)
    return np.sqrt(contract("sij,sji->s", abs(matrix), abs(matrix)))


def restricted(matrix: np.ndarray, dropped: np.ndarray, diagonal: np.ndarray | float) -> np.ndarray:
    """With the rows and columns `dropped` (state, sample) replaced by a multiple of the identity's."""
    if not dropped.any():
        return matrix
    outside = dropped.T[:, :, None] | dropped.T[:, None, :]
    return np.where(outside, np.multiply.outer(diagonal, np.eye(len(dropped))), matrix)


def eigenvalues(matrix: np.ndarray) -> np.ndarray:
    """(eigenvalue, sample); NaN where an entry is. An infinite entry may make some of them infinite."""
    if (steep := np.isinf(matrix)).any():
        size = abs(without_infinities(matrix)).max(axis=(1, 2), keepdims=True)
        size = np.where(size > 0, size, 1)
        modes = eigenvalues(np.where(steep, np.sign(matrix) * _STEEP * size, matrix))
        return np.where(abs(modes.real) > _GROWN * size[:, 0, 0], np.copysign(np.inf, modes.real), modes)
    finite = np.isfinite(matrix).all(axis=(1, 2))
    return np.where(finite, np.linalg.eigvals(np.where(finite[:, None, None], matrix, 0)).T, np.nan + 0j)


def solve(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Batched solve that gives NaN for a singular matrix and leaves the others alone."""
    try:
        return np.linalg.solve(matrix, right[..., None])[..., 0]
    except np.linalg.LinAlgError:
        regular = (abs(np.linalg.slogdet(matrix)[0]) > 0)[:, None]
        matrix = np.where(regular[..., None], matrix, np.eye(matrix.shape[-1]))
        return np.where(regular, np.linalg.solve(matrix, right[..., None])[..., 0], np.nan)


def solve_across_null_space(matrix: np.ndarray, right: np.ndarray, small: np.ndarray | float) -> np.ndarray:
    """Solve for (state, sample), leaving out the modes whose eigenvalue is far below `small`.

    The real part of 1/(x + i small) is 1/x for large x, and 0 at 0. So conserved totals stay as they are,
    which a pseudo-inverse would not ensure.
    """
    return solve(matrix + 1j * np.multiply.outer(small, np.eye(len(right))), right.T).real.T

"""Conserved totals: the weighted sums of the states that never change.

They are found from the rates of change at many points. A total's weights are orthogonal to all of those.
"""

import numpy as np

# Below this singular value of the balanced rates, they have a conserved sum. This can change a verdict.
_DEPENDENT = 1e-12
# A state whose weight is below this share of the largest has no part in a total.
NO_PART = 1e-9


def count_totals(changes: np.ndarray) -> np.ndarray:
    """The number of independent totals of each sample, from its rates of change (state, point, sample)."""
    size, _, count = changes.shape
    return size - np.linalg.matrix_rank(_balanced(changes)[0].T, tol=_DEPENDENT).reshape(count)


def find_totals(changes: np.ndarray) -> np.ndarray:
    """The weights (total, state), from the rates of change (state, point)."""
    if np.isfinite(changes).all(axis=0).sum() <= len(changes):
        return np.zeros((0, len(changes)))
    balanced, unit = _balanced(changes[..., None])
    directions, values, _ = np.linalg.svd(balanced[..., 0], full_matrices=False)
    weights = directions[:, values <= _DEPENDENT].T
    return np.where(abs(weights) > NO_PART, weights, 0) / unit[:, 0, 0]


def _balanced(changes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Scale each state and then each point, so that neither units nor large rates hide a small one."""
    changes = np.where(np.isfinite(changes).all(axis=0), changes, 0)
    unit = abs(changes).max(axis=1, keepdims=True)
    unit = np.where(unit > 0, unit, 1)
    changes = changes / unit
    length = abs(changes).max(axis=0)
    return changes / np.where(length > 0, length, 1), unit

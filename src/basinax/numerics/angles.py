"""Arithmetic on states that may be angles."""

import numpy as np

_BIAS = 1e-12  # of a turn, so that rounding leaves pi at pi


def wrapped(values: np.ndarray, turns: np.ndarray) -> np.ndarray:
    """With each angle brought within half a turn of zero, as into (-pi, pi]. `turns` is 0 for other states."""
    if not turns.any():
        return values
    return np.where(
        turns > 0, values - turns * np.ceil(values / (turns + (turns == 0)) - 0.5 - _BIAS), values
    )

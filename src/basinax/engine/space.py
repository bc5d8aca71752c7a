"""Arithmetic on states that may be angles."""

import numpy as np

_BIAS = 1e-12  # of a turn, so that rounding leaves pi at pi
_WHOLE = 1 - 1e-7  # of a turn: the range of a rotation, as closely as shooting closes it


def wrapped(values: np.ndarray, turns: np.ndarray) -> np.ndarray:
    """With each angle brought within half a turn of zero, as into (-pi, pi]. `turns` is 0 for other states."""
    if not turns.any():
        return values
    return np.where(
        turns > 0, values - turns * np.ceil(values / (turns + (turns == 0)) - 0.5 - _BIAS), values
    )


def angle_ranges(low: np.ndarray, high: np.ndarray, turns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With a swinging angle's range centred within (-pi, pi], and a turning one's set to the whole circle."""
    middle = (low + high) / 2
    shift, whole = wrapped(middle, turns) - middle, (turns > 0) & (high - low > turns * _WHOLE)
    return np.where(whole, -turns / 2, low + shift), np.where(whole, turns / 2, high + shift)

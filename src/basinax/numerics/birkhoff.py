"""The weighted Birkhoff average. On a torus it converges faster than any power (Das and Yorke 2018)."""

import numpy as np


def birkhoff_weights(count: int) -> np.ndarray:
    """They add up to 1, and fall smoothly to 0 at both ends."""
    phase = (np.arange(count) + 0.5) / count
    weights = np.exp(-1 / (phase * (1 - phase)))
    return weights / weights.sum()

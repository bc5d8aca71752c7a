"""The rates, their Jacobian, or any other function of one sample, for many samples at once."""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
from jax import Array

from ..kernels.program import Program
from .backends import Backend
from .columns import repeated
from .solvers.elimination import jacobian


class Derivatives:
    """Arrays are (..., sample)."""

    def __init__(self, backend: Backend) -> None:
        self.backend, self.field = backend, backend.field

    def rates(self, t: Any, y: np.ndarray, p: np.ndarray) -> np.ndarray:
        return self.across("rates", self.field.at, per_sample(t, y.shape[1]), y, p)

    def linearise(
        self, t: Any, y: np.ndarray, p: np.ndarray, sign: Any = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The rates (state, sample) and the Jacobian (row, column, sample). `sign` is that of `Orbits`."""

        def both(t: Array, y: Array, *rest: Any) -> tuple[Array, Array]:
            return self.field.at(t, y, *rest), jacobian(lambda y: self.field.at(t, y, *rest), y)

        signs = () if sign is None or not sign.any() else (sign,)
        rates, columns = self.across(("linear", len(signs)), both, per_sample(t, y.shape[1]), y, p, *signs)
        return rates, columns.swapaxes(0, 1)

    def across(self, key: Hashable, function: Callable[..., Any], *arrays: np.ndarray) -> Any:
        """A JAX function of one sample, in float64. With the field, the key must determine it and the shapes."""
        runner = self.backend.runner(key, lambda: Program(lambda _, start: function(*start)), (), arrays)
        return runner((), arrays)


def per_sample(value: Any, count: int) -> np.ndarray:
    return (
        np.asarray(value, float)
        if np.shape(value) == (count,)
        else repeated(np.float64(np.reshape(value, ())), count)
    )

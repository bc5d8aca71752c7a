"""The rates, their Jacobian, or any other function of one sample, for many samples at once."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..kernels.crew import Crew
from ..kernels.cuda.driver import DeviceError
from ..kernels.program import Program
from ..systems.ode.solvers.elimination import jacobian
from .backends import Backend
from .columns import repeated
from .traces.singular import STEEP
from .traces.switches import Reading

_INFINITE = STEEP**0.7  # what is left of that slope, whatever it was multiplied by


class Derivatives:
    """Arrays are (..., sample)."""

    def __init__(self, backend: Backend, crew: Crew | None = None) -> None:
        self.backend, self.field, self.crew = backend, backend.field, crew
        self.name: Hashable = None  # of a variant of the field

    def at(self, t: Any, y: Array, p: Array, sign: Array | None = None, slope: float | None = None) -> Array:
        """The rates of one sample, while they are traced."""
        return self.field.at(t, y, p, sign, slope)

    def near(self, t: Array, y: Array, p: Array, sign: Array | None, slope: float | None) -> Any:
        """The function whose derivative is the Jacobian there."""
        return self.field.near(t, y, p, sign, slope)

    def reading(self, y: Array, p: Array) -> Reading:
        """And its switches, at t = 0."""
        return self.field.gauge(jnp.zeros(()), y, p, None, self.field.unpinned(y))

    def rates(self, t: Any, y: np.ndarray, p: np.ndarray) -> np.ndarray:
        def rates(slope: float | None, t: Array, y: Array, p: Array) -> tuple[Array]:
            return (self.at(t, y, p, None, slope),)

        return self._with_limits("rates", rates, per_sample(t, y.shape[1]), y, p)[0]

    def linearise(
        self, t: Any, y: np.ndarray, p: np.ndarray, sign: Any = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The rates (state, sample) and the Jacobian (row, column, sample). `sign` is that of `Orbits`.

        Where a root's base is zero, some entries are infinite.
        """

        def both(
            slope: float | None, t: Array, y: Array, p: Array, sign: Array | None = None
        ) -> tuple[Array, Array]:
            columns = jacobian(self.near(t, y, p, sign, slope), y)
            if slope is not None:
                columns = jnp.where(abs(columns) > _INFINITE, columns * jnp.inf, columns)
            return self.at(t, y, p, sign, slope), columns

        signs = () if sign is None or not sign.any() else (sign,)
        rates, columns = self._with_limits("linear", both, per_sample(t, y.shape[1]), y, p, *signs)
        return rates, columns.swapaxes(0, 1)

    def triggers(self, y: np.ndarray, p: np.ndarray) -> np.ndarray:
        """Which tests of events hold, as (event, sample)."""
        return self.across("triggers", lambda y, p: self.reading(y, p).triggers, y, p) > 0

    def margins(self, y: np.ndarray, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each switch's (switch, sample), and its gradient (state, switch, sample)."""

        def both(y: Array, p: Array) -> tuple[Array, Array]:
            return self.reading(y, p).margins, jacobian(lambda y: self.reading(y, p).margins, y)

        return self.across("margins", both, y, p)

    def is_undefined(self, t: Any, y: np.ndarray, p: np.ndarray) -> np.ndarray:
        """Where the plain formulas fail to give the rates or their Jacobian."""

        def test(t: Array, y: Array, p: Array) -> Array:
            total = self.field.at(t, y, p).sum() + jacobian(lambda y: self.field.at(t, y, p), y).sum()
            return jnp.where(jnp.isfinite(total), 0.0, 1.0)

        return self.across("undefined", test, per_sample(t, y.shape[1]), y, p) > 0

    def _with_limits(self, key: str, function: Callable[..., Any], *arrays: np.ndarray) -> Any:
        """The limits take a larger program, which few models ever need."""
        results = self.across(key, functools.partial(function, None), *arrays)
        if self.field.is_singular and not all(np.isfinite(result).all() for result in results):
            failed = ~np.isfinite(
                np.vstack([result.reshape(-1, result.shape[-1]) for result in results])
            ).all(axis=0)
            if (which := np.flatnonzero(failed & np.isfinite(arrays[1]).all(axis=0))).size:
                limits = self.across(
                    (key, "limits"), functools.partial(function, STEEP), *(a[..., which] for a in arrays)
                )
                for result, limit in zip(results, limits, strict=True):
                    result[..., which] = limit
        return results

    def across(
        self, key: Hashable, function: Callable[..., Any], *arrays: np.ndarray, heavy: bool = False
    ) -> Any:
        """A JAX function of one sample, in float64. With the field and the shapes, the key must determine it."""
        return self.run(key, lambda: Program(lambda _, start: function(*start)), (), arrays, heavy)

    def run(
        self, key: Hashable, program: Callable[[], Program], given: tuple, start: tuple, heavy: bool
    ) -> Any:
        """The same for a whole `Program`, whose lanes each take as many turns as they need."""
        full_key = key, self.name, *(array.shape[:-1] for array in (*given, *start))
        try:
            return self.backend.runner(full_key, program, given, start, heavy=heavy)(
                given, start, None, self.crew
            )
        except DeviceError as error:
            self.backend.leave_gpu(str(error))
        return self.run(key, program, given, start, heavy)


def per_sample(value: Any, count: int) -> np.ndarray:
    return (
        np.asarray(value, float)
        if np.shape(value) == (count,)
        else repeated(float(np.asarray(value).item()), count)
    )

"""The linear systems of a stiff step: (shift I - J) x = b.

Neither form pivots. So zero blocks stay exactly zero, and a tiny population gets no rounding error from a large
one. A small pivot spoils the error estimate, and the step is then retried with another size.
"""

import functools
import heapq
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ....engine.autodiff import finite, jacobian
from ....kernels.program import subroutine
from ....numerics.small import invert

Function = Callable[[Array], Array]
# The elimination is written out if it takes no more multiplications than this, or than this for each state.
_FEW_UPDATES = 400
_UPDATES_PER_STATE = 60


@dataclass(frozen=True)
class Dense:
    def factor(self, rates: Function, y: Array, shift: Array) -> Any:
        return invert(jnp.where(np.eye(len(y), dtype=bool), shift, 0) - finite(jacobian(rates, y)).T)

    def solve(self, inverse: Any, right: Array) -> Array:
        return inverse @ right


@dataclass(frozen=True, eq=False)
class Sparse:
    """LU factors that are written out entry by entry, so that the zeros cost nothing."""

    entries: list[tuple[int, int]]  # the (row, column) in which the Jacobian may not be zero
    colours: np.ndarray  # columns of one colour share no row, so one derivative gives them all
    pivots: list[
        tuple[int, list[int], list[int]]
    ]  # in order, each with the rows below and the columns to its right

    @classmethod
    def of(cls, pattern: np.ndarray) -> Self | None:
        """The pivots are in Markowitz's order. It is None where too much would fill in."""
        pattern = pattern | np.eye(len(pattern), dtype=bool)
        below, right = (
            [{*np.flatnonzero(line).tolist()} - {k} for k, line in enumerate(lines)]
            for lines in (pattern.T, pattern)
        )
        queue = sorted((len(below[k]) * len(right[k]), k) for k in range(len(pattern)))
        pivots, room = dict[int, Any](), max(_FEW_UPDATES, _UPDATES_PER_STATE * len(pattern))
        while queue:
            updates, k = heapq.heappop(queue)
            if k in pivots or updates != len(below[k]) * len(right[k]):
                continue
            if (room := room - updates) < 0:
                return None
            pivots[k] = k, sorted(below[k]), sorted(right[k])
            for i in below[k]:
                right[i] = (right[i] | right[k]) - {i, k}
            for j in right[k]:
                below[j] = (below[j] | below[k]) - {j, k}
            for other in below[k] | right[k]:
                heapq.heappush(queue, (len(below[other]) * len(right[other]), other))
        return cls([(i, j) for i, j in np.argwhere(pattern).tolist()], _colours(pattern), [*pivots.values()])

    def factor(self, rates: Function, y: Array, shift: Array) -> Any:
        derivative = jax.linearize(rates, y)[1]
        seeds = (self.colours == colour for colour in range(self.colours.max() + 1))
        columns = [jnp.unstack(-finite(derivative(seed.astype(y.dtype)))) for seed in seeds]
        entries = {(i, j): columns[self.colours[j]][i] for i, j in self.entries}
        for k, below, right in self.pivots:
            entries[k, k] = lax.reciprocal(lax.add(entries[k, k], shift))
            for i in below:
                entries[i, k] = lax.mul(entries[i, k], entries[k, k])
                for j in right:
                    update = lax.mul(entries[i, k], entries[k, j])
                    entries[i, j] = lax.sub(entries[i, j], update) if (i, j) in entries else lax.neg(update)
        return jnp.stack([entries[place] for place in self._places])

    @functools.cached_property
    def solve(self) -> Callable[[Any, Array], Array]:
        return subroutine(self._substitute)

    @functools.cached_property
    def _places(self) -> list[tuple[int, int]]:
        return [
            place
            for k, below, right in self.pivots
            for place in ((k, k), *((i, k) for i in below), *((k, j) for j in right))
        ]

    def _substitute(self, factors: Array, values: Array) -> Array:
        entries, x = dict(zip(self._places, jnp.unstack(factors), strict=True)), list(jnp.unstack(values))
        for k, below, _ in self.pivots:
            for i in below:
                x[i] = lax.sub(x[i], lax.mul(entries[i, k], x[k]))
        for k, _, right in reversed(self.pivots):
            for j in right:
                x[k] = lax.sub(x[k], lax.mul(entries[k, j], x[j]))
            x[k] = lax.mul(x[k], entries[k, k])
        return jnp.stack(x)


def _colours(pattern: np.ndarray) -> np.ndarray:
    """Greedily, as in Curtis, Powell and Reid (1974)."""
    covered, colours = np.zeros((0, len(pattern)), bool), []
    for column in pattern.T:
        free = np.flatnonzero(~(covered & column).any(axis=1))
        if not free.size:
            free, covered = np.array([len(covered)]), np.vstack([covered, np.zeros_like(column)])
        covered[free[0]] |= column
        colours.append(free[0])
    return np.array(colours)

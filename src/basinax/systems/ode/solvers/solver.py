"""What our solvers share."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import diffrax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


class Arguments(NamedTuple):
    """Diffrax's `args`. A solver's own times count from `t`."""

    t: Array
    p: tuple[Array, ...]
    phase: Any
    rtol: Array


class Solver(diffrax.AbstractAdaptiveSolver):
    term_structure: ClassVar[Any] = diffrax.ODETerm
    interpolation_cls: ClassVar[Callable[..., Any]] = diffrax.LocalLinearInterpolation

    @property
    def implicit(self) -> bool:
        return False

    @property
    def gives_way(self) -> bool:
        """Whether another solver takes over where this one gets into trouble."""
        return False

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)


def stepped(y0: Array, y1: Array, error: Array, slope: Array) -> Any:
    """What Diffrax expects of a step."""
    return y1, error, {"y0": y0, "y1": y1}, slope, diffrax.RESULTS.successful


def mix(weights: Any, stages: Any) -> Array:
    """The weighted sum. Weights that are known while tracing cost nothing where they are zero."""
    if isinstance(weights, Array):
        return sum(weights[index] * stages[index] for index in range(len(weights)))  # type: ignore[return-value]
    terms = [float(weight) * stage for weight, stage in zip(weights, stages, strict=False) if weight]
    return sum(terms[1:], terms[0])


def in_turn(stage: Callable[..., Array], first: Array, columns: Sequence[Sequence[Any]], rolled: bool) -> Any:
    """The first stage, and then `stage(those so far, *row)` for each row of the columns of coefficients.

    Written out, the zeros drop and the rest fuses. But XLA can then take minutes to compile, so it gets a loop.
    """
    stages = [first]
    if not rolled:
        for row in zip(*columns, strict=True):
            stages.append(stage(stages, *row))
        return stages
    count = len(columns[0])
    tables = [
        np.array([np.pad(row, (0, count - len(row))) if np.ndim(row) else row for row in column], first.dtype)
        for column in columns
    ]

    def one(stack: Array, row: Any) -> tuple[Array, None]:
        return lax.dynamic_update_index_in_dim(stack, stage(stack, *row[1:]), row[0], 0), None

    stack = jnp.concatenate([first[None], jnp.zeros((count, *first.shape), first.dtype)])
    return lax.scan(one, stack, (np.arange(1, count + 1, dtype=np.int32), *tables))[0]

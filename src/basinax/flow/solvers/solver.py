"""What our solvers share."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import diffrax
from jax import Array


class Arguments(NamedTuple):
    """Diffrax's `args`. A solver's own times count from `t`."""

    t: Array
    p: tuple[Array, ...]
    sign: Array | None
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


def mix(weights: Sequence[float], stages: Sequence[Array]) -> Array:
    terms = [float(weight) * stage for weight, stage in zip(weights, stages, strict=False) if weight]
    return sum(terms[1:], terms[0])

"""The parameters that vary, the others' values, and the totals that are conserved."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...models.model import forcing_periods
from ..study.axes import Axis
from ..study.study import Study

# The slopes of a total or a period come from this change of place. They steer Newton's method, and not its answer.
_NUDGE = 1e-6
# Lines cross each axis of a plane at these shares of its length.
_LINES = (0.04, 0.36, 0.67, 0.96)


@dataclass(frozen=True, eq=False)
class Slice:
    """A line or a plane through parameter space. A position on it has one place for each axis."""

    study: Study
    axes: list[Axis]
    p: np.ndarray

    def parameters(self, places: np.ndarray) -> np.ndarray:
        """From (axis,) or (axis, sample)."""
        p = np.multiply.outer(self.p, np.ones(np.shape(places)[1:]))
        for axis, place in zip(self.axes, places, strict=True):
            p[axis.index] = axis.value(place)
        return p

    def places(self, p: np.ndarray) -> np.ndarray:
        return np.array([axis.place(p[axis.index]) for axis in self.axes])

    def describe(self, p: np.ndarray) -> str:
        return ", ".join(f"{axis.name} = {p[axis.index]:.6g}" for axis in self.axes)

    def lines(self) -> Iterator["Slice"]:
        """Some lines across a plane, in both directions, on which to look for its curves."""
        for along, across in self.axes, self.axes[::-1]:
            for share in _LINES:
                p = self.p.copy()
                p[across.index] = across.value(share * across.length)
                yield Slice(self.study, [along], p)

    def changes(self, p: np.ndarray) -> np.ndarray:
        """The derivative of (t, *p) by each place, for `Study.along`."""
        changes = np.zeros((1 + len(p), len(self.axes)))
        for number, axis in enumerate(self.axes):
            changes[1 + axis.index, number] = axis.slope(p[axis.index])
        return changes

    @property
    def totals(self) -> np.ndarray:
        return self.study.structure.totals

    @property
    def forced(self) -> bool:
        return not self.study.system.is_autonomous

    def amounts(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The totals at the model's start, which may follow the parameters, and their slopes (total, axis)."""
        if not self._amounts_vary:
            return self.totals @ self.study.start, np.zeros((len(self.totals), len(self.axes)))
        return self._with_slopes(self.totals @ self.study.starts(self._around(places)))

    def log_forcing_period(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        p = self._around(places)
        periods = forcing_periods(self.study.model, dict(zip(self.study.parameters, p, strict=True)))
        return self._with_slopes(np.log(np.broadcast_to(periods, p.shape[1])))

    @functools.cached_property
    def _amounts_vary(self) -> bool:
        return bool(len(self.totals) and getattr(self.study.model.rhs, "start_rules", None))

    def _around(self, places: np.ndarray) -> np.ndarray:
        return self.parameters(places[:, None] + _NUDGE * np.eye(len(places), len(places) + 1, 1))

    @staticmethod
    def _with_slopes(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return values[..., 0], (values[..., 1:] - values[..., :1]) / _NUDGE

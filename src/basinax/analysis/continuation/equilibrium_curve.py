"""A curve of equilibria, and its special points in one parameter."""

import functools
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import null_space

from ...numerics.linear import EPSILON
from .curve import Curve, Point, crossings, locate
from .findings import Bifurcation, Ending, Row
from .normal_forms import at_equilibrium
from .slices import Slice

STILL = 1e-6  # the part of a unit tangent, below which a coordinate has come to its limit
_FAR, _FARTHEST = (
    12,
    30,
)  # e-foldings above a state's usual size: with the parameter still, and whatever it does
_UNSOLVED = 1e-6  # the residual that a least-squares step may leave at a solution
_SIGNAL = 100  # times its rounding error: the least change of an eigenvalue that shows a crossing


@dataclass(frozen=True)
class Chart:
    """Coordinates for the states that are present. Populations are logarithms, so a branch keeps to its face."""

    present: np.ndarray
    logarithmic: np.ndarray
    scale: np.ndarray

    @classmethod
    def at(cls, plane: Slice, y: np.ndarray, p: np.ndarray, scale: np.ndarray) -> "Chart":
        """A state that is zero counts as absent if it stays so when the others and the parameters move."""
        moved, absent = plane.parameters(plane.places(p) + 0.0137), y == 0
        for _ in range(absent.sum()):
            probe = y * (1 + 0.01 * np.sqrt(np.arange(2, len(y) + 2))) + 0.01 * scale * (y == 0)
            rates = plane.study.steady.residual(0.0, np.where(absent, 0, probe)[:, None], moved[:, None])[
                :, 0
            ]
            absent = absent & (rates == 0)
        return cls(~absent, plane.study.space.populations[:, 0] & (y > 0), scale)

    def place(self, y: np.ndarray) -> np.ndarray:
        """Here and below, the states are along the last axis."""
        return np.where(self.logarithmic, np.log(y / self.scale), np.arcsinh(y / self.scale))[
            ..., self.present
        ]

    def state(self, place: np.ndarray) -> np.ndarray:
        full = np.zeros((*place.shape[:-1], len(self.scale)))
        full[..., self.present] = place
        return self.present * self.scale * np.where(self.logarithmic, np.exp(full), np.sinh(full))

    def slope(self, y: np.ndarray) -> np.ndarray:
        return np.where(self.logarithmic & self.present, y, np.hypot(y, self.scale))

    def fits(self, y: np.ndarray) -> np.ndarray:
        """Whether states lie on this face."""
        return ~np.where(self.present, self.logarithmic & (y <= 0), y != 0).any(axis=-1)


@dataclass(frozen=True, eq=False)
class EquilibriumCurve(Curve):
    """u is the present states' places, then the parameters'. A point's `data` is its eigenvalues."""

    plane: Slice
    chart: Chart

    def unpack(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The state and the parameters; for several u, as (sample, state) and (parameter, sample)."""
        count = len(self.axes)
        return self.chart.state(u[..., :-count]), self.plane.parameters(u[..., -count:].T)

    def pack(self, y: np.ndarray, p: np.ndarray) -> np.ndarray:
        return np.concatenate([self.chart.place(y), self.plane.places(p).T], axis=-1)

    def signature(self, u: np.ndarray) -> np.ndarray:
        angles = np.flatnonzero(self.plane.study.space.angles[self.chart.present, 0])
        if not angles.size:
            return u
        turned = (self.unpack(u)[0] / self.plane.study.space.radians[:, 0])[..., self.chart.present][
            ..., angles
        ]
        return np.concatenate([np.delete(u, angles, axis=-1), np.cos(turned), np.sin(turned)], axis=-1)

    def jacobians(self, u: np.ndarray) -> np.ndarray:
        """(sample, row, column), in units of the chart's scale."""
        y, p = self.unpack(u)
        jacobians = np.moveaxis(self.plane.study.steady.linearise(0.0, y.T, p)[1], -1, 0)
        return jacobians * self.chart.scale / self.chart.scale[:, None]

    def directions(self, states: np.ndarray) -> np.ndarray:
        """Orthonormal columns that move only these states, and keep the totals."""
        totals = self.plane.totals * self.chart.scale
        totals = (totals / np.linalg.norm(totals, axis=1, keepdims=True))[:, states]
        kept = (
            null_space(totals, 1e-10) if totals.size and abs(totals).max() > 1e-10 else np.eye(states.sum())
        )
        return np.eye(len(states))[:, states] @ kept

    @functools.cached_property
    def free(self) -> np.ndarray:
        return self.directions(np.ones_like(self.chart.present))

    def equations(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """F and its derivative."""
        (y, p), present, totals = self.unpack(u), self.chart.present, self.plane.totals
        rates, jacobian, by_parameter = self.plane.study.first(y, p)
        slope, (amounts, gains) = self.chart.slope(y), self.plane.amounts(u[-len(self.axes) :])
        columns = [by_parameter[present, axis.index] * axis.slope(p[axis.index]) for axis in self.axes]
        by_state = (jacobian * slope - np.diag(rates * self.chart.logarithmic))[present][:, present]
        matrix = np.vstack(
            [np.column_stack([by_state, *columns]), np.hstack([(totals * slope)[:, present], -gains])]
        )
        return np.append(rates[present], totals @ y - amounts), matrix

    def newton_step(
        self, u: np.ndarray, normal: np.ndarray, gap: float
    ) -> tuple[np.ndarray, np.ndarray] | None:
        residual, matrix = self.equations(u)
        if not (np.isfinite(matrix).all() and np.isfinite(residual).all()):
            return None
        norm = np.linalg.norm(matrix, axis=1) + 1e-300
        right = np.zeros((len(matrix) + 1, 2))
        right[:-1, 0], right[-1] = -residual / norm, (gap, 1)
        bordered = np.vstack([matrix / norm[:, None], normal])
        try:
            step, tangent = np.linalg.solve(bordered, right).T
        except np.linalg.LinAlgError:  # more equations than unknowns, or a branch point exactly
            step, tangent = np.linalg.lstsq(bordered, right, rcond=1e-13)[0].T
        return (
            None
            if abs(step).max() < self.shortest_step and abs(right[:, 0]).max() > _UNSOLVED
            else (step, tangent)
        )

    def point(self, u: np.ndarray, tangent: np.ndarray) -> Point | None:
        jacobian = self.jacobians(u[None])[0]
        if not np.isfinite(jacobian).all():
            return None
        modes = -np.sort(-np.linalg.eigvals(self.free.T @ jacobian @ self.free).astype(complex))
        # A centre's real parts are rounding error, and must not count as crossings.
        return Point(self, u, tangent, np.where(abs(modes.real) < 1e-13 * abs(modes), 0, modes.real), modes)

    def through(self, y: np.ndarray, p: np.ndarray) -> Point | None:
        """The curve's point at this state, if the curve is regular there."""
        matrix = self.equations(u := self.pack(y, p))[1]
        if not np.isfinite(matrix).all():
            return None
        matrix = matrix / (np.linalg.norm(matrix, axis=1, keepdims=True) + 1e-300)
        tangents = null_space(matrix, 1e-8) if len(matrix) else np.eye(len(u))
        return self.correct(u, tangents[:, 0]) if tangents.shape[1] == 1 else None

    def row(self, point: Point) -> Row:
        y, p = self.unpack(point.u)
        return Row(p, y, y, np.nan, point.stability)

    def ending(self, points: list[Point]) -> Ending | None:
        last, count = points[-1], len(self.axes)
        logarithmic = np.append(self.chart.logarithmic[self.chart.present], [False] * count)
        falling = logarithmic & (last.tangent < -0.05)
        if falling.any() and abs(last.tangent[~falling]).max() < STILL:
            return Ending.EXTINCTION
        heights = np.where(logarithmic, last.u, abs(last.u))[:-count]
        rising = (last.u * last.tangent)[:-count] > 0.05 * heights
        limit = _FAR if abs(last.tangent[-count:]).max() < STILL else _FARTHEST
        return Ending.INFINITY if (rising & (heights > limit)).any() else None

    def special_points(self, before: Point, after: Point) -> list[Point]:
        found: list[Point] = []
        for mode in crossings(before, after):
            if (
                mode
                and before.data[mode].imag < 0
                and after.data[mode].imag < 0
                and mode - 1 in crossings(before, after)
            ):
                continue  # the second of a pair
            point = self.crossing(before, after, mode)
            is_new = point and not any(abs(point.u - other.u).max() < self.shortest_step for other in found)
            if point and is_new and (special := self._name(point, mode)):
                found.append(replace(point, special=special))
        return found

    def crossing(self, before: Point, after: Point, mode: int) -> Point | None:
        """Where a mode's growth is zero, unless the change of its sign is mere rounding error."""
        if abs(after.growth[mode] - before.growth[mode]) < _SIGNAL * EPSILON * abs(after.data).max():
            return None
        return locate(before, after, lambda point: point.growth[mode])

    def _name(self, point: Point, mode: int) -> Bifurcation | None:
        (y, p), study = self.unpack(point.u), self.plane.study
        found = at_equilibrium(self.plane, y, p, point.data[mode], self.chart.slope(y))
        if found.kind in ("transcritical", "pitchfork") and found.multiplicity == 1:
            direction = found.vector / self.chart.slope(y)
            entering = (direction / abs(direction).max())[study.space.populations[:, 0] & (y == 0)]
            if (entering > 1e-6).any() and (entering < -1e-6).any():
                return None  # the branch that crosses here has a negative population on both sides
        return found

"""A curve of periodic orbits of a map.

Every point of the orbit is an unknown, as in multiple shooting. So a long or unstable orbit is no harder than a short one.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ....numerics.periodic_qr import log_eigenvalues
from ..chart import Chart
from ..curve import Curve, Point
from ..findings import Ending, Row
from ..slices import Slice

# The rounding error of a multiplier is about this, times the square of the period.
_ROUNDING = 1e-13
# The logarithm of a multiplier that is zero.
_LOG_OF_ZERO = -700
# A mode that shrinks by more e-foldings in a lap is simply stable, and its changes do not shorten the steps.
_FIRMLY_STABLE = -3
# Multipliers beyond this size count as of this size when a step's haste is judged.
_FAR_OUT = 3
# A step may change the coefficients of the characteristic polynomial by this share.
_MOST_CHANGE = 0.25
# An absent state takes this share of a present one's part in a correction of the totals.
_ABSENT_WEIGHT = 1e-6
# A population is lost to underflow so many e-foldings below its usual size.
_DEEPEST = -300


class Steps(NamedTuple):
    """The steps from each point of an orbit, which is the first axis."""

    images: np.ndarray
    jacobians: np.ndarray
    by_place: np.ndarray
    # How far each point is from the border of each switch. It is negative beyond the border.
    margins: np.ndarray


@dataclass(frozen=True, eq=False)
class OrbitCurve(Curve):
    """u is the places of the points' present states, then the parameters'. A point's `modes` are the multipliers' logarithms."""

    shortest_step = 1e-9

    plane: Slice
    period: int
    # For all the states of all the points, one point after another.
    chart: Chart
    # The side of each switch on which each point is held, as (switch, point).
    sides: np.ndarray

    @classmethod
    def at(cls, plane: Slice, y: np.ndarray, p: np.ndarray, scale: np.ndarray, **more: object) -> Self:
        """The curve that suits the orbit (point, state)."""
        period, steady = len(y), plane.study.steady
        t = np.arange(period, dtype=float)

        def images(states: np.ndarray, p: np.ndarray) -> np.ndarray:
            found = steady.evaluate(t, states.reshape(y.shape).T, np.tile(p[:, None], period))
            return np.roll(found.T, 1, axis=0).ravel()

        chart = Chart.under(images, plane, y.ravel(), p, np.tile(scale, period))
        return cls(plane, period, chart, steady.sides(t, y.T, np.tile(p[:, None], period)), **more)

    @property
    def times(self) -> np.ndarray:
        return np.arange(self.period, dtype=float)

    @property
    def scale(self) -> np.ndarray:
        return self.by_point(self.chart.scale)[0]

    @property
    def is_of_fixed_points(self) -> bool:
        return self.period == 1 and not self.plane.forced

    @property
    def exact(self) -> float:
        return _ROUNDING * self.period**2

    def by_point(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(self.period, -1)

    def unpack(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The orbit (point, state) and the parameters."""
        count = len(self.axes)
        return self.by_point(self.chart.state(u[:-count])), self.plane.parameters(u[-count:])

    def pack(self, y: np.ndarray, p: np.ndarray) -> np.ndarray:
        return np.concatenate([self.chart.place(y.ravel()), self.plane.places(p)])

    def slopes(self, y: np.ndarray) -> np.ndarray:
        """The derivative of each state by its place."""
        return self.by_point(self.chart.slope(y.ravel()))

    def dual(self, vector: np.ndarray) -> np.ndarray:
        """The points count by their mean, so that a step is as long at any period."""
        count = len(self.axes)
        return np.concatenate([vector[:-count] / self.period, vector[-count:]])

    def signature(self, u: np.ndarray) -> np.ndarray:
        """Means round the orbit, which do not depend on the point that it starts from."""
        y, space = self.unpack(u)[0], self.plane.study.space
        turned = y / space.radians[:, 0]
        angles = space.angles[:, 0]
        values = np.hstack(
            [np.where(angles, np.cos(turned), np.arcsinh(y / self.scale)), np.sin(turned[:, angles])]
        )
        moments = [values, values**2, values * np.roll(values, 1, axis=0)]
        return np.concatenate([np.mean(moments, axis=1).ravel(), [np.log(self.period)], u[-len(self.axes) :]])

    def steps(self, u: np.ndarray) -> Steps:
        y, p = self.unpack(u)
        pieces = self.plane.study.steady.pieces(self.times, y.T, np.tile(p[:, None], self.period), self.sides)
        images, jacobians = pieces.values.T.copy(), np.moveaxis(pieces.by_state, -1, 0).copy()
        by_place = np.stack(
            [pieces.by_parameter[:, axis.index].T * axis.slope(p[axis.index]) for axis in self.axes], axis=-1
        )
        totals = self.plane.totals
        if len(totals):
            # The last step also restores the totals. That makes the orbit isolated, and their multipliers zero.
            weights = self.slopes(y)[0] * np.where(self.by_point(self.chart.present)[0], 1, _ABSENT_WEIGHT)
            restore = weights[:, None] * np.linalg.pinv(totals * weights)
            amounts, gains = self.plane.amounts(u[-len(self.axes) :])
            images[-1] -= restore @ (totals @ images[-1] - amounts)
            jacobians[-1] -= restore @ totals @ jacobians[-1]
            by_place[-1] -= restore @ (totals @ by_place[-1] - gains)
        return Steps(images, jacobians, by_place, pieces.margins.T)

    def factors(self, u: np.ndarray) -> np.ndarray:
        """The Jacobians of the steps, in places. Their product has the multipliers as its eigenvalues."""
        slopes, present = self.slopes(self.unpack(u)[0]), self.by_point(self.chart.present)
        factors = self.steps(u).jacobians * slopes[:, None] / np.roll(slopes, -1, axis=0)[..., None]
        # What the absent states do to the present ones has no part in any multiplier, and may be infinite.
        return np.where(np.roll(present, -1, axis=0)[..., None] & ~present[:, None], 0, factors)

    def equations(self, u: np.ndarray) -> tuple[np.ndarray, sparse.coo_array]:
        """By how much each point's image misses the next point, in places, and the derivative of that."""
        y, steps, present = self.unpack(u)[0], self.steps(u), self.by_point(self.chart.present)
        following, slopes = np.roll(y, -1, axis=0), self.slopes(y)
        is_relative = np.roll(self.by_point(self.chart.logarithmic), -1, axis=0)
        unit = np.where(is_relative, steps.images, np.roll(slopes, -1, axis=0))
        gaps = self.plane.study.space.difference(steps.images.T, following.T).T
        misses = np.where(is_relative, np.log(steps.images / following), gaps / unit)

        # Equations are numbered as the unknowns that they should arrive at. An absent state has the number -1.
        count = present.sum()
        numbers = np.where(present, self.by_point(present.cumsum() - 1), -1)
        arrivals = np.roll(numbers, -1, axis=0)[..., None]
        parts = [
            (steps.jacobians * slopes[:, None] / unit[..., None], arrivals, numbers[:, None]),
            (steps.by_place / unit[..., None], arrivals, count + np.arange(len(self.axes))),
            (np.array(-1.0), numbers, numbers),
        ]
        entries, rows, columns = np.hstack(
            [np.reshape(np.broadcast_arrays(*part), (3, -1)) for part in parts]
        )
        used = (rows >= 0) & (columns >= 0)
        places = rows[used].astype(int), columns[used].astype(int)
        return np.roll(misses, 1, axis=0)[present], sparse.coo_array((entries[used], places), (count, len(u)))

    def newton_step(
        self, u: np.ndarray, normal: np.ndarray, gap: float
    ) -> tuple[np.ndarray, np.ndarray] | None:
        residual, matrix = self.equations(u)
        if not (np.isfinite(matrix.data).all() and np.isfinite(residual).all()):
            return None
        right = np.zeros((len(u), 2))
        right[:-1, 0], right[-1] = -residual, (gap, 1)
        try:
            step, tangent = splu(bordered(matrix, normal).tocsc()).solve(right).T
        except RuntimeError:  # The matrix is singular.
            return None
        return step, tangent

    def point(self, u: np.ndarray, tangent: np.ndarray) -> Point | None:
        factors = self.factors(u)
        if not np.isfinite(factors).all():
            return None
        if self.period == 1 or not factors.any(axis=(1, 2)).all():
            found = np.log(
                np.linalg.eigvals(np.linalg.multi_dot([*factors[::-1], np.eye(factors.shape[1])])) + 0j
            )
        else:
            found = log_eigenvalues(factors)
        logarithms = -np.sort(-np.where(found.real > _LOG_OF_ZERO, found, _LOG_OF_ZERO))
        growth = np.where(abs(logarithms.real) < self.exact, 0, logarithms.real)
        return Point(self, u, tangent, np.maximum(growth, _FIRMLY_STABLE), logarithms)

    def is_hasty(self, last: Point, point: Point, step: float) -> bool:
        """In a cascade, a multiplier crosses the whole unit disc within a tiny step."""
        before, after = (_characteristic_polynomial(each.modes) for each in (last, point))
        leaps = abs(after - before).max() > _MOST_CHANGE * abs(before).max()
        return super().is_hasty(last, point, step) or bool(leaps and step > 100 * self.shortest_step)

    def row(self, point: Point) -> Row:
        y, p = self.unpack(point.u)
        y = self.plane.study.space.wrapped(y.T).T
        return Row(p, y.min(axis=0), y.max(axis=0), self.period, point.stability, y)

    def ending(self, points: list[Point]) -> Ending | None:
        last, count = points[-1], len(self.axes)
        if last.u[:-count].min(initial=0) < _DEEPEST:
            return Ending.UNDERFLOW
        return self.chart.ending(last.u, last.tangent)

    def on_sides(self, sides: np.ndarray) -> Self:
        return replace(self, sides=sides)

    def shifted_less_itself(self, u: np.ndarray, shift: int) -> np.ndarray:
        """The difference between points that are so many steps apart, in places. It is zero if that is a period."""
        y = self.unpack(u)[0]
        later, slopes = np.roll(y, -shift, axis=0), self.slopes(y)
        unit = np.hypot(slopes, np.roll(slopes, -shift, axis=0))
        return (self.plane.study.space.difference(later.T, y.T).T / unit).ravel() / np.sqrt(self.period)

    def may_shorten(self, u: np.ndarray, shift: int) -> bool:
        """Whether points so many steps apart are near enough to meet in a step. Far apart, an angle's difference jumps."""
        return bool(np.linalg.norm(self.shifted_less_itself(u, shift)) < 2 * self.longest_step)

    def shorter_periods(self, u: np.ndarray) -> list[int]:
        """The divisors of the period that the forcing allows."""
        forcing = max(round(self.plane.study.system.forcing(self.unpack(u)[1][:, None])[0]), 1)
        return [each for each in range(forcing, self.period, forcing) if self.period % each == 0]


def bordered(matrix: sparse.coo_array, row: np.ndarray) -> sparse.coo_array:
    """The matrix with one more row. This is several times quicker than SciPy's stacking."""
    height, width = matrix.shape
    places = np.append(matrix.row, np.full(width, height)), np.append(matrix.col, np.arange(width))
    return sparse.coo_array((np.append(matrix.data, row), places), (height + 1, width))


def _characteristic_polynomial(logarithms: np.ndarray) -> np.ndarray:
    return np.poly(np.exp(np.minimum(logarithms.real, np.log(_FAR_OUT)) + 1j * logarithms.imag)).real

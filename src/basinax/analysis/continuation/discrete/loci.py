"""The curves in two parameters on which a map's orbits fold, flip, branch, turn to circles, or meet a border."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ....errors import separately
from ..curve import Point, both_ways, locate
from ..diagram import Diagram
from ..findings import Ending
from ..pairs import best_pair
from ..slices import Slice
from .borders import OnBorder, PiecewiseCurve
from .orbit_curve import bordered
from .search import diagram

# The slopes of a test come from differences of this size. They steer Newton's method, and not its answer.
_NUDGE = 1e-6
# Each line that seeds the curves is scanned at so many values, for so many branches of cycles up to this period.
_SCANNED_VALUES = 128
_MOST_CYCLES = 12
_LONGEST_PERIOD = 16
# So many curves are followed, those of the shortest periods first.
_MOST_CURVES = 48
# A cycle whose points are this near those of a shorter one, in places, has joined it.
_JOINED = 3e-3


@dataclass(frozen=True, eq=False)
class Resonant(Point):
    """A pair of multipliers on the unit circle turns real here."""


@dataclass(frozen=True, eq=False)
class Locus(PiecewiseCurve):
    """Orbits that also pass a test, which the kind of bifurcation decides."""

    tolerance = 1e-9
    shortest_step = 1e-7

    kind: str
    # For a border collision: the switch, and the point of the orbit that meets it.
    meeting: tuple[int, int] | None

    def equations(self, u: np.ndarray) -> tuple[np.ndarray, sparse.coo_array]:
        residual, matrix = super().equations(u)
        present, count = self.by_point(self.chart.present), len(self.axes)
        value, difference = self._test_near(u)
        # A step depends on its own point alone, so one state of every point can be nudged at once.
        states = np.nonzero(present)[1]
        slopes = np.zeros(len(u))
        for state in np.unique(states):
            which = np.append(states == state, [False] * count)
            changes = difference(_NUDGE * which)
            slopes[which] = changes[present[:, state]]
        for place in range(-count, 0):
            slopes[place] = difference(_NUDGE * np.eye(1, len(u), len(u) + place)[0]).sum()
        return np.append(residual, value), bordered(matrix, slopes / (2 * _NUDGE))

    def margins(self, u: np.ndarray) -> np.ndarray:
        """A curve of border collisions runs along its own border, and any that coincides with it."""
        margins = super().margins(u)
        if self.meeting is None:
            return margins
        return np.where(abs(margins) <= abs(margins[self.meeting]) + self.tolerance, 1, margins)

    def is_hasty(self, last: Point, point: Point, step: float) -> bool:
        return False

    def cut_short(self, before: Point, after: Point) -> Point | None:
        point = super().cut_short(before, after)
        if point is None or self.kind != "neimark-sacker" or self._squared_sine(point) > 0:
            return replace(point, special=None) if point else None
        end = locate(before, point, self._squared_sine)
        return Resonant(self, end.u, end.tangent, end.growth, end.modes) if end else None

    def ending(self, points: list[Point]) -> Ending | None:
        if isinstance(points[-1], Resonant):
            return Ending.RESONANCE
        for shift in self.shorter_periods(points[-1].u):
            before, after = (self.shifted_less_itself(point.u, shift) for point in points[-2:])
            has_passed = before @ after < 0 and self.may_shorten(points[-1].u, shift)
            if has_passed or np.linalg.norm(after) < min(_JOINED, np.linalg.norm(before)):
                return Ending.JOINED
        return super().ending(points)

    def _test_near(self, u: np.ndarray) -> tuple[float, Callable[[np.ndarray], np.ndarray]]:
        """The test's value, and a function for its central difference, as that comes about through each step of the orbit."""
        meeting = self.meeting
        if meeting:

            def margin(u: np.ndarray) -> float:
                return self.steps(u).margins.T[meeting]

            meets = np.arange(self.period) == meeting[1]
            return margin(u), lambda nudge: (margin(u + nudge) - margin(u - nudge)) * meets

        jacobians = self._jacobians(u)
        products = _partial_products(jacobians)
        later = _partial_products(jacobians[::-1].mT)[-2::-1].mT

        def with_each_step_at(u: np.ndarray) -> np.ndarray:
            return self._of_products(later @ self._jacobians(u) @ products[:-1])

        value = self._of_products(products[-1:])[0]
        return value, lambda nudge: with_each_step_at(u + nudge) - with_each_step_at(u - nudge)

    def _jacobians(self, u: np.ndarray) -> np.ndarray:
        return np.nan_to_num(self.steps(u).jacobians * self.scale / self.scale[:, None], posinf=0, neginf=0)

    def _of_products(self, matrices: np.ndarray) -> np.ndarray:
        if self.kind == "neimark-sacker":
            return _critical_pairs(matrices).prod(axis=1).real - 1
        target = -1 if self.kind == "period-doubling" else 1
        return np.linalg.det(matrices - target * np.eye(matrices.shape[1]))

    def _squared_sine(self, point: Point) -> float:
        """That of the critical pair's angle. It is smooth, and negative once they are real."""
        pair = _critical_pairs(_partial_products(self._jacobians(point.u))[-1:])
        return float(1 - pair.mean().real ** 2)


def _partial_products(jacobians: np.ndarray) -> np.ndarray:
    """The derivatives of 0, 1, 2, ... steps."""
    products = [np.eye(jacobians.shape[1])]
    for jacobian in jacobians:
        products.append(jacobian @ products[-1])
    return np.array(products)


def _critical_pairs(matrices: np.ndarray) -> np.ndarray:
    """For each matrix, the pair of eigenvalues whose product is nearest to 1."""
    modes = np.linalg.eigvals(matrices).astype(complex)
    return np.take_along_axis(modes, best_pair(modes, lambda a, b: abs(a * b - 1)), axis=1)


def bifurcation_set(plane: Slice) -> Diagram:
    """The curves are seeded from the diagrams along some lines."""
    found = Diagram([])
    seeds: list[Point] = []
    for line in plane.lines():
        with separately(f"The search along {line.axes[0].name}", found.unfinished):
            branches = diagram(line, _SCANNED_VALUES, _LONGEST_PERIOD, _MOST_CYCLES).branches
            seeds += [point for branch in branches for point in branch.special_points]

    for seed in sorted(seeds, key=lambda point: point.curve.period):
        kind, first = seed.special.kind, _first(plane, seed)
        if first is None:
            found.unfinished.append(
                f"Newton's method found no {kind} curve through {plane.describe(seed.special.p)}."
            )
        elif not any(branch.kind == kind and branch.holds(first.signature) for branch in found.branches):
            if len(found.branches) == _MOST_CURVES:
                found.unfinished.append(f"There are more curves than the {_MOST_CURVES} that were followed.")
                break
            found.branches.append(both_ways(kind, first))
    return found


def _first(plane: Slice, seed: Point) -> Point | None:
    y, p = seed.curve.unpack(seed.u)
    meeting = seed.meeting if isinstance(seed, OnBorder) else None
    # One scale serves every line, so that curves from different lines can be compared.
    curve = Locus.at(plane, y, p, plane.study.structure.scale[:, 0], kind=seed.special.kind, meeting=meeting)
    curve = curve.on_sides(seed.curve.sides)
    u = curve.pack(y, p)
    across = 1 - plane.axes.index(seed.curve.axes[0])
    return curve.correct(u, np.eye(1, len(u), len(u) - 2 + across)[0])

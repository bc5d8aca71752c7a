"""Every branch of fixed points and cycles of a map in one parameter."""

from collections import Counter

import numpy as np

from ....errors import separately
from ..coarse_scan import Sighting, coarse_scan
from ..curve import Branch, Point, both_ways, trace
from ..diagram import FAMILY, NO_BRANCH, Diagram
from ..findings import Ending
from ..seeds import MOST_BRANCHES, Seed, at_many_values, roaming, usual_sizes
from ..slices import Slice
from .normal_forms import Lap
from .orbit_line import Halved, OrbitLine

# A map's verdicts are cheap, and its periodic windows are narrow. So the scan takes many values.
VALUES = 512
# No longer cycle is followed.
LONGEST_PERIOD = 256
# Chaos has windows without end. The widest are followed, until there are so many branches of cycles.
MOST_CYCLES = 48
# A new branch is entered so far from the old one, in places, at period 1.
_BESIDE = 1e-3
# That distance falls with this power of the period, a little faster than the gaps of a cascade do.
_NARROWING = 1.8
# An orbit with a multiplier this near to 1 is one of a family, or lies at a bifurcation.
_SINGULAR = 1e-7
# A part of an eigenvector below this share of the largest is zero.
_NEGLIGIBLE = 1e-9

_IRREGULAR = "no regular curve of orbits passes through it"


def diagram(
    line: Slice, values: int = VALUES, longest: int = LONGEST_PERIOD, most: int = MOST_CYCLES
) -> Diagram:
    """Every set that the scan finds ends up on a branch, or among those that are not continued."""
    found = Diagram([])
    sightings: list[Sighting] = []
    with separately("The scan for attractors", found.unfinished):
        sightings, unfinished = coarse_scan(line, values)
        found.unfinished += unfinished
    periodic = [each for each in sightings if each.kind in ("equilibrium", "cycle")]
    found.not_continued += [
        (each, NO_BRANCH) for each in sightings if each.kind not in ("equilibrium", "cycle")
    ]

    fixed = [] if line.forced else [*at_many_values(line), *roaming(line)]
    sizes = [y for y, _ in fixed] + [np.maximum(abs(each.low), abs(each.high)) for each in periodic]
    search = _Search(line, usual_sizes(line, sizes), longest, most, found)
    with separately("The search for fixed points", found.unfinished):
        search.from_fixed_points(fixed)
    # The more often a period was seen, the wider is its window.
    seen = Counter(each.period for each in periodic)
    for sighting in sorted(periodic, key=lambda each: (-seen[each.period], each.period)):
        with separately("The search for cycles", found.unfinished):
            search.from_sighting(sighting)
    return found


class _Search:
    def __init__(self, line: Slice, scale: np.ndarray, longest: int, most: int, found: Diagram) -> None:
        self._line = line
        self._scale = scale
        self._longest = longest
        self._most = most
        self._found = found

    def from_fixed_points(self, seeds: list[Seed]) -> None:
        for y, p in seeds:
            if len(self._found.branches) >= MOST_BRANCHES:
                self._found.unfinished.append(
                    f"There are more than the {MOST_BRANCHES} branches that were followed."
                )
                return
            self._follow(self._through(y[None], p))
        if seeds and not self._found.branches:
            self._found.unfinished.append("The fixed points form a continuum at each value, and not a curve.")

    def from_sighting(self, sighting: Sighting) -> None:
        period, reason = round(sighting.period), ""
        if not sighting.isolated:
            reason = FAMILY
        elif period > self._longest:
            reason = f"its period is above {self._longest}"
        else:
            first = self._through(self._orbit(sighting.state, sighting.p, period), sighting.p)
            if first is None:
                reason = _IRREGULAR
            elif period > 1 and self._is_full and not self._is_known(first):
                reason = f"{self._most} branches of cycles had been followed already"
            else:
                self._follow(first)
        if reason:
            self._found.not_continued.append((sighting, reason))

    @property
    def _is_full(self) -> bool:
        return sum(branch.points[0].curve.period > 1 for branch in self._found.branches) >= self._most

    def _orbit(self, state: np.ndarray, p: np.ndarray, period: int) -> np.ndarray:
        states = self._line.study.system.trajectories(
            state[:, None], p[:, None], np.arange(period, dtype=float)
        )[0]
        return states[0]

    def _through(self, y: np.ndarray, p: np.ndarray) -> Point | None:
        """The regular point of a curve at this orbit."""
        curve = OrbitLine.at(self._line, y, p, self._scale)
        u = curve.pack(y, p)
        point = curve.correct(u, np.eye(1, len(u), len(u) - 1)[0])
        return point if point and (abs(np.exp(point.modes) - 1) > _SINGULAR).all() else None

    def _is_known(self, point: Point) -> bool:
        alike = (each for each in self._found.branches if each.points[0].curve.period == point.curve.period)
        return any(branch.holds(point.signature) for branch in alike)

    def _follow(self, first: Point | None, is_newborn: bool = False) -> None:
        """Add the branch through a point, and then the branches that meet it."""
        if first is None or self._is_known(first) or not 0 <= first.u[-1] <= self._line.axes[0].length:
            return
        curve = first.curve
        kind = "equilibrium" if curve.is_of_fixed_points else "cycle"
        if is_newborn:
            points, ending = trace(first, _beside(curve.period))
            branch = Branch(kind, points, [Ending.FROM_DOUBLING, ending])
        else:
            branch = both_ways(kind, first)
        self._found.branches.append(branch)

        for end in branch.points[0], branch.points[-1]:
            if isinstance(end, Halved):
                self._follow(self._parent_of(end))
        for point in branch.special_points:
            if point.special.kind.endswith(("transcritical", "pitchfork")):
                if curve.period == 1 or not self._is_full:
                    self._follow(self._branching_off(point, 1))
            elif point.special.kind == "period-doubling" and self._is_worth_doubling(point):
                self._follow(self._branching_off(point, -1), is_newborn=True)

    def _is_worth_doubling(self, flip: Point) -> bool:
        """A cycle that is unstable in another direction has only unstable offspring."""
        period = flip.curve.period
        may_attract = period == 1 or flip.stability != "unstable"
        return may_attract and 2 * period <= self._longest and not self._is_full

    def _parent_of(self, end: Point) -> Point | None:
        y, p = end.curve.unpack(end.u)
        one, other = np.split(y, 2)
        return self._through(one + self._line.study.space.difference(other.T, one.T).T / 2, p)

    def _branching_off(self, point: Point, multiplier: int) -> Point | None:
        """A point of the branch that leaves along the eigenvector of the multiplier 1 or -1."""
        old, lap = point.curve, Lap(point.curve, point.u)
        y, offsets = lap.y, lap.carried(point.special.vector.real)[:-1] / old.slopes(lap.y)
        offsets[abs(offsets) < _NEGLIGIBLE * abs(offsets).max()] = 0
        offsets *= old.slopes(y) / np.sqrt((offsets**2).sum(axis=1).mean())
        if multiplier == -1:
            y, offsets = np.vstack([y, y]), np.vstack([offsets, -offsets])
        moved = y + _beside(len(y)) * offsets
        if (self._line.study.space.populations[:, 0] & (moved < 0) & (y == 0)).any():
            return None

        curve = OrbitLine.at(self._line, moved, lap.p, self._scale)
        direction = np.append((offsets / curve.slopes(moved)).ravel()[curve.chart.present], 0)
        if multiplier == 1 and len(direction) == len(point.u):
            # Both branches lie in one face, and a plane along the old one meets only the new one.
            direction -= point.tangent * (curve.dual(point.tangent) @ direction)
        return curve.correct(curve.pack(moved, lap.p), direction)


def _beside(period: int) -> float:
    return _BESIDE / period**_NARROWING

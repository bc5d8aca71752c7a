"""A curve of periodic orbits in one parameter, with its special points."""

from dataclasses import dataclass, replace

import numpy as np

from ..chart import has_mixed_signs
from ..curve import Point, crossings, locate
from ..findings import Ending
from ..multipliers import through
from .borders import PiecewiseCurve
from .normal_forms import at_multiplier

# A multiplier whose logarithm has a real part below this lies on the unit circle.
_ON_THE_CIRCLE = 1e-4
# An orbit that shrinks onto one of half its period is stopped at this share of its last size.
_ALL_BUT_HALVED = 1e-2


@dataclass(frozen=True, eq=False)
class Halved(Point):
    """It lies just short of the flip at which the orbit is born."""


@dataclass(frozen=True, eq=False)
class OrbitLine(PiecewiseCurve):
    def special_points(self, before: Point, after: Point) -> list[Point]:
        """A product of multipliers shows a crossing of 1 or -1, even if the step leaves their sizes as they were."""
        found: list[tuple[Point, complex]] = []
        for target in 1, -1:
            point = through(before, after, target, self.exact)
            if point:
                found.append((point, target))
        for mode in crossings(before, after):
            is_known = any(abs(point.growth[mode]) < _ON_THE_CIRCLE for point, _ in found)
            if is_known or before.growth[mode] * after.growth[mode] == 0:
                continue
            point = locate(before, after, lambda point: point.growth[mode])  # noqa: B023
            if point:
                found.append((point, np.exp(point.modes[mode])))

        turns = before.tangent[-1] * after.tangent[-1] < 0
        named = [
            replace(point, special=at_multiplier(point, multiplier, turns)) for point, multiplier in found
        ]
        return [point for point in named if not self._leads_to_negative_populations(point)]

    def cut_short(self, before: Point, after: Point) -> Point | None:
        point = super().cut_short(before, after)
        if point is not after or self.period % 2 or not self.may_shorten(before.u, self.period // 2):
            return point
        split = self.shifted_less_itself(before.u, self.period // 2)

        def share_left(point: Point) -> float:
            return (
                self.shifted_less_itself(point.u, self.period // 2) @ split / (split @ split)
                - _ALL_BUT_HALVED
            )

        if share_left(after) > 0 or self.period // 2 not in self.shorter_periods(after.u):
            return after
        end = locate(before, after, share_left)
        return Halved(self, end.u, end.tangent, end.growth, end.modes) if end else None

    def ending(self, points: list[Point]) -> Ending | None:
        return Ending.HALVED if isinstance(points[-1], Halved) else super().ending(points)

    def _leads_to_negative_populations(self, point: Point) -> bool:
        if not point.special.kind.endswith(("transcritical", "pitchfork")) or point.special.multiplicity > 1:
            return False
        y = self.unpack(point.u)[0]
        return has_mixed_signs(self.plane, y[0], point.special.vector / self.slopes(y)[0])

"""Where a point of an orbit meets the border between two smooth pieces of a map."""

from dataclasses import dataclass, replace

import numpy as np

from ..curve import Point, locate
from ..findings import Bifurcation, Ending
from .orbit_curve import OrbitCurve

# A margin may fall so far below zero by rounding.
_ON_THE_BORDER = 1e-11
# Margins that are below this share of their change in a step reach zero together.
_TOGETHER = 1e-6
# Two pieces agree if their equations and Jacobians differ by no more than this, in places.
_AGREES = 1e-7
# The margins are read so far along a tangent, to see which way leads into a piece.
_PROBE = 1e-6
# Points closer than this, in places, have merged.
_MERGED = 1e-6


@dataclass(frozen=True, eq=False)
class OnBorder(Point):
    # The same orbit on the piece beyond the border, if the curve goes on there.
    onward: Point | None = None
    # The switch, and the point of the orbit that meets it.
    meeting: tuple[int, int] = (0, 0)


@dataclass(frozen=True, eq=False)
class PiecewiseCurve(OrbitCurve):
    """It keeps to one piece at a time. A border at which nothing changes, as where an angle wraps, is passed in silence."""

    def margins(self, u: np.ndarray) -> np.ndarray:
        """(switch, point)."""
        return self.steps(u).margins.T

    def cut_short(self, before: Point, after: Point) -> Point | None:
        if not self.sides.size:
            return after
        far = self.margins(after.u)
        crossed = far < -_ON_THE_BORDER
        if not crossed.any():
            return after
        near = self.margins(before.u)
        shares = np.where(crossed, near / (near - far), np.inf)
        switch, index = map(int, np.unravel_index(shares.argmin(), shares.shape))
        border = locate(before, after, lambda point: self.margins(point.u)[switch, index])
        if border is None or (border is before and isinstance(before, OnBorder)):
            return None
        margins = self.margins(border.u)
        met = crossed & (abs(margins) <= _TOGETHER * (near - far))
        met[switch, index] = True
        if (margins[~met] < -_ON_THE_BORDER).any():
            return None
        y, p = self.unpack(after.u)
        beyond = self.plane.study.steady.sides(self.times, y.T, np.tile(p[:, None], self.period))
        return self._on_border(border, self.on_sides(np.where(met, beyond, self.sides)), met, (switch, index))

    def refit(self, point: Point) -> Point:
        return point.onward if isinstance(point, OnBorder) and point.onward else point

    def ending(self, points: list[Point]) -> Ending | None:
        last = points[-1]
        if isinstance(last, OnBorder) and last.onward is None:
            return Ending.BORDER
        return super().ending(points)

    def _on_border(
        self, point: Point, other: "PiecewiseCurve", met: np.ndarray, meeting: tuple[int, int]
    ) -> OnBorder:
        u = point.u
        is_continuous = abs(other.equations(u)[0]).max(initial=0) < _AGREES
        is_smooth = is_continuous and np.allclose(other.factors(u), self.factors(u), _AGREES, _AGREES)
        has_merged = any(
            np.linalg.norm(self.shifted_less_itself(u, each)) < _MERGED for each in self.shorter_periods(u)
        )
        y, p = self.unpack(u)
        special = None if is_smooth else Bifurcation("border-collision", p, y[meeting[1]], period=self.period)

        onward = None
        if is_continuous and not has_merged:
            onward = other._entering(point, met)
        if onward:
            onward = OnBorder(other, u, onward.tangent, onward.growth, onward.modes)
        return OnBorder(self, u, point.tangent, point.growth, point.modes, special, onward, meeting)

    def _entering(self, point: Point, met: np.ndarray) -> Point | None:
        """The point on this piece, with the tangent that leads into it. At a corner that may turn back."""
        found = self.correct(point.u, point.tangent)
        if found is None:
            return None
        for tangent in found.tangent, -found.tangent:
            if (self.margins(found.u + _PROBE * tangent) > self.margins(found.u))[met].all():
                return replace(found, tangent=tangent)
        return None

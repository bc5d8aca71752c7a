"""A branch of cycles in one parameter: its special points, and the ways in which it can end."""

from dataclasses import dataclass

import numpy as np

from ...numerics.collocation import MOST_INTERVALS
from . import cycle_points, long_periods
from .chart import STILL
from .corners import corners, modes
from .curve import AT_AN_END, Point
from .cycle_curve import MESH_TOLERANCE, OUTGROWN, CycleCurve
from .findings import Bifurcation, Ending

# At this amplitude a branch has shrunk away. Its parameter is then within about 1e-6 of the end.
SMALLEST = 1e-3
# The logarithm of a population, in its unit, stays between these.
_DEEPEST = -300
_HIGHEST = 30
# Another state stays within so many of its units.
_WIDEST = 1e9
# A jump in time is watched for movement over this change of place.
_NUDGE = 1e-3
# The period may rise by so many e-foldings above the least on its branch.
_SLOWEST = np.log(1e6)


@dataclass(frozen=True, eq=False)
class CycleLine(CycleCurve):
    # The folds of the equilibria, at which a cycle may end.
    folds: tuple[Bifurcation, ...] = ()

    def special_points(self, before: Point, after: Point) -> list[Point]:
        return cycle_points.special_points(before, after)

    def ending(self, points: list[Point]) -> Ending | None:
        if points[-1].special:
            return None
        found = None if self.multiple else long_periods.limit(points, self.folds)
        if found:
            return found[0]
        if points[-1].u[-2] - min(point.u[-2] for point in points) > _SLOWEST:
            place = points[-1].u[-1]
            is_at_an_end = min(place, self.axes[0].length - place) < AT_AN_END
            return Ending.LEFT_THE_RANGE if is_at_an_end else Ending.SLOWED
        return common_ending(points)


def common_ending(points: list[Point], smallest: float = SMALLEST) -> Ending | None:
    """Those that a curve in two parameters has too."""
    before, last = points[-2:]
    curve, profile = last.curve, last.curve.profile(last.u)
    amplitude, asymmetry = curve.amplitude(last.u), curve.asymmetry(last.u)
    if amplitude < min(smallest, before.curve.amplitude(before.u)):
        return Ending.SHRANK
    if asymmetry < min(smallest, 0.1 * amplitude, before.curve.asymmetry(before.u)):
        return Ending.HALVED
    if dying(last).any():
        return Ending.EXTINCTION
    logarithms = profile[:, curve.chart.logarithmic[curve.chart.present]]
    if logarithms.min(initial=0) < _DEEPEST:
        return Ending.UNDERFLOW
    if logarithms.max(initial=0) > _HIGHEST or abs(profile).max(initial=0) > _WIDEST:
        return Ending.INFINITY
    if len(curve.mesh) >= MOST_INTERVALS and curve.error(profile) > OUTGROWN * MESH_TOLERANCE:
        return Ending.TOO_FINE
    return Ending.JUMP if crosses_a_jump(curve, last.u) else None


def dying(point: Point) -> np.ndarray:
    """The present populations that fall all round the cycle, while nothing else changes."""
    curve = point.curve
    change = curve.profile(point.tangent)
    falling = curve.chart.logarithmic[curve.chart.present] & (change.max(axis=0) < -0.05)
    rest = np.append(change * ~falling, point.tangent[change.size :])
    return falling & (curve.length(rest) < 10 * STILL)


def crosses_a_jump(curve: CycleCurve, u: np.ndarray) -> bool:
    """One that the state sets off, which the Jacobian does not see; or one in time that moves with a parameter."""
    study, (profile, period, p) = curve.plane.study, curve.split(u)
    if curve.corners:
        places = curve.plane.places(p) + _NUDGE
        forcing = float(np.exp(curve.plane.log_forcing_period(places)[0]))
        moved = corners(study, forcing, curve.plane.parameters(places))
        if len(moved) != len(curve.corners) or not np.allclose(moved, curve.corners, rtol=0, atol=1e-12):
            return True
    jumps = study.steady.switches.jumps
    if not jumps.any():
        return False
    sides = modes(study, period * curve.mesh.nodes, curve.chart.states(profile).T, p)
    return bool(np.ptp(sides[jumps], axis=1).any())

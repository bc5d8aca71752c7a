"""The special points of a branch of cycles: where a multiplier crosses the unit circle."""

from dataclasses import replace

import numpy as np

from ...numerics.collocation import DEGREE, condense
from .curve import Point, crossings, locate
from .findings import Bifurcation
from .multipliers import log_distances, test_for, through

_ON_THE_CIRCLE = 1e-3  # a multiplier this near the unit circle, or the real axis, counts as on it
_EXACT = 1e-8  # so near its target that rounding and the mesh decide the rest
_SINGULAR = 0.02  # of its values at the ends of a step: what is left of a singular value at a branch point
_PROBE = 0.02  # the distance along a crossing branch at which its side is read
_CONSTANT = 1e-7  # the parameter's part of a unit tangent, below which its sign cannot be trusted
_SURE = 1e-5  # and above which a fold may be located by it


def special_points(before: Point, after: Point) -> list[Point]:
    """A product of multipliers shows a crossing of 1 or -1, even if the step leaves their sizes as they were."""
    real = list(
        filter(
            None,
            [_at_plus_one(before, after), _marked(through(before, after, -1, _EXACT), "period-doubling")],
        )
    )
    unstable = [
        (end.data.real > 0) & (abs(np.sin(end.data.imag)) < _ON_THE_CIRCLE) for end in (before, after)
    ]
    found = real
    for mode in crossings(before, after):
        steep = real and (unstable[0][mode] or unstable[1][mode]) and len(crossings(before, after)) == 1
        if steep or any(abs(point.data[mode].real) < _ON_THE_CIRCLE for point in found):
            continue
        if max(abs(before.growth[mode]), abs(after.growth[mode])) < 100 * _EXACT:
            continue
        point = locate(before, after, lambda point: point.growth[mode] * (abs(point.growth[mode]) > _EXACT))  # noqa: B023
        if point and abs((multiplier := np.exp(point.data[mode])) - 1) > _ON_THE_CIRCLE:
            kind = "neimark-sacker" if abs(multiplier.imag) > _ON_THE_CIRCLE else "period-doubling"
            found = [*found, *filter(None, [_marked(point, kind)])]
    return found


def _marked(point: Point | None, kind: str, vector: np.ndarray | None = None) -> Point | None:
    if point is None:
        return None
    profile, period, p = point.curve.split(point.u)
    return replace(
        point,
        special=Bifurcation(kind, p, point.curve.chart.states(profile[:1])[0], period=period, vector=vector),
    )


def _at_plus_one(before: Point, after: Point) -> Point | None:
    """A fold needs both a multiplier through 1 and a turn of the parameter, unless that is constant to rounding.

    So the wobbles of the parameter in a canard explosion are no folds.
    """
    test, slopes = test_for(before, after, 1, _EXACT), (before.tangent[-1], after.tangent[-1])
    if not test(before) * test(after) < 0:
        return None
    turns = slopes[0] * slopes[1] < 0
    if turns and max(map(abs, slopes)) > _SURE:
        return _marked(locate(before, after, lambda point: point.tangent[-1]), "cycle-fold")
    if (point := locate(before, after, test)) is None:
        return None
    if (abs(point.curve.multipliers(point.u)[1]) < _ON_THE_CIRCLE).any():
        return _marked(point, "cycle-transcritical")
    if max(map(abs, slopes)) > _SURE and (vector := _crossing_branch(point, before, after)) is not None:
        sides = [point.curve.solve(point.u + side * _PROBE * vector, vector) for side in (1, -1)]
        if None in sides:
            return None
        one, other = (side[0][-1] - point.u[-1] for side in sides)
        return _marked(point, "cycle-pitchfork" if one * other > 0 else "cycle-transcritical", vector)
    is_resolved = log_distances(point.data, 1).real.min() < np.log(_ON_THE_CIRCLE)
    return (
        _marked(point, "cycle-fold")
        if turns or (is_resolved and abs(point.tangent[-1]) < _CONSTANT)
        else None
    )


def _crossing_branch(point: Point, before: Point, after: Point) -> np.ndarray | None:
    """At a branch point the equations lose rank, and leave a second direction free. At a fold they do not."""
    curve = point.curve
    _, directions, least = curve.freedoms(point.u, 2)
    if least > _SINGULAR * max(curve.freedoms(end.u, 2)[2] for end in (before, after)):
        return None
    along = directions @ curve.dual(after.u - before.u)
    return np.array([-along[1], along[0]]) @ directions / np.linalg.norm(along)


def eigenfunction(point: Point, block: np.ndarray, multiplier: int) -> np.ndarray:
    """The solution (node, state) of the linearised equations of some states that one period multiplies by 1 or -1."""
    curve = point.curve
    (profile, period, p), mesh, size = curve.split(point.u), curve.mesh, block.sum()
    states = curve.chart.states(mesh.at_gauss_points(profile))
    jacobians = curve.chart.linearise(period * mesh.gauss_points, states, p)[1][:, block][..., block]
    nodes, links = condense(mesh.linearised(period * jacobians), np.zeros((len(mesh), DEGREE * size, 0)))
    first = np.linalg.svd(links[:, :size] + multiplier * links[:, size:])[2][-1]
    return nodes @ np.append(first, multiplier * first)

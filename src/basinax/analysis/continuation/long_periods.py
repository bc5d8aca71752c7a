"""What a cycle tends to as its period grows without bound: a loop through saddles, or through a fold."""

from collections.abc import Iterable

import numpy as np

from ...engine.space import wrapped
from .chart import Chart
from .curve import Point
from .equilibrium_curve import EquilibriumCurve
from .findings import Bifurcation, Ending

_LONGER = 0.1  # e-foldings of the period, over which the parameter must have stood still
_CONVERGED = 2e-7  # of a place. It converges exponentially in the period, so less than this is still to come
_SLOW, _ON_THE_LOOP = 0.03, 0.03  # of the greatest speed, and of the cycle's size
_BY_THE_FOLD = 1e-4  # of a place
_SQUARE_ROOT_LAW = 0.2  # the relative error allowed in it


def limit(points: list[Point], folds: Iterable[Bifurcation]) -> tuple[Ending, list[Bifurcation]] | None:
    """The ending and its special points, if the branch's last cycles show one."""
    last = points[-1]
    rises = last.u[-2] - np.array([point.u[-2] for point in points[::-1]])
    if not (rises > _LONGER).any() or rises[: (count := int((rises > _LONGER).argmax()))].min() < 0:
        return None
    if found := [
        Bifurcation("saddle-node-on-cycle", fold.p, fold.state) for fold in folds if _tends_to(last, fold)
    ]:
        return Ending.SADDLE_NODE, found
    if np.ptp([point.u[-1] for point in points[-count - 1 :]]) > _CONVERGED or not (visited := saddles(last)):
        return None
    if len(visited) > 1:
        return Ending.HETEROCLINIC, []
    return Ending.HOMOCLINIC, [Bifurcation("homoclinic", last.curve.split(last.u)[2], visited[0])]


def saddles(point: Point) -> list[np.ndarray]:
    """Those that the cycle nearly meets."""
    curve, study = point.curve, point.curve.plane.study
    states, size, p = _states(point)
    speed = abs(
        study.steady.residual(0.0, states.T, np.repeat(p[:, None], len(states), axis=1)).T / size
    ).max(axis=1)
    slowest = states[
        (speed <= np.minimum(np.roll(speed, 1), np.roll(speed, -1))) & (speed < _SLOW * speed.max())
    ].T
    unit = np.broadcast_to(size[:, None], slowest.shape)
    if not slowest.size:
        return []
    roots, converged = study.steady.find_root(
        slowest, np.repeat(p[:, None], unit.shape[1], 1), unit, _ON_THE_LOOP * unit
    )
    found: list[np.ndarray] = []
    rest = EquilibriumCurve(curve.plane, Chart(np.ones(len(size), bool), np.zeros(len(size), bool), size))
    for root in wrapped(roots, study.space.turns).T[converged]:
        if all(abs(wrapped(root - other, study.space.turns[:, 0]) / size).max() > 1e-6 for other in found):
            modes = rest.point(u := rest.pack(root, p), u)
            found += [root] if modes and modes.growth[0] > 0 > modes.growth[-1] else []
    return found


def _states(point: Point) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    profile, _, p = point.curve.split(point.u)
    states, unit = point.curve.chart.states(profile[:-1]), point.curve.chart.unit
    swings = np.ptp(states, axis=0) / unit
    return states, unit * np.maximum(swings, 1e-2 * swings.max()), p


def _tends_to(point: Point, fold: Bifurcation) -> bool:
    """Beside a saddle-node on the cycle, the period goes as the inverse square root of the parameter's distance."""
    gap = point.curve.plane.places(fold.p)[0] - point.u[-1]
    foreseen = point.tangent[-1] / point.tangent[-2] / 2
    if abs(gap) > _BY_THE_FOLD or abs(foreseen - gap) > _SQUARE_ROOT_LAW * abs(gap):
        return False
    states, size, _ = _states(point)
    turns = point.curve.plane.study.space.turns[:, 0]
    return bool(abs(wrapped(states - fold.state, turns) / size).max(axis=1).min() < _ON_THE_LOOP)

"""Every branch of equilibria in one parameter."""

from collections.abc import Iterable

import numpy as np

from .chart import Chart
from .curve import Branch, both_ways, distances_to_path
from .equilibrium_curve import EquilibriumCurve
from .findings import Bifurcation
from .seeds import MOST_BRANCHES, Seed, at_many_values, at_places, roaming, usual_sizes
from .slices import Slice

# The other branch through a branch point is sought so far from it, in places.
_BESIDE = 3e-3
# This is four times the most by which a step's chord can miss its arc.
_ON_A_PATH = 0.01


def equilibrium_branches(line: Slice, known: Iterable[Seed] = ()) -> tuple[list[Branch], list[str]]:
    """The branches, and what was left undone. They are seeded at many values, and beside every branch point."""
    searched = at_many_values(line)
    seeds, roamed = [*searched, *known], roaming(line)
    scale = usual_sizes(line, [y for y, _ in seeds or roamed])
    branches: list[Branch] = []
    while True:
        if not seeds:
            roamed = _off_the_paths(branches, roamed)
            if not roamed:
                break
        y, p = (seeds or roamed).pop(0)
        if lies_on(branches, y, p):
            continue
        if len(branches) == MOST_BRANCHES:
            return branches, [
                f"There are more branches of equilibria than the {MOST_BRANCHES} that were followed."
            ]
        first = EquilibriumCurve(line, Chart.at(line, y, p, scale)).through(y, p)
        if first:
            branches.append(both_ways("equilibrium", first))
            for point in branches[-1].special_points:
                if point.special.kind in ("transcritical", "pitchfork"):
                    seeds += _beside(line, point.special, scale)
    if searched and not branches:
        return [], ["The equilibria form a continuum at each value, and not a curve that could be followed."]
    return branches, []


def lies_on(branches: Iterable[Branch], y: np.ndarray, p: np.ndarray) -> bool:
    curves = ((branch, branch.points[0].curve) for branch in branches)
    return any(
        curve.chart.fits(y) and branch.holds(curve.signature(curve.pack(y, p))) for branch, curve in curves
    )


def _off_the_paths(branches: list[Branch], seeds: list[Seed]) -> list[Seed]:
    """A quick test, for many seeds."""
    for branch in branches:
        if seeds and len(branch.points) > 1:
            y, p = map(np.array, zip(*seeds, strict=True))
            curve, path = branch.points[0].curve, np.array([point.signature for point in branch.points])
            signatures = curve.signature(curve.pack(y, p.T))
            near = [distances_to_path(signature[None], path).min() < _ON_A_PATH for signature in signatures]
            seeds = [seed for seed, held in zip(seeds, near & curve.chart.fits(y), strict=True) if not held]
    return seeds


def _beside(line: Slice, crossing: Bifurcation, scale: np.ndarray) -> list[Seed]:
    """Equilibria on the other branch through a branch point."""
    study, (axis,) = line.study, line.axes
    places = axis.place(crossing.p[axis.index]) + np.array([-_BESIDE, _BESIDE])
    places = places[(places > 0) & (places < axis.length)]
    assert crossing.vector is not None
    unit = np.hypot(crossing.state, scale)[:, None]
    direction = crossing.vector / np.linalg.norm(crossing.vector / unit[:, 0])
    steps = np.outer(direction, np.outer([-1, 1], np.geomspace(1e-4, 0.3, 8)))
    sets = line.parameters(np.repeat(places, steps.shape[1])[None])
    starts = np.tile(crossing.state[:, None] + steps, len(places))
    unit = np.broadcast_to(unit, starts.shape)
    roots, found = study.steady.find_root(starts, sets, unit, unit, iterations=30)
    found &= ~(study.space.populations & (roots < 0)).any(axis=0)
    _, distinct = np.unique(np.vstack([np.round(roots / unit, 7), sets])[:, found], axis=1, return_index=True)
    near = [(roots[:, index], sets[:, index]) for index in np.flatnonzero(found)[distinct]]
    return near + at_places(line, places)

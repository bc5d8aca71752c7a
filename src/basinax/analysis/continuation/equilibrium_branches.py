"""Every branch of equilibria in one parameter."""

from collections.abc import Iterable

import numpy as np

from ...numerics.linear import solve
from ..equilibria.multistart import find_roots, guesses
from .curve import AT_AN_END, Branch, both_ways, distances_to_path
from .equilibrium_curve import Chart, EquilibriumCurve
from .findings import Bifurcation
from .slices import Slice

Seed = tuple[np.ndarray, np.ndarray]  # a state and its parameters
MOST_BRANCHES = 256
_SEEDED_VALUES, _STARTS = 24, 128
_ROAMERS, _ROAMING_STEPS = 2**12, 40  # the count is shared by the faces, and by the square of the states
_BESIDE = 3e-3  # of a place: how far from a branch point the other branch is sought
_UPRIGHT = 1e-3  # the least part that the parameter has in the tangent at a seed
_ON_A_PATH = 0.01  # four times the most by which a step's chord can miss its arc


def equilibrium_branches(line: Slice, known: Iterable[Seed] = ()) -> tuple[list[Branch], list[str]]:
    """The branches, and what was left undone. They are seeded at many values, and beside every branch point."""
    (axis,) = line.axes
    places = axis.length * (np.arange(_SEEDED_VALUES) + 0.4142) / _SEEDED_VALUES
    seeds = [*_search(line, np.append(places, [1e-3, axis.length - 1e-3])), *known]
    roamed = _roam(line)
    scale = _usual_sizes(line, [y for y, _ in seeds or roamed])
    branches: list[Branch] = []
    while seeds or (roamed := _off_the_paths(branches, roamed)):
        y, p = (seeds or roamed).pop(0)
        if lies_on(branches, y, p):
            continue
        if len(branches) == MOST_BRANCHES:
            return branches, [
                f"There are more branches of equilibria than the {MOST_BRANCHES} that were followed."
            ]
        if first := EquilibriumCurve(line, Chart.at(line, y, p, scale)).through(y, p):
            branches.append(both_ways("equilibrium", first))
            for point in branches[-1].special_points:
                if point.special and point.special.kind in ("transcritical", "pitchfork"):
                    seeds += _beside(line, point.special, scale)
    if not branches and _search(line, places):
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


def _usual_sizes(line: Slice, states: list[np.ndarray]) -> np.ndarray:
    space, boxes = line.study.space, line.study.structure.scale[:, 0]
    sizes = abs(np.array(states)).reshape(-1, space.size).T
    usual = [np.median(row[row > 0]) if row.any() else box for row, box in zip(sizes, boxes, strict=True)]
    return np.where(space.angles[:, 0], 2 * space.radians[:, 0], np.maximum(usual, 1e-6 * boxes) / 2)


def _search(line: Slice, places: np.ndarray) -> list[Seed]:
    study, sets = line.study, line.parameters(places[None])
    starts = max(2, min(_STARTS, 2**18 // (study.structure.faces.shape[1] * study.space.size**2)))
    roots, owner = find_roots(study.system, study.structure, study.starts(sets), sets, starts)
    order = np.argsort(roots.survivors.sum(axis=0), kind="stable")
    return [(roots.state[:, index], sets[:, owner[index]]) for index in order]


def _roam(line: Slice) -> list[Seed]:
    """Newton's shortest steps, with the parameter free. They find an isola that lies between the seeded values."""
    study, (axis,), totals = line.study, line.axes, line.totals
    faces = study.structure.faces.shape[1]
    y, logarithmic = guesses(
        study.space, study.structure, max(2, min(256, _ROAMERS // (faces * study.space.size)))
    )
    places = axis.length * (np.arange(y.shape[1]) * 0.6180339887 % 1)
    free, change = y != 0, np.eye(1 + len(line.p))[:, [1 + axis.index]]
    for _ in range(_ROAMING_STEPS):
        p = line.parameters(places[None])
        (rates, jacobian), unit = (
            study.steady.linearise(0.0, y, p),
            np.where(logarithmic, y, abs(y) + study.structure.scale),
        )
        by_state = (
            np.where(free[:, None] & free, jacobian * unit, 0)
            - np.eye(len(y))[..., None] * rates * logarithmic
        )
        by_place = study.along(0.0, y, p, change) * axis.slope(p[axis.index]) * free[:, None]
        kept = np.pad(totals[..., None] * unit * free, ((0, 0), (0, 1), (0, 0)))
        matrix = np.moveaxis(np.vstack([np.hstack([by_state, by_place]), kept]), -1, 0)
        norm = np.linalg.norm(matrix, axis=2) + 1e-300
        matrix, residual = (
            matrix / norm[..., None],
            np.vstack([rates, totals @ (y - study.starts(p))]).T / norm,
        )
        normal = matrix @ matrix.mT + 1e-12 * np.eye(matrix.shape[1])
        weights = solve(normal, np.clip(residual, -1e6, 1e6))
        step = -(weights[:, None] @ matrix)[:, 0].T
        step /= np.maximum(1, np.linalg.norm(step, axis=0))
        y, places = np.where(logarithmic, y * np.exp(step[:-1]), y + step[:-1] * unit), places + step[-1]
    found = (abs(residual) < 1e-11).all(axis=1) & (places > AT_AN_END) & (places < axis.length - AT_AN_END)
    found &= ~(study.space.populations & free & (y <= 1e-9 * study.structure.scale)).any(axis=0)
    # Where the parameter cannot move, the roots are a continuum at one value, or the far end of a known branch.
    found &= 1 - (matrix[..., -1] * solve(normal, matrix[..., -1])).sum(axis=1) > _UPRIGHT**2
    y = np.where(~logarithmic & (abs(y) < 1e-9 * study.structure.scale), 0, y)
    return [(y[:, index], line.parameters(places[[index]])) for index in np.flatnonzero(found)]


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
    return near + _search(line, places)

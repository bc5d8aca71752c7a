"""Equilibria from which branches are begun."""

import numpy as np

from ...numerics.linear import solve
from ..equilibria.multistart import find_roots, guesses
from .curve import AT_AN_END
from .slices import Slice

# A state and its parameters.
Seed = tuple[np.ndarray, np.ndarray]

# No more branches of equilibria are followed.
MOST_BRANCHES = 256
# Equilibria are sought at so many values of the parameter, from up to so many starts on each face.
_SEEDED_VALUES = 24
_STARTS = 128
# Those starts are fewer if their Jacobians would have more entries than this at one value.
_MOST_ENTRIES = 2**18
# The faces and the states share so many roaming starts, but no face has more than the second number.
_ROAMERS = 2**12
_ROAMERS_PER_FACE = 256
_ROAMING_STEPS = 40
# A roamer has arrived when its scaled residual is below this.
_ARRIVED = 1e-11
# A state below this share of its scale is then zero.
_ZERO = 1e-9
# The parameter must have at least this part in the tangent at a seed.
_UPRIGHT = 1e-3
_GOLDEN = 0.6180339887


def at_many_values(line: Slice) -> list[Seed]:
    """The values are offset, so that none is a round number, and two lie just inside the ends of the range."""
    length = line.axes[0].length
    inner = length * (np.arange(_SEEDED_VALUES) + 0.4142) / _SEEDED_VALUES
    return at_places(line, np.append(inner, [AT_AN_END, length - AT_AN_END]))


def at_places(line: Slice, places: np.ndarray) -> list[Seed]:
    """Those with the fewest populations come first."""
    study, sets = line.study, line.parameters(places[None])
    entries = study.structure.faces.shape[1] * study.space.size**2
    starts = max(2, min(_STARTS, _MOST_ENTRIES // entries))
    roots, owner = find_roots(study.system, study.structure, study.starts(sets), sets, starts)
    order = np.argsort(roots.survivors.sum(axis=0), kind="stable")
    return [(roots.state[:, index], sets[:, owner[index]]) for index in order]


def usual_sizes(line: Slice, states: list[np.ndarray]) -> np.ndarray:
    """The scale of a chart, from some states that its branches pass through."""
    space, boxes = line.study.space, line.study.structure.scale[:, 0]
    sizes = abs(np.array(states)).reshape(-1, space.size).T
    usual = [np.median(row[row > 0]) if row.any() else box for row, box in zip(sizes, boxes, strict=True)]
    return np.where(space.angles[:, 0], 2 * space.radians[:, 0], np.maximum(usual, 1e-6 * boxes) / 2)


def roaming(line: Slice) -> list[Seed]:
    """Newton's shortest steps, with the parameter free. They find an isola that lies between the seeded values."""
    study, length, scale = line.study, line.axes[0].length, line.study.structure.scale
    share = _ROAMERS // (study.structure.faces.shape[1] * study.space.size)
    y, logarithmic = guesses(study.space, study.structure, max(2, min(_ROAMERS_PER_FACE, share)))
    places = length * (np.arange(y.shape[1]) * _GOLDEN % 1)
    free = y != 0
    for _ in range(_ROAMING_STEPS):
        unit = np.where(logarithmic, y, abs(y) + scale)
        residual, matrix = _scaled_equations(line, y, places, unit, free, logarithmic)
        normal = matrix @ matrix.mT + 1e-12 * np.eye(matrix.shape[1])
        weights = solve(normal, np.clip(residual, -1e6, 1e6))
        step = -(weights[:, None] @ matrix)[:, 0].T
        step /= np.maximum(1, np.linalg.norm(step, axis=0))
        y = np.where(logarithmic, y * np.exp(step[:-1]), y + step[:-1] * unit)
        places = places + step[-1]

    found = (abs(residual) < _ARRIVED).all(axis=1) & (places > AT_AN_END) & (places < length - AT_AN_END)
    found &= ~(study.space.populations & free & (y <= _ZERO * scale)).any(axis=0)
    # Where the parameter cannot move, the roots are a continuum at one value, or the far end of a known branch.
    found &= 1 - (matrix[..., -1] * solve(normal, matrix[..., -1])).sum(axis=1) > _UPRIGHT**2
    y = np.where(~logarithmic & (abs(y) < _ZERO * scale), 0, y)
    return [(y[:, index], line.parameters(places[[index]])) for index in np.flatnonzero(found)]


def _scaled_equations(
    line: Slice,
    y: np.ndarray,
    places: np.ndarray,
    unit: np.ndarray,
    free: np.ndarray,
    logarithmic: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The residuals and the totals (sample, equation), and their derivatives, with rows of length 1."""
    study, axis, totals = line.study, line.axes[0], line.totals
    p = line.parameters(places[None])
    rates, jacobian = study.steady.linearise(0.0, y, p)
    # A population's rate is taken per head.
    by_state = (
        np.where(free[:, None] & free, jacobian * unit, 0) - np.eye(len(y))[..., None] * rates * logarithmic
    )
    change = np.eye(1 + len(line.p))[:, [1 + axis.index]]
    by_place = study.along(0.0, y, p, change) * axis.slope(p[axis.index]) * free[:, None]
    of_totals = np.pad(totals[..., None] * unit * free, ((0, 0), (0, 1), (0, 0)))
    matrix = np.moveaxis(np.vstack([np.hstack([by_state, by_place]), of_totals]), -1, 0)
    residual = np.vstack([rates, totals @ (y - study.starts(p))]).T
    norm = np.linalg.norm(matrix, axis=2) + 1e-300
    return residual / norm, matrix / norm[..., None]

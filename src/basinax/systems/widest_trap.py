"""The widest trap around one stable equilibrium. The sooner a sample enters it, the fewer steps it takes.

It starts from the level set in which the bound of `trapping` holds. With few states, V' itself can be tested
densely further out. There any A'P + PA = -Q will do, and Q = I is a poor choice: its level sets are narrowest
along the slowest mode, which is where orbits come in.
"""

import numpy as np

from ..verdicts.trapping import MARGIN, Quadratic, directions, lyapunov_form

_MOST_STATES = 4
_FEW, _MANY = 2**10, 2**15  # points, to choose a form and to test it
_WIDEST = 30  # times the level set that the bound covers


def widest_trap(quadratic: Quadratic) -> np.ndarray | None:
    """The matrix that takes the unit ball to the trap, in units of the quadratic's scale."""
    if not (radius := _bounded_radius(quadratic)):
        return None
    core = radius * quadratic.axes[0]
    if len(core) > _MOST_STATES:
        return core
    modes, vectors = np.linalg.eig(quadratic.matrix[0])
    slowest = vectors[:, modes.real.argmax()]

    def reach(axes: np.ndarray) -> float:
        return 1 / float(np.linalg.norm(np.linalg.solve(axes, slowest)))

    trials = [(form, _widened(form, core, _room(form), _FEW)) for form in _forms(quadratic)]
    best, radius = max(trials, key=lambda trial: trial[1] * reach(trial[0].axes[0]))
    return max(core, _widened(best, core, 0.95 * radius, _MANY) * best.axes[0], key=reach)


def _bounded_radius(quadratic: Quadratic) -> float:
    size = quadratic.root.shape[1]
    sphere = np.vstack([np.eye(size), directions(size, 64 if size <= _MOST_STATES else 256)])
    sphere = np.vstack([sphere, -sphere]) @ quadratic.axes[0].T
    # Each point has a radius of its own, so that a narrow basin cannot hide between two shells.
    radii = _room(quadratic) * np.geomspace(1e-7, 1, 96 * len(sphere))
    falls = quadratic.falls_at((radii[:, None] * np.tile(sphere, (96, 1)))[None])[0]
    if falls.all():
        return float(radii[-1])
    # Step back until every direction has passed further out.
    last = falls.argmin() - len(sphere)
    return float(radii[last]) if last >= 0 else 0.0


def _room(quadratic: Quadratic) -> float:
    return min(1 / abs(quadratic.axes).max(), quadratic.feasible_radius()[0])


def _forms(quadratic: Quadratic) -> list[Quadratic]:
    """Q is a negative power of the spread that noise would give the states, which is widest along slow modes."""
    spread, vectors = np.linalg.eigh(lyapunov_form(quadratic.matrix.mT)[0])
    decays = [vectors * spread**-power @ vectors.T for power in (0.5, 1, 1.5)] * bool(spread[0] > 0)
    forms = [quadratic.with_form(lyapunov_form(quadratic.matrix, decay)) for decay in decays]
    return [quadratic, *(form for form in forms if np.isfinite(form.axes).all() and _room(form) > 0)]


def _widened(quadratic: Quadratic, core: np.ndarray, radius: float, count: int) -> float:
    """Shrink a level set until V falls, with the margin, at all of `count` new points between it and the core."""
    form, axes, random = quadratic.form[0], quadratic.axes[0], np.random.default_rng(0)
    decay = -(form @ quadratic.matrix[0] + quadratic.matrix[0].T @ form)
    values, vectors = np.linalg.eigh(decay)
    inner = 1 / float(np.linalg.norm(np.linalg.solve(core, axes), 2))
    outer = min(radius, _WIDEST * inner)
    while outer > inner and values[0] > 0:
        # V' fails first where it is small, in a cone that may be narrow. Half of the points are aimed there.
        normal = random.normal(size=(2, count // 2, len(form)))
        offsets = quadratic.feasible(
            np.vstack([normal[0] @ axes.T, normal[1] / values**0.5 @ vectors.T])[None]
        )
        radii = inner * (outer / inner) ** np.sqrt(random.random(count))
        offsets = offsets[0] * (radii / np.sqrt(_dot(offsets[0] @ form, offsets[0])))[:, None]
        push = 2 * _dot(offsets @ form, quadratic.remainder(offsets[None])[0])
        falls = push <= MARGIN * _dot(offsets @ decay, offsets)
        if falls.all():
            return outer
        outer = 0.95 * radii[~falls].min()
    return inner


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("pi,pi->p", a, b)

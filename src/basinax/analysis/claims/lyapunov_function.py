"""Lyapunov's direct method, checked by sampling and search."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from ...errors import InputError, finite
from ...models.model import Model, require_an_ode
from ...numerics.linear import eigenvalues, fastest_rate
from ...systems.time_domains import ZERO
from ..study.structure import require_autonomous
from ..study.study import Study, study_of
from .search import SAMPLES, Function, Region, climb, fill, finding, function_of, region_of
from .smoothness import VANISHED, find_jump, towards_zero

_AROUND = 0.1  # of a state's size or range, by which the region is made to surround the equilibrium
# No sample is nearer than this share of the region.
_CLOSEST = 1e-4
# A zero beyond this share is not the equilibrium's.
_ELSEWHERE = 1e-2
# The function's rate is rounded by this share of its terms.
_NOISE = 1e-13
# A rise counts from this share.
_RISING = 1e-9
_SEARCHES = 16  # one in so many samples starts a search


def check_lyapunov(
    model: Model,
    function: Function,
    equilibrium: Mapping[str, float],
    region: Region = None,
    *,
    prove: bool = False,
    backend: str = "auto",
) -> xr.Dataset:
    """Check a Lyapunov function: it must be continuous, lowest at the equilibrium alone, and never rise.

    Parameters
    ----------
    model : Model
    function : str or function
        An expression, or a JAX function of (y, p).
    equilibrium : mapping
        A value for each state. It is polished by Newton's method.
    region : mapping, optional
        Ranges that add to the model's box. It is widened where it does not surround the equilibrium.
    prove : bool
        Also try to prove it, in interval arithmetic. The function must then be an expression.
    backend : str
        As in `classify`.

    Returns
    -------
    xarray.Dataset
        `passed`, and the `conclusion`: "asymptotically stable" if the function falls everywhere else,
        "stable" if it only never rises, and else "nothing". A failure has a `counterexample`, and its
        `note` says what is wrong there. `level` is the largest c such that {function < c} holds no
        counterexample and stays inside the region. With `prove` there is also `proved`, and the `note` says
        what is proved, or where the proof failed.

    Notes
    -----
    Without a proof it rests on sampling. LaSalle's principle may show more than "stable".
    """
    with study_of(model, backend=backend) as study:
        require_an_ode(model, "this check of a Lyapunov function")
        require_autonomous(study.system, "a Lyapunov function of the state")
        value, centre = function_of(study, function, "the Lyapunov function"), _polished(study, equilibrium)
        low, high = _surrounding(study, centre, *region_of(study, region))
        if not np.isfinite(lowest := float(value(centre))):
            raise InputError("The Lyapunov function has no finite value at the equilibrium.")

        def rates(y: Any) -> Any:
            return study.steady.at(0.0, y, study.p)

        def fall(y: Any) -> Any:
            return -jax.jvp(value, (y,), (rates(y),))[1]

        def terms(y: Any) -> Any:
            return abs(jax.jacfwd(value)(y)) @ abs(rates(y))

        def excess(y: Any) -> Any:
            """The function's rate as a share of its terms, less their rounding error."""
            noise = _NOISE * abs(jax.jacfwd(value)(y)) @ abs(jax.jacfwd(rates)(y)) @ abs(y)
            return (-fall(y) - noise) / (terms(y) + noise + 1e-300) - _RISING

        def zero_elsewhere(height: Callable[[Any], Any], size: Callable[[Any], Any]) -> np.ndarray:
            starts = drawn[1::_SEARCHES]
            both, sizes = (
                np.vstack([starts, towards_zero(height, starts, low, high)]),
                np.tile(jax.vmap(size)(starts), 2),
            )
            away = (abs(both - centre) > _ELSEWHERE * (high - low)).any(axis=1) & np.isfinite(sizes)
            return both[away & (np.asarray(jax.vmap(height)(both)) <= VANISHED * sizes)]

        drawn = fill(low, high)
        drawn = np.vstack([drawn, centre + np.geomspace(_CLOSEST, 1, SAMPLES)[:, None] * (drawn - centre)])
        measure = jax.jit(jax.vmap(lambda y: (value(y), excess(y))))
        points = climb(excess, drawn, low, high)
        if (np.asarray(measure(points)[1]) > 0).any():
            # Slide down the function among the failing points, to the level at which they begin.
            points = climb(lambda y: jnp.where(excess(y) > 0, -value(y), -jnp.inf), points, low, high)
        values, rises = map(np.asarray, measure(points))
        inside, lower = (
            ((points > low) & (points < high)).all(axis=1),
            values < lowest - VANISHED * (1 + 100 * abs(lowest)),
        )
        ends = drawn[1::_SEARCHES]
        jump = find_jump(value, np.vstack([ends, ends]), np.vstack([np.roll(ends, 1, 0), 0 * ends + centre]))
        flat = zero_elsewhere(lambda y: value(y) - lowest, lambda y: abs(value(y)) + abs(lowest))
        faults = {
            "The function rises along the orbit through the counterexample.": points[rises > 0],
            "The function is no higher at the counterexample than at the equilibrium.": np.vstack(
                [points[lower], flat]
            ),
            "The function or the rates are not defined at the counterexample.": points[
                inside & np.isnan(values + rises)
            ],
            "The function jumps at the counterexample.": points[:0] if jump is None else jump[None],
            "The equilibrium is unstable, by its eigenvalues.": centre[None][
                : int(_is_unstable(study, centre))
            ],
        }
        walls = np.asarray(measure(_walls(study, fill(low, high), low, high))[0])
        level, worst, note = np.fmin.reduce(walls, initial=np.inf), None, ""
        heights = {text: np.asarray(jax.vmap(value)(found)) for text, found in faults.items() if len(found)}
        if heights:
            note = next(iter(heights))
            worst = faults[note][np.nan_to_num(heights[note], nan=lowest).argmin()]
            level = min(level, np.nan_to_num(np.concatenate([*heights.values()]), nan=lowest).min())
        conclusion = (
            "nothing"
            if heights
            else "stable"
            if len(zero_elsewhere(fall, terms))
            else "asymptotically stable"
        )
    found = finding("check_lyapunov", study, worst, note, level=level, conclusion=conclusion)
    if not prove:
        return found
    from ..proofs.checks import prove_lyapunov  # SymPy is slow to import

    return prove_lyapunov(found, model, function, centre, low, high)


def _polished(study: Study, equilibrium: Mapping[str, float]) -> np.ndarray:
    if set(equilibrium) != set(study.model.states):
        raise InputError(f"The equilibrium must give a value to each of {', '.join(study.model.states)}.")
    y = np.array([[finite(equilibrium[state], f"The equilibrium's {state}")] for state in study.model.states])
    unit = np.maximum(abs(y), 1e-2 * study.structure.scale)
    root, found = study.steady.find_root(y, study.p[:, None], unit, 0.05 * unit)
    if not found[0]:
        raise InputError(f"There is no equilibrium at {dict(equilibrium)}.")
    return root[:, 0]


def _surrounding(
    study: Study, centre: np.ndarray, low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A saddle would pass on its stable side, or with its unstable state left out."""
    margin = _AROUND * np.where(low < high, high - low, np.maximum(abs(centre), study.structure.scale[:, 0]))
    below = np.where(study.space.populations[:, 0], np.maximum(centre - margin, centre / 2), centre - margin)
    ranged = low < high
    return np.where(ranged & (low < centre), low, below), np.where(
        ranged & (high > centre), high, centre + margin
    )


def _is_unstable(study: Study, centre: np.ndarray) -> bool:
    jacobian = np.moveaxis(study.steady.linearise(0.0, centre[:, None], study.p[:, None])[1], -1, 0)
    return bool(eigenvalues(jacobian).real.max() > np.sqrt(ZERO) * fastest_rate(jacobian)[0])


def _walls(study: Study, points: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The points, moved onto the sides of the region through which an orbit could leave."""
    sides = [(i, ends[i]) for i in range(len(low)) for ends in (low, high)]
    open_sides = [(i, end) for i, end in sides if end != 0 or not study.space.populations[i, 0]]
    for start, (i, end) in enumerate(open_sides):
        points[start :: len(open_sides), i] = end
    return points

"""The criterion of Bendixson and Dulac, checked by sampling and search."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from ...errors import InputError
from ...models.model import Model, require_an_ode
from ..study.structure import require_autonomous
from ..study.study import study_of
from .search import SAMPLES, Function, Region, climb, fill, finding, function_of, region_of
from .smoothness import find_jump, find_pole

_CANCELLED = 1e-9  # of its terms, under which a divergence is zero
_INSIDE = 1e-6  # of the region. A pole on its side, as of 1/(x*y), is within no cycle
_PATCH = 1e-3  # of the region: a divergence that is zero this far around a point is zero on more than a curve
_SEARCHES = 16  # one in so many samples starts a search


def check_dulac(
    model: Model,
    weight: Function = "1",
    plane: Sequence[str] | None = None,
    region: Region = None,
    *,
    prove: bool = False,
    backend: str = "auto",
) -> xr.Dataset:
    """Check that the divergence of `weight` times the rates keeps one sign, which rules out cycles in `region`.

    That product must also be smooth in all of the region's interior, and its divergence be zero only on curves.

    Parameters
    ----------
    model : Model
    weight : str or function
        An expression, or a JAX function of (y, p).
    plane : list of str, optional
        Two states, by default the model's only two. The others stay at their starts, with rates of zero.
    region : mapping, optional
        Ranges that add to the model's box.
    prove : bool
        Also try to prove it, in interval arithmetic. The weight must then be an expression.
    backend : str
        As in `classify`.

    Returns
    -------
    xarray.Dataset
        `passed`, or else a `counterexample` with a `note` on what is wrong there; the divergence's `lowest`
        and `highest`. With `prove` there is also `proved`, and the `note` says where a proof failed.
    """
    require_an_ode(model, "Dulac's criterion")
    names = list(model.states if plane is None else plane)
    if len(set(names)) != 2 or not set(names) <= set(model.states):
        raise InputError(f"Dulac's criterion needs a plane of two states from {', '.join(model.states)}.")
    with study_of(model, backend=backend) as study:
        require_autonomous(study.system, "Dulac's criterion")
        factor, inside = function_of(study, weight, "the Dulac function"), np.isin(model.states, names)
        low, high = (np.where(inside, corner, study.start) for corner in region_of(study, region))
        if (low == high)[inside].any():
            raise InputError(
                f"Dulac's criterion needs a range for both {' and '.join(names)}. Give it as the region."
            )
        drawn = fill(low, high)
        if study.steady.residual(0.0, drawn.T, np.repeat(study.p[:, None], SAMPLES, 1))[~inside].any():
            raise InputError(
                "That plane is not invariant. Set the other states to values that they keep, such as 0."
            )

        def weighted(y: Any) -> Any:
            return (factor(y) * study.steady.at(0.0, y, study.p))[inside]

        def terms(y: Any) -> Any:
            return jnp.diag(jax.jacfwd(weighted)(y)[:, inside])

        def share(sign: int, y: Any) -> Any:
            return sign * terms(y).sum() / (abs(terms(y)).sum() + 1e-300)

        def divergence_at(points: np.ndarray) -> np.ndarray:
            parts = np.asarray(jax.jit(jax.vmap(terms))(points))
            return np.where(
                abs(parts.sum(axis=1)) < _CANCELLED * abs(parts).sum(axis=1), 0, parts.sum(axis=1)
            )

        points = drawn
        for sign in (1, -1):
            points = climb(functools.partial(share, sign), points, low, high)
        divergence, near, far = (
            divergence_at(points),
            low + _INSIDE * (high - low),
            high - _INSIDE * (high - low),
        )
        defined, within = np.isfinite(divergence), ((points >= near) & (points <= far)).all(axis=1)
        against = -np.sign(np.sign(divergence[defined]).sum() or 1) * np.where(defined, divergence, 0)
        zeros = points[within & (divergence == 0)]
        around = np.clip(zeros[:, None] + _PATCH * (drawn[1:16:2] - (low + high) / 2), low, high)
        patches = zeros[~divergence_at(around.reshape(-1, len(low))).reshape(around.shape[:2]).any(axis=1)]
        starts = np.clip(drawn[1::_SEARCHES], near, far)
        whole_turn = (study.space.angles[:, 0] & (high - low > (1 - _INSIDE) * study.space.turns[:, 0])).any()
        faults = {
            "The weighted rates have a pole at the counterexample.": find_pole(weighted, starts, near, far),
            "The divergence has its other sign at the counterexample.": points[against.argmax()]
            if against.max() > 0
            else None,
            "The divergence is zero all around the counterexample.": next(iter(patches), None),
            "The weighted rates are not defined at the counterexample.": next(
                iter(points[within & ~defined]), None
            ),
            "The weighted rates jump at the counterexample.": find_jump(
                weighted, starts, np.roll(starts, 1, 0)
            ),
            "The region closes into a cylinder, and a cycle may go round it.": low if whole_turn else None,
        }
    note, worst = next(((text, point) for text, point in faults.items() if point is not None), ("", None))
    ends = {
        "lowest": np.fmin.reduce(divergence[defined], initial=np.nan),
        "highest": np.fmax.reduce(divergence[defined], initial=np.nan),
    }
    found = finding("check_dulac", study, worst, note, **ends)
    if not prove:
        return found
    from ..proofs.checks import prove_dulac  # SymPy is slow to import

    return prove_dulac(found, model, weight, inside, low, high)

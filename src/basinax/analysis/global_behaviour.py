"""Global claims, checked by sampling and ascent: invariance, bounds, Lyapunov and Dulac functions."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from ..ensembles.classify import classify
from ..errors import InputError, finite, unknown
from ..models.model import Model
from ..numerics.roots import find_root, rounding_noise
from ..samples.designs import well_spread
from ..samples.ensemble import Ensemble, Samples
from ..store.layout import dataset
from ..verdicts.clouds import outline
from ..verdicts.forcing import eventual, forcing
from ..verdicts.table import Kind, Verdicts
from .search import EVIDENCE, SAMPLES, climb, fill, function_of, region_of
from .structure import refuse_events, require_autonomous
from .system import System, system_of

Function = str | Callable[[Any, Any], Any]
Region = Mapping[str, tuple[float, float]] | None


def invariance(model: Model, *, backend: str = "auto") -> xr.Dataset:
    """Whether the non-negative orthant is invariant: does any rate point outwards where its state is zero?

    It samples each side over twelve orders of magnitude. The result has `passed`, and otherwise the
    `counterexample` nearest to the box and the state that is `driven` below zero there.
    """
    with system_of(model, backend=backend) as system:
        refuse_events(system.flow, "the test of invariance")
        field, scale, flow = system.field, system.structure.scale, system.flow
        guarded = field.populations if field.populations.any() else ~field.angles
        spread = well_spread(SAMPLES, 2 * field.size + 2)
        sizes = scale * np.exp((2 * spread[: field.size] - 1) * 14 * spread[-1] ** 2)
        sides = spread[field.size : -2]
        y = sizes * np.where(guarded, sides > 0.15, np.sign(sides - 0.5))
        side = np.resize(np.flatnonzero(guarded), SAMPLES)
        y[side, np.arange(SAMPLES)] = 0
        p = np.repeat(system.p[:, None], SAMPLES, axis=1)
        timed = model.forcing_period is not None
        times = spread[-2] * (forcing(flow, model, p[:, :1]) if timed else 100 * (not field.autonomous))
        rates, jacobian = flow.linearise(times, y, p)
        outward = np.flatnonzero((rates + rounding_noise(jacobian, y))[side, np.arange(SAMPLES)] < 0)
        worst = outward[np.argsort(abs(y / scale).max(axis=0)[outward])[:1]]
    driven = model.states[side[worst[0]]] if worst.size else ""
    return _finding("invariance", system, y[:, worst[0]] if worst.size else None, driven=driven)


def late_total(
    model: Model, samples: Samples | None = None, weights: Mapping[str, float] | None = None, **options: Any
) -> xr.Dataset:
    """The result of `classify`, with each sample's largest late-time `total` of the states, and the `largest`.

    States count with their `weights`, by default all 1. An unbounded sample's total is infinite, and that of a
    sample with no set is NaN. Other options go to `classify`.
    """
    ensemble = Ensemble(model, samples)
    for name in weights or ():
        if name not in model.start:
            raise unknown("state", name, model.states)
    vector = np.array(
        [1.0 if weights is None else finite(weights.get(state, 0), "A weight") for state in model.states]
    )
    result = classify(model, samples, **options)
    kinds, states = result["kind"].values.ravel(), result["state"].values.reshape(-1, len(vector))
    totals = np.where(kinds == "unbounded", np.inf, states @ vector)
    if "saddles" in result:
        totals = np.fmax(totals, np.fmax.reduce(result["saddles"].values @ vector, axis=-1).ravel())
    moving = np.flatnonzero(np.isin(kinds, ("cycle", "torus", "chaos")))
    with system_of(model, backend=options.get("backend", "auto")) as system:
        for batch in np.split(moving, range(64, len(moving), 64)) if moving.size else ():
            sets, p = Verdicts.blank(len(vector), len(batch)), ensemble.rows(batch)[1]
            sets.kind[:] = [Kind[kind.upper()] for kind in kinds[batch]]
            sets.state, sets.period = states[batch].T, result["period"].values.ravel()[batch]
            points = outline(system.flow, sets, *eventual(system.flow, model, p), 256)
            totals[batch] = (points @ vector).max(axis=1)
    return result.assign(
        total=(result["kind"].dims, totals.reshape(result["kind"].shape)), largest=np.fmax.reduce(totals)
    )


def check_lyapunov(
    model: Model,
    function: Function,
    equilibrium: Mapping[str, float],
    region: Region = None,
    *,
    backend: str = "auto",
) -> xr.Dataset:
    """Check that `function` is lowest at the equilibrium, and never rises along orbits, throughout `region`.

    `function` is an expression, or a JAX function of (y, p). The result has `passed`, or else the
    `counterexample` with the lowest value of the function. `level` is the largest c such that no counterexample
    lies in {function < c} and that set stays inside the region, so that it estimates part of the basin.
    """
    with system_of(model, backend=backend) as system:
        require_autonomous(system.flow, "a Lyapunov function of the state")
        value, (low, high) = function_of(system, function, "the Lyapunov function"), region_of(system, region)
        centre = _polished(system, equilibrium)
        low, high = np.where(low < high, low, centre), np.where(low < high, high, centre)
        lowest = float(value(centre))
        if not np.isfinite(lowest):
            raise InputError("The Lyapunov function has no finite value at the equilibrium.")

        def excess(y: Any) -> Any:
            """The function's rate as a share of its terms, less their rounding error."""
            gradient, rates = jax.jacfwd(value)(y), system.field.at(0.0, y, system.p)
            noise = (
                1e-13
                * abs(gradient)
                @ abs(jax.jacfwd(lambda y: system.field.at(0.0, y, system.p))(y))
                @ abs(y)
            )
            return (gradient @ rates - noise) / (abs(gradient) @ abs(rates) + noise + 1e-300) - 1e-9

        points = fill(low, high)
        shrink = np.geomspace(1e-4, 1, SAMPLES)[:, None]
        points = climb(excess, np.vstack([points, centre + shrink * (points - centre)]), low, high)
        measure = jax.jit(
            jax.vmap(
                lambda y: (value(y), (excess(y) > 0) | (value(y) < lowest - 1e-12 * abs(lowest) - 1e-15))
            )
        )
        values, fails = map(np.asarray, measure(points))
        worst = None
        if fails.any():
            # Slide down the function among the failing points, to the level at which they begin.
            points = climb(lambda y: jnp.where(excess(y) > 0, -value(y), -jnp.inf), points, low, high)
            values, fails = map(np.asarray, measure(points))
            worst = points[fails][values[fails].argmin()]
        walls = _walls(system, fill(low, high), low, high)
        level = min(
            np.fmin.reduce(np.asarray(measure(walls)[0]), initial=np.inf), values[fails].min(initial=np.inf)
        )
    return _finding("check_lyapunov", system, worst, level=level)


def check_dulac(
    model: Model,
    weight: Function = "1",
    plane: Sequence[str] | None = None,
    region: Region = None,
    *,
    backend: str = "auto",
) -> xr.Dataset:
    """Check that the divergence of `weight` times the rates keeps one sign, which rules out cycles in `region`.

    `plane` names two states, by default the model's only two. The others stay at their starts, and their rates
    must be zero there. The result has `passed` or a `counterexample`, and the divergence's `lowest` and `highest`.
    """
    names = list(model.states if plane is None else plane)
    if len(set(names)) != 2 or not set(names) <= set(model.states):
        raise InputError(f"Dulac's criterion needs a plane of two states from {', '.join(model.states)}.")
    with system_of(model, backend=backend) as system:
        require_autonomous(system.flow, "Dulac's criterion")
        factor, inside = function_of(system, weight, "the Dulac function"), np.isin(model.states, names)
        low, high = (np.where(inside, corner, system.start) for corner in region_of(system, region))
        points = fill(low, high)
        if system.flow.rates(0.0, points.T, np.repeat(system.p[:, None], SAMPLES, 1))[~inside].any():
            raise InputError(
                "That plane is not invariant. Set the other states to values that they keep, such as 0."
            )

        def terms(y: Any) -> Any:
            return jnp.diag(jax.jacfwd(lambda y: factor(y) * system.field.at(0.0, y, system.p))(y))[inside]

        def share(sign: int, y: Any) -> Any:
            return sign * terms(y).sum() / (abs(terms(y)).sum() + 1e-300)

        for sign in (1, -1):
            points = climb(functools.partial(share, sign), points, low, high)
        parts = np.asarray(jax.jit(jax.vmap(terms))(points))
        points, parts = points[np.isfinite(parts).all(axis=1)], parts[np.isfinite(parts).all(axis=1)]
        divergence = np.where(abs(parts.sum(axis=1)) > 1e-9 * abs(parts).sum(axis=1), parts.sum(axis=1), 0)
    against = -np.sign(np.sign(divergence).sum() or 1) * divergence
    worst = points[against.argmax()] if against.max() > 0 or not divergence.any() else None
    return _finding("check_dulac", system, worst, lowest=divergence.min(), highest=divergence.max())


def _polished(system: System, equilibrium: Mapping[str, float]) -> np.ndarray:
    if set(equilibrium) != set(system.model.states):
        raise InputError(f"The equilibrium must give a value to each of {', '.join(system.model.states)}.")
    y = np.array(
        [[finite(equilibrium[state], f"The equilibrium's {state}")] for state in system.model.states]
    )
    unit = np.maximum(abs(y), 1e-2 * system.structure.scale)
    root, found = find_root(system.flow, y, system.p[:, None], unit, 0.05 * unit)
    if not found[0]:
        raise InputError(f"There is no equilibrium at {dict(equilibrium)}.")
    return root[:, 0]


def _walls(system: System, points: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The points, moved onto the sides of the region through which an orbit could leave."""
    sides = [(i, ends[i]) for i in np.flatnonzero(low < high) for ends in (low, high)]
    open_sides = [(i, end) for i, end in sides if end != 0 or not system.field.populations[i, 0]]
    for start, (i, end) in enumerate(open_sides):
        points[start :: len(open_sides), i] = end
    return points


def _finding(verb: str, system: System, counterexample: np.ndarray | None, **more: Any) -> xr.Dataset:
    point = np.full(system.field.size, np.nan) if counterexample is None else counterexample
    note = EVIDENCE if counterexample is None else "A counterexample was found."
    return dataset(
        verb,
        system.model,
        {"passed": counterexample is None, "counterexample": (("variable",), point), "note": note, **more},
    )

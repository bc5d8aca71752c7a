"""The search for a point at which a function is positive: sampling, then gradient ascent."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from ...engine.traces.tracing import Parameters
from ...errors import InputError, interval, unknown
from ...models.model import evaluate_at
from ...models.parser import parse
from ...samples.designs import well_spread
from ...store.layout import dataset
from ..study.study import Study

Function = str | Callable[[Any, Any], Any]
Region = Mapping[str, tuple[float, float]] | None
EVIDENCE = "Sampling is evidence, not proof."
SAMPLES = 2**14
_CLIMBERS = 64
_STEPS = 120


def climb(
    objective: Callable[[Any], Any], points: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """The points (sample, state), followed by where the highest of them lead uphill within the box."""
    values = jax.jit(jax.vmap(lambda y: jnp.nan_to_num(objective(y), nan=-jnp.inf)))
    slopes = jax.jit(jax.vmap(jax.jacfwd(objective)))
    y = points[np.argsort(-np.asarray(values(points)))[:_CLIMBERS]]
    height, stride = np.asarray(values(y)), np.full(len(y), 0.05)
    for _ in range(_STEPS):
        slope = np.nan_to_num(slopes(y)) * (high - low)
        slope[((y <= low) & (slope < 0)) | ((y >= high) & (slope > 0))] = 0
        direction = slope / (np.linalg.norm(slope, axis=1, keepdims=True) + 1e-300)
        trial = np.clip(y + stride[:, None] * direction * (high - low), low, high)
        better = (reached := np.asarray(values(trial))) > height
        y, height, stride = (
            np.where(better[:, None], trial, y),
            np.maximum(height, reached),
            stride * np.where(better, 1.5, 0.4),
        )
    return np.vstack([points, y])


def fill(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Points (sample, state) throughout a box. Half of them crowd towards its low sides, where logarithms live."""
    unit = well_spread(SAMPLES, len(low)).T
    unit[::2] **= 4
    return low + unit * (high - low)


def region_of(
    study: Study, region: Mapping[str, tuple[float, float]] | None
) -> tuple[np.ndarray, np.ndarray]:
    """The corners of `region`, which adds to the model's box. Other states stay at their starts."""
    model = study.model
    for name in region or ():
        if name not in model.start:
            raise unknown("state", name, model.states)
    box = {**model.box, **{name: interval(ends, name) for name, ends in (region or {}).items()}}
    if not box:
        raise InputError("The model has no box, so give the region to check.")
    low, high = np.array([box.get(state, (value, value)) for state, value in model.start.items()], float).T
    return low, high


def function_of(study: Study, given: str | Callable[[Any, Any], Any], what: str) -> Callable[[Any], Any]:
    """The user's expression, or function of (y, p), as a function of the state."""
    model = study.model
    expression = parse(given, what) if isinstance(given, str) else None

    def function(y: Any) -> Any:
        if expression is None:
            return jnp.asarray(given(y, Parameters(dict(model.parameters))), float)  # type: ignore[operator]
        values = {**model.parameters, **dict(zip(model.states, y, strict=True))}
        return jnp.asarray(evaluate_at(model, expression, values, what, jnp), float)

    try:
        shape = jax.eval_shape(function, study.start).shape
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"JAX cannot trace {what}: give an expression, or a function of (y, p) ({error})."
        ) from error
    if shape:
        raise InputError(f"{what.capitalize()} must give one number, not shape {shape}.")
    return function


def finding(verb: str, study: Study, counterexample: np.ndarray | None, note: str, **more: Any) -> xr.Dataset:
    passed = counterexample is None
    point = np.full(study.space.size, np.nan) if passed else counterexample
    variables = {
        "passed": passed,
        "counterexample": (("variable",), point),
        "note": EVIDENCE if passed else note,
    }
    return dataset(verb, study.model, variables | more)

"""Proofs for the results of `check_lyapunov` and `check_dulac`."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from ...errors import InputError
from ...models.model import Model, scalar_parameters
from ...models.parser import parse
from ..algebra.symbolic import Expr, source_of, symbol, with_values
from ..algebra.time_limit import Worker
from . import positivity
from .equilibria import SECONDS
from .intervals import Interval


def prove_lyapunov(
    found: xr.Dataset, model: Model, function: Any, centre: np.ndarray, low: np.ndarray, high: np.ndarray
) -> xr.Dataset:
    value, *rates = _algebra(model, function, {})
    result = _amended(
        found,
        low,
        np.ones(len(low), bool),
        positivity.lyapunov,
        value,
        rates,
        tuple(map(symbol, model.states)),
        centre,
        Interval(low, high),
    )
    return (
        result.assign(conclusion="nothing", level=np.nan)
        if found["passed"] and not result["passed"]
        else result
    )


def prove_dulac(
    found: xr.Dataset, model: Model, weight: Any, inside: np.ndarray, low: np.ndarray, high: np.ndarray
) -> xr.Dataset:
    names = np.array(model.states)
    factor, *rates = _algebra(
        model, weight, dict(zip(names[~inside].tolist(), low[~inside].tolist(), strict=True))
    )
    if any(rate != 0 for rate in np.array(rates)[~inside]):
        return found.assign(proved=False, note="Not proved: the plane may not be invariant.")
    weighted, states = (
        [factor * rate for rate in np.array(rates)[inside]],
        tuple(map(symbol, names[inside].tolist())),
    )
    return _amended(
        found, low, inside, positivity.dulac, weighted, states, Interval(low[inside], high[inside])
    )


def _algebra(model: Model, function: Any, fixed: dict[str, float]) -> list[Expr]:
    if not isinstance(function, str):
        raise InputError("A proof needs the function as an expression, and not as Python code.")
    expressions = [parse(function, "the function"), *source_of(model).rates.values()]
    return with_values(model, expressions, scalar_parameters(model) | fixed)


def _amended(
    found: xr.Dataset,
    corner: np.ndarray,
    inside: np.ndarray,
    prover: Callable[..., positivity.Outcome],
    *arguments: Any,
) -> xr.Dataset:
    """A proof can also find a counterexample that sampling has missed."""
    if not found["passed"]:
        return found.assign(proved=False)
    try:
        with Worker() as worker:
            outcome = worker.call(SECONDS, prover, *arguments)
    except ArithmeticError as error:
        return found.assign(
            proved=False, note=f"Not proved: {str(error) or 'the algebra grew too large, or is not defined'}."
        )
    if outcome.proved:
        return found.assign(proved=True, note=outcome.note)
    place = corner.copy()
    place[inside] = outcome.place
    where = ", ".join(
        f"{name} = {value:.9g}" for name, value in zip(found["variable"].values, place, strict=True)
    )
    if outcome.refuted:
        note = f"Not proved: the sign is wrong at {where}."
        return found.assign(proved=False, passed=False, counterexample=("variable", place), note=note)
    return found.assign(proved=False, note=f"Not proved: {outcome.note} near {where}.")

"""How equilibria and cycles respond to each parameter, by implicit differentiation."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ...models.model import Model
from ...numerics.linear import ZERO, eigenvalues, fastest_rate, solve_across_null_space
from ...store.layout import dataset
from ...verdicts.table import Kind, Stability, Verdicts
from ..continuation.curve import Point
from ..continuation.cycle_starts import from_orbit
from ..continuation.findings import Ending
from ..continuation.slices import Slice
from ..equilibria.equilibria import equilibria
from ..study.attractors import outcomes_from
from ..study.structure import require_autonomous
from ..study.study import Axis, System, system_of


def sensitivity(model: Model, *, backend: str = "auto") -> xr.Dataset:
    """How equilibria and cycles respond to a small change in each parameter.

    Parameters
    ----------
    model : Model
    backend : str
        As in `classify`.

    Returns
    -------
    xarray.Dataset
        Each equilibrium's `state`, the real part of its leading `eigenvalue`, and the `period` of each
        attracting cycle that is reached from the box. Each of the three has a `*_sensitivity`, its
        derivative, and a `*_elasticity`, its relative change per relative change of the parameter. They are
        NaN at a bifurcation.
    """
    return sensitivity_of(model, lambda: equilibria(model, progress=False, backend=backend), backend)


def sensitivity_of(model: Model, search: Callable[[], xr.Dataset], backend: str) -> xr.Dataset:
    """`search` gives the equilibria, which a report has found already."""
    with system_of(model, backend=backend) as system:
        require_autonomous(system.flow, "sensitivity analysis")
        states, count = search()["state"].values, len(system.p)
        found = [_of_equilibrium(system, y) for y in states]
        moves = np.array([move for move, _, _ in found]).reshape(*states.shape, count)
        leads, shifts = (
            np.array([lead for _, lead, _ in found]),
            np.array([shift for _, _, shift in found]).reshape(len(states), count),
        )
        outcomes = outcomes_from(system, np.zeros((system.field.size, 1), bool))
        cycles = outcomes[(outcomes.kind == Kind.CYCLE) & (outcomes.stability == Stability.ATTRACTING)]
        delays = np.array([_of_period(system, cycles[np.array([i])]) for i in range(len(cycles))]).reshape(
            len(cycles), count
        )
        variables: dict[str, Any] = {}
        for name, dimensions, values, slopes in (
            ("state", ("equilibrium", "variable"), states, moves),
            ("eigenvalue", ("equilibrium",), leads, shifts),
            ("period", ("cycle",), cycles.period, delays),
        ):
            rounding = (abs(slopes * system.p) < 1e-13 * abs(values[..., None])) & (system.p != 0)
            slopes = np.where(rounding, 0, slopes)
            elasticity = np.where(values[..., None] != 0, slopes * system.p / values[..., None], np.nan)
            variables[name] = dimensions, values
            variables[f"{name}_sensitivity"] = (*dimensions, "parameter"), slopes + 0.0
            variables[f"{name}_elasticity"] = (*dimensions, "parameter"), elasticity + 0.0
    return dataset("sensitivity", model, variables, parameter=np.array(system.parameters, str))


def _of_equilibrium(system: System, y: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
    _, jacobian, by_parameter = system.first(y, system.p)
    count, modes = len(system.p), eigenvalues(jacobian[None])[:, 0]
    small, totals = ZERO * fastest_rate(jacobian[None])[0], len(system.structure.totals)
    modes = modes[np.argsort(abs(modes))[totals:]]
    if not len(modes) or not abs(modes).min() > small:
        return np.full((len(y), count), np.nan), modes.real.max(initial=-np.inf), np.full(count, np.nan)
    moves = solve_across_null_space(
        np.broadcast_to(jacobian, (count, *jacobian.shape)), -by_parameter, 0.01 * small
    )
    moves[(y == 0) & (abs(moves * system.p) < 1e-12 * system.structure.scale).all(axis=1)] = 0
    lead = modes[np.lexsort((modes.imag, modes.real))[-1]]
    if (
        abs(modes - lead) < 1e-7 * abs(lead)
    ).sum() > 1:  # a repeated eigenvalue splits, and has no derivative
        return moves, lead.real, np.full(count, np.nan)
    left, _, right = np.linalg.svd(jacobian - lead * np.eye(len(y)))
    w, v = left[:, -1], right[-1].conj()
    changes = (system.form(y, system.p, v, direction) for direction in np.vstack([moves, np.eye(count)]).T)
    return moves, lead.real, np.array([(np.vdot(w, change) / np.vdot(w, v)).real for change in changes])


def _of_period(system: System, cycle: Verdicts) -> np.ndarray:
    """The tangent of the branch of cycles in each parameter."""
    slopes, period = np.full(len(system.p), np.nan), cycle.period[0]
    first: Point | Ending | None = None
    for index, value in enumerate(system.p):
        reach = 4 * (abs(value) or 1)
        line = Slice(system, [axis := Axis("", index, value - reach, value + reach)], system.p)
        if isinstance(first := first or from_orbit(line, cycle.state[:, 0], period, system.p, ()), Ending):
            break
        u = np.append(first.u[:-1], line.places(system.p))
        if solution := replace(first.curve, plane=line).solve(u, np.eye(1, len(u), len(u) - 1)[0]):
            slopes[index] = period * solution[1][-2] / solution[1][-1] / axis.slope(value)
    return slopes

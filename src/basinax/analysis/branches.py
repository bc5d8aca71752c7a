"""Bifurcation diagrams in one parameter, and bifurcation curves in two."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from ..errors import InputError
from ..models.model import Model
from ..numerics.angles import wrapped
from ..store.layout import dataset
from .bifurcation_curves import bifurcation_curves
from .continuation import Point
from .cycle_branches import cycle_branches
from .equilibrium_branches import Branch, equilibrium_branches
from .normal_forms import Bifurcation
from .structure import Structure, require_autonomous
from .system import Axis, System, system_of


def branches(
    model: Model,
    ranges: Mapping[str, tuple[float, float]] | None = None,
    /,
    *,
    backend: Any = "auto",
    **named: tuple[float, float],
) -> xr.Dataset:
    """Follow the equilibria through a parameter's range, as in `branches(model, k=(0.1, 5))`.

    It also follows the cycles that are born at Hopf points. Along `bifurcation` are the `kind`, `at` and `state`
    of each point where stability changes. The variables `curve_*` hold the branches' points, and
    `branch_ending` says why each branch stops. With two parameters, the branches are the curves of folds,
    transcritical, pitchfork and Hopf points in their plane.
    """
    ranges = {**(ranges or {}), **named}
    if not isinstance(backend, str):  # the range of a parameter that has this name
        ranges["backend"], backend = backend, "auto"
    if len(ranges) not in (1, 2):
        raise InputError(
            "Give one parameter's range, as in branches(model, k=(0.1, 5)) or --vary k=0.1:5, or two."
        )
    with system_of(model, backend=backend) as system:
        require_autonomous(system.flow, "continuation")
        axes = [system.axis(name, ends) for name, ends in ranges.items()]
        sets = np.repeat(system.p[:, None], 8, axis=1)
        for axis in axes:
            sets[axis.index] = axis.value(np.linspace(0.1, 0.9, 8) * axis.length)
        system.structure = Structure.of(system.flow, model, sets)
        if len(axes) == 2:
            return _result(system, axes, bifurcation_curves(system, axes))
        found = equilibrium_branches(system, axes[0], system.p)
        return _result(system, axes, found + cycle_branches(system, axes[0], found))


def _result(system: System, axes: list[Axis], found: list[Branch]) -> xr.Dataset:
    indices, size = [axis.index for axis in axes], system.field.size
    special = _distinct(system, axes[0], found)
    rows = [
        (number, *_describe(branch, point)) for number, branch in enumerate(found) for point in branch.points
    ]
    number, p, low, high, period, stability = zip(*rows, strict=True) if rows else [()] * 6

    def column(dimension: str, values: Any, dtype: Any = float, **own: int) -> tuple[Any, np.ndarray]:
        return (dimension, *own), np.array(values, dtype).reshape(len(values), *own.values())

    types = {"kind": str, "criticality": str, "multiplicity": int} | dict.fromkeys(
        ("frequency", "lyapunov_coefficient", "period"), float
    )
    variables = {
        name: column("bifurcation", [getattr(b, name) for b in special], dtype)
        for name, dtype in types.items()
    }
    variables |= {
        "at": column("bifurcation", [b.p[indices] for b in special], parameter=len(axes)),
        "state": column(
            "bifurcation", [wrapped(b.state, system.field.turns[:, 0]) for b in special], variable=size
        ),
        "sotomayor": column("bifurcation", [b.sotomayor for b in special], quantity=4),
        "branch_kind": column("branch", [branch.kind for branch in found], str),
        "branch_ending": column("branch", [branch.endings for branch in found], str, end=2),
        "curve_branch": column("point", number, int),
        "curve_at": column("point", [values[indices] for values in p], parameter=len(axes)),
        "curve_low": column("point", low, variable=size),
        "curve_high": column("point", high, variable=size),
        "curve_period": column("point", period),
        "curve_stability": column("point", stability, str),
    }
    record = {
        "ranges": {axis.name: [axis.low, axis.high] for axis in axes},
        "backend": system.flow.backend.name,
    }
    quantities = ["w.f_p", "w.f_yp(v)", "w.f_yy(v,v)", "w.f_yyy(v,v,v)"]
    return dataset(
        "branches",
        system.model,
        variables,
        record,
        parameter=[axis.name for axis in axes],
        quantity=quantities,
    )


def _describe(branch: Branch, point: Point) -> tuple[np.ndarray, np.ndarray, np.ndarray, float, str]:
    lead = point.signs.max(initial=-np.inf)
    stability = "neutral" if point.special or lead == 0 else "attracting" if lead < 0 else "unstable"
    if branch.kind == "cycle":
        _, period, p = branch.curve.unpack(point.u)
        return p, point.data.low, point.data.high, period, stability
    y, p = branch.curve.unpack(point.u)
    return p, y, y, np.nan, stability if branch.kind == "equilibrium" else ""


def _distinct(system: System, axis: Axis, found: list[Branch]) -> list[Bifurcation]:
    """A branch point is met on both its branches."""
    kept: list[Bifurcation] = []
    for branch in found:
        for new in branch.bifurcations:
            unit = np.hypot(new.state, system.structure.scale[:, 0] * 1e-2)
            here = (
                old
                for old in kept
                if abs(axis.place(old.p[axis.index]) - axis.place(new.p[axis.index])) < 1e-5
            )
            gaps = (
                wrapped(old.state - new.state, system.field.turns[:, 0])
                for old in here
                if old.kind == new.kind
            )
            if not any(
                (abs(gap) < 1e-3 * unit).all() or np.isfinite(new.period) * (new.kind != "hopf")
                for gap in gaps
            ):
                kept.append(new)
    return sorted(kept, key=lambda bifurcation: bifurcation.p[axis.index])

"""A scan's routes to chaos: its orbit diagram, and its exponents."""

import json
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from ..errors import InputError
from ..models.model import Model
from ..models.toml_file import read_toml
from ..samples.designs import Points
from ..samples.ensemble import Ensemble
from ..store.reading import model_of, states_of, thinned
from .colours import INK
from .scans import Line
from .style import axis_label, panels

_MOST_VALUES, _MOST_STATES, _MOST_EXPONENTS = 2048, 3, 3
_ORDINALS = ("largest", "second", "third")


def orbit_diagram(result: xr.Dataset, variables: list[str], model: Model | None = None) -> Figure:
    """Each attractor's local maxima, or under forcing its state once a period. It follows their orbits again."""
    from ..analysis.study import on_attractors
    from ..analysis.study.study import study_of

    if model is None and not model_of(result).get("equations"):
        raise InputError(
            "The result's model is a Python function, so give it again: plot(result, view, model=model)."
        )
    model, line = (
        model or read_toml(result.attrs["model"], "the result's model"),
        Line(thinned(result, _MOST_VALUES)),
    )
    flat, shown = line.result, variables[:_MOST_STATES]
    kinds, rows = (
        np.where(flat["stability"].values == "unstable", "", flat["kind"].values),
        [states_of(result).index(name) for name in shown],
    )
    point, place = np.nonzero(np.isin(kinds, ("cycle", "torus", "chaos")))
    found: list[Any] = [(np.zeros(0), np.zeros(0, int))] * len(rows)
    with study_of(model) as study:
        forced = model.forcing_period is not None or bool(study.system.has_scheduled_events)
        if len(point):
            model = model.set(
                **{
                    name: float(flat[key])
                    for name, key in json.loads(result.attrs["axes"]).items()
                    if not flat[key].ndim
                }
            )
            p = Ensemble(model, Points({line.name: line.x[point]})).rows(np.arange(len(point)))[1]
            y, (p, forcing) = flat["state"].values[point, place].T, study.system.eventual(p)
            if forced := bool(forcing.all()):
                states = on_attractors.stroboscopic(study.system, y, p, forcing)
                found = [
                    (states[row].ravel(), np.repeat(np.arange(len(point)), states.shape[2])) for row in rows
                ]
            else:
                found = on_attractors.maxima(study.system, y, p, flat["period"].values[point, place], rows)
    figure, axes = panels(result, len(shown))
    for axis, name, row, (values, owner) in zip(axes, shown, rows, found, strict=True):
        # A cycle's highest value is a maximum too, even where an event cuts it off.
        whole = (kinds == "equilibrium") | ((kinds == "cycle") & (not forced))
        for colour, members in zip(line.colours, line.members, strict=True):
            own, (at, outcome) = members[point, place][owner], np.nonzero(members & whole)
            x, heights = (
                np.append(line.x[point][owner[own]], line.x[at]),
                np.append(values[own], flat["high"].values[at, outcome, row]),
            )
            dense = len(x) > 20 * members.sum() and not (kinds[members] == "cycle").all()
            axis.plot(
                x,
                heights,
                ".",
                color=colour,
                markersize=1.5 if dense else 3.2,
                markeredgewidth=0,
                rasterized=True,
            )
        axis.set(
            ylabel=axis_label(result, name, 24) + ("\nonce a period" if forced else "\nat its maxima"),
            xmargin=0.01,
        )
    return line.finish(figure, axes, [])


def exponents(result: xr.Dataset, variables: list[str]) -> Figure:
    """The leading Lyapunov exponents of each attractor. For a cycle or an equilibrium, those of its linearisation."""
    line = Line(result)
    values = np.where(
        (line.result["stability"].values == "unstable")[..., None], np.nan, line.result["exponents"].values
    )
    count = max(1, min(_MOST_EXPONENTS, int(np.isfinite(values).any(axis=(0, 1)).sum())))
    figure, axes = panels(result, count)
    for at, axis in enumerate(axes):
        for colour, members in zip(line.colours, line.members, strict=True):
            axis.plot(line.x, line.along(values[..., at], members), ".", color=colour, markersize=2.5)
        low, high = axis.get_ylim()
        if low <= 0 <= high or not at:
            axis.axhline(0, color=INK, linewidth=0.6, zorder=1)
        axis.set(ylabel=f"{_ORDINALS[at]} exponent", xmargin=0.01)
    return line.finish(figure, axes, [])

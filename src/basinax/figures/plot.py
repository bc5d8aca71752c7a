"""The figure for any result."""

import functools
from collections.abc import Callable, Iterable

import matplotlib
import xarray as xr
from matplotlib.figure import Figure

from ..errors import InputError, unknown
from ..store.reading import axes_of, states_of, verb_of
from . import basins, branches, orbits, scans, spectra
from .style import RC

# The first view of each verb is its default.
VIEWS: dict[str, dict[str, Callable[..., Figure]]] = {
    "simulate": {"overview": orbits.overview, "series": orbits.series, "phase": orbits.portrait},
    "classify": {"outcomes": scans.by_parameters},
    "basins": {"map": basins.basin_map, "time": functools.partial(basins.basin_map, shaded=True)},
    "scan": {"outcomes": scans.by_parameters, "fractions": scans.fraction_bands},
    "equilibria": {"eigenvalues": spectra.spectra},
    "branches": {"diagram": branches.diagram},
}


def plot(
    result: xr.Dataset,
    view: str | None = None,
    *,
    variables: Iterable[str] | None = None,
    over: xr.Dataset | None = None,
) -> Figure:
    """Draw a result, and return the Matplotlib figure. Save it with `.savefig("figure.png")`.

    The views are "overview", "series" and "phase" for `simulate`; "map" and "time" for `basins`; "outcomes"
    and "fractions" for `scan`. `variables` chooses the states to show, or the axes of a basin map.
    The curves of `branches` in two parameters can be drawn `over` a scan of the same two.
    """
    if (verb := verb_of(result)) not in VIEWS:
        raise InputError(f"A result of {verb} is a table, and has no figure.")
    if view is not None and view not in VIEWS[verb]:
        raise unknown(f"view of a {verb} result:", view, VIEWS[verb])
    if "kind" not in result and verb in ("classify", "basins", "scan"):
        raise InputError("The result has no finished samples yet, so there is nothing to draw.")
    known = states_of(result)
    shown = (
        [variables]
        if isinstance(variables, str)
        else list(known if variables is None else variables) or known
    )
    for name in shown:
        if name not in known and (verb != "basins" or name not in axes_of(result)):
            raise unknown("state", name, known)
    if over is not None and verb != "branches":
        raise InputError("Only a result of branches can be drawn over a scan.")
    with matplotlib.rc_context(RC):
        if over is not None:
            return branches.diagram(result, shown, over)
        return VIEWS[verb][view or next(iter(VIEWS[verb]))](result, shown)

"""The eigenvalues of equilibria."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from ..errors import InputError
from ..store.reading import is_of_a_map, leading_dimensions
from .colours import COLOURS, INK
from .style import canvas, legend


def spectra(result: xr.Dataset, variables: list[str]) -> Figure:
    """Each equilibrium's eigenvalues in the complex plane."""
    if leading_dimensions(result):
        raise InputError("Eigenvalues are drawn for one parameter set. Select one with .isel or .sel.")
    figure = canvas(result, 6.4, 4.2)
    axis, eigenvalues = figure.subplots(), result["eigenvalues"].values
    if is_of_a_map(result):
        axis.add_patch(Circle((0, 0), 1, fill=False, color=INK, linewidth=0.6))
        axis.set_aspect("equal", "datalim")
    else:
        axis.axvline(0, color=INK, linewidth=0.6)
    for number, (modes, kind) in enumerate(zip(eigenvalues, result["type"].values, strict=True)):
        look: Any = {
            "color": COLOURS[number % len(COLOURS)],
            "fillstyle": "none",
            "label": f"E{number}: {kind}",
        }
        axis.plot(*modes.T, "osD^vph"[number % 7], markersize=7, **look)
    sizes = abs(eigenvalues[..., 0][abs(eigenvalues[..., 0]) > 0])
    if sizes.size and sizes.max() > 50 * np.median(sizes) and not is_of_a_map(result):
        axis.set_xscale("asinh", linear_width=np.median(sizes))
    axis.set(xlabel="real part of the eigenvalue", ylabel="imaginary part")
    legend(figure, axis.get_legend_handles_labels()[0])
    return figure

"""The eigenvalues of equilibria."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from ..errors import InputError
from ..store.reading import leading_dimensions
from .colours import COLOURS, INK
from .style import canvas, legend


def spectra(result: xr.Dataset, variables: list[str]) -> Figure:
    """Each equilibrium's eigenvalues in the complex plane."""
    if leading_dimensions(result):
        raise InputError("Eigenvalues are drawn for one parameter set. Select one with .isel or .sel.")
    figure = canvas(result, 6.4, 4.2)
    axis, eigenvalues = figure.subplots(), result["eigenvalues"].values
    axis.axvline(0, color=INK, linewidth=0.6)
    for number, (modes, kind) in enumerate(zip(eigenvalues, result["type"].values, strict=True)):
        look: Any = {
            "color": COLOURS[number % len(COLOURS)],
            "fillstyle": "none",
            "label": f"E{number}: {kind}",
        }
        axis.plot(*modes.T, "osD^vph"[number % 7], markersize=7, **look)
    if (
        sizes := abs(eigenvalues[..., 0][abs(eigenvalues[..., 0]) > 0])
    ).size and sizes.max() > 50 * np.median(sizes):
        axis.set_xscale("asinh", linear_width=np.median(sizes))
    axis.set(xlabel="real part of the eigenvalue", ylabel="imaginary part")
    legend(figure, axis.get_legend_handles_labels()[0])
    return figure

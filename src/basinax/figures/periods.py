"""The period of a map's attractor over two parameters. Arnold's tongues show in it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure

from ..errors import InputError
from ..store.reading import axes_of, is_of_a_map
from .colours import COLOURS, GREYS, INK
from .scans import Colouring, regime_map

# Each period up to this has a colour of its own.
_LONGEST_COLOURED = 12
_LONGER = f"period above {_LONGEST_COLOURED}"
# The periods are bright, and all else is plain. So the tongues stand out.
_COLOURS = {f"period {period}": COLOURS[period - 1] for period in range(1, _LONGEST_COLOURED + 1)}
_COLOURS |= {
    _LONGER: "#C9B8E8",
    "invariant circle": "#FFFFFF",
    "chaos": INK,
    "heteroclinic": COLOURS[13],
    **GREYS,
}


def period_map(result: xr.Dataset, variables: list[str], more_handles: Sequence[Any] = ()) -> Figure:
    if not is_of_a_map(result) or len(axes_of(result)) < 2:
        raise InputError("The periods are drawn for a scan of a map over two parameters.")
    return regime_map(result, variables, more_handles, period_colours)


def period_colours(shown: xr.Dataset) -> Colouring:
    """Where there are several outcomes, the attractor that the most starts reach gives the colour."""
    weight = (shown["stability"].values == "attracting") + np.nan_to_num(shown["fraction"].values)
    chosen = weight.argmax(axis=-1)[..., None]
    kind, period = (np.take_along_axis(shown[name].values, chosen, -1)[..., 0] for name in ("kind", "period"))

    labels = list(_COLOURS)
    codes = np.full(kind.shape, labels.index("undecided"))
    for name in "torus", "chaos", "heteroclinic", *GREYS:
        codes[kind == name] = labels.index("invariant circle" if name == "torus" else name)
    is_periodic = np.isin(kind, ("equilibrium", "cycle"))
    codes[is_periodic] = np.minimum(period[is_periodic], _LONGEST_COLOURED + 1) - 1

    palette = (255 * to_rgba_array(list(_COLOURS.values()))[:, :3]).astype(np.uint8)
    seen = [labels[code] for code in np.unique(codes)]
    return seen, [_COLOURS[label] for label in seen], palette[codes]

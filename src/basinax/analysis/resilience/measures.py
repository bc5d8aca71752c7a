"""A basin map together with all that can be measured on it."""

from typing import Any

import numpy as np
import xarray as xr

from ...errors import InputError
from ...models.model import Model
from ...store.reading import axes_of, leading_dimensions
from .boundaries import boundaries
from .resilience import resilience

_OF_A_MAP = ("basin_entropy", "boundary_entropy", "uncertainty_exponent", "uncertainty_exponent_error")


def with_measures(model: Model, result: xr.Dataset, **accuracy: Any) -> xr.Dataset:
    if not set(axes_of(result)) <= set(model.states):
        raise InputError("The measures are for one parameter set, so only starts may vary.")
    gridded = leading_dimensions(result) not in ([], ["sample"])
    of_the_map = boundaries(result).data_vars if gridded else dict.fromkeys(_OF_A_MAP, np.nan)
    return result.assign({**of_the_map, **resilience(model, result, **accuracy).data_vars})

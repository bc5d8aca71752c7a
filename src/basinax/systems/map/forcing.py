"""How a map depends on t. A verdict needs it to be steady, or to repeat after a whole number of steps."""

import numpy as np

from ...errors import InputError
from ...models.model import Model, forcing_periods, scalar_parameters
from ...numerics.linear import NOISE
from .iteration import Iteration

# The equations are compared at each of so many first steps, and at these later ones, with the same phase of the first period.
_FIRST_STEPS = 4096
_LATER = np.round(np.geomspace(_FIRST_STEPS, 2**20, 256))
# They repeat if they differ by less than this share, which is what the rounding of a late phase can do.
_REPEATS = 1e-7
# So many parameter sets of a batch are tested for each period.
_SETS = 4


def forcing_of(iteration: Iteration, model: Model, p: np.ndarray) -> np.ndarray:
    """The period of each sample, or 0 if the equations are free of t."""
    count = p.shape[1]
    if iteration.rule.autonomous:
        return np.zeros(count)
    period = np.ones(count)
    if model.forcing_period is not None:
        values = dict(zip(scalar_parameters(model), p, strict=True))
        period = np.broadcast_to(forcing_periods(model, values), count).astype(float)
    is_known = np.isfinite(p).all(axis=0)
    is_whole = (period >= 1) & (abs(period - np.round(period)) <= NOISE * period)
    if not is_whole[is_known].all():
        raise InputError(
            f"The forcing period of a map is a whole number of steps, and not {period[is_known & ~is_whole][0]:.10g}."
        )
    period = np.where(is_known, np.round(period), 1)

    for value in np.unique(period[is_known]):
        alike = np.flatnonzero(is_known & (period == value))
        for sample in np.unique(alike[np.linspace(0, len(alike) - 1, _SETS).astype(int)]):
            if not _repeats(iteration, model, p[:, sample], value):
                raise _refusal(model, value)
    return period


def _repeats(iteration: Iteration, model: Model, p: np.ndarray, period: float) -> bool:
    t = np.append(np.arange(_FIRST_STEPS, dtype=float), _LATER)
    start = np.array(list(model.start.values()))[:, None]
    probe = np.repeat(start * 1.13 + 0.37 * (start == 0), len(t), axis=1)
    sets = np.repeat(p[:, None], len(t), axis=1)
    with np.errstate(all="ignore"):
        later, first = iteration.values(t, probe, sets), iteration.values(t % period, probe, sets)
        size = np.fmax.reduce(abs(first), axis=1, keepdims=True)
        return not (abs(iteration.rule.space.difference(later, first)) > _REPEATS * size).any()


def _refusal(model: Model, period: float) -> InputError:
    if model.forcing_period is None:
        return InputError(
            "The equations keep changing with t, so a verdict needs their period: give forcing_period in the "
            "model (--forcing-period on the command line). Without one, they can only be simulated."
        )
    return InputError(f"The equations do not repeat after forcing_period = {period:.10g} steps.")

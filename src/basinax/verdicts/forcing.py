"""Each sample's forcing period. A verdict on equations that depend on time needs one."""

import numpy as np

from ..errors import InputError
from ..flow.flow import Flow
from ..models.model import Model, forcing_periods, scalar_parameters

_PHASES = (np.arange(1, 24) * 0.6180339887) % 1


def forcing(flow: Flow, model: Model, y: np.ndarray, p: np.ndarray) -> np.ndarray:
    """The period, or 0 where the rates do not depend on time, as when the amplitude is zero."""
    count = y.shape[1]
    if flow.field.autonomous:
        return np.zeros(count)
    if model.forcing_period is None:
        raise InputError(
            "The equations depend on t, so a verdict needs their period: give forcing_period in the model "
            "(--forcing-period on the command line). Without one, they can only be simulated."
        )
    # Only the distinct parameter sets need testing, and in a basin map there is one.
    same = (p == p[:, :1]).all()
    p = p[:, :1] if same else p
    values = dict(zip(scalar_parameters(model), p, strict=True))
    period = np.broadcast_to(forcing_periods(model, values), p.shape[1]).astype(float)
    if (bad := ~(np.isfinite(period) & (period > 0)) & np.isfinite(p).all(axis=0)).any():
        raise InputError(
            f"forcing_period must be positive and finite, but is {period[bad][0]:g} for some samples."
        )
    start = np.array(list(model.start.values()))[:, None]
    probe = np.broadcast_to(start * 1.13 + 0.37 * (start == 0), (len(y), p.shape[1]))
    with np.errstate(all="ignore"):
        first, later = (
            np.array([flow.rates((phase + k) * period, probe, p) for phase in _PHASES]) for k in (0, 7)
        )
        swing = np.ptp(np.concatenate([first, later]), axis=0)
        wrong = (abs(later - first) > 1e-4 * swing + 1e-12 * abs(first)).any(axis=(0, 1))
    if wrong.any():
        raise InputError(
            f"The equations do not repeat after forcing_period = {period[wrong][0]:.10g}. Give it to full "
            "precision, or as an expression such as '2*pi/omega'."
        )
    # A pulse or a switch may hide between the probes, so only smooth equations are taken to be unforced.
    steady = (swing == 0).all(axis=0) & (p == 0).any(axis=0) & (not flow.field.switches_in_time)
    return np.broadcast_to(np.where(steady, 0, np.nan_to_num(period)), count).copy()

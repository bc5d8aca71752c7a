"""A verdict for each sample."""

import os
from typing import Any

import numpy as np
import xarray as xr

from ..models.model import Model
from ..samples.ensemble import Ensemble, Samples
from ..store.layout import VERDICT_NAMES, verdict_arrays
from ..systems.ode.flow import Flow
from ..systems.ode.forcing import eventual
from ..systems.settings import settings
from ..verdicts.follow import follow
from .job import Job, Piece, Report
from .running import Placement, run


def classify(
    model: Model,
    samples: Samples | None = None,
    *,
    rtol: float | None = None,
    atol: float | None = None,
    solver: Any = "auto",
    backend: str = "auto",
    max_time: float | None = None,
    progress: bool | None = None,
    device: str | None = None,
    threads: int | None = None,
    scheduler: Any = None,
    out: str | os.PathLike[str] | None = None,
    chunk_size: int | None = None,
) -> xr.Dataset:
    """Where each sample ends up: a `kind`, a `stability`, and the evidence for both.

    Parameters
    ----------
    model : Model
    samples : optional
        From `grid`, `sobol` or `points`. By default, the model's own start.
    rtol : float, optional
        The relative error per step, by default 1e-8.
    atol : float, optional
        An absolute error to allow as well. By default there is none, so that units do not matter. It never
        applies to non-negative states, which keep their relative accuracy.
    solver : str or diffrax.AbstractSolver
        "auto" is explicit, and implicit for the samples that turn out stiff.
    backend : str
        "kernel" fuses the whole step into machine code, and refuses by name what it cannot. "vmap" runs it
        through XLA, which takes any JAX function. "auto" takes the kernel where it can, and is faster.
    max_time : float, optional
        The model time after which a sample is `undecided`. By default the budget counts steps.
    progress : bool, optional
        Whether to show a bar; by default only on a terminal.
    device : str, optional
        "cpu" or "gpu"; by default the one that should be faster for the job.
    threads : int, optional
        By default, one per core.
    scheduler : optional
        The address of a Dask scheduler, or a `Client`.
    out : path, optional
        A folder, or a path ending in .zarr, to stream the result into. The same call resumes it.
    chunk_size : int, optional
        The samples in one unit of work. It does not change the result.

    Returns
    -------
    xarray.Dataset
        For each sample: `kind`, `stability` and `reason`; a `state` on the set, with each state's `low` and
        `high` and the `survivors`; its `period`, `exponents` and `dimension`; and the `time` at which the
        evidence was in.

    Notes
    -----
    A verdict is numerical evidence, and not proof.

    Examples
    --------
    >>> bx.classify(bx.load("rosenzweig-macarthur"))["kind"].item()
    'cycle'
    """
    job = _Classification(Ensemble(model, samples), settings(rtol, atol, solver, max_time, backend=backend))
    return run(job, Placement(progress, device, threads, scheduler, out, chunk_size))


class VerdictJob(Job):
    """A job whose samples get verdicts."""

    chunks_per_thread = (
        1  # each round costs the host the same, and idle threads help with the others' kernels
    )

    @property
    def bytes_per_sample(self) -> int:
        return 41 * len(self.model.states) + 130

    def check(self, flow: Flow) -> None:
        self.rows(flow, np.arange(min(len(self.ensemble), 64)))

    def rows(self, flow: Flow, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The starts, the parameters and the forcing periods."""
        y, p = self.ensemble.rows(indices)
        return y, *eventual(flow, self.model, p)


class _Classification(VerdictJob):
    verb = "classify"
    names = (*VERDICT_NAMES, "time")

    def compute(self, flow: Flow, indices: np.ndarray, report: Report) -> Piece:
        verdicts = follow(flow, *self.rows(flow, indices), report=report)
        return Piece(verdict_arrays(verdicts) | {"time": ((), verdicts.time)})

"""Which outcome each start leads to."""

import os
from typing import Any

import numpy as np
import xarray as xr

from ..errors import InputError
from ..flow.flow import Flow
from ..flow.settings import Settings, settings
from ..models.model import Model, as_model
from ..samples.designs import Grid, grid
from ..samples.ensemble import Ensemble, Samples
from ..store.layout import OUTCOME_NAMES
from ..verdicts.follow import follow, run_to_traps
from ..verdicts.forcing import forcing
from ..verdicts.known import KnownAttractors
from ..verdicts.survey import SURVEYED, survey
from .classify import VerdictJob
from .job import Collector, Piece, Report
from .outcomes import OutcomeCollector, Outcomes
from .running import Placement, run
from .workers import Workers

_SIDE, _LINE = 512, 4096
_TRAPS_FIRST_FROM = 2**19


def basins(
    model: Model,
    samples: Samples | None = None,
    *,
    refine: bool = False,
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
    """The outcomes of many starts. The result has `label(...)`, which indexes `outcome`, and `fraction(outcome)`.

    By default the samples are the model's `plane` at 512 x 512. With `refine`, a grid is integrated densely
    only near boundaries, and `inferred` marks the rest. The other options are those of `classify`.
    """
    job = BasinJob(
        Ensemble(model, plane(model) if samples is None else samples),
        settings(rtol, atol, solver, max_time, backend=backend),
    )
    placement = Placement(progress, device, threads, scheduler, out, chunk_size)
    if refine:
        from .refine import refined

        return refined(job, placement)
    return run(job, placement)


def plane(model: Model) -> Grid:
    names = as_model(model).plane
    if absent := [name for name in names or model.states[:2] if name not in model.box]:
        flags = " ".join(f"--box {name}=LO:HI" for name in absent)
        raise InputError(
            f"The model has no box for {' and '.join(absent)}. Add [box] to its file, or give {flags}."
        )
    return grid({name: (*model.box[name], _SIDE if len(names) > 1 else _LINE) for name in names})


class BasinJob(VerdictJob):
    verb = "basins"
    names = (*OUTCOME_NAMES, "time", "outline", "point", "inferred")
    smallest_chunk = 2048

    def __init__(self, ensemble: Ensemble, settings: Settings) -> None:
        super().__init__(ensemble, settings)
        self.attractors = KnownAttractors.empty(len(self.model.states))

    @property
    def bytes_per_sample(self) -> int:
        return 12 + 8 * len(self.ensemble.varied) * (not isinstance(self.ensemble.design, Grid))

    def prepare(self, workers: Workers, report: Report) -> None:
        ensemble = self.ensemble
        if len(ensemble) > 4 and set(ensemble.varied) <= set(self.model.states):
            columns = ensemble.design.survey(min(SURVEYED, len(ensemble)))
            y, p = ensemble.complete(columns, min(SURVEYED, len(ensemble)))
            self.attractors = survey(workers.flow, y, p, forcing(workers.flow, self.model, y, p))
            attractors = self.attractors
            attractors.traps_first = (
                len(ensemble) >= _TRAPS_FIRST_FROM
                and attractors.waiting_steps > 0
                and not attractors.captures_on_host
            )

    def compute(self, flow: Flow, indices: np.ndarray, report: Report) -> Piece:
        labels, times, outcomes = self.label(flow, *self.rows(flow, indices), report)
        labels = labels.astype(np.min_scalar_type(len(outcomes.count)))
        return Piece({"time": ((), times.astype(np.float32))}, {"labels": labels, **outcomes.as_notes()})

    def label(
        self, flow: Flow, y: np.ndarray, p: np.ndarray, periods: np.ndarray, report: Report
    ) -> tuple[np.ndarray, np.ndarray, Outcomes]:
        """Each start's label and the time of its verdict, and the outcomes among these starts."""
        known, times = np.full(len(periods), -1), np.zeros(len(periods))
        if self.attractors.traps_first:
            known, times = run_to_traps(flow, y, p, self.attractors)
            report(int(np.count_nonzero(known >= 0)))
        rest = np.flatnonzero(known < 0)
        verdicts = follow(flow, y[:, rest], p[:, rest], periods[rest], self.attractors, report)
        known[rest], times[rest] = verdicts.known, verdicts.time
        labels, outcomes = Outcomes.of(flow, known, verdicts[verdicts.known < 0], p, periods, self.attractors)
        return labels, times, outcomes

    def collector(self, flow: Flow, store: Any) -> Collector:
        return OutcomeCollector(flow, store, self.ensemble.design.random)

"""The work of a basin map: a survey of its attractors, and then a label for each start."""

from typing import Any

import numpy as np

from ..samples.designs import Grid
from ..samples.ensemble import Ensemble
from ..store.layout import OUTCOME_NAMES
from ..systems.ode.flow import Flow
from ..systems.ode.forcing import eventual
from ..systems.settings import Settings
from ..verdicts.follow import follow, run_to_traps
from ..verdicts.known import KnownAttractors
from ..verdicts.survey import SURVEYED, survey
from .classify import VerdictJob
from .job import Collector, Piece, Report
from .outcomes import OutcomeCollector, Outcomes
from .workers import Workers

_TRAPS_FIRST_FROM = 2**19  # samples, from which a kernel that watches only the traps pays for its compiling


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
            self.attractors = survey(workers.flow.on_host, y, *eventual(workers.flow, self.model, p))
            attractors = self.attractors
            attractors.traps_first = (
                len(ensemble) >= _TRAPS_FIRST_FROM
                and attractors.waiting_steps > 0
                and not attractors.captures_on_host
                and workers.flow.field.autonomous
                and not workers.flow.field.events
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
        return OutcomeCollector(flow.on_host, store, self.ensemble.design.random)

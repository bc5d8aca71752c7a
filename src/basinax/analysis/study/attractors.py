"""The outcomes of one parameter set, for the analyses that start from them."""

import numpy as np
import xarray as xr

from ...errors import InputError
from ...samples.designs import well_spread
from ...store.reading import states_of, verb_of
from ...systems.time_domains import Stability
from ...verdicts.follow import follow
from ...verdicts.grouping import group
from ...verdicts.known import KnownAttractors
from ...verdicts.table import Kind, Trait, Verdicts, inside
from .study import Study

ELSEWHERE = -1
UNKNOWN = -2


def outcomes_from(study: Study, faces: np.ndarray, starts: int = 24) -> Verdicts:
    """The outcomes of starts in the box, on each of the `faces` (state, face) where some states are absent."""
    model, spread = study.model, well_spread(starts, study.space.size)
    usual = np.where(
        study.space.populations[:, 0] & (study.start == 0), study.structure.scale[:, 0], study.start
    )
    ends = np.array(
        [model.box.get(state, (value, value)) for state, value in zip(model.states, usual, strict=True)]
    )
    y = ends[:, :1] + spread * (ends[:, 1:] - ends[:, :1])
    y = np.unique(np.where(np.repeat(faces, starts, axis=1), 0, np.tile(y, faces.shape[1])), axis=1)
    p = np.repeat(study.p[:, None], y.shape[1], axis=1)
    periods = study.system.forcing(p)
    return group(study.system, follow(study.system, y, p, periods), np.zeros(len(periods), int), p, periods)[
        2
    ]


class Attractors:
    """The attractors of a basin map, ready to label further starts."""

    def __init__(self, study: Study, result: xr.Dataset) -> None:
        if verb_of(result) != "basins" or states_of(result) != list(study.model.states):
            raise InputError("Expected a result of basins for this model.")
        self.system, self.p = study.system, study.p[:, None]
        self.forcing = self.system.forcing(self.p)
        self.outcomes = np.flatnonzero(result["stability"].values == "attracting")
        chosen = result.isel(outcome=self.outcomes)
        y = np.where(
            chosen["kind"].values == "heteroclinic",
            inside(chosen["state"].values.T, chosen["high"].values.T),
            chosen["state"].values.T,
        )
        self.known = KnownAttractors.empty(study.space.size)
        self.verdicts = self._follow(y)
        kinds = [Kind(kind).name.lower() for kind in self.verdicts.kind]
        moved = abs(self.verdicts.state - y) > 1e3 * self.verdicts.resolution
        if kinds != list(chosen["kind"].values) or (moved & (self.verdicts.kind == Kind.EQUILIBRIUM)).any():
            raise InputError(
                "The result's attractors are not this model's. Use the parameters that it was made with."
            )
        for index in range(len(self.verdicts)):
            self.known.add(
                self.system,
                self.verdicts[np.array([index])],
                self.p,
                self.forcing,
                np.hstack([y, study.structure.scale]),
            )
        self.known.age, self.known.waiting_steps = 2**13, 256

    def label(self, y: np.ndarray) -> np.ndarray:
        """The index of each start's attractor; `ELSEWHERE` for any other lasting end, and else `UNKNOWN`.

        A start that merely lies on a face or a separatrix, and ends on a saddle, counts as unknown.
        """
        verdicts, count = self._follow(y), len(self.verdicts)
        labels, own = verdicts.known.astype(int), np.flatnonzero(verdicts.known < 0)
        same = np.zeros(count + len(own), int)
        groups = group(
            self.system,
            Verdicts.join([self.verdicts, verdicts[own]]),
            same,
            self.p[:, same],
            self.forcing[same],
        )[0]
        index = np.full(len(groups), ELSEWHERE)
        index[groups[:count]] = np.arange(count)
        unsure = verdicts.have(Trait.UNKNOWN)[own] | (verdicts.stability[own] == Stability.UNSTABLE)
        labels[own] = np.where(unsure, UNKNOWN, index[groups[count:]])
        return labels

    def _follow(self, y: np.ndarray) -> Verdicts:
        same = np.zeros(y.shape[1], int)
        return follow(self.system, y, self.p[:, same], self.forcing[same], self.known)

"""Sets of points on an attractor, to tell whether an orbit or another verdict lies on it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..engine.orbits import Orbits
from ..engine.space import wrapped
from ..systems.ode.flow import Flow
from ..systems.track import started
from .table import Kind, Verdicts

_COPIES, _STAGGER = 64, 53  # of each orbit, and the steps from the start of one to that of the next
_FORKS, _STOPS, _STRIDE = (
    (4, 4, 3),
    48,
    7,
)  # each gives that many points, so many steps apart, in three rounds


def trace(flow: Flow, state: np.ndarray, p: np.ndarray, forcing: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The states (state, sample, point) and the times (sample, point) of many points on each orbit."""
    size, count = state.shape
    each, rank = np.repeat(np.arange(count), _COPIES), np.tile(np.arange(_COPIES), count)
    orbits = started(flow, state[:, each], p[:, each], forcing[each])
    # Different tolerances give different steps, so the points fall at all phases, and chaotic copies part.
    orbits = flow.advance(orbits.stepping(rtol=1e-9 * (1 + rank / 4)), 1 + _STAGGER * rank)
    stride = _STOPS * _STRIDE
    for forks in _FORKS:
        stride, each = stride // forks, np.arange(len(orbits) * forks)
        orbits = flow.advance(orbits[each // forks], stride * (each % forks))
    return orbits.state.reshape(size, count, -1), orbits.t.reshape(count, -1)


def outline(flow: Flow, verdicts: Verdicts, p: np.ndarray, forcing: np.ndarray, count: int) -> np.ndarray:
    """Points (verdict, point, state) for drawing: in order round a cycle, scattered on a torus or chaos."""
    points = np.full((len(verdicts), count, flow.field.size), np.nan)
    whole = ~(verdicts.survivors & (verdicts.state == 0) & flow.field.populations).any(axis=0)
    with np.errstate(all="ignore"):
        if (cycles := np.flatnonzero((verdicts.kind == Kind.CYCLE) & whole)).size:
            each = np.repeat(cycles, count)
            orbits = started(flow, verdicts.state[:, each], p[:, each], forcing[each])
            orbits = flow.advance(
                orbits, 1e6, np.outer(verdicts.period[cycles], np.linspace(0, 1, count)).ravel()
            )
            points[cycles] = wrapped(orbits.state, flow.field.turns).T.reshape(len(cycles), count, -1)
        for one in np.flatnonzero(np.isin(verdicts.kind, (Kind.TORUS, Kind.CHAOS)))[:, None]:
            states = trace(flow, verdicts.state[:, one], p[:, one], forcing[one])[0][:, 0]
            points[one] = wrapped(states, flow.field.turns).T[
                np.linspace(0, states.shape[1] - 1, count, dtype=int)
            ]
    return points


@dataclass
class Cloud:
    """One attractor's points, in coordinates where it has about unit size."""

    angles: np.ndarray
    logarithmic: np.ndarray  # populations with a deep trough
    scale: np.ndarray
    depth: np.ndarray  # of those troughs, in e-foldings
    forcing: float
    states: np.ndarray
    times: np.ndarray
    tree: Any = None
    spacing: float = 0  # a point of the attractor is nearly always this close to the cloud

    @classmethod
    def of(
        cls,
        flow: Flow,
        verdict: Verdicts,
        states: np.ndarray,
        times: np.ndarray,
        forcing: float,
        spread: Any = 0,
    ) -> "Cloud":
        """`spread` is how far the starts range: no state is measured much more finely than that."""
        from scipy.spatial import KDTree

        low, high, angles = verdict.low, verdict.high, flow.field.angles
        logarithmic = (low > 0) & (high > 30 * low) & ~angles
        scale = np.maximum(np.maximum(high - low, 0.1 * spread), 1e-3 * np.maximum(abs(low), abs(high)))
        scale = np.where(angles | (scale == 0), 2 * flow.field.radians, scale)
        cloud = cls(
            angles,
            logarithmic,
            scale,
            np.where(logarithmic, np.log(high / low), np.inf),
            forcing,
            states,
            times,
        )
        points = cloud.embed(states, times)
        cloud.tree = KDTree(points)
        half = np.arange(len(points)) // _STOPS % 2 == 0
        cloud.spacing = float(np.quantile(KDTree(points[half]).query(points[~half])[0], 0.95))
        return cloud

    def embed(self, states: np.ndarray, times: np.ndarray) -> np.ndarray:
        rows = states / self.scale
        if self.logarithmic.any():
            rows = rows + np.log(np.maximum(states, 1e-300)) / self.depth
        phases = [*2 * rows[self.angles[:, 0]], *([2 * np.pi * times / self.forcing] if self.forcing else [])]
        circles = [wave(phase) / 2 for phase in phases for wave in (np.cos, np.sin)]
        return np.nan_to_num(
            np.array([*rows[~self.angles[:, 0]], *circles]).T, nan=1e30, posinf=1e30, neginf=1e30
        )

    def beside(self, points: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """States that are at least so far from some of its points, in each coordinate."""
        states = self.states[:, points]
        plainly, relatively = offsets * self.scale, states * np.expm1(offsets * self.depth)
        return states + np.where(self.logarithmic & (abs(relatively) < abs(plainly)), relatively, plainly)

    def holds(self, orbits: Orbits, radius: float) -> np.ndarray:
        return self.tree.query(self.embed(orbits.state, orbits.t), distance_upper_bound=radius)[0] < radius

    def is_spanned(self, orbits: Orbits) -> np.ndarray:
        """Whether each orbit's watched range is about that of the cloud."""
        low, high = self.states.min(axis=1, keepdims=True), self.states.max(axis=1, keepdims=True)
        slack = 0.25 * (high - low) + np.where(self.logarithmic, 0, 1e-2 * self.scale)
        return (self.angles | ((abs(orbits.low - low) <= slack) & (abs(orbits.high - high) <= slack))).all(
            axis=0
        )

    def matches(self, states: np.ndarray, times: np.ndarray) -> bool:
        """Whether another orbit's points lie on this set as closely as its own do."""
        distances = self.tree.query(self.embed(states[:, ::8], times[::8]))[0]
        return bool(np.quantile(distances, 0.8) < 1.5 * self.spacing + 1e-3)

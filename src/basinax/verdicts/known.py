"""Attractors that are known already, each with a trap. A sample that enters one needs no further evidence.

They are all known before the samples run, and those add none. So a sample's verdict does not depend on
the order, the chunks or the threads.
"""

from dataclasses import dataclass, field

import numpy as np

from ..systems.ode.flow import Ellipsoids, Flow
from ..systems.track import History, started
from ..systems.widest_trap import widest_trap
from .clouds import Cloud, trace
from .table import Kind, Verdicts
from .trapping import Quadratic

_RADII = 0.2 * 0.6 ** np.arange(8)
_PROBES, _SCOUTS = 192, 16  # for each radius. The scouts go first, since a probe that gets lost takes longest
_CHECKS, _STEPS_PER_CHECK = 24, 128


@dataclass
class KnownAttractors:
    verdicts: Verdicts
    ellipsoids: Ellipsoids
    owners: list[int] = field(default_factory=list)  # the entry that each ellipsoid belongs to
    tubes: dict[int, tuple[Cloud, float]] = field(default_factory=dict)  # around cycles, with their radii
    aperiodic_sets: dict[int, Cloud] = field(default_factory=dict)  # chaotic sets and tori
    loops: list[int] = field(default_factory=list)  # of saddles
    waiting_steps: int = 0  # the steps for which a sample waits for a trap before it seeks its own evidence
    traps_first: bool = False  # whether so many samples will come that a kernel for the ellipsoids alone pays
    age: int = 0  # the steps after which a sample on a chaotic set or a torus is taken to stay there

    @classmethod
    def empty(cls, size: int) -> "KnownAttractors":
        return cls(Verdicts.blank(size, 0), Ellipsoids.none(size))

    @property
    def trapping(self) -> set[int]:
        return {*self.owners, *self.tubes, *self.aperiodic_sets, *self.loops}

    @property
    def captures_on_host(self) -> bool:
        return bool(self.tubes or self.aperiodic_sets or self.loops)

    def add(
        self, flow: Flow, verdict: Verdicts, p: np.ndarray, forcing: np.ndarray, starts: np.ndarray
    ) -> None:
        """Enter one attractor, with the largest trap that can be shown for it."""
        entry = len(self.verdicts)
        self.verdicts = Verdicts.join([self.verdicts, verdict])
        if verdict.kind[0] == Kind.HETEROCLINIC:
            increases = np.diff(verdict.loop_times[:, 0])
            # A weak loop may have an unstable cycle deep inside it, so depth shows nothing there.
            self.loops += [entry] * bool(increases[-1] > 1.5 * increases[-2])
            return
        extent = np.fmax(np.ptp(starts, axis=1, keepdims=True), 0.1 * abs(starts).max(axis=1, keepdims=True))
        if verdict.kind[0] == Kind.EQUILIBRIUM and not forcing[0]:
            self._add_ellipsoid(flow, entry, verdict, p, extent)
        elif not (
            (verdict.survivors & (verdict.state == 0) & flow.field.populations).any() or flow.field.has_delays
        ):
            states, times = trace(flow, verdict.state, p, forcing)
            cloud = Cloud.of(flow, verdict, states[:, 0], times[0], forcing[0], extent)
            if verdict.kind[0] in (Kind.TORUS, Kind.CHAOS):
                self.aperiodic_sets[entry] = cloud
            elif radius := self._tube_radius(flow, cloud, p, forcing):
                self.tubes[entry] = cloud, radius

    def capture(self, history: History) -> np.ndarray:
        """The entry whose tube or cloud holds each orbit, or -1. Ellipsoids are tested by the kernel."""
        orbits, entries = history.orbits, np.full(len(history), -1)

        def able(entry: int) -> np.ndarray:
            return ~(history.held & self.verdicts.survivors[:, entry, None]).any(axis=0)

        # A cycle may lie within a hair of a chaotic set, so nearness is not enough. The orbit must also
        # range as widely, and its returns must not repeat.
        if self.aperiodic_sets and (old := np.flatnonzero(history.aperiodic)).size:
            for entry, cloud in self.aperiodic_sets.items():
                near = cloud.holds(orbits[old], 1.5 * cloud.spacing + 1e-3) & cloud.is_spanned(orbits[old])
                entries[old[near & able(entry)[old]]] = entry
        if self.aperiodic_sets:
            before, history.aperiodic_set = history.aperiodic_set, entries.copy()
            entries[(entries != before) | (orbits.steps < self.age)] = -1
        for entry, (cloud, radius) in self.tubes.items():
            entries[cloud.holds(orbits, radius) & able(entry)] = entry
        for entry in self.loops:
            loop = self.verdicts[np.array([entry])]
            size = np.maximum(abs(loop.low), abs(loop.high))
            at_saddle = (
                (abs(orbits.state - loop.saddles) <= 1e-2 * size + loop.resolution).all(axis=1).any(axis=0)
            )
            cycling = (size > 0) & (loop.low * loop.high == 0)
            returned = cycling & (history.trough < 1e-25 * size) & (abs(orbits.state) > 1e3 * history.trough)
            all_fell = (~cycling | (history.trough < 1e-10 * size)).all(axis=0)
            entries[at_saddle & returned.any(axis=0) & all_fell & able(entry)] = entry
        return entries

    def _add_ellipsoid(
        self, flow: Flow, entry: int, verdict: Verdicts, p: np.ndarray, extent: np.ndarray
    ) -> None:
        root, field = verdict.state, flow.field
        # An orbit in a trap may still have a delayed event to come.
        if verdict.exponents[0, 0] >= 0 or np.isinf(verdict.exponents).any() or field.has_delays:
            return
        scale = np.where(field.populations & (root > 0), root, np.maximum(abs(root), extent / 2))
        scale = np.where(field.angles | (scale == 0), field.radians, scale)
        jacobian = flow.linearise(0.0, root, p)[1]
        if not np.isfinite(jacobian).all():
            return
        quadratic = Quadratic.at(flow, root, p, jacobian, scale, np.zeros(root.shape, bool))
        if (axes := widest_trap(quadratic)) is not None:
            shape = np.linalg.qr(np.linalg.inv(axes))[1][None] / scale.T
            old = self.ellipsoids
            self.ellipsoids = Ellipsoids(np.vstack([old.centres, root.T]), np.vstack([old.shapes, shape]))
            self.owners.append(entry)

    def _tube_radius(self, flow: Flow, cloud: Cloud, p: np.ndarray, forcing: np.ndarray) -> float:
        """Half the largest distance from the cycle within which every probe comes home to it, or 0."""
        close, random, radii = max(2 * cloud.spacing, 0.2 * _RADII[-1]), np.random.default_rng(0), _RADII
        radii = radii[radii >= close]
        for probes in (_SCOUTS, _PROBES - _SCOUTS):
            home = self._come_home(flow, cloud, p, forcing, np.repeat(2 * radii, probes), close, random)
            radii = radii[np.logical_and.accumulate(np.flip(home.reshape(-1, probes).all(axis=1)))[::-1]]
        return float(radii.max(initial=0))

    def _come_home(
        self,
        flow: Flow,
        cloud: Cloud,
        p: np.ndarray,
        forcing: np.ndarray,
        distances: np.ndarray,
        close: float,
        random: np.random.Generator,
    ) -> np.ndarray:
        """Whether a probe at each distance from the cycle is `close` to it at two checks in a row."""
        count = len(distances)
        on = random.integers(len(cloud.times), size=count)
        offsets = random.normal(size=(flow.field.size, count))
        y = cloud.beside(on, offsets * distances / np.linalg.norm(offsets, axis=0))
        y = np.where(flow.field.populations, abs(y), y)
        orbits = started(flow, y, np.repeat(p, count, axis=1), np.repeat(forcing, count)).later(
            cloud.times[on]
        )
        streak, away = np.zeros(count, int), np.arange(count)
        for _ in range(_CHECKS):
            if not away.size:
                break
            orbits = flow.advance(orbits, _STEPS_PER_CHECK, traps=self.ellipsoids)
            streak[away] = (streak[away] + 1) * (cloud.holds(orbits, close) & ~orbits.ended)
            going = (streak[away] < 2) & ~orbits.ended
            orbits, away = orbits[going], away[going]
        return streak >= 2

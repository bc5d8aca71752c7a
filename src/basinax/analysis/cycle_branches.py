"""Branches of cycles, stable or not, by multiple shooting."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..flow.orbits import Orbits, Status
from ..numerics import floquet
from .continuation import Curve, Point
from .equilibrium_branches import Branch
from .normal_forms import Bifurcation
from .system import Axis, System

SEGMENTS = 16
MOST_STATES = 24
_WEIGHT = SEGMENTS**-0.5  # so that the length of a step is a root mean square over the nodes
_SHRANK = "it shrank onto a Hopf point"


@dataclass
class Cycle:
    low: np.ndarray
    high: np.ndarray
    multipliers: np.ndarray
    velocity: np.ndarray
    stiff: bool = False


class CycleCurve(Curve):
    """u is the present states at each node, the logarithm of the period, and the parameter's place."""

    longest_step, most_points, tolerance = 0.4, 400, 1e-8

    def __init__(
        self, system: System, axis: Axis, p: np.ndarray, nodes: np.ndarray, unit: np.ndarray
    ) -> None:
        """`nodes` (state, node) are points near the first cycle, and `unit` is the size of each state."""
        self.system, self.axes, self.p = system, [axis], p
        self.present = (nodes != 0).any(axis=1)
        self.scale = np.where(system.field.populations[:, 0] & self.present, 0, unit)[:, None]

    def pack(self, nodes: np.ndarray, period: float, p: np.ndarray) -> np.ndarray:
        places = np.where(self.scale > 0, nodes / self.scale, np.log(nodes))[self.present]
        return np.append(_WEIGHT * places.T, [np.log(period), self.axes[0].place(p[self.axes[0].index])])

    def unpack(self, u: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
        places, p = self._places(u), self.p.copy()
        p[self.axes[0].index] = self.axes[0].value(u[-1])
        return np.where(self.scale > 0, places * self.scale, np.exp(places)), float(np.exp(u[-2])), p

    def equations(self, u: np.ndarray, near: Point) -> tuple[np.ndarray, np.ndarray, np.ndarray, Any]:
        (nodes, period, _), present, m = self.unpack(u), self.present, SEGMENTS
        orbits = self._segments(u, nodes, period, near)
        ends, derivatives = orbits.position(self.scale), orbits.tangents.vectors[..., :m]
        flows, velocity = np.moveaxis(derivatives, -1, 0), floquet.velocity(self.system.flow, orbits)[:, :m]
        size = int(present.sum())
        matrix, rows = np.zeros((m, size, m, size)), np.arange(m)
        matrix[rows, :, rows] = flows[:, present][:, :, present]
        matrix[rows, :, (rows + 1) % m] -= np.eye(size)
        by_parameter = (ends[:, m : 2 * m] - ends[:, 2 * m :]) / 2e-5
        columns = [(velocity * period / m)[present].T.ravel(), by_parameter[present].T.ravel()]
        matrix = np.column_stack([matrix.reshape(m * size, -1) / _WEIGHT, *columns])
        gaps = ends[:, :m] - np.roll(self._places(u), -1, axis=1)
        turns = self.system.field.turns / np.where(self.scale > 0, self.scale, 1)
        gaps = np.where(turns > 0, gaps - turns * np.round(gaps / turns), gaps)
        # The nodes may not slide along the orbit, and the totals stay as they are at the start.
        phase = np.append(near.data.velocity[present].T, [0, 0])
        totals = self.system.structure.totals
        kept = (totals * np.where(self.scale > 0, self.scale, nodes)[:, 0])[:, present] / _WEIGHT
        matrix = np.vstack([matrix, phase, np.pad(kept, ((0, 0), (0, len(u) - size)))])
        residual = np.concatenate(
            [gaps[present].T.ravel(), [phase @ (u - near.u)], totals @ (nodes[:, 0] - self.system.start)]
        )
        if not ((orbits.status == Status.ARRIVED).all() and np.isfinite(matrix).all()):
            return np.nan * residual, matrix, u, None

        multipliers, velocity = _multipliers(derivatives, velocity, len(totals)), np.roll(velocity, 1, axis=1)
        cycle = Cycle(
            orbits.low[:, :m].min(axis=1),
            orbits.high[:, :m].max(axis=1),
            multipliers,
            velocity,
            bool(orbits.stiff.any()),
        )
        return residual, matrix, np.maximum(np.log(abs(multipliers)), -3), cycle

    def ending(self, points: list[Point]) -> str | None:
        now, before = (self._swing(point.u) for point in (points[-1], points[-2]))
        if np.linalg.norm(now) < min(0.05, float(np.linalg.norm(before))) or np.vdot(now, before) < 0:
            return _SHRANK
        slows = points[-1].u[-2] - min(point.u[-2] for point in points) > np.log(8)
        if slows and abs(points[-1].tangent[-1]) < 1e-6:
            return "its period grows without bound, as near a homoclinic orbit"
        if (self._places(points[-1].u)[self.scale[:, 0] == 0] < -300).any():
            return "a population fell below 1e-130"
        return None

    def correct(self, guess: np.ndarray, normal: np.ndarray, near: Point) -> Point | None:
        # A step through zero amplitude would come out on the same cycles, half a period on.
        swing, before = self._swing(guess), self._swing(near.u)
        return (
            None
            if np.vdot(swing, before) < 0.3 * np.vdot(before, before) - 1e-20
            else super().correct(guess, normal, near)
        )

    def name(self, point: Point, index: int, before: Point, after: Point) -> Bifurcation | None:
        multiplier, (nodes, period, p) = point.data.multipliers[index], self.unpack(point.u)
        if abs(multiplier.imag) > 1e-3:
            kind = "neimark-sacker"
        elif multiplier.real < 0:
            kind = "period-doubling"
        elif (
            before.tangent[-1] * after.tangent[-1] < 0
            and min(abs(before.signs[index]), abs(after.signs[index])) > 1e-7
        ):
            kind = "cycle-fold"
        else:
            return None  # another branch of cycles crosses here; the stability still changes in the diagram
        return Bifurcation(kind, p, nodes[:, 0], period=period)

    def _places(self, u: np.ndarray) -> np.ndarray:
        places = np.zeros((len(self.present), SEGMENTS))
        places[self.present] = u[:-2].reshape(SEGMENTS, -1).T / _WEIGHT
        return places

    def _swing(self, u: np.ndarray) -> np.ndarray:
        places = self._places(u)
        return _WEIGHT * (places - places.mean(axis=1, keepdims=True))

    def _segments(self, u: np.ndarray, nodes: np.ndarray, period: float, near: Point) -> Orbits:
        """Each segment with its tangents, then again with the parameter a little higher, and a little lower."""
        axis, flow = self.axes[0], self.system.flow
        p = np.repeat(self.p[:, None], 3 * SEGMENTS, axis=1)
        p[axis.index] = np.repeat(axis.value(u[-1] + np.array([0, 1e-5, -1e-5])), SEGMENTS)
        scale = np.repeat(self.scale, 3 * SEGMENTS, axis=1)
        orbits = flow.start(np.tile(nodes, 3), p).stepping(
            floor=1e-2 * scale, rtol=1e-11, stiff=near.data.stiff
        )
        orbits = orbits.watched().with_tangents(
            scale, np.repeat(np.eye(len(nodes))[..., None], len(orbits), axis=-1)
        )
        return flow.advance(orbits, 4000, period / SEGMENTS)


def _multipliers(derivatives: np.ndarray, velocity: np.ndarray, totals: int) -> np.ndarray:
    """By falling size, without those that are 1 by construction. Each segment's map is taken across the flow."""
    maps = np.moveaxis(floquet.onto_section(derivatives, velocity, velocity), -1, 0)[:, None]
    multipliers = floquet.multipliers(list(maps))[:, 0]
    multipliers = multipliers[np.argsort(abs(multipliers))[1:]]
    multipliers = multipliers[np.argsort(abs(multipliers - 1))[totals:]]
    return multipliers[np.argsort(-abs(multipliers))]


def cycle_branches(system: System, axis: Axis, equilibria: list[Branch]) -> list[Branch]:
    """One branch from each Hopf point that no earlier branch has ended on."""
    branches: list[Branch] = []
    for branch in equilibria:
        for hopf in branch.bifurcations:
            if hopf.kind == "hopf" and not any(_ends_on(other, hopf) for other in branches):
                branches.append(
                    _from_hopf(system, axis, hopf, np.hypot(hopf.state, branch.curve.chart.scale))
                )
    return branches


def _from_hopf(system: System, axis: Axis, hopf: Bifurcation, unit: np.ndarray) -> Branch:
    assert hopf.vector is not None
    size = np.where(system.field.populations[:, 0] & (hopf.state > 0), hopf.state, unit)
    wave = np.outer(hopf.vector / size, np.exp(2j * np.pi * np.arange(SEGMENTS) / SEGMENTS))
    wave[(abs(wave[:, 0]) < 1e-10 * abs(wave).max()) & (hopf.state == 0)] = 0
    wave *= 0.02 / np.linalg.norm(wave[:, 0])
    centre = np.repeat(hopf.state[:, None], SEGMENTS, axis=1)
    nodes = centre + wave.real * size[:, None]
    curve = CycleCurve(system, axis, hopf.p, nodes, unit)
    origin = "it starts at a Hopf point"
    if system.field.size > MOST_STATES:
        return Branch("cycle", curve, [], [origin, f"cycles are followed for at most {MOST_STATES} states"])
    rest, guess = curve.pack(centre, hopf.period, hopf.p), curve.pack(nodes, hopf.period, hopf.p)
    direction = (guess - rest) / np.linalg.norm(guess - rest)
    first = curve.correct(
        guess, direction, Point(guess, direction, guess, Cycle(hopf.state, hopf.state, guess, -wave.imag))
    )
    if first is None:
        return Branch("cycle", curve, [], [origin, "Newton's method found no small cycle there"])
    if abs(first.signs).min() < 1e-10 and abs(first.tangent[-1]) < 1e-8:
        return Branch("cycle", curve, [first], [origin, "the cycles form a neutral family at one value"])
    points, ending = curve.trace(first)
    return Branch("cycle", curve, points, [origin, ending])


def _ends_on(branch: Branch, hopf: Bifurcation) -> bool:
    if branch.endings[1] != _SHRANK:
        return False
    last, axis = branch.points[-1], branch.curve.axes[0]
    inside = (last.data.low - 0.1 * abs(hopf.state) <= hopf.state) & (
        hopf.state <= last.data.high + 0.1 * abs(hopf.state)
    )
    return bool(
        inside.all()
        and abs(last.u[-1] - axis.place(hopf.p[axis.index])) < 0.2
        and abs(last.u[-2] - np.log(hopf.period)) < 0.1
    )

"""Every branch of equilibria in one parameter."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import null_space

from ..numerics.angles import wrapped
from ..numerics.roots import find_root
from .continuation import Curve, Point
from .multistart import find_roots
from .normal_forms import Bifurcation, at_equilibrium
from .system import Axis, Chart, System

_SEEDED_VALUES, _STARTS, _MOST_BRANCHES = 24, 128, 64


@dataclass
class Branch:
    kind: str
    curve: Any
    points: list[Point]
    endings: list[str]

    @property
    def bifurcations(self) -> list[Bifurcation]:
        return [point.special for point in self.points if point.special]


class EquilibriumCurve(Curve):
    """u is the present states' places, then the parameters'. A point's `data` is its eigenvalues."""

    def __init__(self, system: System, axes: list[Axis], p: np.ndarray, chart: Chart) -> None:
        self.system, self.axes, self.p, self.chart = system, axes, p, chart
        self.totals = system.structure.totals
        self.free = null_space(self.totals * chart.scale)  # the directions that keep the totals

    def unpack(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        p = self.p.copy()
        for axis, place in zip(self.axes, u[-len(self.axes) :], strict=True):
            p[axis.index] = axis.value(place)
        return self.chart.state(u[: -len(self.axes)]), p

    def pack(self, y: np.ndarray, p: np.ndarray) -> np.ndarray:
        return np.append(self.chart.place(y), [axis.place(p[axis.index]) for axis in self.axes])

    def reduced(self, jacobian: np.ndarray) -> np.ndarray:
        return self.free.T @ (jacobian * self.chart.scale / self.chart.scale[:, None]) @ self.free

    def equations(self, u: np.ndarray, near: Point) -> tuple[np.ndarray, np.ndarray, np.ndarray, Any]:
        (y, p), present = self.unpack(u), self.chart.present
        rates, jacobian, by_parameter = self.system.first(y, p)
        slope = self.chart.slope(y)
        columns = [by_parameter[present, axis.index] * axis.slope(p[axis.index]) for axis in self.axes]
        matrix = np.column_stack(
            [(jacobian * slope - np.diag(rates * self.chart.logarithmic))[present][:, present], *columns]
        )
        matrix = np.vstack([matrix, np.pad((self.totals * slope)[:, present], ((0, 0), (0, len(columns))))])
        residual = np.append(rates[present], self.totals @ (y - self.system.start))
        reduced = self.reduced(jacobian)
        modes = (
            -np.sort(-np.linalg.eigvals(reduced).astype(complex))
            if np.isfinite(reduced).all()
            else np.full(len(reduced), np.nan + 0j)
        )
        # A centre's real parts are rounding error, and must not count as crossings.
        return residual, matrix, np.where(abs(modes.real) < 1e-13 * abs(modes), 0, modes.real), modes

    def ending(self, points: list[Point]) -> str | None:
        last, logarithmic = (
            points[-1],
            np.append(self.chart.logarithmic[self.chart.present], [False] * len(self.axes)),
        )
        falling = logarithmic & (last.tangent < -0.05)
        if falling.any() and abs(last.tangent[~falling]).max() < 1e-6:
            return "a population reached zero"
        states = last.u[: -len(self.axes)]
        if (np.where(logarithmic[: len(states)], states, abs(states)) > 30).any():
            return "it went to infinity"
        if self.system.field.angles.any() and len(points) > 12:
            first, now = (self.unpack(point.u)[0] for point in (points[0], last))
            if (abs(now - first) >= self.system.field.turns[:, 0])[self.system.field.angles[:, 0]].any():
                return "an angle made a whole turn"
        return None

    def name(self, point: Point, index: int, before: Point, after: Point) -> Bifurcation | None:
        y, p = self.unpack(point.u)
        found = at_equilibrium(self.system, self.axes[0], y, p, point.data[index], self.chart.slope(y))
        if found.kind in ("transcritical", "pitchfork") and found.multiplicity == 1:
            direction = found.vector / self.chart.slope(y)
            entering = (direction / abs(direction).max())[self.system.field.populations[:, 0] & (y == 0)]
            if (entering > 1e-6).any() and (entering < -1e-6).any():
                return None  # the branch that crosses here has a negative population on both sides
        return found

    def through(self, y: np.ndarray, p: np.ndarray, near: Point | None = None) -> Point | None:
        """The curve's point at this state, if the curve is regular there."""
        u = self.pack(y, p)
        near = near or Point(u, u, u, None)
        matrix = self.equations(u, near)[1]
        if not np.isfinite(matrix).all():
            return None
        tangents = (
            null_space(matrix / (np.linalg.norm(matrix, axis=1, keepdims=True) + 1e-300), 1e-8)
            if len(matrix)
            else np.eye(len(u))
        )
        return self.correct(u, tangents[:, 0], near) if tangents.shape[1] == 1 else None

    def holds(self, points: list[Point], y: np.ndarray, p: np.ndarray) -> bool:
        """Whether an equilibrium lies on the traced branch."""
        field = self.system.field
        if ((y != 0) & ~self.chart.present).any() or (
            (y == 0) & self.chart.logarithmic & self.chart.present
        ).any():
            return False
        place = self.axes[0].place(p[self.axes[0].index])
        offsets = np.array([point.u[-1] for point in points]) - place
        for at in np.flatnonzero(offsets[:-1] * offsets[1:] <= 0):
            found = self.locate(points[at], points[at + 1], lambda point: point.u[-1] - place) or points[at]
            gap = wrapped((self.unpack(found.u)[0] - y)[:, None], field.turns)[:, 0]
            if (abs(gap) < 1e-5 * self.chart.slope(y)).all():
                return True
        return False


def equilibrium_branches(system: System, axis: Axis, p: np.ndarray) -> list[Branch]:
    """Seed from a search at many values, and again on both sides of every branch point."""
    places = axis.length * (np.arange(_SEEDED_VALUES) + 0.4142) / _SEEDED_VALUES
    seeds = _search(system, axis, p, np.append(places, [1e-3, axis.length - 1e-3]))
    sizes = np.array([abs(y) for y, _ in seeds]).reshape(-1, system.field.size).T
    usual = [
        np.median(row[row > 0]) if row.any() else fallback
        for row, fallback in zip(sizes, system.structure.scale[:, 0], strict=True)
    ]
    scale = np.where(
        system.field.angles[:, 0],
        2 * system.field.radians[:, 0],
        np.maximum(usual, 1e-6 * system.structure.scale[:, 0]) / 2,
    )
    branches: list[Branch] = []
    while seeds and len(branches) < _MOST_BRANCHES:
        y, at = seeds.pop(0)
        if any(branch.curve.holds(branch.points, y, at) for branch in branches):
            continue
        curve = EquilibriumCurve(system, [axis], p, chart_at(system, [axis], y, at, scale))
        if (first := curve.through(y, at)) is None:
            continue
        branches.append(Branch("equilibrium", curve, *curve.both_ways(first)))
        for crossing in branches[-1].bifurcations:
            if crossing.kind in ("transcritical", "pitchfork"):
                seeds += _beside(system, axis, crossing, scale)
    return branches


def chart_at(system: System, axes: list[Axis], y: np.ndarray, p: np.ndarray, scale: np.ndarray) -> Chart:
    """A state that is zero counts as absent if it stays so when the others and the parameters move."""
    moved = p.copy()
    for axis in axes:
        moved[axis.index] += 0.0137 * axis.slope(p[axis.index])
    absent = y == 0
    for _ in y:
        probe = np.where(
            absent, 0, y * (1 + 0.01 * np.sqrt(np.arange(2, len(y) + 2))) + 0.01 * scale * (y == 0)
        )
        absent = absent & (system.first(probe, moved)[0] == 0)
    return Chart(~absent, system.field.populations[:, 0] & (y > 0), scale)


def _search(
    system: System, axis: Axis, p: np.ndarray, places: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray]]:
    sets = np.repeat(p[:, None], len(places), axis=1)
    sets[axis.index] = axis.value(places)
    starts = max(2, min(_STARTS, 2**18 // (system.structure.faces.shape[1] * system.field.size**2)))
    roots, owner = find_roots(
        system.flow, system.structure, np.repeat(system.start[:, None], len(places), 1), sets, starts
    )
    order = np.argsort(roots.survivors.sum(axis=0), kind="stable")
    return [(roots.state[:, index], sets[:, owner[index]]) for index in order]


def _beside(
    system: System, axis: Axis, crossing: Bifurcation, scale: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Equilibria on the other branch through a branch point."""
    places = axis.place(crossing.p[axis.index]) + np.array([-3e-3, 3e-3])
    places = places[(places > 0) & (places < axis.length)]
    assert crossing.vector is not None
    unit = np.hypot(crossing.state, scale)[:, None]
    steps = np.outer(
        crossing.vector / np.linalg.norm(crossing.vector / unit[:, 0]),
        np.outer([-1, 1], np.geomspace(1e-4, 0.3, 8)),
    )
    sets = np.repeat(crossing.p[:, None], len(places) * steps.shape[1], axis=1)
    sets[axis.index] = np.repeat(axis.value(places), steps.shape[1])
    guesses = np.tile(crossing.state[:, None] + steps, len(places))
    unit = np.broadcast_to(unit, guesses.shape)
    roots, found = find_root(system.flow, guesses, sets, unit, unit, iterations=30)
    found &= ~(system.field.populations & (roots < 0)).any(axis=0)
    _, distinct = np.unique(np.vstack([np.round(roots / unit, 7), sets])[:, found], axis=1, return_index=True)
    near = [(roots[:, index], sets[:, index]) for index in np.flatnonzero(found)[distinct]]
    return near + _search(system, axis, crossing.p, places)

"""Pseudo-arclength continuation of any curve F(u) = 0, and the location of points on it."""

import abc
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import brentq

from ..flow.columns import Columns
from ..numerics.newton import Correction, newton
from .system import Axis

LEFT_THE_RANGE = "it left the range"
CLOSED = "it closed on itself"
_CORRECTIONS = 10  # a point that needs more is better reached by a shorter step


@dataclass
class Point:
    u: np.ndarray
    tangent: np.ndarray
    signs: np.ndarray  # falling real numbers, each of which passes through zero at a bifurcation
    data: Any
    special: Any = None  # the bifurcation that lies here


@dataclass(frozen=True)
class _Iterate(Columns):
    u: np.ndarray
    last_step: np.ndarray


class Curve(abc.ABC):
    """`u` ends with the places of the `axes`."""

    axes: list[Axis]
    longest_step, most_points, tolerance = 0.1, 4000, 1e-10

    @abc.abstractmethod
    def equations(self, u: np.ndarray, near: Point) -> tuple[np.ndarray, np.ndarray, np.ndarray, Any]:
        """F, its derivative, and the `signs` and `data` of a point."""

    def ending(self, points: list[Point]) -> str | None:
        """Why the curve stops at its last point, if it does."""
        return None

    def name(self, point: Point, index: int, before: Point, after: Point) -> Any:
        """The bifurcation at which `signs[index]` is zero, or None."""
        return None

    def correct(self, guess: np.ndarray, normal: np.ndarray, near: Point) -> Point | None:
        """The point of the curve on the plane through `guess`."""
        found: list[Point] = []

        def correction(iterate: _Iterate, iteration: int) -> Correction[_Iterate]:
            u, last = iterate.u[:, 0], iterate.last_step[0]
            residual, matrix, signs, data = self.equations(u, near)
            if not (np.isfinite(matrix).all() and np.isfinite(residual).all()):
                return Correction(iterate, np.array([False]), np.array([True]))
            norm = np.linalg.norm(matrix, axis=1) + 1e-300
            right = np.zeros((len(matrix) + 1, 2))
            right[:-1, 0], right[-1] = -residual / norm, (normal @ (guess - u), 1)
            step, tangent = _solve(np.vstack([matrix / norm[:, None], normal]), right).T
            size, length = abs(step).max(), np.linalg.norm(tangent)
            found.append(Point(u + step, tangent / length, signs, data))
            # Near a branch point the equations are flat, and rounding error sets a floor.
            converged = size < self.tolerance or 0.3 * last < size < 1e3 * self.tolerance
            lost = (
                abs(right[:, 0]).max() > 1e-6 or not length > 0
                if converged
                else size > 1 or (iteration > 1 and size > last)
            )
            return Correction(
                _Iterate((u + step)[:, None], np.array([size])), np.array([converged]), np.array([lost])
            )

        first = _Iterate(guess[:, None], np.array([np.inf]))
        return found[-1] if newton(first, correction, _CORRECTIONS).converged[0] else None

    def trace(self, first: Point) -> tuple[list[Point], str]:
        """Follow the tangent. Returns the points, among them those of bifurcations, and why it ended."""
        points, step = [first], self.longest_step / 8
        while len(points) < self.most_points:
            last = points[-1]
            guess = last.u + step * last.tangent
            point = self.correct(guess, last.tangent, last)
            if (
                point is None
                or point.tangent @ last.tangent < 0.98
                or np.linalg.norm(point.u - guess) > 0.3 * step
            ):
                if (step := step / 2) < 1e3 * self.tolerance:
                    return points, self.ending_when_stuck(points)
                continue
            # Slow down as a sign nears zero, or two crossings could cancel within one step.
            sizes = np.maximum(abs(point.signs), abs(last.signs))
            if (abs(point.signs - last.signs) > 0.5 * sizes).any() and step > self.longest_step / 8:
                step /= 2
                continue
            point, outside = self._within_range(last, point)
            points += [*self._bifurcations(last, point), point]
            if reason := LEFT_THE_RANGE if outside else self.ending(points):
                return points, reason
            if len(points) > 12 and self._passes(first, last, point):
                return [*points[:-1], first], CLOSED
            step = min(1.5 * step, self.longest_step)
        return points, f"it was cut off after {self.most_points} points"

    def ending_when_stuck(self, points: list[Point]) -> str:
        places = points[-1].u[-len(self.axes) :]
        at_an_end = any(
            min(place, axis.length - place) < 1e-3 for place, axis in zip(places, self.axes, strict=True)
        )
        return LEFT_THE_RANGE if at_an_end else "Newton's method failed however short the step"

    def both_ways(self, first: Point) -> tuple[list[Point], list[str]]:
        forward, reason = self.trace(first)
        if reason == CLOSED:
            return forward, [reason, reason]
        backward, other = self.trace(Point(first.u, -first.tangent, first.signs, first.data))
        return [*backward[:0:-1], *forward], [other, reason]

    def locate(self, before: Point, after: Point, test: Callable[[Point], float]) -> Point | None:
        """The point between two others at which `test` is zero."""
        chord = after.u - before.u
        found = {0.0: before, 1.0: after}

        def value(share: float) -> float:
            if share not in found:
                # Interpolate between the nearest points so far, so as not to slip onto a crossing branch.
                a, b = max(s for s in found if s < share), min(s for s in found if s > share)
                guess = found[a].u + (share - a) / (b - a) * (found[b].u - found[a].u)
                if (point := self.correct(guess, chord / np.linalg.norm(chord), before)) is None:
                    raise ArithmeticError
                found[share] = point
            return test(found[share])

        try:
            if value(0.0) * value(1.0) < 0:
                brentq(value, 0, 1, xtol=self.tolerance / 100, disp=False)
        except ArithmeticError:
            pass
        best = min(found.values(), key=lambda point: abs(test(point)))
        jumps = abs(test(best)) > 1e-3 * max(abs(test(before)), abs(test(after)))
        return None if jumps else Point(best.u, best.tangent, best.signs, best.data)

    def _within_range(self, before: Point, after: Point) -> tuple[Point, bool]:
        outside = False
        for at, axis in enumerate(self.axes, len(after.u) - len(self.axes)):
            if (end := np.clip(after.u[at], 0, axis.length)) != after.u[at]:
                after, outside = self.locate(before, after, lambda point: point.u[at] - end) or before, True  # noqa: B023
        return after, outside

    def _bifurcations(self, before: Point, after: Point) -> list[Point]:
        found: list[Point] = []
        for index in np.flatnonzero((before.signs > 0) != (after.signs > 0)).tolist():
            point = self.locate(before, after, lambda point: point.signs[index])  # noqa: B023
            if point and not any(abs(point.u - other.u).max() < 1e-7 for other in found):
                point.special = self.name(point, index, before, after)
                found += [point] * (point.special is not None)
        return sorted(found, key=lambda point: (point.u - before.u) @ before.tangent)

    def _passes(self, first: Point, before: Point, after: Point) -> bool:
        return (
            distance_to_path(first.u, np.array([before.u, after.u])) < 0.02 * self.longest_step
            and first.tangent @ after.tangent > 0.9
        )


def distance_to_path(u: np.ndarray, path: np.ndarray) -> float:
    starts, chords = path[:-1], np.diff(path, axis=0)
    shares = np.clip(((u - starts) * chords).sum(axis=1) / ((chords**2).sum(axis=1) + 1e-300), 0, 1)
    return float(np.linalg.norm(starts + shares[:, None] * chords - u, axis=1).min(initial=np.inf))


def _solve(system: np.ndarray, right: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.solve(system, right)
    except np.linalg.LinAlgError:  # more equations than unknowns, or a branch point exactly
        return np.linalg.lstsq(system, right, rcond=1e-13)[0]

"""Krawczyk's test for one root in a box (Neumaier, Interval Methods for Systems of Equations, 1990), and its stability."""

from dataclasses import dataclass

import flint
import numpy as np
import sympy

from ..algebra.polynomials import is_zero
from ..algebra.symbolic import Expr
from .intervals import Interval
from .subdivision import Functions

_RADII = 10.0 ** np.arange(-15, -4)  # of a state's size, tried in turn
_ZONES = 0.3 ** np.arange(28)
_STEPS = 40


@dataclass(frozen=True)
class Root:
    enclosure: Interval
    zone: Interval  # a larger box, which holds no other root
    stable: bool | None  # None is not proved


class Rates(Functions):
    def __init__(self, rates: list[Expr], states: tuple[Expr, ...], scale: np.ndarray) -> None:
        super().__init__(rates, states)
        self.scale = scale

    def polished(self, y: np.ndarray) -> np.ndarray:
        """By Newton's method. A state that comes within rounding of zero is put there."""
        for _ in range(_STEPS):
            at = self.on(Interval.exactly(y))
            rates, slopes = at(self.expressions).middle, at(self.slopes).middle
            if not (
                rates.any()
                and np.isfinite(slopes).all()
                and np.isfinite(rates).all()
                and np.linalg.det(slopes)
            ):
                break
            y = y - (step := np.linalg.solve(slopes, rates))
            if (abs(step) <= 1e-14 * abs(y) + 1e-30 * self.scale).all():
                break
        return np.where(abs(y) < 1e-25 * self.scale, 0, y)

    def root_at(self, y: np.ndarray) -> Root | None:
        """The states that are zero stay exactly so, if their rates vanish on that whole face."""
        zeros = {state: sympy.S.Zero for state, value in zip(self.states, y, strict=True) if value == 0}
        try:
            on_a_face = all(
                is_zero(rate.xreplace(zeros))
                for rate, value in zip(self.expressions, y, strict=True)
                if value == 0
            )
        except ZeroDivisionError:
            return None
        free = (y != 0) | (not on_a_face)
        unit = np.where(y != 0, abs(y), self.scale)
        boxes = (Interval(y - radius * unit * free, y + radius * unit * free) for radius in _RADII)
        if (box := next((box for box in boxes if self._holds_a_root(y, box, free)), None)) is None:
            return None
        zones = (Interval(y - radius * unit, y + radius * unit) for radius in _ZONES)
        zone = next((zone for zone in zones if self._is_one_to_one(y, zone)), None)
        if zone is None or (zone.low > box.low).any():
            return None
        return Root(box, zone, is_stable(self.on(box)(self.slopes)))

    def _contraction(
        self, y: np.ndarray, box: Interval, free: np.ndarray
    ) -> tuple[Interval, Interval] | None:
        """An approximate inverse C of the Jacobian, and I - C J over the box."""
        over, block = self.on(box), np.ix_(free, free)
        slopes, near = over(self.slopes).at(block), self.on(Interval.exactly(y))(self.slopes).middle[block]
        if not (
            np.isfinite(slopes).all() and np.isfinite(over(self.expressions)).all() and np.linalg.det(near)
        ):
            return None
        inverse = Interval.exactly(np.linalg.inv(near))
        return inverse, Interval.exactly(np.eye(free.sum())) - inverse.dot(slopes)

    def _holds_a_root(self, y: np.ndarray, box: Interval, free: np.ndarray) -> bool:
        if not free.any():
            return True
        if (both := self._contraction(y, box, free)) is None:
            return False
        centre, column = Interval.exactly(y), np.s_[free, None]
        moved = both[1].dot((box - centre).at(column)) - both[0].dot(
            self.on(centre)(self.expressions).at(column)
        )
        image = centre.at(column) + moved
        return bool(((image.low > box.low[column]) & (image.high < box.high[column])).all())

    def _is_one_to_one(self, y: np.ndarray, zone: Interval) -> bool:
        """It is if every Jacobian there is regular: if |I - C J| shrinks some positive vector."""
        if (both := self._contraction(y, zone, np.ones(len(y), bool))) is None:
            return False
        sizes, vector = both[1].size, self.scale
        for _ in range(_STEPS):
            vector = np.minimum(self.scale + 1.1 * sizes @ vector, 1e100)
        return bool(
            (Interval.exactly(sizes).dot(Interval.exactly(vector[:, None])).high[:, 0] < vector).all()
        )


def is_stable(jacobian: Interval) -> bool | None:
    """By Routh and Hurwitz. A negative coefficient or determinant proves an eigenvalue on the right."""
    size = len(jacobian.low)
    with flint.ctx.workprec(200):
        matrix = flint.arb_mat([[jacobian.at((i, j)).ball() for j in range(size)] for i in range(size)])
        padded = dict(enumerate(matrix.charpoly().coeffs()[::-1]))
        minors = [
            flint.arb_mat([[padded.get(2 * j - i + 1, 0) for j in range(order)] for i in range(order)]).det()
            for order in range(1, size + 1)
        ]
        if all(minor > 0 for minor in minors):
            return True
        if any(each < 0 for each in (*minors, *padded.values())):
            return False
        # The determinants lose digits as a model grows, and vanish where two eigenvalues are opposite.
        modes = flint.acb_mat(matrix).eig(multiple=True, nonstop=True)
        return (
            True
            if all(mode.real < 0 for mode in modes)
            else False
            if any(mode.real > 0 for mode in modes)
            else None
        )

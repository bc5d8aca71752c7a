"""Proofs that a function keeps its sign over a box: for Dulac's criterion, and for Lyapunov's direct method."""

from typing import Any, NamedTuple

import numpy as np
import sympy

from ..algebra.polynomials import factored, factorise, is_zero, product
from ..algebra.signs import Signs
from ..algebra.symbolic import Expr, decimal
from .intervals import Interval, Unsupported
from .krawczyk import Rates
from .subdivision import Functions, subdivide, within

_ROUNDING = 1e-12  # of the function's slopes over the region: one at the equilibrium that only rounded constants cause
_NEIGHBOURHOODS = 0.6 ** np.arange(45)  # of the region
_SWITCHES = (sympy.Piecewise, sympy.Abs, sympy.Min, sympy.Max, sympy.sign, sympy.floor, sympy.ceiling)


class Outcome(NamedTuple):
    proved: bool
    note: str
    place: np.ndarray | None = None
    refuted: bool = False  # the sign is proved to be wrong at that place


class _Refuted(Exception):
    pass


def dulac(weighted: list[Expr], states: tuple[Expr, ...], region: Interval) -> Outcome:
    """On the region's interior, in the two states of the plane."""
    _require_smooth(weighted)
    fields = Functions(
        [*weighted, *(each.diff(state) for each, state in zip(weighted, states, strict=True))], states
    )

    def is_defined(boxes: Interval) -> tuple[np.ndarray, np.ndarray]:
        values = fields.on(boxes)(fields.expressions)
        return ~(np.isnan(values.low) | np.isnan(values.high)).any(axis=0), np.nan * boxes.low

    with np.errstate(all="ignore"):
        if (place := subdivide(region, is_defined)) is not None:
            return Outcome(False, "the weighted rates may have a pole", place)
        number, factors = factorise(sum(fields.expressions[2:]))
        # A square is zero only on curves, so the other factors decide.
        odd = product(number, [(factor, 1) for factor, power in factors if power % 2])
        middle = Functions([odd], states).on(
            Interval.exactly(region.low + 0.4321 * (region.high - region.low))
        )(odd)
        odd = odd if middle.low > 0 else -odd
        if number and _signs_in(states, region).of(odd) == 1:
            return Outcome(True, "The divergence is proved to keep one sign.")
        return _positive(
            Functions([odd], states), region, None, "the divergence may change its sign"
        ) or Outcome(True, "The divergence is proved to keep one sign.")


def lyapunov(
    function: Expr, rates: list[Expr], states: tuple[Expr, ...], centre: np.ndarray, region: Interval
) -> Outcome:
    _require_smooth([function, *rates])
    with np.errstate(all="ignore"):
        return _Lyapunov(function, rates, states, centre, region).outcome()


class _Lyapunov:
    def __init__(
        self,
        function: Expr,
        rates: list[Expr],
        states: tuple[Expr, ...],
        centre: np.ndarray,
        region: Interval,
    ) -> None:
        self.function, self.states, self.region = function, states, region
        self.rates = Rates(rates, states, region.high - region.low)
        self.centre = self.rates.polished(np.where(abs(centre) < 1e-13 * self.rates.scale, 0, centre))
        # Factoring cancels what vanishes at a side, and as it stands it loses fewer digits. Either may decide a box.
        self.plain_fall = -sum(function.diff(state) * rate for state, rate in zip(states, rates, strict=True))
        self.fall = factored(self.plain_fall)
        guess = {
            state: sympy.Rational(value).limit_denominator(10**6)
            for state, value in zip(states, self.centre, strict=True)
        }
        near = np.allclose(np.array(list(guess.values()), float), self.centre, rtol=1e-9, atol=0)
        self.exact = guess if near and all(is_zero(rate.xreplace(guess)) for rate in rates) else None

    def outcome(self) -> Outcome:
        if self.exact:
            enclosure = self.rates.on(Interval.exactly(self.centre))(list(self.exact.values()))
        elif root := self.rates.root_at(self.centre):
            enclosure = root.enclosure
        else:
            return Outcome(False, "the equilibrium could not be enclosed", self.centre)
        own = Functions([self.function], self.states)
        slopes = own.on(enclosure)(own.slopes).at(0)
        # The function rises at once from an absent population. In the other states it must be level.
        on_a_side = (enclosure.size == 0) & (self.region.low == 0) & (slopes.low > 0)
        typical = own.on(Interval.exactly(self.region.high))(own.slopes).size[0]
        if not (slopes.size <= _ROUNDING * typical)[~on_a_side].all():
            return Outcome(False, "the function is not level at the equilibrium", self.centre)
        level = self.exact and all(
            is_zero(slope.xreplace(self.exact)) for slope in np.array(own.slopes)[0, ~on_a_side]
        )
        height, tilt, constants = self._corrected(enclosure, slopes, ~on_a_side & (not level))
        plainly = level and self._is_settled(self.function - self.function.xreplace(self.exact), alone=True)
        doubt = "the function may be no higher than at the equilibrium"
        if not plainly and (
            failure := self._beyond(Functions([height], self.states, constants), enclosure, on_a_side, doubt)
        ):
            return failure._replace(refuted=False)
        if level and (self.fall == 0 or self._is_settled(self.fall)):
            return Outcome(
                True, "It is proved that the function is lowest at the equilibrium alone, and never rises."
            )
        zeros = dict.fromkeys(np.array(self.states)[on_a_side], sympy.S.Zero)
        if not all(is_zero(rate.xreplace(zeros)) for rate in np.array(self.rates.expressions)[on_a_side]):
            return Outcome(False, "the equilibrium's face is not invariant", self.centre)
        note = "It is proved that the function is lowest at the equilibrium alone, and falls everywhere else."
        note += " Its slope at the equilibrium, of the size of rounding error, was taken off first." * (
            not level
        )
        return self._beyond(
            Functions([self.fall + tilt, self.plain_fall + tilt], self.states, constants),
            enclosure,
            on_a_side,
            "the function may not fall",
        ) or Outcome(True, note)

    def _corrected(
        self, enclosure: Interval, slopes: Interval, tilted: np.ndarray
    ) -> tuple[Expr, Expr, dict[Expr, Interval]]:
        """The function's height above the equilibrium, once it is made exactly level there, and what that adds to its fall."""
        lowest = sympy.Dummy()
        constants = {lowest: self.rates.on(enclosure)(self.function)}
        height, fall = self.function - lowest, sympy.S.Zero
        for at in np.flatnonzero(tilted):
            slope, place = sympy.Dummy(), sympy.Dummy()
            constants |= {slope: slopes.at(at), place: enclosure.at(at)}
            height, fall = (
                height - slope * (self.states[at] - place),
                fall + slope * self.rates.expressions[at],
            )
        return height, fall, constants

    def _is_settled(self, expression: Expr, alone: bool = False) -> bool:
        """Whether its terms show that it is never negative; with `alone`, that it is zero only at the equilibrium."""
        assert self.exact
        signs = Signs({}).positive(
            state
            for state, low in zip(self.states, self.region.low, strict=True)
            if low >= 0 and not self.exact[state]
        )
        shifted = expression.xreplace({state: state + value for state, value in self.exact.items()})
        if alone:
            polynomial = shifted.as_poly(*self.states)
            pure = (
                {powers.index(sum(powers)) for powers in polynomial.monoms() if sum(powers) in powers}
                if polynomial
                else ()
            )
            return len(pure) == len(self.states) and all(
                signs.of(term) == 1 for term in sympy.Add.make_args(polynomial.as_expr())
            )
        return signs.of(shifted) == 1 or _signs_in(self.states, self.region).of(expression) == 1

    def _beyond(
        self, function: Functions, enclosure: Interval, on_a_side: np.ndarray, doubt: str
    ) -> Outcome | None:
        """A failure, unless it is positive apart from the equilibrium, where it is zero and level.

        Nearby, it rises from each absent population, and has a positive definite Hessian in the other states.
        """
        inner = [state for state, outer in zip(self.states, on_a_side, strict=True) if not outer]
        hessian, widths = (
            sympy.hessian(function.expressions[0], inner) if inner else sympy.Matrix(),
            self.region.high - self.region.low,
        )
        for share in _NEIGHBOURHOODS:
            near = Interval(
                np.maximum(enclosure.low - share * widths, self.region.low), enclosure.high + share * widths
            )
            face = Interval(near.low, np.where(on_a_side, 0, near.high))
            rises = (function.on(near)(function.slopes).low[0, on_a_side] > 0).all()
            if (
                rises
                and np.isfinite(function.on(near)(function.expressions[0])).all()
                and _is_positive_definite(function.on(face)(hessian))
            ):
                return _positive(function, self.region, near, doubt)
        return Outcome(False, doubt, self.centre)


def _positive(function: Functions, region: Interval, known: Interval | None, doubt: str) -> Outcome | None:
    def is_positive(boxes: Interval) -> tuple[Any, np.ndarray]:
        values, at_middles, effects = function.bounds(boxes)
        if (at_middles.high < 0).any():
            raise _Refuted(boxes.middle[:, (at_middles.high < 0).any(axis=0).argmax()])
        return ((values.low >= 0) & (values.high > 0)).any(axis=0) | (
            within(boxes, known) if known else False
        ), effects

    try:
        return None if (place := subdivide(region, is_positive)) is None else Outcome(False, doubt, place)
    except _Refuted as found:
        return Outcome(False, doubt, found.args[0], refuted=True)


def _is_positive_definite(matrix: Interval) -> bool:
    """By Gershgorin's discs, in the basis in which its middle is the identity."""
    if not matrix.low.size:
        return True
    if not np.isfinite(matrix).all() or np.linalg.eigvalsh(matrix.middle).min() <= 1e-14 * matrix.size.max():
        return False
    basis = np.tril(np.linalg.inv(np.linalg.cholesky(matrix.middle)))
    turned = Interval.exactly(basis).dot(matrix).dot(Interval.exactly(basis.T))
    return bool(((turned - Interval.exactly(np.eye(len(basis)))).size.sum(axis=1) < 0.99).all())


def _signs_in(states: tuple[Expr, ...], region: Interval) -> Signs:
    sides = [
        side
        for state, low, high in zip(states, *region, strict=True)
        for side in (state - decimal(low), decimal(high) - state)
    ]
    signs = Signs({}).positive(state for state, low in zip(states, region.low, strict=True) if low >= 0)
    for side in sides:
        signs = signs.given(side)
    return signs


def _require_smooth(expressions: list[Expr]) -> None:
    if any(expression.has(*_SWITCHES) for expression in expressions):
        raise Unsupported("the function or the rates have a switch")

"""Interval arithmetic on many boxes at once. Functions come from Arb's balls, and every bound is rounded outwards.

Balls overestimate wide products, so an interval is kept by its two ends. NaN means that it may be undefined.
An end is exactly 0 only where a state's own end is, so it can stand for a side that is left out of the region.
"""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import flint
import numpy as np
import sympy

from ..algebra.symbolic import Expr

_RISING = {"exp", "log", "sinh", "tanh", "atan", "asin", "asinh", "acosh", "atanh", "erf", "sqrt"}
_BY_BALLS = {"sin", "cos", "tan", "cosh", "acos", "erfc"}
_TINY = 5e-324


class Unsupported(ArithmeticError):
    pass


class Interval(NamedTuple):
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def exactly(cls, values: Any) -> "Interval":
        return cls(np.asarray(values, float), np.asarray(values, float))

    @classmethod
    def of_ball(cls, ball: Any) -> "Interval":
        return cls(*map(np.float64, _ends(ball)))  # type: ignore[arg-type]

    def ball(self) -> Any:
        return flint.arb(float(self.low)).union(flint.arb(float(self.high)))

    def at(self, index: Any) -> "Interval":
        return Interval(self.low[index], self.high[index])

    @property
    def middle(self) -> np.ndarray:
        return self.low / 2 + self.high / 2

    @property
    def size(self) -> np.ndarray:
        return np.maximum(abs(self.low), abs(self.high))

    def __neg__(self) -> "Interval":
        return Interval(-self.high, -self.low)

    def __add__(self, other: "Interval") -> "Interval":  # type: ignore[override]
        ends = ((self.low, other.low, -np.inf), (self.high, other.high, np.inf))
        return Interval(
            *(np.where((a == 0) | (b == 0), a + b, np.nextafter(a + b, way)) for a, b, way in ends)
        )

    def __sub__(self, other: "Interval") -> "Interval":
        return self + -other

    def __mul__(self, other: "Interval") -> "Interval":  # type: ignore[override]
        lows, highs = [], []
        for a in self:
            for b in other:
                zero = ((a == 0) & (b == b)) | ((b == 0) & (a == a))
                lows.append(np.where(zero, 0, np.nextafter(a * b, -np.inf)))
                highs.append(np.where(zero, 0, np.nextafter(a * b, np.inf)))
        return Interval(functools.reduce(np.minimum, lows), functools.reduce(np.maximum, highs))

    def inverse(self) -> "Interval":
        pole = np.where(((self.low < 0) & (self.high > 0)) | (self.size == 0), np.nan, 0)
        low, high = (
            np.where(self.high == 0, -np.inf, 1 / self.high),
            np.where(self.low == 0, np.inf, 1 / self.low),
        )
        return Interval(
            np.where(low == 0, 0, np.nextafter(low, -np.inf)) + pole,
            np.where(high == 0, 0, np.nextafter(high, np.inf)) + pole,
        )

    def power(self, exponent: int) -> "Interval":
        if exponent < 0:
            return self.inverse().power(-exponent)
        if exponent < 2:
            return self
        if exponent % 2:
            return self * self.power(exponent - 1)
        square = self * self
        return Interval(np.maximum(square.low, -_TINY), square.high).power(exponent // 2)

    def dot(self, other: "Interval") -> "Interval":
        """The matrix product."""
        terms = (self.at(np.s_[:, k, None]) * other.at(np.s_[None, k]) for k in range(len(other.low)))
        return functools.reduce(Interval.__add__, terms)


def _ends(ball: Any) -> tuple[float, float]:
    if ball.is_zero() or not ball.is_finite():
        return (0.0, 0.0) if ball.is_zero() else (math.nan, math.nan)
    return math.nextafter(float(ball.lower()), -math.inf), math.nextafter(float(ball.upper()), math.inf)


def _function(name: str, x: Interval) -> Interval:
    def by_balls(low: float, high: float) -> tuple[float, float]:
        if name == "log" and high == 0:
            return -math.inf, -np.finfo(float).max
        if name == "exp" and high < -700:
            return 0.0 if high == -math.inf else _TINY if high > -740 else -_TINY, 1e-300
        ends = _ends(getattr(flint.arb(low).union(flint.arb(high)) if low < high else flint.arb(low), name)())
        return (-_TINY, _TINY) if low and ends == (0, 0) else ends

    each: Callable[..., Any] = np.vectorize(functools.cache(by_balls), [float, float])
    return (
        Interval(each(x.low, x.low)[0], each(x.high, x.high)[1]) if name in _RISING else Interval(*each(*x))
    )


class Boxes:
    """The values of expressions on boxes (state, box). With `smooth`, a switch that is open there gives NaN."""

    def __init__(
        self,
        states: tuple[Expr, ...],
        boxes: Interval,
        smooth: bool = True,
        constants: Mapping[Expr, Interval] = {},
    ) -> None:
        self._known = {state: boxes.at(at) for at, state in enumerate(states)} | dict(constants)
        self._shape, self._smooth = boxes.low.shape[1:], smooth

    def __call__(self, expressions: Any) -> Interval:
        """For one expression, or for a list or a matrix of them."""
        array = np.array(
            expressions.tolist() if isinstance(expressions, sympy.MatrixBase) else expressions, object
        )
        with np.errstate(all="ignore"):
            values = [[np.broadcast_to(end, self._shape) for end in self._value(e)] for e in array.flat]
        ends = np.reshape(values, (*array.shape, 2, *self._shape))
        return Interval(*np.moveaxis(ends, array.ndim, 0))

    def _value(self, e: Expr) -> Interval:
        if e not in self._known:
            self._known[e] = self._computed(e)
        return self._known[e]

    def _computed(self, e: Expr) -> Interval:
        if e.is_Rational or e in (sympy.pi, sympy.E):
            if e.is_Integer and abs(e) < 2**53:
                return Interval.exactly(int(e))
            return Interval.of_ball(
                flint.arb(flint.fmpq(e.p, e.q))
                if e.is_Rational
                else flint.arb.pi()
                if e == sympy.pi
                else flint.arb.const_e()
            )
        if e.is_Add or e.is_Mul:
            return functools.reduce(
                Interval.__add__ if e.is_Add else Interval.__mul__, map(self._value, e.args)
            )
        if e.is_Pow:
            if e.exp.is_Integer:
                return self._value(e.base).power(int(e.exp))
            return _function("exp", self._value(e.exp) * _function("log", self._value(e.base)))
        if e.is_Piecewise:
            return self._cases(e.args)
        if (name := type(e).__name__) in _RISING | _BY_BALLS:
            return _function(name, self._value(e.args[0]))
        if e in (sympy.nan, sympy.zoo):
            return Interval.exactly(np.nan)
        raise Unsupported(f"interval arithmetic has no {name}")

    def _cases(self, cases: Any) -> Interval:
        (value, test), *others = cases
        if test == sympy.true:
            return self._value(value)
        (true, false), first, second = self._truth(test), self._value(value), self._cases(others)
        either = np.minimum(first.low, second.low) - _TINY, np.maximum(first.high, second.high) + _TINY
        ends = zip(first, second, either, strict=True)
        return Interval(
            *(np.select([true, false], [a, b], np.nan if self._smooth else both) for a, b, both in ends)
        )

    def _truth(self, test: Expr) -> tuple[np.ndarray, np.ndarray]:
        """Where it is surely true, and where surely false."""
        if isinstance(test, sympy.And | sympy.Or):
            true, false = np.moveaxis(
                np.array(
                    [
                        np.broadcast_arrays(*self._truth(part), np.zeros(self._shape, bool))[:2]
                        for part in test.args
                    ]
                ),
                1,
                0,
            )
            return (true.all(0), false.any(0)) if isinstance(test, sympy.And) else (true.any(0), false.all(0))
        if not isinstance(test, sympy.Gt | sympy.Ge | sympy.Lt | sympy.Le):
            raise Unsupported(f"interval arithmetic cannot decide {test}")
        gap = self._value(test.gts - test.lts)
        return gap.low > 0, gap.high < 0


def with_cases(expression: Expr) -> Expr:
    """Each switch as explicit cases, which is the one form that `Boxes` knows."""
    switches = (sympy.Abs, sympy.Min, sympy.Max)
    expression = expression.replace(sympy.sign, lambda x: sympy.Piecewise((1, x > 0), (-1, True)))
    return expression.replace(lambda e: isinstance(e, switches), lambda e: e.rewrite(sympy.Piecewise))

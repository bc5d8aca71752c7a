"""The polynomials behind the elementary functions, derived from their series in exact arithmetic."""

import functools
import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any

from .graph import Node, fma

_SPARE_TERMS = 12  # of the series, beyond the degree. They bring its own error far below rounding


@functools.cache
def economised(term: Callable[[int], Fraction], low: float, high: float, degree: int) -> tuple[float, ...]:
    """Coefficients of a nearly best polynomial on [low, high], by Chebyshev economisation of a series."""
    series = [term(k) for k in range(degree + _SPARE_TERMS)]
    ends = Fraction(low).limit_denominator(1000), Fraction(high).limit_denominator(1000)
    shift, slope = -(ends[1] + ends[0]) / (ends[1] - ends[0]), 2 / (ends[1] - ends[0])
    chebyshev = [[Fraction(1)], [shift, slope]]
    while len(chebyshev) < len(series):
        before, last = chebyshev[-2:]
        terms: Any = zip([*last, 0], [0, *last], [*before, 0, 0], strict=True)
        chebyshev.append([2 * (shift * a + slope * b) - c for a, b, c in terms])
    while len(series) > degree + 1:
        polynomial = chebyshev[len(series) - 1]
        share = series[-1] / polynomial[-1]
        series = [a - share * b for a, b in zip(series[:-1], polynomial, strict=False)]
    return tuple(map(float, series))


def polynomial(x: Node, coefficients: Sequence[Any]) -> Node:
    """By Estrin's scheme, whose products do not wait on one another."""
    while len(coefficients) > 1:
        pairs = [coefficients[i : i + 2] for i in range(0, len(coefficients), 2)]
        coefficients, x = [fma(x, pair[1], pair[0]) if len(pair) == 2 else pair[0] for pair in pairs], x * x
    return coefficients[0]


def floats(value: Fraction, count: int) -> list[float]:
    """Falling positive floats whose sum is the value. Being positive, they keep the sign of a zero factor."""
    parts: list[float] = []
    for _ in range(count):
        rest = value - sum(map(Fraction, parts))
        parts.append(float(rest) if float(rest) <= rest else math.nextafter(float(rest), 0))
    return parts


def arctangent_of_reciprocal(n: int, bits: int, hyperbolic: bool = False) -> Fraction:
    """atan(1/n) or atanh(1/n), to about that many bits."""
    total, power, k = 0, (1 << bits) // n, 0
    while power:
        total += (power // (2 * k + 1)) * (1 if hyperbolic or k % 2 == 0 else -1)
        power, k = power // (n * n), k + 1
    return Fraction(total, 1 << bits)

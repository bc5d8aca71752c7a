"""Trigonometric functions and their inverses in float64, to within 4 units in the last place."""

import functools
import math
from fractions import Fraction

import numpy as np

from .exponentials import ROUNDER
from .graph import FLOAT, INT, Node, at_least, at_most, fma, load, select
from .polynomials import arctangent_of_reciprocal, economised, floats, polynomial
from .regions import apart, when

_PI = 16 * arctangent_of_reciprocal(5, 1400) - 4 * arctangent_of_reciprocal(239, 1400)  # Machin's formula
_PI_PARTS = floats(_PI, 3)
_LARGE = 2.0**30  # up to here, three floats of pi leave every digit of the remainder
# Beyond it, the argument and 2/pi are multiplied in digits of 24 bits, whose sums of products are exact.
_DIGIT = 24
_DIGITS_OF_X = 4
_DIGITS_KEPT = 8
_SIGN_BIT = 63


def _sine_term(k: int) -> Fraction:
    return Fraction((-1) ** (k + 1), math.factorial(2 * k + 3))


def _cosine_term(k: int) -> Fraction:
    return Fraction((-1) ** (k + 1), math.factorial(2 * k + 2))


def _arctangent_term(k: int) -> Fraction:
    return Fraction((-1) ** (k + 1), 2 * k + 3)


def _less(x: Node, half_turns: Node) -> Node:
    for part in _PI_PARTS:
        x = fma(half_turns, -part, x)
    return x


def _odd(r: Node, coefficients: tuple[float, ...]) -> Node:
    """r + r^3 P(r^2)."""
    square = r * r
    return r * fma(square, polynomial(square, coefficients), 1)


def _flipped(value: Node, count: Node) -> Node:
    """With the other sign where `count` is odd."""
    return (value.view(INT) ^ (count << _SIGN_BIT)).view(FLOAT)


def _mended(x: Node, value: Node, which: int) -> Node:
    return when(abs(x) > _LARGE, lambda: apart(_of_large, x)[which], value)


def sin(x: Node) -> Node:
    marked = fma(x, 1 / math.pi, ROUNDER)
    value = _odd(_less(x, marked - ROUNDER), economised(_sine_term, 0, 2.468, 7))
    return _mended(x, _flipped(value, marked.view(INT)), 0)


def cos(x: Node) -> Node:
    marked = fma(x, 1 / math.pi, 0.5) + ROUNDER
    value = _odd(_less(x, (marked - ROUNDER) - 0.5), economised(_sine_term, 0, 2.468, 7))
    return _mended(x, at_least(at_most(_flipped(value, marked.view(INT)), 1), -1), 1)


def sin_and_cos(x: Node) -> tuple[Node, Node]:
    """For little more than the price of one."""
    marked = fma(x, 2 / math.pi, ROUNDER)
    sine, cosine = _in_quadrant(_less(x, 0.5 * (marked - ROUNDER)), marked.view(INT))
    return _mended(x, select(x.equals(0), x, sine), 0), _mended(x, cosine, 1)


def tan(x: Node) -> Node:
    sine, cosine = sin_and_cos(x)
    return sine / cosine


def _in_quadrant(r: Node, quadrant: Node) -> list[Node]:
    square = r * r
    sine = fma(r * square, polynomial(square, economised(_sine_term, 0, 0.618, 6)), r)
    cosine = fma(square, polynomial(square, economised(_cosine_term, 0, 0.618, 6)), 1)
    even = (quadrant & 1).equals(0)
    return [
        _flipped(select(even, sine, cosine), quadrant >> 1),
        _flipped(select(even, cosine, sine), (quadrant + 1) >> 1),
    ]


@functools.cache
def _two_over_pi() -> np.ndarray:
    """Its digits. The one at index i has the weight 2^(-24 (i - 3))."""
    count = 1024 // _DIGIT + _DIGITS_OF_X + _DIGITS_KEPT
    whole = int(2 / _PI * 2 ** (_DIGIT * (count - _DIGITS_OF_X)))
    return np.array([float(whole >> _DIGIT * i & 2**_DIGIT - 1) for i in reversed(range(count))])


def _of_large(x: Node) -> list[Node]:
    """The sine and cosine, by the reduction of Payne and Hanek (1983)."""
    base = 2.0**_DIGIT
    exponent = at_most(at_least((abs(x).view(INT) >> 52) - 1023, 0), 1023)
    top = exponent / _DIGIT
    rest, digits = x * ((1023 - top * _DIGIT) << 52).view(FLOAT), []
    for _ in range(_DIGITS_OF_X):
        digits.append(rest.apply("roundeven"))
        rest = (rest - digits[-1]) * base
    table = x.graph.table(_two_over_pi())
    # Column k of the product has the weight 2^(-24 k). Those to the left of column 0 are whole turns.
    carry, columns = x.like(0), []
    for k in reversed(range(_DIGITS_KEPT)):
        for i, digit in enumerate(digits):
            carry = fma(digit, load(table, top + (k - i + _DIGITS_OF_X - 1)), carry)
        total, carry = carry, (carry / base).apply("roundeven")
        columns.append(fma(carry, -base, total))
    *small, second, first, quadrant = columns
    high = fma(second, 1 / base, first) / base
    low = functools.reduce(lambda total, column: fma(total, 1 / base, column), small) / base**3
    r = fma(high, _PI_PARTS[0] / 2, fma(high, _PI_PARTS[1] / 2, low * (_PI_PARTS[0] / 2)))
    return _in_quadrant(r, (quadrant + ROUNDER).view(INT))


def atan2(y: Node, x: Node) -> Node:
    steep = abs(y) > abs(x)
    small, large = select(steep, abs(x), abs(y)), select(steep, abs(y), abs(x))
    ratio = select(small.equals(large), select(large.equals(0), 0, 1), small / large)
    wide = ratio > math.tan(math.pi / 8)
    near = _odd(select(wide, (ratio - 1) / (ratio + 1), ratio), economised(_arctangent_term, 0, 0.172, 11))
    angle = near + select(wide, _PI_PARTS[1] / 4, 0) + select(wide, math.pi / 4, 0)
    angle = select(steep, math.pi / 2 - angle, angle)
    return select(x.view(INT) < 0, math.pi - angle, angle).apply("copysign", y)


def atan(x: Node) -> Node:
    return atan2(x, x.like(1))


def asin(x: Node) -> Node:
    return atan2(x, fma(-x, x, 1).apply("sqrt"))


def acos(x: Node) -> Node:
    return atan2(fma(-x, x, 1).apply("sqrt"), x)

"""When a polynomial l^n + c1 l^(n-1) + ... + cn has only stable roots, and how it can cease to."""

from dataclasses import dataclass

import sympy

from ..algebra.symbolic import Expr


@dataclass(frozen=True)
class Onset:
    """A way in which oscillation sets in. There, `zero` is zero and every `positive` is positive."""

    kind: str
    zero: Expr
    positive: list[Expr]
    # The square of the frequency at a Hopf point, and its cosine at a Neimark-Sacker point.
    of_frequency: Expr | None = None


def routh_hurwitz(coefficients: list[Expr]) -> tuple[list[Expr], list[Onset]]:
    """What must be positive for every root to have a negative real part.

    In Lienard and Chipart's form, those are the odd coefficients, the last, and every second Hurwitz determinant.
    The Hopf condition is that of Liu, J. Math. Anal. Appl. 182 (1994).
    """
    size, last = len(coefficients), coefficients[-1]
    minors = _hurwitz_determinants(coefficients)
    needed = list(dict.fromkeys([*coefficients[::2], last, *minors[size - 1 : 1 : -2]]))
    if size == 1:
        return needed, []
    squared = last * (minors[size - 3] / minors[size - 2] if size > 2 else 1)
    return needed, [Onset("hopf", minors[size - 1], [last, *minors[1 : size - 1]], squared)]


def jury(coefficients: list[Expr]) -> tuple[list[Expr], list[Onset]]:
    """What must be positive for every root to lie inside the unit circle: P(1), (-1)^n P(-1), and Jury's inners."""
    size = len(coefficients)
    at_one = 1 + sum(coefficients)
    at_minus_one = 1 + sum(each * (-1) ** power for power, each in enumerate(coefficients, 1))
    inners = [_inner(coefficients, order, sign) for order in range(size - 1, 0, -2) for sign in (-1, 1)]
    if size == 2:
        # The second follows from the two conditions at 1 and -1.
        inners = inners[:1]
    onsets = [Onset("period-doubling", at_minus_one, [at_one, *inners])]
    if size > 1:
        cosine = 1 - at_one * _inner(coefficients, size - 3, -1) / (2 * _inner(coefficients, size - 2, 1))
        onsets.append(Onset("neimark-sacker", inners[0], [at_one, at_minus_one, *inners[1:]], cosine))
    return [at_one, at_minus_one, *inners], onsets


def _hurwitz_determinants(coefficients: list[Expr]) -> list[Expr]:
    """From that of order 0, which is 1, to that of order n - 1."""
    padded = dict(enumerate([1, *coefficients]))
    matrix = sympy.Matrix(len(coefficients), len(coefficients), lambda i, j: padded.get(2 * j - i + 1, 0))
    return [sympy.expand(matrix[:order, :order].det("berkowitz")) for order in range(len(coefficients))]


def _inner(coefficients: list[Expr], order: int, sign: int) -> Expr:
    """The determinant of a Toeplitz triangle of the first coefficients, plus or minus a Hankel triangle of the last."""
    if order < 1:
        return sympy.S.One
    padded, corner = dict(enumerate([1, *coefficients])), len(coefficients) + order - 1
    matrix = sympy.Matrix(
        order, order, lambda i, j: padded.get(j - i, 0) + sign * padded.get(corner - i - j, 0)
    )
    return sympy.expand(matrix.det("berkowitz"))

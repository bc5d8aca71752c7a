"""Rational algebra on FLINT's polynomials. Whatever is not rational, such as exp(x), counts as one more variable."""

import functools
from collections.abc import Iterable
from typing import Any

import flint
import sympy

from .symbolic import Expr

Polynomial = Any
Factors = tuple[tuple[Expr, int], ...]
_MOST_PRODUCTS = 2_000_000  # of terms, in one multiplication: about a tenth of a second
_MOST_TERMS = 1500  # of a polynomial that is factored, and handed back to SymPy


class TooLarge(ArithmeticError):
    """The algebra would take long, and nobody could read its result."""


class Ring:
    """The polynomials in everything that some expressions are rational in."""

    def __init__(self, expressions: Iterable[Expr], first: Iterable[Expr] = ()) -> None:
        first, found = list(first), set().union(*map(generators, expressions))
        self.generators = first + sorted(found - set(first), key=str)
        self.context = flint.fmpq_mpoly_ctx.get(("g", max(1, len(self.generators))), "lex")
        one = self.context.constant(1)
        self._known = {
            g: (variable, one) for g, variable in zip(self.generators, self.context.gens(), strict=False)
        }

    def fraction(self, expression: Expr) -> tuple[Polynomial, Polynomial]:
        """The numerator and the denominator, in lowest terms."""
        if expression not in self._known:
            self._known[expression] = self._fraction(expression)
        return self._known[expression]

    def _fraction(self, expression: Expr) -> tuple[Polynomial, Polynomial]:
        one = self.context.constant(1)
        if expression in (sympy.nan, sympy.zoo):
            raise ZeroDivisionError
        if expression.is_Rational:
            return one * flint.fmpq(expression.p, expression.q), one
        if expression.is_Pow:
            base, power = _whole_power(expression)
            top, bottom = self.fraction(base)[:: 1 if power > 0 else -1]
            if bottom.is_zero():
                raise ZeroDivisionError
            return functools.reduce(_times, [top] * abs(power)), functools.reduce(
                _times, [bottom] * abs(power)
            )
        top, bottom = self.fraction(expression.args[0])
        for a, b in map(self.fraction, expression.args[1:]):
            if expression.is_Mul:
                top, bottom = _times(top, a), _times(bottom, b)
            else:
                shared = bottom.gcd(b)
                top, bottom = _times(top, b / shared) + _times(a, bottom / shared), _times(bottom, b / shared)
        shared = top.gcd(bottom)
        return top / shared, bottom / shared

    def expression(self, polynomial: Polynomial) -> Expr:
        def term(powers: Iterable[int], number: Any) -> Expr:
            parts = (g ** int(power) for g, power in zip(self.generators, powers, strict=False) if power)
            return sympy.Mul(sympy.Rational(int(number.p), int(number.q)), *parts)

        return sympy.Add(*(term(*each) for each in polynomial.terms()))


def _times(a: Polynomial, b: Polynomial) -> Polynomial:
    if len(a) * len(b) > _MOST_PRODUCTS:
        raise TooLarge
    return a * b


def _whole_power(power: Expr) -> tuple[Expr, int]:
    """x^(3/2) is the cube of sqrt(x), and x^n is its own first power."""
    return (
        (power.base ** sympy.Rational(1, power.exp.q), power.exp.p) if power.exp.is_Rational else (power, 1)
    )


@functools.lru_cache(2**16)
def generators(expression: Expr) -> frozenset[Expr]:
    if expression.is_Add or expression.is_Mul:
        return frozenset().union(*map(generators, expression.args))
    if expression.is_Pow and (base := _whole_power(expression)[0]) != expression:
        return generators(base)
    if expression in (sympy.nan, sympy.zoo):
        raise ZeroDivisionError
    return frozenset() if expression.is_Rational else frozenset([expression])


def factors_of(polynomial: Polynomial) -> tuple[Any, list[tuple[Polynomial, int]]]:
    if len(polynomial) > _MOST_TERMS:
        raise TooLarge
    return polynomial.factor()


@functools.lru_cache(2**12)
def factorise(expression: Expr) -> tuple[Expr, Factors]:
    """A number, and irreducible polynomials with their powers. Those of the denominator are negative."""
    ring = Ring([expression])
    (above, top), (below, bottom) = map(factors_of, ring.fraction(expression))
    powers = [*top, *((factor, -power) for factor, power in bottom)]
    number = sympy.Rational(int((above / below).p), int((above / below).q))
    return number, tuple((ring.expression(factor), int(power)) for factor, power in powers)


def product(number: Expr, factors: Iterable[tuple[Expr, int]]) -> Expr:
    """A minus sign goes into a factor that has terms of both signs."""
    factors = list(factors)
    for at, (factor, power) in enumerate(factors):
        if (
            number < 0
            and power % 2
            and any(term.could_extract_minus_sign() for term in sympy.Add.make_args(factor))
        ):
            number, factors[at] = -number, (-factor, power)
    return sympy.Mul(number, *(factor**power for factor, power in factors))


def factored(expression: Expr) -> Expr:
    try:
        return product(*factorise(expression))
    except TooLarge:
        return expression


def is_zero(expression: Expr) -> bool:
    try:
        return Ring([expression]).fraction(expression)[0].is_zero()
    except TooLarge:
        return False


def coefficients(polynomial: Expr, variable: Expr) -> list[Expr] | None:
    """Those of an expanded polynomial, from the constant up. None if the variable is inside a function."""
    if any(g != variable and g.has(variable) for g in generators(polynomial)):
        return None
    groups: dict[int, list[Expr]] = {}
    for term in sympy.Add.make_args(polynomial):
        rest, power = term.as_coeff_exponent(variable)
        groups.setdefault(int(power), []).append(rest)
    return [sympy.Add(*groups.get(power, ())) for power in range(max(groups) + 1)]


def length(expression: Expr) -> int:
    """How many names and numbers it takes to write."""
    return sum(map(length, expression.args)) or 1


def shortest(*forms: Expr) -> Expr:
    return min(forms, key=length)

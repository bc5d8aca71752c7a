"""Every real root of a rational system lies among finitely many candidates, which resultants give exactly."""

import itertools
from collections.abc import Iterator
from typing import Any

import flint
import numpy as np
import sympy

from ..algebra.polynomials import Polynomial, Ring, generators
from ..algebra.symbolic import Expr
from .intervals import Interval

_BITS = 400


class NotFinite(ArithmeticError):
    """The resultants leave a state free. There may be a continuum of roots."""


def is_rational(rates: list[Expr], states: tuple[Expr, ...]) -> bool:
    return all(generators(rate) <= set(states) for rate in rates)


def candidates(rates: list[Expr], states: tuple[Expr, ...], populations: np.ndarray) -> list[Interval]:
    """Tiny boxes that hold every equilibrium at which no population is negative, and perhaps other points."""
    found = []
    for absent in itertools.product(*((True, False) if each else (False,) for each in populations)):
        zeros = dict.fromkeys(itertools.compress(states, absent), sympy.S.Zero)
        ring = Ring([], states)
        try:
            fractions = [ring.fraction(rate.xreplace(zeros)) for rate in rates]
        except ZeroDivisionError:
            continue  # the rates have no value anywhere on this face
        face = _Face(
            np.flatnonzero(~np.array(absent)).tolist(), populations, [bottom for _, bottom in fractions]
        )
        with flint.ctx.workprec(_BITS):
            found += [
                Interval(*np.transpose([Interval.of_ball(ball) for ball in point]))
                for point in face.roots([top for top, _ in fractions])
            ]
    return found


class _Face:
    def __init__(self, present: list[int], populations: np.ndarray, denominators: list[Polynomial]) -> None:
        self.present, self.populations = present, populations
        self.poles = [factor for denominator in denominators for factor, _ in denominator.factor()[1]]

    def roots(self, equations: list[Polynomial]) -> Iterator[list[Any]]:
        values = [[flint.arb(0)] for _ in self.populations]
        for state in self.present:
            eliminants = self._eliminants(
                equations, [other for other in self.present if other != state], self.poles
            )
            values[state] = [
                root
                for each in {str(e): e for e in eliminants}.values()
                for root in self._real_roots(each, state)
            ]
            if not values[state]:
                return
        terms = [list(equation.terms()) for equation in equations]
        for point in itertools.product(*values):
            if all(_value(each, point).contains(0) for each in terms):
                yield list(point)

    def _may_vanish(self, factor: Polynomial) -> bool:
        """Not if its terms are products of populations, all with one sign."""
        only_populations = all(
            own for own, degree in zip(self.populations, factor.degrees(), strict=True) if degree
        )
        return not only_populations or len({number > 0 for number in factor.coeffs()}) > 1

    def _eliminants(
        self, equations: list[Polynomial], unknowns: list[int], nonzero: list[Polynomial]
    ) -> Iterator[Polynomial]:
        """Polynomials without those unknowns, of which one vanishes at each root."""
        choices = [
            [f for f, _ in each.factor()[1] if self._may_vanish(f) and f not in nonzero]
            for each in equations
            if not each.is_zero()
        ]
        for choice in itertools.product(*choices):
            factors = list({str(factor): factor for factor in choice}.values())
            pivots = [
                (f.degrees()[u], sum(g.degrees()[u] for g in factors), len(f), at, u)
                for at, f in enumerate(factors)
                for u in unknowns
                if f.degrees()[u]
            ]
            if not pivots:
                if not factors:
                    raise NotFinite
                yield from factors[: len(factors) == 1]  # different irreducible polynomials share no root
                continue
            *_, at, unknown = min(pivots)
            pivot = factors.pop(at)
            rest = [
                pivot.resultant(other, unknown) if other.degrees()[unknown] else other for other in factors
            ]
            others = [other for other in unknowns if other != unknown]
            # Resultants also vanish wherever the leading coefficients do, so that case is taken on its own.
            lead = _leading(pivot, unknown)
            special = [f for f, _ in lead.factor()[1] if self._may_vanish(f) and f not in nonzero]
            yield from self._eliminants(rest, others, nonzero + special)
            lower = pivot - lead * pivot.context().gen(unknown) ** int(pivot.degrees()[unknown])
            for factor in special:
                yield from self._eliminants([*factors, factor, lower], unknowns, nonzero)

    def _real_roots(self, polynomial: Polynomial, state: int) -> list[Any]:
        numbers = {int(powers[state]): number for powers, number in polynomial.terms()}
        roots: Any = flint.fmpq_poly(
            [numbers.get(power, 0) for power in range(max(numbers) + 1)]
        ).complex_roots()
        return [
            root.real
            for root, _ in roots
            if root.imag.contains(0) and not (self.populations[state] and root.real <= 0)
        ]


def _leading(polynomial: Polynomial, unknown: int) -> Polynomial:
    degree = polynomial.degrees()[unknown]
    terms = {
        (*p[:unknown], 0, *p[unknown + 1 :]): number
        for p, number in polynomial.terms()
        if p[unknown] == degree
    }
    return polynomial.context().from_dict(terms)


def _value(terms: list[Any], point: Any) -> Any:
    total = flint.arb(0)
    for powers, number in terms:
        term = flint.arb(number)
        for value, power in zip(point, powers, strict=True):
            term *= value ** int(power) if power else 1
        total += term
    return total

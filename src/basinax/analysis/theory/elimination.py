"""Solving a system of equations for general parameters, by eliminating the unknowns in which it is linear."""

import contextlib
import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import sympy

from ..algebra.polynomials import TooLarge, coefficients, factored, factorise, generators, length
from ..algebra.signs import Signs
from ..algebra.symbolic import Expr

_LONGEST = 1200  # names and numbers in the equations after a step. A system reads better than anything longer
_PIVOTS_TRIED = 6


@dataclass(frozen=True)
class PolynomialSystem:
    equations: tuple[Expr, ...]
    unknowns: tuple[Expr, ...]
    solved: dict[Expr, Expr] = field(default_factory=dict)  # in terms of the unknowns
    nonzero: tuple[Expr, ...] = ()  # what has been divided by

    def with_value(self, unknown: Expr, value: Expr) -> "PolynomialSystem":
        def put(expression: Expr) -> Expr:
            return factored(expression.xreplace({unknown: value}))

        return PolynomialSystem(
            tuple(map(put, self.equations)),
            tuple(other for other in self.unknowns if other != unknown),
            {name: put(old) for name, old in self.solved.items()} | {unknown: value},
            tuple(map(put, self.nonzero)),
        )


def solve(system: PolynomialSystem, signs: Signs) -> Iterator[PolynomialSystem]:
    """Systems that have the same solutions between them, each reduced as far as it goes."""
    try:
        choices = _factors_that_may_vanish(system, signs)
    except TooLarge:
        yield system
        return
    for equations in itertools.product(*choices):
        # Where two factors vanish at once the solution belongs to the first.
        earlier = (
            factor for each, own in zip(choices, equations, strict=True) for factor in each[: each.index(own)]
        )
        branch = replace(
            system, equations=tuple(dict.fromkeys(equations)), nonzero=(*system.nonzero, *earlier)
        )
        if (steps := _eliminated(branch, signs) or _inverted(branch) or _lowered(branch, signs)) is None:
            yield from [branch] * _is_consistent(branch, signs)
        for step in steps or ():
            yield from solve(step, signs)


def _factors_that_may_vanish(system: PolynomialSystem, signs: Signs) -> list[list[Expr]]:
    if any(factorise(divisor)[0] == 0 for divisor in system.nonzero):
        return [[]]
    excluded = {factor for divisor in system.nonzero for factor, _ in factorise(divisor)[1]}
    return [
        [
            f
            for f, power in factors
            if power > 0 and f.has(*system.unknowns) and f not in excluded and not signs.of(f, strict=True)
        ]
        for number, factors in map(factorise, system.equations)
        if number
    ]


def _eliminated(system: PolynomialSystem, signs: Signs) -> list[PolynomialSystem] | None:
    """Without one unknown. If its coefficient can vanish, that case is a system of its own."""
    pivots: list[tuple[Expr, ...]] = []
    for equation, unknown in itertools.product(system.equations, system.unknowns):
        if len(parts := coefficients(equation, unknown) or []) == 2:
            risky = parts[1].has(*system.unknowns) and not signs.of(parts[1], strict=True)
            rank = risky, sum(map(equation.has, system.unknowns)), length(equation)
            pivots.append((rank, equation, unknown, *parts))
    outcomes = []
    for (risky, count, _), equation, unknown, rest, slope in sorted(pivots, key=lambda pivot: pivot[0])[
        :_PIVOTS_TRIED
    ]:
        others = tuple(other for other in system.equations if other != equation)
        steps = [replace(system, equations=(*others, slope, rest))] * bool(risky)
        try:
            divided = replace(system, equations=others, nonzero=(*system.nonzero, slope))
            steps.insert(0, step := divided.with_value(unknown, factored(-rest / slope)))
        except ZeroDivisionError:
            return steps
        if count == 1:
            return steps
        if (size := sum(map(length, step.equations))) <= _LONGEST:
            outcomes.append((risky, size, steps))
    return min(outcomes, key=lambda outcome: outcome[:2])[2] if outcomes else None


def _inverted(system: PolynomialSystem) -> list[PolynomialSystem] | None:
    """With an equation such as a exp(x) = b turned inside out."""
    for equation in system.equations:
        moving = [generator for generator in generators(equation) if generator.has(*system.unknowns)]
        if len(moving) != 1 or (call := moving[0]).is_Symbol:
            continue
        stand_in = sympy.Dummy()
        if len(parts := coefficients(equation.xreplace({call: stand_in}), stand_in) or []) != 2 or parts[
            0
        ].has(*system.unknowns):
            continue
        value = factored(-parts[0] / parts[1])
        if isinstance(call, sympy.exp | sympy.log):
            inverse = call.inverse()(value)
        elif call.is_Pow and not call.exp.has(*system.unknowns):
            inverse = (
                sympy.exp(sympy.log(value) / call.exp, evaluate=False)
                if call.exp.is_number
                else value ** (1 / call.exp)
            )
        else:
            continue
        others = (other.xreplace({call: value}) for other in system.equations if other != equation)
        solved = {name: old.xreplace({call: value}) for name, old in system.solved.items()}
        return [replace(system, equations=(*others, call.args[0] - inverse), solved=solved)]
    return None


def _lowered(system: PolynomialSystem, signs: Signs) -> list[PolynomialSystem] | None:
    """With one equation's degree in an unknown lowered by another: a step of Euclid's algorithm."""
    for unknown, (divisor, equation) in itertools.product(
        system.unknowns[:1], itertools.permutations(system.equations, 2)
    ):
        low, high = coefficients(divisor, unknown) or [], coefficients(equation, unknown) or []
        if 2 < len(low) <= len(high) and (
            not low[-1].has(*system.unknowns) or signs.of(low[-1], strict=True)
        ):
            with contextlib.suppress(TooLarge):
                rest = factored(low[-1] * equation - high[-1] * unknown ** (len(high) - len(low)) * divisor)
                if length(rest) <= min(_LONGEST, 2 * length(equation)):
                    return [
                        replace(
                            system, equations=tuple(rest if e == equation else e for e in system.equations)
                        )
                    ]
    return None


def _is_consistent(system: PolynomialSystem, signs: Signs) -> bool:
    """A system with too many equations is tried again with arbitrary numbers for its parameters, which is quick."""
    parameters = sorted(
        set().union(*(e.free_symbols for e in system.equations)) - set(system.unknowns), key=str
    )
    if len(system.equations) <= len(system.unknowns):
        return True
    if len(system.unknowns) == 1 and all(coefficients(e, system.unknowns[0]) for e in system.equations):
        return False  # different irreducible polynomials share no root
    values = {name: sympy.Rational(sympy.prime(20 + 3 * at), 101) for at, name in enumerate(parameters)}
    return not values or any(
        solve(PolynomialSystem(tuple(e.xreplace(values) for e in system.equations), system.unknowns), signs)
    )

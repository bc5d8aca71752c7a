"""The parameter values at which an equilibrium changes its stability, with Sotomayor's quantities."""

from dataclasses import dataclass

import sympy

from ..algebra.polynomials import TooLarge, coefficients, factored, factorise, is_zero, length, shortest
from ..algebra.symbolic import Expr
from .stability import Local

_READABLE = 150  # names and numbers in a threshold


@dataclass(frozen=True)
class Crossing:
    """A block of absent states has a zero eigenvalue, with null vectors v and w. Then w.f_p is zero."""

    by: list[Expr]
    right: list[Expr]  # v
    left: list[Expr]  # w
    curvature: Expr  # w.f_yy(v,v)
    thresholds: dict[Expr, tuple[Expr, Expr]]  # a parameter's value, and w.(dJ/dp)v along the equilibrium


def solved_for_parameters(local: Local, condition: Expr) -> dict[Expr, Expr]:
    """Where the condition is zero, for each parameter in which it is linear."""
    try:
        factors = [
            f for f, power in factorise(local.closed(condition))[1] if power > 0 and not local.signs.of(f)
        ]
    except TooLarge:
        return {}
    found = {}
    fixed = set(local.problem.states).union(*(equation.free_symbols for equation in local.rest.roots_of))
    for name in sorted(factors[0].free_symbols - fixed, key=str) if len(factors) == 1 else ():
        if len(parts := coefficients(factors[0], name) or []) == 2:
            value = factored(-parts[0] / parts[1])
            if length(value) <= _READABLE and local.problem.signs.of(value * name) != -1:
                found[name] = value
    return found


def crossing(local: Local, block: list[int]) -> Crossing | None:
    problem, matrix = local.problem, local.matrix
    if problem.totals or local.rest.is_a_continuum:
        return _without_vectors(local, block)
    if not (values := solved_for_parameters(local, matrix[block, block].det("berkowitz"))):
        return None
    right, left = (_null_vector(local, side, block[-1]) for side in (matrix, matrix.T))
    fixed = [sympy.Dummy() for _ in left]  # w, which is not differentiated
    slope, held = (sympy.Matrix(fixed).T * problem.jacobian).T, dict(zip(fixed, left, strict=True))
    slope = slope.xreplace({name: 0 for name, value in held.items() if value == 0})

    def along_both(rows: Expr) -> Expr:
        total = rows.dot(right).xreplace(held)
        return local.simplest(total)

    curvature = along_both(
        problem.on_face(slope.jacobian(problem.states), local.rest.absent) * sympy.Matrix(right)
    )
    on_branch = local.closed(problem.on_face(slope, local.rest.absent))
    thresholds = {name: (value, along_both(on_branch.diff(name))) for name, value in values.items()}
    return Crossing([local.states[at] for at in block], right, left, curvature, thresholds)


def _without_vectors(local: Local, block: list[int]) -> Crossing | None:
    values = solved_for_parameters(local, local.matrix[block, block].det("berkowitz"))
    thresholds = {name: (value, None) for name, value in values.items()}
    return Crossing([local.states[at] for at in block], [], [], None, thresholds) if values else None


def _null_vector(local: Local, matrix: Expr, unit: int) -> list[Expr]:
    """With 1 at `unit`, by Cramer's rule on the other rows. Only what that state acts on can be non-zero."""
    reached = [unit]
    for column in reached:
        reached += [row for row in range(matrix.rows) if matrix[row, column] != 0 and row not in reached]
    others = sorted(reached[1:])
    square, vector = matrix[others, others], [sympy.S.Zero] * matrix.rows
    if is_zero(local.closed(determinant := square.det("berkowitz"))):
        raise TooLarge("its zero eigenvalue is not simple")
    for place, at in enumerate(others):
        replaced = square.copy()
        replaced[:, place] = -matrix[others, unit]
        value = replaced.det("berkowitz") / determinant
        vector[at] = shortest(value, local.simplest(value))
    vector[unit] = sympy.S.One
    return vector

"""Invasion numbers by the next-generation matrix (van den Driessche and Watmough, Math. Biosci. 180, 2002)."""

import itertools
from dataclasses import dataclass

import sympy

from ..algebra.polynomials import TooLarge, factored, is_zero, shortest
from ..algebra.symbolic import Expr
from .stability import Local


@dataclass(frozen=True)
class Invasion:
    by: list[Expr]
    births: Expr  # F
    losses: Expr  # V: the block of the Jacobian is F - V
    number: Expr  # the spectral radius of F V^-1. Without losses, the factor of growth in unit time
    # For a map, what must be positive for the survivors alone to die out.
    provided: tuple[Expr, ...] = ()


def absent_blocks(local: Local) -> list[list[int]]:
    missing = local.rest.absent & local.problem.populations
    return [block for block in local.blocks if all(local.states[at] in missing for at in block)]


def invasion(local: Local, block: list[int]) -> Invasion | None:
    """None for a block that only others feed, such as the recovered."""
    problem, by = local.problem, [local.states[at] for at in block]
    if problem.is_discrete:
        return _in_discrete_time(local, block)
    rates = [_terms(problem.rates[problem.states.index(state)], problem.states) for state in by]
    slopes = [
        [[(term, slope) for term in terms if (slope := term.diff(source)) != 0] for source in by]
        for terms in rates
    ]

    def is_new(row: int, column: int, term: Expr, slope: Expr) -> bool:
        """A flow between two states is a birth unless it is linear, and its source loses it."""
        if row == column or slope.has(*problem.states):
            return _is_a_gain(term, local)
        losses = (
            -loss for _, own in slopes[column][column] for loss in sympy.Add.make_args(sympy.expand(own))
        )
        return not any(
            loss == slope
            or (
                loss.free_symbols
                and sympy.denom(slope / loss).is_number
                and not loss.has(*problem.states)
                and not loss.could_extract_minus_sign()
            )
            for loss in losses
        )

    size = len(by)
    births = sympy.Matrix(
        size, size, lambda i, j: sum(slope for term, slope in slopes[i][j] if is_new(i, j, term, slope))
    )
    if births.is_zero_matrix and not any(
        _is_a_gain(term, local) and len(term.free_symbols & set(problem.states)) > 1
        for terms in rates
        for term in terms
    ):
        return None
    births = problem.on_face(births, local.rest.absent)
    losses = (births - local.raw[block, block]).applyfunc(factored)
    if is_zero(losses.det("berkowitz")):
        return Invasion(by, births - losses, 0 * losses, sympy.exp(_spectral_radius(births - losses, local)))
    return Invasion(
        by, births, losses, _spectral_radius(births * losses.adjugate() / losses.det("berkowitz"), local)
    )


def _in_discrete_time(local: Local, block: list[int]) -> Invasion | None:
    """The block of the Jacobian is F + T, with births and survival, and so V = I - T.

    As in a Leslie matrix, what an earlier state gains from a later one is births. So is what needs a resident.
    """
    problem, by = local.problem, [local.states[at] for at in block]
    images = [problem.rates[problem.states.index(state)] + state for state in by]
    residents = frozenset(problem.populations - local.rest.absent)
    growth = local.jacobians[-1][block, block]

    def born(row: int, column: int) -> Expr:
        if row < column:
            return growth[row, column]
        terms = (term for term in _terms(images[row], problem.states) if _is_a_gain(term, local))
        contacts = sympy.Add(*(term for term in terms if residents and problem.on_face(term, residents) == 0))
        return problem.on_face(contacts.diff(by[column]), local.rest.absent)

    births, identity = sympy.Matrix(len(by), len(by), born), sympy.eye(len(by))
    is_fed = any(problem.on_face(image, frozenset(by)) != 0 for image in images)
    if growth.is_zero_matrix or (births.is_zero_matrix and is_fed):
        return None
    losses = (identity + births - growth).applyfunc(factored)
    if births.is_zero_matrix or is_zero(losses.det("berkowitz")):
        return Invasion(by, growth, 0 * losses, _spectral_radius(growth, local))
    number = _spectral_radius(births * losses.adjugate() / losses.det("berkowitz"), local)
    conditions = (local.condition(losses[at, at]) for at in range(len(by)))
    return Invasion(by, births, losses, number, tuple(each for each in conditions if each != 1))


def _terms(rate: Expr, states: tuple[Expr, ...]) -> list[Expr]:
    """Multiplied out, apart from shares such as 1 - p and 1 - exp(-x)."""
    if rate.is_Add and (not rate.as_coeff_Add()[0] or (rate.has(*states) and not rate.has(sympy.exp))):
        return [term for part in rate.args for term in _terms(part, states)]
    if rate.is_Mul:
        return [
            sympy.Mul(*parts) for parts in itertools.product(*(_terms(part, states) for part in rate.args))
        ]
    return [rate]


def _is_a_gain(term: Expr, local: Local) -> bool:
    number, factors = term.as_coeff_mul()
    signs = (
        local.problem.signs.known.get(f) or (f.as_coeff_Add()[0] if f.is_Add else 1) or 1 for f in factors
    )
    return bool(sympy.Mul(number, *signs) > 0)


def _spectral_radius(matrix: Expr, local: Local) -> Expr:
    """Or of a matrix with negative entries on its diagonal alone, the eigenvalue furthest to the right."""
    born = [
        row for row in range(matrix.rows) if not all(is_zero(local.closed(entry)) for entry in matrix[row, :])
    ]
    names = {sympy.Dummy(): entry for entry in matrix[born, born]}
    named = sympy.Matrix(
        len(born), len(born), [0 if is_zero(entry) else name for name, entry in names.items()]
    )
    parts = [part.xreplace(names) for part in named.charpoly().all_coeffs()[1:]]
    terms = {power: local.simplest(-part) for power, part in enumerate(parts, 1) if not is_zero(part)}
    if len(terms) < 2:
        return sympy.Add(*(sympy.Pow(term, sympy.Rational(1, power)) for power, term in terms.items()))
    if set(terms) != {1, 2}:
        raise TooLarge("its next-generation matrix has no eigenvalue in closed form")
    square = terms[1] ** 2 + 4 * terms[2]
    return (terms[1] + sympy.sqrt(shortest(square, factored(square)))) / 2

"""The Jacobian at an equilibrium, its characteristic polynomial by blocks, and the Routh-Hurwitz conditions."""

import contextlib
import functools
import itertools
from dataclasses import dataclass

import sympy
from sympy.utilities.iterables import strongly_connected_components

from .polynomials import TooLarge, factored, is_zero, length, shortest
from .rests import Problem, Rest
from .symbolic import Expr

LARGEST_BLOCK = 6  # the conditions of a larger one fill pages
_READABLE = 60  # names and numbers. A longer condition is left in terms of the polynomial's coefficients


class Local:
    """The model near one equilibrium. Its expressions may use the states, which stand for their values there."""

    def __init__(self, problem: Problem, rest: Rest) -> None:
        problem = problem.on_side(rest.side)
        self.problem, self.rest = problem, rest
        self.signs = problem.signs.positive(problem.populations - rest.absent).given(*rest.exists)
        full = problem.on_face(problem.jacobian, rest.absent)
        self.states, matrix = self._within_totals(full)
        self.raw = matrix.applyfunc(lambda entry: 0 if is_zero(self.closed(entry)) else entry)
        self.matrix = self.raw.applyfunc(lambda entry: shortest(entry, factored(entry)))
        # At an equilibrium each growth rate per head is zero, and taking it away often leaves only losses.
        self.lean = self.raw.copy()
        for at, state in enumerate(self.states):
            if state in problem.populations - rest.absent and not problem.totals and self.raw[at, at] != 0:
                lean = self.raw[at, at] - problem.on_face(problem.rates[at], rest.absent) / state
                self.lean[at, at] = lean = shortest(factored(lean), sympy.expand(lean, multinomial=False))
                self.matrix[at, at] = shortest(self.matrix[at, at], lean)

    def _within_totals(self, matrix: Expr) -> tuple[list[Expr], Expr]:
        """Each conserved total takes the place of one state, if possible of one that is present."""
        states = list(self.problem.states)
        if not self.problem.totals:
            return states, matrix
        order = sorted(range(len(states)), key=lambda at: states[at] in self.rest.absent)
        weights, pivots = sympy.Matrix(self.problem.totals).jacobian([states[at] for at in order]).rref()
        kept = sorted(at for place, at in enumerate(order) if place not in pivots)
        moved = (
            matrix[kept, [order[pivot] for pivot in pivots]] * weights[:, [order.index(at) for at in kept]]
        )
        return [states[at] for at in kept], matrix[kept, kept] - moved

    def closed(self, expression: Expr) -> Expr:
        return expression.xreplace(self.rest.state)

    def simplest(self, *forms: Expr) -> Expr:
        """Of equal expressions, the shortest. One in the parameters alone is worth twice the length."""
        forms = (*forms, *map(factored, forms), factored(self.closed(forms[-1])))
        return min(forms, key=lambda form: length(form) * (1 + form.has(*self.problem.states)))

    def condition(self, *forms: Expr) -> Expr:
        """The same for a sign: 1, -1 or 0 if it is settled."""
        if is_zero(self.closed(forms[-1])):
            return sympy.S.Zero
        reduced = [self.signs.reduced(form) for form in dict.fromkeys([*forms, self.closed(forms[-1])])]
        return min(
            reduced,
            key=lambda form: (not form.is_number, length(form) * (1 + form.has(*self.problem.states))),
        )

    @functools.cached_property
    def blocks(self) -> list[list[int]]:
        """The Jacobian is triangular in these."""
        links = [
            link for link in itertools.permutations(range(len(self.states)), 2) if self.matrix[link] != 0
        ]
        return sorted(map(sorted, strongly_connected_components((range(len(self.states)), links))))


@dataclass(frozen=True)
class Block:
    """Its polynomial is l^n + c1 l^(n-1) + ... + cn. The symbols are Dummies, which the writer names."""

    states: list[Expr]
    coefficients: dict[Expr, Expr]  # in the entries' symbols, or written out if that is short
    conditions: list[tuple[Expr, Expr]]  # each in the coefficients, and its shortest form
    hopf: (
        tuple[Expr, list[Expr], Expr] | None
    )  # what is zero there, what is positive, and the squared frequency


@dataclass(frozen=True)
class LocalStability:
    states: list[Expr]
    entries: dict[
        tuple[int, int], tuple[Expr, Expr]
    ]  # the Jacobian's that are not zero: a symbol and its value
    blocks: list[Block]
    stable: list[Expr]

    def written_out(self, expression: Expr) -> Expr:
        for block in self.blocks:
            expression = expression.xreplace(block.coefficients)
        return expression.xreplace(dict(self.entries.values()))


def stability(local: Local) -> LocalStability:
    if max(map(len, local.blocks), default=0) > LARGEST_BLOCK:
        raise TooLarge(f"its Jacobian has a block of more than {LARGEST_BLOCK} states")
    entries = {
        place: (sympy.Dummy(), local.simplest(value)) for place, value in sorted(local.matrix.todok().items())
    }
    blocks = [
        _block(local, block, {place: pair[0] for place, pair in entries.items()}) for block in local.blocks
    ]
    conditions = [short for block in blocks for _, short in block.conditions]
    named = [condition for condition in conditions if condition.has(sympy.Dummy)]
    plain = local.signs.simplified(condition for condition in conditions if condition not in named)
    return LocalStability(
        local.states, entries, blocks, [sympy.S.NegativeOne] if plain is None else plain + named
    )


def _block(local: Local, block: list[int], names: dict[tuple[int, int], Expr]) -> Block:
    size, letters = len(block), [sympy.Dummy() for _ in block]
    named = sympy.Matrix(size, size, lambda i, j: names.get((block[i], block[j]), 0))
    polynomial = dict(zip(letters, map(sympy.expand, named.charpoly().all_coeffs()[1:]), strict=True))

    def forms(expression: Expr) -> list[Expr]:
        expression = expression.xreplace(polynomial)
        return [
            expression.xreplace({name: matrix[at] for at, name in names.items()})
            for matrix in (local.matrix, local.lean, local.raw)
        ]

    def short(expression: Expr, simplify: Expr) -> Expr | None:
        with contextlib.suppress(TooLarge):
            if length(result := simplify(*forms(expression))) <= _READABLE:
                return result
        return None

    def sign(expression: Expr) -> Expr:
        return expression if (result := short(expression, local.condition)) is None else result

    # Lienard and Chipart's form: the odd coefficients and the last, and every second Hurwitz determinant.
    minors = hurwitz_determinants(letters)
    needed = dict.fromkeys([*letters[::2], letters[-1], *minors[size - 1 : 1 : -2]])
    conditions = [(condition, sign(condition)) for condition in needed]
    hopf = None
    if size > 1 and not {local.states[at] for at in block} <= local.rest.absent & local.problem.populations:
        # Liu, J. Math. Anal. Appl. 182 (1994).
        zero, others = sign(minors[size - 1]), [sign(each) for each in (letters[-1], *minors[1 : size - 1])]
        if not zero.is_number and not any(each.is_number and each <= 0 for each in others):
            squared = letters[-1] * (minors[size - 3] / minors[size - 2] if size > 2 else 1)
            hopf = zero, [each for each in others if not each.is_number], squared
    written = {letter: short(letter, local.simplest) for letter in letters}
    coefficients = {
        letter: polynomial[letter] if value is None else value for letter, value in written.items()
    }
    return Block([local.states[at] for at in block], coefficients, conditions, hopf)


def hurwitz_determinants(coefficients: list[Expr]) -> list[Expr]:
    """From that of order 0, which is 1, to that of order n - 1."""
    padded = dict(enumerate([1, *coefficients]))
    matrix = sympy.Matrix(len(coefficients), len(coefficients), lambda i, j: padded.get(2 * j - i + 1, 0))
    return [sympy.expand(matrix[:order, :order].det("berkowitz")) for order in range(len(coefficients))]

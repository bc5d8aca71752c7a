"""Formulas as MathML and LaTeX, short enough for a line of a paper."""

import itertools
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import sympy
from sympy.printing.latex import LatexPrinter
from sympy.printing.mathml import MathMLPresentationPrinter

from ...models.spelling import latex_name
from ..algebra.symbolic import Expr, GainsFirst

_WIDEST = 50  # characters, about, on a line of a one-column paper
_RELATIONS = {"=": "=", ">": "&gt;"}


class Formula(NamedTuple):
    mathml: str
    latex: str


class _MathML(GainsFirst, MathMLPresentationPrinter):
    pass


class _Latex(GainsFirst, LatexPrinter):
    pass


def formula(left: Expr, right: Expr, relation: str = "=", order: str | None = None) -> Formula:
    sides = [sympy.sympify(side, strict=True) for side in (left, right)]
    names = {name: latex_name(name.name) for side in sides for name in side.free_symbols}
    mathml = (_MathML({"order": order, "mat_delim": ""}).doprint(side) for side in sides)
    latex = _Latex({"order": order, "symbol_names": names, "mat_str": "pmatrix", "mat_delim": ""})
    return Formula(
        f"<mo>{_RELATIONS[relation]}</mo>".join(mathml).replace("<mo>-</mo>", "<mo>&minus;</mo>"),
        f" {relation} ".join(map(latex.doprint, sides)),
    )


def width(expression: Expr) -> float:
    """In characters. A fraction is as wide as its wider half."""
    if expression.is_Atom:
        return len(
            name := re.sub(r"\\[a-zA-Z]+|mathit", "g", latex_name(str(expression)).replace("\\mathit", ""))
        ) - 1.1 * len(re.findall("[{}_]", name))
    if expression.is_Add:
        return sum(width(term) + 2.4 for term in expression.args) - 2.4
    if expression.is_Mul:
        halves = (
            sum(width(f) + 2 * f.is_Add for f in sympy.Mul.make_args(half))
            for half in sympy.fraction(expression)
        )
        return max(halves)
    if expression.is_Pow:
        return (
            width(expression.base)
            + 2 * expression.base.is_Add
            + 0.7 * min(width(expression.exp), 1 if expression.exp.is_Rational else 99)
        )
    return 4 + sum(map(width, expression.args))


class Notation:
    """New letters that the model does not use, and names for the parts of long expressions."""

    def __init__(self, taken: Iterable[str]) -> None:
        self._stems = {re.sub(r"[\d_].*", "", name) for name in taken}
        self._part, self._parts = self.letter("A B P Q U W Gamma Xi"), dict[Expr, Expr]()

    def letter(self, choices: str) -> str:
        longer = (choices.split()[0] * count for count in itertools.count(2))
        self._stems.add(
            chosen := next(
                each for each in itertools.chain(choices.split(), longer) if each not in self._stems
            )
        )
        return chosen

    def lines(self, left: Expr, right: Expr, relation: str = "=") -> Iterator[Formula]:
        """The formula, and then the parts that it names for the first time."""
        before = len(self._parts)
        sides = [
            self._fitted(side) if isinstance(side, sympy.Expr) and not side.is_Matrix else side
            for side in (left, right)
        ]
        yield formula(sides[0], sides[1], relation)
        for part, name in list(self._parts.items())[before:]:
            yield formula(name, part)

    def _named(self, part: Expr) -> Expr:
        return (
            self._parts.setdefault(
                part := self._fitted(part), sympy.Symbol(f"{self._part}_{len(self._parts) + 1}")
            )
            if not part.is_Atom
            else part
        )

    def _fitted(self, expression: Expr) -> Expr:
        while width(expression) > _WIDEST:
            if expression.is_Add and max(map(width, expression.args)) < _WIDEST / 2 - 3:
                lines: list[list[Expr]] = [[]]
                for term in expression.as_ordered_terms():
                    lines += [[]] * (width(sympy.Add(*lines[-1], term)) > _WIDEST)
                    lines[-1].append(term)
                shorter = sympy.Add(*(self._named(sympy.Add(*line)) for line in lines))
            else:
                inner = [
                    part
                    for part in sympy.preorder_traversal(expression)
                    if part.is_Add and part != expression
                ]
                widest = max(
                    inner if not expression.is_Add and inner else expression.args,
                    key=width,
                    default=expression,
                )
                shorter = (
                    expression.xreplace({widest: self._named(widest)})
                    if widest is not expression and isinstance(widest, sympy.Expr)
                    else expression
                )
            if shorter == expression:
                break
            expression = shorter
        return expression

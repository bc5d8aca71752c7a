"""Polynomials as a person would write them: gains less losses, each factored, and 1 - m kept whole."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import sympy

from ..algebra.polynomials import factored, length, shortest
from ..algebra.symbolic import Expr

_LONGEST = 600  # names and numbers. No arrangement makes a longer sum readable


def shares_in(rates: Iterable[Expr]) -> set[Expr]:
    """The parameters p that come as 1 - p."""
    sums = (each for rate in rates for each in rate.atoms(sympy.Add))
    return {name for each in sums for name in each.free_symbols if each in (1 - name, name - 1)}


def tidied(value: Any, shares: set[Expr], signs: Mapping[Expr, int]) -> Any:
    """Every expression in some nested records."""
    if isinstance(value, list | tuple):
        return type(value)(tidied(each, shares, signs) for each in value)
    if isinstance(value, dict):
        return {key: tidied(each, shares, signs) for key, each in value.items()}
    if dataclasses.is_dataclass(value):
        return type(value)(**tidied(vars(value), shares, signs))  # type: ignore[misc]
    if not isinstance(value, sympy.Expr) or value.is_Matrix:
        return value
    value = value.xreplace({abs(name): sign * name for name, sign in signs.items()})
    value = value.replace(_is_log_of_a_reciprocal, lambda call: -sympy.log(1 / call.args[0]))
    rests = {name: sympy.Dummy() for name in shares & value.free_symbols}
    value = value.replace(lambda e: e.is_Add and len(e.args) > 1, lambda e: _tidy_sum(e, rests))
    return value.xreplace({rest: 1 - name for name, rest in rests.items()})


def _is_log_of_a_reciprocal(expression: Expr) -> bool:
    return isinstance(expression, sympy.log) and sympy.numer(expression.args[0]) == 1


def _tidy_sum(total: Expr, rests: dict[Expr, Expr]) -> Expr:
    if length(total) > _LONGEST or any(
        part.is_Add for term in total.args for part in sympy.preorder_traversal(term)
    ):
        return total
    for name, rest in rests.items():
        total = shortest(sympy.expand(total.xreplace({name: 1 - rest})), total)
    losses = -sympy.Add(*(term for term in sympy.Add.make_args(total) if term.could_extract_minus_sign()))
    gains, losses = (shortest(part, factored(part)) for part in (total + losses, losses))
    return gains - losses

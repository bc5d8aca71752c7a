"""XPPAUT's sum(a,b)of(...) and shift(x,k), written out term by term."""

import math
import warnings
from collections.abc import Mapping, Sequence

from ..errors import InputError
from . import limits
from .expression import Expression, Name, Number, call, chain, fold, names, size, substitute
from .functions import evaluate

INDEX = "i\u02b9"  # i', spelt with a letter so that it is a name


def summed(
    first: Expression, last: Expression, term: Expression, parameters: Mapping[str, float]
) -> Expression:
    indices = range(_whole(first, parameters), _whole(last, parameters) + 1)
    if (indices.stop - indices.start) * size(term) > limits.TERMS:
        raise InputError(f"The sum has more than {limits.TERMS:,} terms, the limit.")
    return chain("+", (substitute(term, {INDEX: Number(float(index))}) for index in indices), 0.0)


def shifted(
    formula: Expression, orders: Sequence[Sequence[str]], parameters: Mapping[str, float]
) -> Expression:
    """shift(x,k) is the name that comes k after x, in the one of `orders` that holds it."""

    def combine(function: str, arguments: list[Expression]) -> Expression:
        if function != "shift":
            return call(function, *arguments)
        name = arguments[0].name if isinstance(arguments[0], Name) and len(arguments) == 2 else None
        if (order := next((order for order in orders if name in order), None)) is None:
            raise InputError(
                "shift takes the name of a state, a fixed quantity or a parameter, and a number."
            )
        if not 0 <= (place := order.index(name) + _whole(arguments[1], parameters)) < len(order):
            raise InputError(f"A shift from '{name}' leads past the ends of what is declared.")
        return Name(order[place])

    return fold(formula, lambda leaf: leaf, combine)


def _whole(formula: Expression, parameters: Mapping[str, float]) -> int:
    for name in names(formula):
        if name not in parameters:
            raise InputError(f"Basinax does not support a sum or a shift whose reach depends on '{name}'.")
        warnings.warn(
            f"'{name}' sets the reach of a sum or a shift, which stays as it is at {parameters[name]:g}.",
            stacklevel=2,
        )
    if not math.isfinite(value := float(evaluate(formula, parameters))):
        raise InputError("The reach of a sum or a shift is not a finite number.")
    return int(value)

"""A model's equations and symbolic Jacobian, as MathML and LaTeX."""

from collections.abc import Iterator

import sympy
from markupsafe import Markup

from ..analysis.algebra import symbolic
from ..analysis.algebra.symbolic import converted, require_short, source_of, symbol, written_out
from ..analysis.theory.notation import Formula, formula
from ..analysis.theory.write_up import Heading
from ..models.model import Model

_LARGEST_MATRIX = 60  # terms; a larger Jacobian is listed entry by entry


def equations(model: Model) -> Iterator[Formula]:
    source = source_of(model)
    definitions = {name: source.definitions[name] for name in source.definitions_in(source.rates.values())}
    require_short([*source.rates.values(), *definitions.values()])
    for state, rate in source.rates.items():
        left = sympy.Derivative(symbol(state), symbol("t"))
        if model.discrete:
            left = sympy.Function(state)(symbol("t") + 1)
        yield formula(left, converted(rate, exact=False), order="none")
    for name, definition in definitions.items():
        yield formula(symbol(name), converted(definition, exact=False), order="none")


def sentence(paragraph: Heading | str) -> Markup:
    """As HTML, with the names between backticks typeset."""
    parts = (paragraph.text if isinstance(paragraph, Heading) else paragraph).split("`")
    typeset = (
        Markup('<math class="name">{}</math>').format(
            Markup(sympy.mathml(symbol(part), printer="presentation"))
        )
        if at % 2
        else part
        for at, part in enumerate(parts)
    )
    return Markup("<strong>{}</strong>" if isinstance(paragraph, Heading) else "{}").format(
        Markup().join(typeset)
    )


def jacobian(model: Model) -> Iterator[Formula]:
    rates = [converted(rate, exact=False) for rate in written_out(model, source_of(model).rates.values())]
    matrix = symbolic.jacobian(rates, map(symbol, model.states))
    if len(rates) <= 6 and max(sum(map(sympy.count_ops, row)) for row in matrix.tolist()) <= _LARGEST_MATRIX:
        yield formula(sympy.Symbol("J"), sympy.ImmutableMatrix(matrix), order="none")
        return
    for (row, column), entry in matrix.todok().items():
        yield formula(sympy.Symbol(f"J_{row + 1},{column + 1}"), entry, order="none")

"""The one form that every reader gives to an expression: a tree of numbers, names and calls."""

import functools
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

T = TypeVar("T")


@dataclass(frozen=True, eq=False, slots=True)
class Number:
    value: float


@dataclass(frozen=True, eq=False, slots=True)
class Name:
    name: str


@dataclass(frozen=True, eq=False, slots=True)
class Call:
    function: str
    arguments: tuple["Expression", ...]

    def __reduce__(self) -> tuple[Any, ...]:
        # Pickle recurses, and a long sum is a deep tree. So list the nodes, with arguments as positions.
        place = {node: index for index, node in enumerate(nodes(self))}
        flat = [(n.function, [place[a] for a in n.arguments]) if isinstance(n, Call) else n for n in place]
        return _unflatten, (flat,)


Expression = Number | Name | Call


def call(function: str, *arguments: Expression) -> Call:
    return Call(function, arguments)


def _unflatten(flat: list[Any]) -> Expression:
    for index, node in enumerate(flat):
        if isinstance(node, tuple):
            flat[index] = call(node[0], *(flat[place] for place in node[1]))
    return flat[-1]


def nodes(expression: Expression) -> Iterator[Expression]:
    """Each distinct node, after its arguments. Iterative, because a long sum is a deep tree."""
    seen = set()
    stack = [(expression, False)]
    while stack:
        node, expanded = stack.pop()
        if expanded:
            yield node
        elif node not in seen:
            seen.add(node)
            stack.append((node, True))
            if isinstance(node, Call):
                stack.extend((argument, False) for argument in reversed(node.arguments))


def fold(expression: Expression, leaf: Callable[[Any], T], combine: Callable[[str, list[T]], T]) -> T:
    """Reduce a tree from its leaves up."""
    values: dict[Expression, T] = {}
    for node in nodes(expression):
        if isinstance(node, Call):
            values[node] = combine(node.function, [values[argument] for argument in node.arguments])
        else:
            values[node] = leaf(node)
    return values[expression]


def names(expression: Expression) -> list[str]:
    return list(dict.fromkeys(node.name for node in nodes(expression) if isinstance(node, Name)))


def size(expression: Expression) -> int:
    """The number of terms when written out."""
    return fold(expression, lambda leaf: 1, lambda function, sizes: 1 + sum(sizes))


def substitute(expression: Expression, values: Mapping[str, Expression]) -> Expression:
    def leaf(node: Number | Name) -> Expression:
        return values.get(node.name, node) if isinstance(node, Name) else node

    return fold(expression, leaf, lambda function, arguments: call(function, *arguments))


def chain(operator: str, terms: Iterable[Expression], empty: float) -> Expression:
    """`a + b + c`, or `empty` when there is no term."""
    result = None
    for term in terms:
        result = term if result is None else call(operator, result, term)
    return Number(empty) if result is None else result


# How tightly each operator binds. The parser and the printer share this table.
BINDING = {"|": 1, "&": 2, **dict.fromkeys(("<", "<=", ">", ">=", "==", "!="), 3)}
BINDING |= {"+": 4, "-": 4, "*": 5, "/": 5, "neg": 6, "^": 7}
_ATOM = 8
_SHOWN = 4096  # texts that are kept, since every result holds its whole model


@functools.lru_cache(_SHOWN)
def show(expression: Expression) -> str:
    """The expression as a model file writes it."""

    def leaf(node: Number | Name) -> tuple[str, int]:
        if isinstance(node, Name):
            return node.name, _ATOM
        text = repr(float(node.value)).removesuffix(".0")
        text = {"inf": "1e999", "-inf": "-1e999", "nan": "(0/0)"}.get(text, text)
        return text, BINDING["neg"] if text.startswith("-") else _ATOM

    def bracket(part: tuple[str, int], least: int) -> str:
        return part[0] if part[1] >= least else f"({part[0]})"

    def combine(function: str, parts: list[tuple[str, int]]) -> tuple[str, int]:
        binding = BINDING.get(function)
        if binding is None:
            return f"{function}({', '.join(text for text, _ in parts)})", _ATOM
        if function == "neg":
            return "-" + bracket(parts[0], binding + 1), binding
        groups_left = function != "^" and binding != BINDING["<"]
        left, right = bracket(parts[0], binding + (not groups_left)), bracket(parts[1], binding + 1)
        space = " " if binding <= BINDING["+"] else ""
        return f"{left}{space}{function}{space}{right}", binding

    return fold(expression, leaf, combine)[0]

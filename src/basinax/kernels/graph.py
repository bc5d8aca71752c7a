"""Scalar operations as a graph. Equal work is done once, and constants are folded as it is built."""

import itertools
import operator
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

BOOL, INT, UNSIGNED, FLOAT = map(np.dtype, (bool, np.int64, np.uint64, np.float64))
# A node's scope says how often it changes. Each loop and function takes a higher number than those around it.
CONSTANT = 0
GIVEN = 1
STATE = 2
FUSIBLE = "fusible"  # marks a sum or a product that may be joined into one multiply-add

_TESTS = {"lt": operator.lt, "le": operator.le, "eq": operator.eq, "ne": operator.ne}
_FOLDS: dict[str, Callable[..., Any]] = _TESTS | {
    **{"add": np.add, "sub": np.subtract, "mul": np.multiply, "neg": np.negative, "rem": np.fmod},
    **{"div": lambda a, b: a / b if a.dtype.kind == "f" else (a - np.fmod(a, b)) // b},
    **{"and": operator.and_, "or": operator.or_, "xor": operator.xor, "not": operator.invert},
    **{"abs": np.abs, "sqrt": np.sqrt, "floor": np.floor, "ceil": np.ceil, "roundeven": np.rint},
    **{"copysign": np.copysign, "any": lambda a: a},
}
_COMMUTING = {"add", "mul", "and", "or", "xor", "eq", "ne"}


class Node:
    """One value in each lane, or with a `length`, an array of them in memory.

    Its operators round exactly as written. A `uniform` node is the same in all lanes.
    """

    __slots__ = ("arguments", "detail", "dtype", "graph", "length", "number", "operation", "scope", "uniform")

    def __init__(
        self,
        graph: "Graph",
        operation: str,
        arguments: tuple["Node", ...],
        dtype: np.dtype,
        detail: Any,
        scope: int,
        uniform: bool,
        length: int = 0,
    ) -> None:
        self.graph, self.operation, self.arguments, self.dtype = graph, operation, arguments, dtype
        self.detail, self.scope, self.uniform, self.length = detail, scope, uniform, length
        self.number = next(graph.numbers)

    @property
    def is_constant(self) -> bool:
        return self.operation == "constant"

    def like(self, value: Any) -> "Node":
        return value if isinstance(value, Node) else self.graph.constant(value, self.dtype)

    def apply(self, operation: str, *others: Any, detail: Any = None) -> "Node":
        return self.graph.apply(operation, self, *map(self.like, others), detail=detail)

    def to(self, dtype: np.dtype) -> "Node":
        return self if dtype == self.dtype else self.graph.apply("convert", self, dtype=dtype)

    def view(self, dtype: np.dtype) -> "Node":
        """The same bits, as another type."""
        return self if dtype == self.dtype else self.graph.apply("bitcast", self, dtype=dtype)

    def __add__(self, other: Any) -> "Node":
        return self.apply("add", other)

    def __sub__(self, other: Any) -> "Node":
        return self.apply("sub", other)

    def __rsub__(self, other: Any) -> "Node":
        return self.like(other) - self

    def __mul__(self, other: Any) -> "Node":
        return self.apply("mul", other)

    def __truediv__(self, other: Any) -> "Node":
        return self.apply("div", other)

    def __rtruediv__(self, other: Any) -> "Node":
        return self.like(other) / self

    def __neg__(self) -> "Node":
        return self.apply("neg")

    def __abs__(self) -> "Node":
        return self.apply("abs")

    def __lt__(self, other: Any) -> "Node":
        return self.apply("lt", other)

    def __le__(self, other: Any) -> "Node":
        return self.apply("le", other)

    def __gt__(self, other: Any) -> "Node":
        return self.like(other) < self

    def __ge__(self, other: Any) -> "Node":
        return self.like(other) <= self

    def __and__(self, other: Any) -> "Node":
        return self.apply("and", other)

    def __or__(self, other: Any) -> "Node":
        return self.apply("or", other)

    def __xor__(self, other: Any) -> "Node":
        return self.apply("xor", other)

    def __invert__(self) -> "Node":
        return self.apply("not")

    def __lshift__(self, other: Any) -> "Node":
        return self.apply("shl", other)

    def __rshift__(self, other: Any) -> "Node":
        return self.apply("lshr", other)

    __radd__, __rmul__ = __add__, __mul__

    def equals(self, other: Any) -> "Node":
        return self.apply("eq", other)

    def is_nan(self) -> "Node":
        return self.apply("ne", self)


class Graph:
    def __init__(self) -> None:
        self.numbers, self.scopes = itertools.count(), itertools.count(STATE + 1)
        self.functions: dict[Any, Any] = {}
        self._known: dict[Any, Node] = {}

    def constant(self, value: Any, dtype: np.dtype = FLOAT) -> Node:
        value = dtype.type(value)
        return self.node("constant", (), dtype, value, key=value.tobytes())

    def table(self, values: np.ndarray) -> Node:
        """Constants in memory."""
        return self.node("table", (), values.dtype, values.ravel(), values.size, key=values.tobytes())

    def unknown(
        self,
        operation: str,
        dtype: np.dtype,
        scope: int,
        detail: Any = None,
        length: int = 0,
        uniform: bool = False,
    ) -> Node:
        """An input of the program, of a loop or of a function."""
        return Node(self, operation, (), dtype, detail, scope, uniform, length)

    def node(
        self,
        operation: str,
        arguments: tuple[Node, ...],
        dtype: np.dtype,
        detail: Any = None,
        length: int = 0,
        key: Any = None,
        uniform: bool | None = None,
    ) -> Node:
        identity = operation, arguments, dtype, detail if key is None else key, length
        if (known := self._known.get(identity)) is None:
            scope = max([argument.scope for argument in arguments], default=CONSTANT)
            if uniform is None:
                uniform = all([argument.uniform for argument in arguments])  # noqa: C419
            known = Node(self, operation, arguments, dtype, detail, scope, uniform, length)
            self._known[identity] = known
        return known

    def apply(
        self, operation: str, *arguments: Node, dtype: np.dtype | None = None, detail: Any = None
    ) -> Node:
        if dtype is None:
            dtype = BOOL if operation in _TESTS else arguments[-1].dtype
        if operation in _COMMUTING and arguments[0].number > arguments[1].number:
            arguments = arguments[::-1]
        if (simpler := self._simplified(operation, arguments, dtype, detail)) is not None:
            return simpler
        return self.node(operation, arguments, dtype, detail, uniform=operation == "any" or None)

    def _simplified(
        self, operation: str, arguments: tuple[Node, ...], dtype: np.dtype, detail: Any
    ) -> Node | None:
        values = [node.detail if node.operation == "constant" else None for node in arguments]
        known = sum([value is not None for value in values])
        if operation == "select":
            test, then, otherwise = arguments
            if values[0] is not None or then is otherwise:
                return then if values[0] else otherwise
            return select(test.arguments[0], otherwise, then) if test.operation == "not" else None
        if not known:
            undone = operation in ("neg", "not") and arguments[0].operation == operation
            return arguments[0].arguments[0] if undone else None
        if known == len(values):
            with np.errstate(all="ignore"):
                if operation in _FOLDS:
                    return self.constant(_FOLDS[operation](*values), dtype)
                if operation in ("convert", "bitcast"):
                    value: Any = values[0]
                    return self.constant(
                        value.astype(dtype) if operation == "convert" else value.view(dtype), dtype
                    )
            return None
        if len(values) != 2:
            return None
        second = values[1] is not None
        other, number = arguments if second else arguments[::-1]
        if dtype == BOOL and operation in ("and", "or"):
            return other if number.detail == (operation == "and") else number
        # Zeros are dropped although 0 * inf is NaN. That is what makes a sparse Jacobian cheap.
        if number.detail == 0 and (detail == FUSIBLE or dtype.kind != "f"):
            if operation == "add" or (operation == "sub" and second):
                return other
            if operation == "mul" or (operation == "div" and not second):
                return number
            if operation == "sub":
                return -other
        if (operation == "mul" or (operation == "div" and second)) and abs(number.detail) == 1:
            return other if number.detail == 1 else -other
        return None


def select(test: Node, then: Any, otherwise: Any) -> Node:
    model = next((v for v in (then, otherwise) if isinstance(v, Node)), None) or test.graph.constant(0)
    return test.graph.apply("select", test, model.like(then), model.like(otherwise))


def fma(a: Node, b: Any, c: Any) -> Node:
    """a * b + c, rounded once."""
    return a.apply("fma", b, c)


def at_most(x: Node, limit: Any) -> Node:
    """A NaN stays a NaN."""
    return select(x > limit, limit, x)


def at_least(x: Node, limit: Any) -> Node:
    return select(x < limit, limit, x)


def load(array: Node, index: Node | int, dtype: np.dtype | None = None) -> Node:
    graph = array.graph
    index = index if isinstance(index, Node) else graph.constant(index, INT)
    if index.is_constant and array.operation == "table":
        return graph.constant(array.detail[index.detail], array.dtype)
    if index.is_constant and array.operation == "pack":
        return array.arguments[index.detail]
    return graph.node("load", (array, index), dtype or array.dtype)


def pack(nodes: Iterable[Node]) -> Node:
    """The nodes, as an array in memory."""
    nodes = tuple(nodes)
    first = nodes[0]
    if all(node.is_constant and node.dtype == first.dtype for node in nodes):
        return first.graph.table(np.array([node.detail for node in nodes]))
    if first.operation == "load" and (array := first.arguments[0]).length == len(nodes):  # noqa: SIM102
        if all(node is load(array, index) for index, node in enumerate(nodes)):
            return array
    return first.graph.node("pack", nodes, first.dtype, length=len(nodes), uniform=False)


def in_order(roots: Iterable[Node], is_leaf: Callable[[Node], bool] = lambda node: False) -> Iterator[Node]:
    """Each node that the roots need, after its arguments. It does not look behind a leaf."""
    seen = set()
    stack = [(node, False) for node in reversed(list(roots))]
    while stack:
        node, expanded = stack.pop()
        if expanded:
            yield node
        elif node not in seen:
            seen.add(node)
            stack.append((node, True))
            if not is_leaf(node):
                stack.extend([(argument, False) for argument in reversed(node.arguments)])

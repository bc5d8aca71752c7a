"""JAX's elementwise primitives, as operations on nodes."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from . import exponentials, trigonometry
from .graph import BOOL, FLOAT, FUSIBLE, Node, select
from .program import Unsupported
from .remainder import remainder
from .rounded import unfused

Rule = Callable[..., Node]


def _arithmetic(operation: str) -> Rule:
    return lambda a, b: a.apply(operation, b, detail=FUSIBLE if a.dtype.kind == "f" else None)


add, subtract, multiply = map(_arithmetic, ("add", "sub", "mul"))


def _divide(a: Node, b: Node, operation: str = "div") -> Node:
    if a.dtype.kind == "f":
        exact = b.is_constant and abs(np.frexp(b.detail)[0]) == 0.5 and abs(b.detail) > 1e-30
        return multiply(a, 1 / b) if exact else a.apply("div", b, detail=FUSIBLE)
    # The processor traps where XLA gives a value.
    zero, minus_one = b.equals(0), b.equals(~b.like(0)) & (a.dtype.kind == "i")
    value = a.apply(operation, select(zero | minus_one, 1, b))
    return (
        select(zero, ~a.like(0), select(minus_one, -a, value))
        if operation == "div"
        else select(zero, a, value)
    )


def maximum(a: Node, b: Node) -> Node:
    if a.dtype == BOOL:
        return a | b
    a, b = (a, b) if a.is_constant else (b, a)
    return select(a.is_nan() | (a > b), a, b)


def minimum(a: Node, b: Node) -> Node:
    if a.dtype == BOOL:
        return a & b
    a, b = (a, b) if a.is_constant else (b, a)
    return select(a.is_nan() | (a < b), a, b)


def _integer_power(x: Node, y: int) -> Node:
    if y <= 1:
        return x if y == 1 else x.like(1) if y == 0 else 1 / _integer_power(x, -y)
    root = _integer_power(x, y // 2)
    return multiply(multiply(root, root), x) if y % 2 else multiply(root, root)


def _round(x: Node, rounding_method: int) -> Node:
    even = x.apply("roundeven")
    return (
        even
        if rounding_method
        else select(abs(x - even).equals(0.5), x + x.like(0.5).apply("copysign", x), even)
    )


def _convert(x: Node, new_dtype: Any) -> Node:
    dtype = np.dtype(new_dtype)
    if dtype == BOOL and x.dtype != BOOL:
        return x.apply("ne", 0)
    if x.dtype.kind != "f" or dtype.kind == "f":
        return x.to(dtype)
    # XLA saturates, where LLVM leaves the result undefined.
    low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
    inside = select((x >= low) & (x < high), x, 0).to(dtype)
    return select(x >= high, high, select(x < low, low, inside))


def _bitcast(x: Node, new_dtype: Any) -> Node:
    if np.dtype(new_dtype).itemsize != x.dtype.itemsize:
        raise Unsupported("'bitcast_convert_type' to another width")
    return x.view(np.dtype(new_dtype))


def _choose(which: Node, *cases: Node) -> Node:
    if which.dtype == BOOL:
        return select(which, cases[-1], cases[0])
    return functools.reduce(
        lambda rest, k: select(which.equals(k), cases[k], rest), range(1, len(cases)), cases[0]
    )


def _shift(operation: str) -> Rule:
    def shift(x: Node, by: Node) -> Node:
        width = 8 * x.dtype.itemsize
        within = (by >= 0) & (by < width)
        return select(
            within, x.apply(operation, by), x.apply("ashr", width - 1) if operation == "ashr" else 0
        )

    return shift


def in_float64(function: Rule) -> Rule:
    return lambda *arguments: function(*(x.to(FLOAT) for x in arguments)).to(arguments[0].dtype)


def _plain(operation: str) -> Rule:
    return lambda x, *others: x.apply(operation, *others)


_EXPONENTIAL = "exp exp2 expm1 log log2 log1p cbrt logistic sinh cosh tanh asinh acosh atanh"
RULES: dict[str, Rule] = {
    **{
        name: _plain(name)
        for name in ("neg", "sqrt", "floor", "ceil", "lt", "le", "eq", "ne", "and", "or", "xor", "not")
    },
    **{name: in_float64(getattr(exponentials, name)) for name in _EXPONENTIAL.split()},
    **{
        name: in_float64(getattr(trigonometry, name))
        for name in ("sin", "cos", "tan", "asin", "acos", "atan", "atan2")
    },
    "rounded": unfused,
    "add": add,
    "add_any": add,
    "sub": subtract,
    "mul": multiply,
    "div": _divide,
    "rem": lambda a, b: in_float64(remainder)(a, b) if a.dtype.kind == "f" else _divide(a, b, "rem"),
    "max": maximum,
    "min": minimum,
    "clamp": lambda low, x, high: minimum(maximum(x, low), high),
    "abs": lambda x: abs(x) if x.dtype.kind == "f" else select(x < 0, -x, x),
    "sign": lambda x: select(x > 0, 1, select(x < 0, -x.like(1), x)),
    "square": lambda x: multiply(x, x),
    "one_minus_square": lambda x: multiply(1 - x, 1 + x),
    "rsqrt": lambda x: 1 / x.apply("sqrt"),
    "pow": in_float64(exponentials.power),
    "gt": lambda a, b: b < a,
    "ge": lambda a, b: b <= a,
    # In the total order that sorting uses, a NaN comes last.
    "lt_to": lambda a, b: (a < b) | (b.is_nan() & ~a.is_nan()),
    "le_to": lambda a, b: (a <= b) | b.is_nan(),
    "eq_to": lambda a, b: a.equals(b) | (a.is_nan() & b.is_nan()),
    "is_finite": lambda x: abs(x) < np.inf,
    "select_n": _choose,
    "shift_left": _shift("shl"),
    "shift_right_logical": _shift("lshr"),
    "shift_right_arithmetic": _shift("ashr"),
}
# These take one of the primitive's parameters too.
PARAMETRIC: dict[str, tuple[Rule, str]] = {
    "integer_pow": (_integer_power, "y"),
    "round": (_round, "rounding_method"),
    "convert_element_type": (_convert, "new_dtype"),
    "bitcast_convert_type": (_bitcast, "new_dtype"),
}

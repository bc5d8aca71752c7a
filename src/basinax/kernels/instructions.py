"""How one operation is spelt in LLVM's IR."""

import struct
from typing import Any

import numpy as np

from .graph import BOOL, FUSIBLE, Node

_INTRINSICS = {
    "abs": "fabs",
    **{name: name for name in ("sqrt", "floor", "ceil", "roundeven", "copysign", "fma")},
}
_FLOAT_TESTS = {"lt": "olt", "le": "ole", "eq": "oeq", "ne": "une"}


def type_of(dtype: np.dtype, lanes: int = 1) -> str:
    if dtype.kind == "f":
        one = "double" if dtype.itemsize == 8 else "float"
    else:
        one = "i1" if dtype == BOOL else f"i{8 * dtype.itemsize}"
    return one if lanes == 1 else f"<{lanes} x {one}>"


def literal(value: Any, lanes: int = 1) -> str:
    text = f"0x{struct.pack('>d', value).hex()}" if value.dtype.kind == "f" else str(int(value))
    return text if lanes == 1 else f"splat ({type_of(value.dtype)} {text})"


def instruction(node: Node, operands: list[str], lanes: int) -> str:
    """The right side of the assignment. Intrinsics are overloaded, so LLVM declares them as they are used."""
    operation, source = node.operation, node.arguments[-1].dtype
    kind, result, listed = type_of(source, lanes), type_of(node.dtype, lanes), ", ".join(operands)
    is_float, sign = source.kind == "f", "s" if source.kind == "i" else "u"
    if operation == "select":
        return f"select {type_of(BOOL, lanes)} {operands[0]}, {kind} {operands[1]}, {kind} {operands[2]}"
    if operation in _FLOAT_TESTS:
        ordered = operation if operation in ("eq", "ne") else sign + operation
        return (
            f"fcmp {_FLOAT_TESTS[operation]} {kind} {listed}"
            if is_float
            else f"icmp {ordered} {kind} {listed}"
        )
    if operation in _INTRINSICS:
        return f"call {kind} @llvm.{_INTRINSICS[operation]}({', '.join(f'{kind} {x}' for x in operands)})"
    if operation == "bitcast":
        return f"bitcast {kind} {listed} to {result}"
    if operation == "convert":
        return _conversion(source, node.dtype, f"{kind} {listed}", result)
    if operation == "neg":
        return f"fneg {kind} {listed}" if is_float else f"sub {kind} zeroinitializer, {listed}"
    if operation == "not":
        return f"xor {kind} {listed}, {literal(~source.type(0), lanes)}"
    if is_float:
        return f"f{operation} {'contract ' * (node.detail == FUSIBLE)}{kind} {listed}"
    return f"{sign * (operation in ('div', 'rem'))}{operation} {kind} {listed}"


def _conversion(source: np.dtype, target: np.dtype, operand: str, result: str) -> str:
    signed = source.kind == "i"
    if source.kind == "f" and target.kind != "f":
        name = "fptosi" if target.kind == "i" else "fptoui"
    elif source.kind == "f":
        name = "fpext" if target.itemsize > source.itemsize else "fptrunc"
    elif target.kind == "f":
        name = "sitofp" if signed else "uitofp"
    elif source == BOOL or target.itemsize > source.itemsize:
        name = "sext" if signed else "zext"
    else:
        name = "trunc" if target.itemsize < source.itemsize else "bitcast"
    return f"{name} {operand} to {result}"

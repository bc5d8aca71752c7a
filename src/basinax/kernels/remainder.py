"""C's fmod, exactly. LLVM's own would call the C library, one lane at a time."""

import numpy as np

from .graph import Node, fma, select
from .regions import Nodes, Pass, loop

_EXACT_QUOTIENT = 2.0**50  # below it, a rounded quotient is too large by one at most
_RAISE = 2.0**40


def remainder(x: Node, y: Node) -> Node:
    divisor = abs(y)

    def shrink(counter: Node, carried: Nodes) -> Pass:
        """A huge quotient is first taken by the divisor times a power of two."""
        rest, multiple = carried
        huge = (rest > multiple * _EXACT_QUOTIENT) & (multiple > 0) & (rest < np.inf)
        raised = multiple > divisor
        rest = select(raised & ~huge, _reduced(rest, multiple), rest)
        return Pass(huge | raised, [rest, select(huge, multiple * _RAISE, divisor)])

    rest = loop([abs(x), divisor], shrink, x.graph)[0]
    return select(rest < divisor, rest, _reduced(rest, divisor)).apply("copysign", x)


def _reduced(x: Node, y: Node) -> Node:
    rest = fma(-(x / y).apply("floor"), y, x)
    return select(rest < 0, rest + y, rest)

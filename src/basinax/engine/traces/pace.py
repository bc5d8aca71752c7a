"""How far the argument of a smooth function may move in one step, so that a narrow pulse is not stepped over.

Step control sees only what the stages sample. But a pulse is made by some function's argument passing through
a narrow stretch, and that argument can be watched from afar. Each step may cover part of the remaining distance.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

_RADIANS = 1.5  # so that a step holds one turning point at most
# A step may span so many e-foldings within the stretch where a function bends.
_E_FOLDINGS = 2
# Outside it, a step may span this share of the distance from it.
_SHARE = 0.5
_SHARE_TO_A_POLE = 0.7
STEEP_POWER = 4  # lower powers of a wave make no narrow pulse

WAVES = {"sin", "cos", "tan"}
SATURATING = {
    "exp",
    "expm1",
    "tanh",
    "logistic",
    "erf",
    "erfc",
    "cosh",
    "sinh",
}  # what follows needs no watching
# The operand that must stay clear of zero. A root has no pole there, but the corner of a distance.
_POLES = {"div": 1, "sqrt": 0, "rsqrt": 0, "log": 0, "log2": 0}


def watched_operand(operation: Any) -> int | None:
    name = operation.primitive.name
    if name == "integer_pow":
        return None if 0 <= operation.params["y"] <= STEEP_POWER else 0
    return 0 if name in WAVES or name in SATURATING or name in ("atan", "pow") else _POLES.get(name)


def room(operation: Any, inputs: list[Any]) -> Array:
    """The change to allow in the watched operand."""
    name, size = operation.primitive.name, abs(inputs[_POLES.get(operation.primitive.name, 0)])
    if name in WAVES:
        return jnp.full_like(size, _RADIANS)
    if name in _POLES:
        return _SHARE_TO_A_POLE * size
    if name not in ("pow", "integer_pow"):
        return _E_FOLDINGS + _SHARE * size
    # A high power of a wave is a pulse where the wave peaks, which is mostly at 1.
    power = inputs[1] if name == "pow" else float(operation.params["y"])
    steep = jnp.minimum(
        _SHARE * abs(1 - size) + _E_FOLDINGS / power, jnp.maximum(size, 1) / abs(power) ** 0.5
    )
    return jnp.where(
        (power < 1) & (power != 0), _SHARE_TO_A_POLE * size, jnp.where(power > STEEP_POWER, steep, jnp.inf)
    )

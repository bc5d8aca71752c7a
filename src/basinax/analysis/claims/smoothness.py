"""Searches for what a theorem's function must not have: a zero, a jump or a pole. Points are (sample, state)."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...engine.traces.tracing import bind, interpret, retraced

Function = Callable[[Any], Any]
VANISHED = 1e-14  # of its size at the start: what rounding leaves of a value that has come to zero
_ITERATIONS = 80
_HALVINGS = 50
_JUMP = 1e-6  # of the values at a segment's ends. No slope keeps so much over 1e-15 of its length


def towards_zero(function: Function, points: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Where Newton's shortest steps take each point, within the box."""
    width = high - low

    def step(_: int, y: Any) -> Any:
        value, slope = function(y), jax.jacfwd(function)(y) * width
        moved = jnp.clip(y - width * slope * value / (slope @ slope), low, high)
        return jnp.where(jnp.isfinite(function(moved)) & jnp.isfinite(moved).all(), moved, y)

    return np.asarray(jax.jit(jax.vmap(lambda y: jax.lax.fori_loop(0, _ITERATIONS, step, y)))(points))


def find_jump(function: Function, starts: np.ndarray, ends: np.ndarray) -> np.ndarray | None:
    """A point between some start and its end at which the function, or one of its entries, is not continuous."""

    def unexplained(a: Any, b: Any) -> Any:
        slope = jax.jvp(function, ((a + b) / 2,), (b - a,))[1]
        return abs(function(b) - function(a) - jnp.nan_to_num(slope, posinf=0, neginf=0))

    def search(a: Any, b: Any) -> tuple[Any, Any]:
        size = abs(function(a)) + abs(function(b)) + jnp.finfo(a.dtype).tiny

        def halve(_: int, pair: tuple[Any, Any]) -> tuple[Any, Any]:
            (a, b), middle = pair, (pair[0] + pair[1]) / 2
            first = (unexplained(a, middle) / size).max() > (unexplained(middle, b) / size).max()
            return jnp.where(first, a, middle), jnp.where(first, middle, b)

        a, b = jax.lax.fori_loop(0, _HALVINGS, halve, (a, b))
        return a, (abs(function(b) - function(a)) > _JUMP * size).any()

    places, jumps = map(np.asarray, jax.jit(jax.vmap(search))(starts, ends))
    return places[jumps.argmax()] if jumps.any() else None


def find_pole(function: Function, points: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray | None:
    """A point of the box at which the function divides by zero. They are read off its trace, so a weak one shows."""
    program = retraced(function, [jax.ShapeDtypeStruct(low.shape, low.dtype)])

    def divisors(y: Any) -> Any:
        found = [jnp.ones(1)]

        def apply(operation: Any, inputs: list[Any]) -> list[Any]:
            name = operation.primitive.name
            if name == "div":
                found.append(inputs[1])
            elif name in ("pow", "integer_pow"):
                found.append(
                    jnp.where((inputs[1] if name == "pow" else operation.params["y"]) < 0, inputs[0], 1)
                )
            elif name in ("log", "rsqrt", "tan"):
                found.append(jnp.cos(inputs[0]) if name == "tan" else inputs[0])
            return bind(operation, *inputs)

        interpret(program, [y], apply)
        return jnp.concatenate([jnp.ravel(jnp.asarray(value, float)) for value in found])

    values = np.asarray(jax.vmap(divisors)(points))
    for index in np.flatnonzero(np.ptp(values, axis=0) != 0):
        ends = towards_zero(lambda y, index=index: divisors(y)[index], points, low, high)  # type: ignore[misc]
        vanishes = abs(np.asarray(jax.vmap(divisors)(ends))[:, index]) <= VANISHED * abs(values[:, index])
        # A divisor that only falls steeply, as an exponential does, ends on a side.
        if (vanishes := vanishes & ((ends > low) & (ends < high) | (low == high)).all(axis=1)).any():
            return ends[vanishes.argmax()]
    return None

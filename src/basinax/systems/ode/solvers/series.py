"""Arithmetic on Taylor series in time, one order after another (Jorba and Zou 2005, section 2)."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from ....engine.traces.tracing import bind, without_filler

LINEAR = {"add", "add_any", "sub", "neg", "reduce_sum", "copy", "convert_element_type", "rev", "transpose"}
LINEAR |= {"slice", "squeeze", "unstack", "split", "reshape", "broadcast_in_dim", "stack", "concatenate"}
INDEXING = {"gather", "dynamic_slice"}  # linear in their first operand
# How many products of two series each of the other operations takes.
PRODUCTS = {"mul": 1, "dot_general": 1, "div": 1, "square": 0.5, "integer_pow": 1, "sqrt": 0.5, "pow": 2}


class Series:
    """`rule(k)` gives term k from the terms before it, and from those up to k of the series that came earlier."""

    def __init__(self, first: Any, rule: Callable[[int], Array]) -> None:
        self.terms, self.rule = [first], rule
        self._weighted: dict[int, Array] = {}

    def __getitem__(self, k: int) -> Array:
        return self.terms[k]

    def weighted(self, k: int) -> Array:
        """k times term k, which is term k - 1 of the derivative."""
        if k not in self._weighted:
            self._weighted[k] = _scaled(self[k], k)
        return self._weighted[k]


class Expansion:
    """All the series of one step, each after those that it is made from."""

    def __init__(self) -> None:
        self._all: list[Series] = []

    def new(self, first: Any, rule: Callable[[int], Array]) -> Series:
        self._all.append(Series(first, rule))
        return self._all[-1]

    def extend(self, k: int) -> None:
        for series in self._all:
            series.terms.append(series.rule(k))

    def apply(self, operation: Any, inputs: list[Any]) -> list[Any]:
        """For `interpret`. What does not change with time stays an array."""
        name, plain = operation.primitive.name, functools.partial(bind, operation)
        firsts = plain(*(x[0] if isinstance(x, Series) else x for x in inputs))
        if not any(isinstance(x, Series) for x in inputs):
            return firsts
        if name in LINEAR or name in INDEXING:
            kept = 1 if name in INDEXING else len(inputs)
            linear = functools.partial(bind, without_filler(operation))
            terms = functools.cache(lambda k: linear(*(_term(x, k) for x in inputs[:kept]), *inputs[kept:]))
            return [self.new(first, lambda k, i=i: terms(k)[i]) for i, first in enumerate(firsts)]  # type: ignore[misc]
        if name in ("mul", "dot_general"):
            return [self._product(inputs[0], inputs[1], firsts[0], lambda a, b: plain(a, b)[0])]
        if name == "integer_pow":
            return [self._whole_power(inputs[0], operation.params["y"])]
        return [getattr(self, f"_{name}")(firsts[0], *inputs)]

    def _product(self, a: Any, b: Any, first: Any = None, times: Callable[..., Array] = lax.mul) -> Series:
        first = times(_term(a, 0), _term(b, 0)) if first is None else first
        if isinstance(a, Series) and isinstance(b, Series):
            return self.new(first, lambda k: _sum([times(a[j], b[k - j]) for j in (*_oldest_first(k), 0, k)]))
        return self.new(first, lambda k: times(*(x[k] if isinstance(x, Series) else x for x in (a, b))))

    def _square(self, first: Array, u: Series) -> Series:
        def rule(k: int) -> Array:
            twice = _scaled(_sum([lax.mul(u[j], u[k - j]) for j in reversed(range((k + 1) // 2))]), 2)
            return twice if k % 2 else lax.add(twice, lax.mul(u[k // 2], u[k // 2]))

        return self.new(first, rule)

    def _whole_power(self, u: Series, power: int) -> Any:
        if power <= 1:
            one = jnp.ones_like(u[0])
            return (
                u
                if power == 1
                else one
                if power == 0
                else self._div(u[0] ** power, one, self._whole_power(u, -power))
            )
        root = self._whole_power(u, power // 2)
        square = self._square(root[0] * root[0], root)
        return self._product(square, u) if power % 2 else square

    def _div(self, first: Array, a: Any, b: Any) -> Series:
        if not isinstance(b, Series):
            return self._product(a, lax.reciprocal(jnp.asarray(b, first.dtype)), first)
        inverse = 1 / b[0]
        v: Series = self.new(
            first,
            lambda k: (
                (_term(a, k) - _sum([lax.mul(v[j], b[k - j]) for j in (*_oldest_first(k), 0)])) * inverse
            ),
        )
        return v

    def _sqrt(self, first: Array, u: Series) -> Series:
        inverse = 0.5 / first
        v: Series = self.new(
            first, lambda k: _sum([u[k], *(-lax.mul(v[j], v[k - j]) for j in range(1, k))][::-1]) * inverse
        )
        return v

    def _pow(self, first: Array, base: Series, exponent: Any) -> Series:
        """From base v' = exponent v base'. The exponent does not change with time."""
        inverse = 1 / base[0]
        raised = (exponent + 1) * inverse

        def rule(k: int) -> Array:
            order = (*_oldest_first(k), k)
            weighted, plain = (
                _sum([lax.mul(u(j), v[k - j]) for j in order]) for u in (base.weighted, base.__getitem__)
            )
            return _scaled(raised, 1 / k) * weighted - inverse * plain

        v = self.new(first, rule)
        return v


def _term(x: Any, k: int) -> Any:
    return x[k] if isinstance(x, Series) else jnp.zeros_like(x) if k else x


def _oldest_first(k: int) -> list[int]:
    """The j between 0 and k, so that a sum over terms j and k - j waits for the newest ones only at its end."""
    return sorted(range(1, k), key=lambda j: abs(2 * j - k))


def _scaled(term: Array, factor: float) -> Array:
    return term if factor == 1 else lax.mul(term, term.dtype.type(factor))


def _sum(terms: Sequence[Array]) -> Array:
    return functools.reduce(lax.add, terms)

"""Keeps the digits that a difference such as 1 - exp(-a*P) loses when P is small.

As it is written, that difference is exactly zero from P = 1e-17 on, and the parasitoid of a Nicholson-Bailey model dies
of it. So each value is also kept as a base and an excess, such as 1 and expm1(-a*P). Where the program subtracts a
value's own base from it, and little is left, the excess is taken in place of the difference.
"""

import collections
import functools
import itertools
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...engine.columns import Values
from ...engine.traces.tracing import Jaxpr, bind, interpret, retraced

# A difference below this share of its terms is replaced. Above it, the difference loses two digits at most.
_CANCELLED = 0.01
# A value keeps so many ways of splitting it, which bounds the work on long products.
_MOST_SPLITS = 4


@dataclass(frozen=True)
class _Product:
    """A value by its form: a number, times powers of other values. Equal forms are equal values."""

    number: float = 1.0
    powers: frozenset[tuple[Hashable, int]] = frozenset()

    def times(self, other: "_Product", power: int = 1) -> "_Product":
        powers = collections.Counter(dict(self.powers))
        powers.update({factor: power * own for factor, own in other.powers})
        with np.errstate(all="ignore"):
            number = self.number * float(np.float64(other.number) ** power)
        return _Product(number, frozenset((factor, own) for factor, own in powers.items() if own))

    def signed(self, sign: int) -> "_Product":
        return _Product(sign * self.number, self.powers)


_ONE = _Product()


class _Split(NamedTuple):
    """A value as base + excess. Each part is traced only if it is asked for."""

    form: _Product
    base: Callable[[], Values]
    excess: Callable[[], Values]


class _Value(NamedTuple):
    plain: Values
    form: _Product
    is_stateful: bool
    splits: tuple[_Split, ...] = ()


def without_cancellation(program: Jaxpr) -> Jaxpr:
    def rewritten(t: Array, y: Array, *p: Array) -> list[Values]:
        inputs = [_Value(x, _opaque(("input", place)), x is y) for place, x in enumerate((t, y, *p))]
        names: dict[Hashable, int] = {}
        return [
            _value(result).plain for result in interpret(program, inputs, functools.partial(_apply, names))
        ]

    return retraced(rewritten, program.in_avals)


def _opaque(name: Hashable) -> _Product:
    return _Product(1.0, frozenset([(name, 1)]))


def _value(x: Values) -> _Value:
    if isinstance(x, _Value):
        return x
    return _Value(x, _Product(float(x)) if np.ndim(x) == 0 else _opaque(("constant", id(x))), False)


def _apply(names: dict[Hashable, int], operation: Any, raw: list[Values]) -> list[_Value]:
    name, inputs = operation.primitive.name, [_value(x) for x in raw]
    results = bind(operation, *(x.plain for x in inputs))
    is_stateful = any(x.is_stateful for x in inputs)
    number = names.setdefault((name, repr(operation.params), *(x.form for x in inputs)), len(names))
    values = [_Value(result, _opaque((number, place)), is_stateful) for place, result in enumerate(results)]
    if len(values) != 1 or operation.outvars[0].aval.dtype != np.float64:
        return values

    (value,) = values
    if name == "convert_element_type" and jnp.issubdtype(operation.invars[0].aval.dtype, jnp.number):
        return [inputs[0]._replace(plain=value.plain)] if np.ndim(value.plain) == 0 or is_stateful else values
    if name in ("mul", "div"):
        value = value._replace(form=inputs[0].form.times(inputs[1].form, 1 if name == "mul" else -1))
    if name == "neg":
        value = value._replace(form=inputs[0].form.signed(-1))
    if not is_stateful:
        return [value]
    splits = itertools.islice(_splits(operation, value, *inputs), _MOST_SPLITS)
    return [value._replace(plain=_with_all_digits(name, value.plain, inputs), splits=tuple(splits))]


def _with_all_digits(name: str, plain: Array, inputs: list[_Value]) -> Array:
    if name == "log":
        for split in inputs[0].splits:
            if split.form == _ONE:
                excess = split.excess()
                return jnp.where(abs(excess) < _CANCELLED, jnp.log1p(excess), plain)
    if name in ("add", "sub"):
        terms = (inputs[0], 1), (inputs[1], 1 if name == "add" else -1)
        for (whole, whole_sign), (other, sign) in itertools.permutations(terms):
            for split in other.splits:
                if split.form.signed(sign) == whole.form.signed(-whole_sign):
                    excess = split.excess()
                    return jnp.where(abs(excess) < _CANCELLED * abs(whole.plain), sign * excess, plain)
    return plain


def _splits(operation: Any, value: _Value, *inputs: _Value) -> Iterator[_Split]:
    name, a, b = operation.primitive.name, inputs[0], inputs[-1]
    if name == "exp":
        yield _Split(_ONE, lambda: 1.0, lambda: jnp.expm1(a.plain))
    elif name == "neg":
        yield from (_times(split, _value(-1.0)) for split in a.splits)
    elif name in ("add", "sub"):
        yield from _of_a_sum(a, b if name == "add" else _negated(b))
    elif name == "mul":
        yield from (_times(split, b) for split in a.splits)
        yield from (_times(split, a) for split in b.splits)
        yield from (_product(one, other, b) for one in a.splits for other in b.splits)
    elif name == "div":
        yield from (_over(split, b) for split in a.splits)
        yield from (_under(a, split, value) for split in b.splits)
    elif name == "pow" and not a.is_stateful:
        yield _Split(_ONE, lambda: 1.0, lambda: jnp.expm1(b.plain * jnp.log(a.plain)))
    elif name in ("pow", "integer_pow", "square", "sqrt"):
        power = {"pow": b.plain, "square": 2, "sqrt": 0.5}.get(name, operation.params.get("y"))
        yield from (_raised(split, power) for split in a.splits if split.form == _ONE)


def _negated(x: _Value) -> _Value:
    return _Value(
        -x.plain, x.form.signed(-1), x.is_stateful, tuple(_times(split, _value(-1.0)) for split in x.splits)
    )


def _of_a_sum(a: _Value, b: _Value) -> Iterator[_Split]:
    """A term that is free of the state is a base. So is a term's own base."""
    for one, other in (a, b), (b, a):
        yield from _plus(one, other)


def _plus(one: _Value, other: _Value) -> Iterator[_Split]:
    def with_other(split: _Split) -> _Split:
        return split._replace(excess=lambda: split.excess() + other.plain)

    if one.is_stateful:
        yield from map(with_other, one.splits)
    else:
        yield _Split(one.form, lambda: one.plain, lambda: other.plain)


def _times(split: _Split, x: _Value) -> _Split:
    return _Split(split.form.times(x.form), lambda: split.base() * x.plain, lambda: split.excess() * x.plain)


def _over(split: _Split, x: _Value) -> _Split:
    return _Split(
        split.form.times(x.form, -1), lambda: split.base() / x.plain, lambda: split.excess() / x.plain
    )


def _under(x: _Value, split: _Split, quotient: _Value) -> _Split:
    form = x.form.times(split.form, -1)
    return _Split(
        form, lambda: x.plain / split.base(), lambda: -quotient.plain * split.excess() / split.base()
    )


def _product(one: _Split, other: _Split, whole_other: _Value) -> _Split:
    def excess() -> Values:
        return one.excess() * whole_other.plain + one.base() * other.excess()

    return _Split(one.form.times(other.form), lambda: one.base() * other.base(), excess)


def _raised(split: _Split, power: Values) -> _Split:
    return _Split(_ONE, lambda: 1.0, lambda: jnp.expm1(power * jnp.log1p(split.excess())))

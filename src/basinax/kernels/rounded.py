"""A primitive that changes no value, but keeps compilers from fusing a product into the sum that follows it."""

from typing import Any

import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .graph import FUSIBLE, Node

_ROUNDED = Primitive("rounded")


def rounded(product: Any) -> Array:
    return _ROUNDED.bind(product)


def unfused(x: Node) -> Node:
    """The same in a kernel."""
    if x.operation == "neg":
        return -unfused(x.arguments[0])
    is_fusible = x.operation == "mul" and x.detail == FUSIBLE
    return x.arguments[0] * x.arguments[1] if is_fusible else x


def _behind_a_test(product: Array) -> Array:
    """XLA does not fuse across this."""
    return lax.select(lax.ne(product, product), lax.full_like(product, np.nan), product)


_ROUNDED.def_impl(lambda product: product)
_ROUNDED.def_abstract_eval(lambda product: product)
ad.primitive_jvps[_ROUNDED] = lambda primals, tangents: (rounded(*primals), *tangents)
batching.defvectorized(_ROUNDED)
mlir.register_lowering(_ROUNDED, mlir.lower_fun(_behind_a_test, multiple_results=False))

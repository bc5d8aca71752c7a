"""What a back end is asked to run. Everything is written in JAX, for one sample."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

SUBROUTINE = "subroutine"


class Cancelled(BaseException):
    """The run was stopped from another thread. Like Ctrl-C, it is no fault, and passes the handlers of faults."""


class Unsupported(Exception):
    """The program cannot be lowered to machine code. The message names the part."""


@dataclass(frozen=True)
class Table:
    """An input that all the samples share. Every other input has the samples along its last axis."""

    values: np.ndarray


class Record(NamedTuple):
    """Values to be written into one of the sample's slots, unless that is negative."""

    slot: Array
    values: Array


class Log(NamedTuple):
    """Where records go: into `values[rows[sample], slot]`."""

    values: np.ndarray
    rows: np.ndarray


@dataclass(frozen=True)
class Program:
    """`state = begin(given, start)`, and then `advance(given, state)` until `done(state)`.

    All three are pytrees of floats. What depends on `given` alone is worked out once for each sample.
    """

    begin: Callable[[Any, Any], Any]
    advance: Callable[[Any, Any], tuple[Any, Record | None]] | None = None
    done: Callable[[Any], Any] = lambda state: True


def subroutine(function: Callable[..., Any]) -> Any:
    """A function that is traced once, and compiled once if it is large, however often it is called."""

    def called(*arguments: Any) -> Any:
        return function(*arguments)

    called.__name__ = SUBROUTINE
    return jax.jit(called)


def one_sample(inputs: Any, dtype: Any) -> Any:
    """The shapes that a program sees."""
    return jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(
            leaf.values.shape if isinstance(leaf, Table) else leaf.shape[:-1], dtype
        ),
        inputs,
    )

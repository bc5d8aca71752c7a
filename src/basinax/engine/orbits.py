"""Orbits, as far as they have been followed. They never change: each method gives new ones."""

import enum
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .columns import Columns, contract, repeated

NEVER = 1e290  # an end time that no orbit reaches, and that may still be subtracted from
_LARGEST_LOGARITHM = 700  # whose exponential is finite


class Status(enum.IntEnum):
    RUNNING = 0
    PAUSED = 1  # its steps are used up
    ALERT = 2  # the step asks the host to look at it; never seen outside `Flow`
    ARRIVED = 3
    CROSSED = 4
    # An orbit ends with one of the rest.
    TRAPPED = 5
    ESCAPED = 6
    NEGATIVE = 7
    NOT_A_NUMBER = 8
    COLLAPSED = 9
    TOO_SLOW = 10
    PILED_UP = 11  # its events or switches come ever faster


@dataclass(frozen=True)
class Tangents(Columns):
    """Tangent vectors, as the two factors of their QR decomposition."""

    scale: np.ndarray  # the unit of each state's tangent; 0 for relative changes
    basis: np.ndarray  # orthonormal (vector, state)
    triangle: np.ndarray  # (column, row)
    growth: np.ndarray  # the logarithms of its diagonal, which hold where that has underflowed
    flattened: np.ndarray  # how many directions a reset or a slide has taken to zero. They are kept, but tiny

    def exactly(self, exponents: np.ndarray) -> np.ndarray:
        """With minus infinity for those directions."""
        return np.where(
            np.argsort(np.argsort(exponents, axis=0), axis=0) < self.flattened, -np.inf, exponents
        )

    @property
    def vectors(self) -> np.ndarray:
        """(state, vector, sample)."""
        return contract("kis,cks->ics", self.basis, self.triangle)


@dataclass(frozen=True)
class Orbits(Columns):
    """Arrays are (..., sample). They come from `Flow.start`."""

    y: np.ndarray  # the state, or its logarithm where `sign` says so
    sign: np.ndarray  # 0, or the sign of a state that is kept as a logarithm
    p: np.ndarray
    t: np.ndarray
    h: np.ndarray  # the next step; 0 before the first
    status: np.ndarray
    steps: np.ndarray
    rtol: np.ndarray
    atol: np.ndarray  # the user's, or the rounding noise of the rates where that is larger
    floor: np.ndarray  # 0 until a state has changed sign; then the size below which its error is absolute
    longest: np.ndarray  # step
    stiff: np.ndarray
    by_series: np.ndarray  # whether its explicit steps are Taylor series
    singular: np.ndarray  # whether it needs the careful formulas: rounded as written, and with their limits
    reviewed: np.ndarray  # the step count and the time at the last review
    trap: np.ndarray  # the one that holds it, or -1
    outputs: np.ndarray  # how many output times, or returns, it has passed
    low: Any = None  # each state's range since `watched`
    high: Any = None
    tangents: Any = None
    slides: Any = None  # the fields of `Slides`, stacked
    # The fields of `Agenda`:
    armed: Any = None
    fired: Any = None
    due: Any = None
    kept: Any = None

    @property
    def state(self) -> np.ndarray:
        return plain(self.y, self.sign)

    @property
    def ended(self) -> np.ndarray:
        return self.status >= Status.TRAPPED

    @property
    def surfaces(self) -> np.ndarray:
        """On how many each slides."""
        return repeated(0, len(self)) if self.slides is None else self.slides[0].max(axis=0).astype(int)

    @property
    def waiting(self) -> np.ndarray:
        """Whether an event that has been triggered is still to come."""
        return repeated(False, len(self)) if self.due is None else (self.due < np.inf).any(axis=(0, 1))

    def position(self, scale: np.ndarray | float) -> np.ndarray:
        return position(self.y, self.sign, scale)

    def displaced(self, change: np.ndarray, scale: np.ndarray) -> Self:
        """With that change in `position`."""
        relative = np.where(self.sign != 0, self.y + change, self.y * np.exp(change))
        return self._with({"y": np.where(scale > 0, self.y + change * scale, relative)})

    def placed(self, where: Any, state: Any) -> Self:
        """With new values for the states that the mask selects."""
        return self._with({"y": np.where(where, state, self.y), "sign": np.where(where, 0.0, self.sign)})

    def later(self, duration: np.ndarray) -> Self:
        """With the clock put forward."""
        times = {"t": self.t + duration, "reviewed": self.reviewed + np.outer([0, 1], duration)}
        return self._with(
            times
            if self.due is None
            else times | {"due": self.due + duration, "fired": self.fired + duration}
        )

    def restarted(self) -> Self:
        """With the clock and the step count back at zero."""
        zero, status = repeated(0.0, len(self)), repeated(np.int8(Status.PAUSED), len(self))
        return self.later(-self.t)._with(
            {"t": zero, "steps": zero, "reviewed": repeated([0.0, 0.0], len(self)), "status": status}
        )

    def since(self, epoch: np.ndarray) -> Self:
        """Restarted, on a clock that reads zero at that time of the model's. The last parameter is the epoch."""
        return self.restarted()._with({"p": np.vstack([self.p[:-1], epoch])})

    def watched(self, where: Any = None) -> Self:
        """With each state's range recorded afresh from here on: for all the orbits, or those of a mask."""
        state = self.state
        low, high = (state, state) if where is None else np.where(where, state, [self.low, self.high])
        return self._with({"low": low, "high": high})

    def unwatched(self) -> Self:
        """Their steps are then a little cheaper."""
        return self._with({"low": None, "high": None})

    def stepping(
        self,
        *,
        rtol: Any = None,
        floor: Any = None,
        longest: Any = None,
        next_step: Any = None,
        stiff: Any = None,
    ) -> Self:
        """With other terms for the step control. What is left out stays as it is."""
        given = {"rtol": rtol, "floor": floor, "longest": longest, "h": next_step, "stiff": stiff}
        olds = {name: getattr(self, name) for name, value in given.items() if value is not None}
        return self._with({name: np.full(old.shape, given[name], old.dtype) for name, old in olds.items()})

    def with_tangents(self, scale: np.ndarray, basis: np.ndarray) -> Self:
        """Carrying the orthonormal (vector, state, sample), in units of `scale`."""
        size, count = self.y.shape
        unstretched = repeated(np.eye(size), count), repeated(np.zeros(size), count), repeated(0.0, count)
        return self._with(
            {"tangents": Tangents(np.array(scale, float), np.array(basis, float), *unstretched)}
        )

    def without_tangents(self) -> Self:
        return self._with({"tangents": None})


def plain(y: np.ndarray, sign: np.ndarray) -> np.ndarray:
    """The states, of which those with a sign are kept as logarithms."""
    return (
        np.where(sign != 0, sign * np.exp(np.minimum(y, _LARGEST_LOGARITHM)), y) if sign.any() else y.copy()
    )


def position(y: np.ndarray, sign: np.ndarray, scale: np.ndarray | float) -> np.ndarray:
    """Each state in units of `scale`, or the logarithm of its size where that is 0."""
    if not sign.any():
        return y / scale if np.all(scale) else np.where(scale > 0, y / scale, np.log(abs(y)))
    return np.where(scale > 0, plain(y, sign) / scale, np.where(sign != 0, y, np.log(abs(y))))

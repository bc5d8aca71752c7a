"""Orbits that are followed in windows of steps, with what those windows have measured.

A rule may move the orbits on. Everything else here is written only as a window opens and closes.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..engine.columns import MutableColumns
from ..engine.orbits import Orbits
from ..engine.space import StateSpace
from ..numerics.linear import TINY
from .frame import Frame

# These only choose what to try, and in which coordinates. A wrong guess costs time, and never a verdict.

# An orbit on its way to an equilibrium keeps less than this share of its range from one window to the next.
_KEPT_RANGE = 0.4
# An orbit at rest hovers within so many times the error of a step, but within these bounds.
_HOVERING = 300
_STILL = (1e-6, 1e-3)
# A state that drifts grows by this factor from one window to the next, and ends this near to its peak.
_DRIFT = 1.3
_AT_ITS_PEAK = 0.99
# A state that is dying out is below this share of its peak, and below this share of its size a window ago.
_FAINT = 1e-3
_HALVED = 0.5


@dataclass
class Track(MutableColumns):
    orbits: Orbits
    # The number of each sample, under which the rules keep their memories.
    index: np.ndarray
    origin: np.ndarray
    # The forcing period, or 0.
    forcing: np.ndarray
    # The time at which this window ends at the latest.
    horizon: np.ndarray
    # Each state's largest size so far, which is its only natural scale.
    peak: np.ndarray
    # The smallest size to which each state has fallen.
    trough: np.ndarray
    # Each state's size and range in the window before this one.
    earlier_size: np.ndarray
    earlier_range: np.ndarray
    # The logarithm of each state's size as this window opened.
    earlier_magnitude: np.ndarray
    # The time and the step count as this window opened.
    opened_at: np.ndarray
    opened_after: np.ndarray
    mean_step: np.ndarray

    @classmethod
    def of(cls, orbits: Orbits, forcing: np.ndarray) -> Self:
        count, size = len(orbits), orbits.size
        return cls(
            orbits=orbits,
            index=np.arange(count),
            origin=orbits.state,
            forcing=forcing,
            horizon=np.full(count, np.inf),
            peak=size,
            trough=np.full(size.shape, np.inf),
            earlier_size=size.copy(),
            earlier_range=np.full(size.shape, np.inf),
            earlier_magnitude=np.zeros(size.shape),
            opened_at=np.array(orbits.t),
            opened_after=np.array(orbits.steps),
            mean_step=np.zeros(count),
        )

    def open_window(self, space: StateSpace) -> None:
        orbits = self.orbits
        self.earlier_size = self.size
        self.earlier_range = orbits.extent
        self.earlier_magnitude = self.magnitude
        self.opened_at = np.array(orbits.t)
        self.opened_after = np.array(orbits.steps)
        self.orbits = orbits.rescaled().placed(space.angles, space.wrapped(orbits.y)).watched()

    def close_window(self) -> None:
        least = np.minimum(abs(self.orbits.low), abs(self.orbits.high))
        fell = np.log(least) < self.earlier_magnitude - 1
        self.trough = np.where(fell, np.minimum(self.trough, least), self.trough)
        self.peak = np.maximum(self.peak, self.size)
        self.mean_step = self.duration / (self.orbits.steps - self.opened_after)

    @property
    def duration(self) -> np.ndarray:
        return self.orbits.t - self.opened_at

    def span_of(self, steps: int) -> np.ndarray:
        """The time that so many steps should take, rounded up to whole periods of any forcing."""
        span = steps * self.mean_step
        return np.where(self.is_forced, np.ceil(span / self.forcing) * self.forcing, span)

    @property
    def size(self) -> np.ndarray:
        return self.orbits.size

    @property
    def magnitude(self) -> np.ndarray:
        return self.orbits.position(0.0)

    @property
    def is_forced(self) -> np.ndarray:
        return self.forcing > 0

    @property
    def held(self) -> np.ndarray:
        """The states that the equations have kept at exactly zero in this window, and not by underflow."""
        orbits = self.orbits
        return (self.size == 0) & (orbits.sign == 0) & ((self.peak == 0) | ~orbits.has_changed_sign)

    def keeps_sign(self, space: StateSpace) -> np.ndarray:
        return ~self.orbits.has_changed_sign & ~space.angles

    def recurs(self, space: StateSpace) -> np.ndarray:
        """The orbits that keep moving, and whose range is not collapsing."""
        extent = self.orbits.extent
        unit = np.where(space.angles, np.inf, self.peak + TINY)
        now = (extent / unit).max(axis=0)
        before = (self.earlier_range / unit).max(axis=0)
        keeps_its_range = (before > 0) & (now >= _KEPT_RANGE * before)
        chosen = keeps_its_range | self.orbits.turns_round(space, self.earlier_range) | self.is_forced
        if not chosen.any():
            return chosen
        return chosen & (self.frame(space).amplitude > np.clip(_HOVERING * self.orbits.error, *_STILL))

    def drifts(self, space: StateSpace) -> np.ndarray:
        size = self.size
        outward = (size > _DRIFT * self.earlier_size) & (size >= self.peak) & ~space.angles
        return (outward & (abs(self.orbits.state) > _AT_ITS_PEAK * size)).any(axis=0)

    def frame(self, space: StateSpace) -> Frame:
        orbits, size, held = self.orbits, self.size, self.held
        keeps_sign = self.keeps_sign(space) & ~held
        vanishing = keeps_sign & (size < _FAINT * self.peak) & (size <= _HALVED * self.earlier_size)
        relative = keeps_sign & ~vanishing & orbits.avoids_zero & ((orbits.y != 0) | (orbits.sign != 0))
        scale = np.where(vanishing | held, self.peak, np.maximum(size, _FAINT * self.peak))
        scale = np.where(relative, 0, space.scale_or_unit(scale))
        extent = np.where(vanishing, 0, orbits.extent / np.where(relative, size, scale))
        amplitude = np.where(self.is_forced, 1, np.fmin(extent.max(axis=0), 1))
        return Frame(scale, vanishing, held, np.broadcast_to(space.angles, size.shape), amplitude)

"""What is remembered of each orbit from one window of steps to the next."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..engine.columns import MutableColumns
from ..engine.orbits import Orbits
from ..engine.space import wrapped
from ..verdicts.table import Reason
from .frame import Frame
from .ode.field import Field
from .ode.flow import Flow
from .ode.section import Section

_STEPS_PER_FORCING = 8  # at least, so that an orbit at rest still feels it
NEAR = 0.1  # amplitudes, within which a return may be worth shooting at

# These choose what to try, and in which coordinates. A wrong guess costs time, and never a verdict.
_KEPT_RANGE = 0.4  # an orbit on its way to an equilibrium loses most of its range from one window to the next
_HOVERING, _STILL = 300, (1e-6, 1e-3)  # tolerances, and bounds on that: the amplitude of an orbit at rest
_DRIFT, _AT_ITS_PEAK = 1.3, 0.99  # the growth, from one window to the next, of a state that drifts
_FAINT, _HALVED = 1e-3, 0.5  # of its peak, and of its size a window ago: a state that is dying out
_SAME_RATE, _GROWN = 0.3, 1e-3  # from one window to the next, for steady growth; and its least in e-foldings
_FLOOR_FALL = 1e-2  # the most in one window


def started(flow: Flow, y: np.ndarray, p: np.ndarray, forcing: np.ndarray) -> Orbits:
    """Orbits whose ranges are watched. `forcing` is each one's forcing period, or 0."""
    return _watched(flow.start(y, p), forcing)


def at_their_epochs(
    flow: Flow, y: np.ndarray, p: np.ndarray, forcing: np.ndarray, steps: int
) -> tuple[Orbits, np.ndarray]:
    """The same from the model's own t = 0, past all that happens only once; and which did not get that far."""
    epoch = np.broadcast_to(flow.field.epoch(p), len(forcing))
    if not epoch.any():
        return _watched(flow.launch(y, p), forcing), np.zeros(len(epoch), bool)
    orbits = _watched(flow.launch(y, np.vstack([p[:-1], 0 * forcing])), forcing)
    orbits = flow.advance(orbits, steps * (epoch < np.inf), np.minimum(epoch, flow.max_time))
    there = (orbits.t >= epoch) & ~orbits.ended
    return orbits.updated(there, orbits[there].since(epoch[there])), ~there & ~orbits.ended


def delaying(field: Field, orbits: Orbits, since: Any) -> np.ndarray:
    """Whether a delayed event is waiting or has fired. Tangents do not carry a change in its time."""
    if not field.events:
        return np.zeros(len(orbits), bool)
    return orbits.waiting | (orbits.fired[field.events.delayed] > since).any(axis=0)


def _watched(orbits: Orbits, forcing: np.ndarray) -> Orbits:
    return orbits.stepping(longest=np.where(forcing > 0, forcing / _STEPS_PER_FORCING, np.inf)).watched()


@dataclass
class History(MutableColumns):
    orbits: Orbits
    index: np.ndarray  # of the sample
    origin: np.ndarray
    forcing: np.ndarray  # the forcing period, or 0
    horizon: np.ndarray  # the time at which this window ends at the latest
    peak: np.ndarray  # each state's largest size so far: its only natural scale
    trough: np.ndarray  # and the smallest to which it has fallen
    depth: np.ndarray  # of the deepest trough, in e-foldings, at the last test for a loop of saddles
    earlier_size: np.ndarray  # in the window before this one
    earlier_range: np.ndarray
    earlier_magnitude: np.ndarray  # log |y| as this window opened
    closest: np.ndarray  # a return must come closer than this to be worth shooting at
    resting: np.ndarray  # since when it has been on an unstable (equilibrium, cycle); NaN if it is not
    drift: np.ndarray  # between its last two returns, in amplitudes
    aperiodic: np.ndarray  # whether its latest returns all stayed apart
    aperiodic_set: np.ndarray  # the known chaotic set or torus on which the last window ended, or -1
    opened: np.ndarray  # the time and the step count as this window opened
    mean_step: np.ndarray  # in this window
    growth: np.ndarray  # each state's exponential rate, since the window before
    growing: np.ndarray  # for how many windows the fastest of them has been steady and positive
    diverges: np.ndarray  # whether nearby orbits have been seen to part from it
    summed: np.ndarray  # whether its running totals have been examined
    reasons: np.ndarray  # the `Reason` to give if the budget ends now

    @classmethod
    def of(cls, orbits: Orbits, forcing: np.ndarray) -> "History":
        count, size = len(orbits), np.maximum(abs(orbits.low), abs(orbits.high))
        return cls(
            orbits=orbits,
            index=np.arange(count),
            origin=orbits.state,
            forcing=forcing,
            horizon=np.full(count, np.inf),
            peak=size,
            trough=np.full(size.shape, np.inf),
            depth=np.zeros(count),
            earlier_size=size.copy(),
            earlier_range=np.full(size.shape, np.inf),
            earlier_magnitude=np.zeros(size.shape),
            closest=np.full(count, NEAR),
            resting=np.full((2, count), np.nan),
            drift=np.full(count, np.inf),
            aperiodic=np.zeros(count, bool),
            aperiodic_set=np.full(count, -1),
            opened=np.stack([orbits.t, orbits.steps]),
            mean_step=np.zeros(count),
            growth=np.zeros(size.shape),
            growing=np.zeros(count, int),
            diverges=np.zeros(count, bool),
            summed=np.zeros(count, bool),
            reasons=np.zeros(count, np.int32),
        )

    def open_window(self, field: Field) -> None:
        orbits = self.orbits
        self.earlier_size, self.earlier_range = self.size, orbits.high - orbits.low
        self.earlier_magnitude, self.opened = self.magnitude, np.stack([orbits.t, orbits.steps])
        # A start far out must not set the tolerance for good.
        orbits = orbits.stepping(floor=np.clip(self.earlier_range, _FLOOR_FALL * orbits.floor, orbits.floor))
        self.orbits = orbits.placed(field.angles, wrapped(orbits.y, field.turns)).watched()

    def close_window(self) -> None:
        least = np.minimum(abs(self.orbits.low), abs(self.orbits.high))
        fell = np.log(least) < self.earlier_magnitude - 1
        self.trough = np.where(fell, np.minimum(self.trough, least), self.trough)
        size, duration = self.size, self.orbits.t - self.opened[0]
        self.peak, self.mean_step = (
            np.maximum(self.peak, size),
            duration / (self.orbits.steps - self.opened[1]),
        )
        before, self.growth = self.growth.max(axis=0), np.log(np.fmax(size / self.earlier_size, 1)) / duration
        now = self.growth.max(axis=0)
        steady = (abs(now - before) < _SAME_RATE * now) & (now * duration > _GROWN)
        self.growing = np.where(steady, self.growing + 1, 0)

    def refresh(self, flow: Flow, steps: int) -> None:
        """Two more windows, after the orbits have been moved."""
        self.orbits = self.orbits.watched()
        for _ in range(2):
            self.open_window(flow.field)
            self.orbits = flow.advance(self.orbits, steps)
            self.close_window()

    def recurs(self, field: Field) -> np.ndarray:
        """The orbits that keep moving, and whose range is not collapsing."""
        extent, unit = self.orbits.high - self.orbits.low, np.where(field.angles, np.inf, self.peak + 1e-300)
        now, before = (extent / unit).max(axis=0), (self.earlier_range / unit).max(axis=0)
        keeps_its_range = (before > 0) & (now >= _KEPT_RANGE * before)
        rotates = (field.angles & (extent > field.turns)).any(axis=0)
        if not (chosen := keeps_its_range | rotates | (self.forcing > 0)).any():
            return chosen
        return chosen & (self.frame(field).amplitude > np.clip(_HOVERING * self.orbits.rtol, *_STILL))

    def drifts(self, field: Field) -> np.ndarray:
        size = self.size
        outward = (size > _DRIFT * self.earlier_size) & (size >= self.peak) & ~field.angles
        return (outward & (abs(self.orbits.state) > _AT_ITS_PEAK * size)).any(axis=0)

    def wanders(self, field: Field) -> np.ndarray:
        """Those that recur, with no sign of anything simpler."""
        simpler = Reason.NEAR_EQUILIBRIUM | Reason.NEAR_CYCLE | Reason.TRANSIENT_CHAOS
        return self.recurs(field) & (self.reasons & simpler == 0) & ~self.drifts(field)

    @property
    def size(self) -> np.ndarray:
        return np.maximum(abs(self.orbits.low), abs(self.orbits.high))

    @property
    def magnitude(self) -> np.ndarray:
        return self.orbits.position(0.0)

    @property
    def held(self) -> np.ndarray:
        """The states that the equations have kept at exactly zero in this window, and not by underflow."""
        return (self.size == 0) & (self.orbits.sign == 0) & ((self.peak == 0) | (self.orbits.floor == 0))

    def keeps_sign(self, field: Field) -> np.ndarray:
        return (self.orbits.floor == 0) & ~field.angles

    def frame(self, field: Field) -> Frame:
        orbits, size, held = self.orbits, self.size, self.held
        keeps_sign = self.keeps_sign(field) & ~held
        vanishing = keeps_sign & (size < _FAINT * self.peak) & (size <= _HALVED * self.earlier_size)
        relative = keeps_sign & ~vanishing & ((orbits.y != 0) | (orbits.sign != 0))
        if field.may_jump:  # a state may then be put on zero, or beyond it, without crossing it
            relative &= (np.sign(orbits.low) * np.sign(orbits.high) > 0) | (orbits.sign != 0)
        scale = np.where(vanishing | held, self.peak, np.maximum(size, _FAINT * self.peak))
        scale = np.where(relative, 0, np.where(field.angles | (scale == 0), field.radians, scale))
        extent = (orbits.high - orbits.low) / np.where(relative, size, scale)
        amplitude = np.where(self.forcing > 0, 1, np.fmin(np.where(vanishing, 0, extent).max(axis=0), 1))
        return Frame(scale, vanishing, held, np.broadcast_to(field.angles, size.shape), amplitude)

    def section(self, flow: Flow, frame: Frame, steps: int) -> Section:
        """One that each orbit should cross within that many steps."""
        orbits, turns = self.orbits, 2 * np.pi * frame.scale * frame.angles
        extent = orbits.high - orbits.low
        merit = np.where(
            frame.vanishing | frame.held, 0, extent / np.where(frame.angles, turns / 2, self.peak)
        )
        direction = np.sign(orbits.y - (orbits.low + orbits.high) / 2)
        turning = direction * turns * (extent > turns)
        return Section.crossed_by(flow, orbits, orbits.low, orbits.high, self.forcing, merit, turning, steps)

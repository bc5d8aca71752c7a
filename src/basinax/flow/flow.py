"""The flow of a model: it takes orbits to a stop, each with the solver that suits it."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ..kernels.program import Flag, Log
from ..models.model import Model
from . import alerts
from .backends import Backend
from .columns import repeated
from .control import HEADROOM
from .derivatives import Derivatives, per_sample
from .field import field_of
from .lane import Conditions, Lane
from .orbits import NEVER, Orbits, Status, Tangents
from .review import next_review, review
from .settings import Settings
from .solvers.choice import HIGH_ORDER, STIFF
from .solvers.solver import Solver
from .solvers.taylor import Taylor, series_cost, series_pays
from .step import Stepper
from .stops.end_time import EndTime
from .stops.output_times import OutputTimes
from .stops.plane import Plane
from .stops.ranges import Ranges
from .stops.stop import Stop
from .stops.traps import Ellipsoids, Traps
from .tangents import Factors

__all__ = ["Ellipsoids", "Flow", "Plane"]

_UNBOUNDED = 1e100  # a state that no bounded orbit reaches, and whose square is finite
_LEAST_STEPS = 256  # of a simulation that depends on time, so that a pulse is not stepped over
_OUTPUTS = {"kernel": 1024, "vmap": 16}  # output times in one run of steps. Under vmap each takes a buffer
# Of the step in which a state changes sign. With the user's atol, a floor only marks that it has.
_FLOOR_SHARE, _MARKING_SHARE = 0.1, 1e-20


class _Course(NamedTuple):
    """What some orbits are to do."""

    stops: tuple[Stop, ...]
    last_step: np.ndarray
    log: Log | None = None  # only in a simulation
    end: float | None = None  # its last time

    def of(self, indices: np.ndarray) -> "_Course":
        log = self.log and Log(self.log.values, self.log.rows[indices])
        return _Course(tuple(stop[indices] for stop in self.stops), self.last_step[indices], log, self.end)


class Flow(Derivatives):
    """Integrates one model on one device. Threads may share it."""

    def __init__(self, model: Model, settings: Settings, device: Any = None) -> None:
        self.settings, self.device = settings, device or jax.local_devices()[0]
        with jax.enable_x64(settings.precision == "float64"), jax.default_device(self.device):
            super().__init__(Backend(field_of(model), settings, self.device))
        # Extrapolating from one return to the next needs smooth rates, and a solver whose errors we know.
        self.takes_shortcuts = settings.switches_solver and not self.field.switches
        self.max_time = settings.max_time or NEVER
        self._atol = np.where(self.field.populations, 0.0, settings.atol or 0.0)
        self._cancelled = Flag()

    def start(self, y: np.ndarray, p: np.ndarray) -> Orbits:
        """Orbits at t = 0, from (state, sample) and (parameter, sample)."""
        size, count = y.shape
        zero, zeros = repeated(0.0, count), repeated(np.zeros(size), count)
        return Orbits(
            y=np.array(y, float),
            sign=zeros,
            p=p,
            t=zero,
            h=zero,
            status=repeated(np.int8(Status.PAUSED), count),
            steps=zero,
            rtol=repeated(self.settings.rtol, count),
            atol=repeated(self._atol[:, 0], count),
            floor=zeros,
            longest=repeated(np.inf, count),
            stiff=repeated(self.settings.solver.implicit, count),
            by_series=repeated(False, count),
            reviewed=repeated([0.0, 0.0], count),
            trap=repeated(-1.0, count),
        )

    def advance(
        self,
        orbits: Orbits,
        max_steps: Any,
        until: Any = NEVER,
        section: Plane | None = None,
        traps: Ellipsoids | None = None,
    ) -> Orbits:
        """The orbits at the first of their stops, which their `status` names. Those that have ended stay so.

        `max_steps` and `until` are numbers, or one for each orbit. Orbits that carry tangents pass through traps.
        """
        size, count = orbits.y.shape
        stops: list[Stop] = [EndTime(per_sample(until, count))]
        # Stops that nothing reaches cost less than compiling the step once more without them.
        if section is not None or orbits.low is not None:
            stops.append(section or Plane.nowhere(size, count))
        if orbits.low is not None:
            stops.append(Ranges())
        if orbits.tangents is None:
            stops.append(Traps.of(traps or Ellipsoids.none(size)))
        return self._follow(orbits, _Course(tuple(stops), orbits.steps + max_steps))

    def trajectories(self, y: np.ndarray, p: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, Orbits]:
        """The states (sample, time, state) at rising `times`, NaN after an orbit has ended, and the orbits."""
        orbits, (size, count), room = self.start(y, p), y.shape, _OUTPUTS[self.backend.name]
        if not self.field.autonomous:
            orbits = orbits.stepping(longest=times[-1] / _LEAST_STEPS)
        elif self._has_series():
            orbits = dataclasses.replace(orbits, by_series=self.across("series", self._series_pays, y, p) > 0)
        states = np.full((count, len(times), size), np.nan)
        if times[0] == 0:
            states[:, 0] = y.T
        for first in range(int(times[0] == 0), len(times), room):
            block = slice(first, first + room)
            log = Log(states[:, block], np.arange(count))
            course = _Course((OutputTimes.of(times[block], room),), repeated(np.inf, count), log, times[-1])
            orbits = self._follow(dataclasses.replace(orbits, outputs=repeated(0.0, count)), course)
        return states.astype(self.backend.dtype, copy=False), orbits

    def cancel(self) -> None:
        """Make the calls that other threads are in raise `Cancelled`."""
        self._cancelled.value = True

    def _follow(self, orbits: Orbits, course: _Course) -> Orbits:
        """Rounds of steps, on ever fewer orbits."""
        orbits = dataclasses.replace(
            orbits, status=np.where(orbits.ended, orbits.status, np.int8(Status.PAUSED))
        )
        stopped: list[tuple[np.ndarray, Orbits]] = []
        places = np.arange(len(orbits))
        with np.errstate(all="ignore"):
            while (active := (orbits.status == Status.PAUSED) & (orbits.steps < course.last_step)).any():
                if not active.all():
                    going = np.flatnonzero(active)
                    stopped.append((places[~active], orbits[~active]))
                    places, orbits, course = places[going], orbits[going], course.of(going)
                orbits = self._round(orbits, course)
        return Orbits.reunited([*stopped, (places, orbits)])

    def _round(self, orbits: Orbits, course: _Course) -> Orbits:
        due = next_review(orbits)
        course = course._replace(last_step=np.minimum(course.last_step, due))
        kinds = 4 * orbits.stiff + 2 * orbits.by_series + orbits.sign.any(axis=0)
        if kinds.min() == kinds.max():
            orbits = self._steps(orbits, course)
        else:
            for indices in (np.flatnonzero(kinds == kind) for kind in np.unique(kinds)):
                orbits = orbits.updated(indices, self._steps(orbits[indices], course.of(indices)))
        orbits = _mended(orbits, (orbits.status == Status.ALERT) & orbits.by_series, _by_stages)
        simulating, switches = course.log is not None, self.settings.switches_solver
        ceiling = self._ceiling(course)
        orbits = _mended(
            orbits, orbits.status == Status.ALERT, lambda o: alerts.answer(self, o, ceiling, simulating)
        )
        return _mended(
            orbits,
            (orbits.steps >= due) & ~orbits.ended,
            lambda o: review(self, o, self._atol, switches, course.end),
        )

    def _steps(self, orbits: Orbits, course: _Course) -> Orbits:
        """Run orbits that all take the same kind of step."""
        count, tangents, logged = len(orbits), orbits.tangents, bool(orbits.sign[:, 0].any())
        share = _FLOOR_SHARE if self.settings.atol is None else _MARKING_SHARE
        limits = (
            orbits.rtol,
            orbits.atol,
            orbits.longest,
            repeated(self._ceiling(course), count),
            repeated(share, count),
        )
        conditions = Conditions(
            orbits.p, orbits.sign if logged else None, *limits, tangents and tangents.scale
        )
        lane = Lane(
            t=orbits.t,
            h=orbits.h,
            y=orbits.y,
            slope=repeated(np.zeros(len(orbits.y)), count),
            floor=orbits.floor,
            steps_left=(budget := np.ceil(course.last_step - orbits.steps)),
            status=repeated(0.0, count),
            tangents=tangents and Factors(tangents.basis, tangents.triangle, tangents.growth),
            memories=tuple(stop.recall(orbits) for stop in course.stops),
        )
        solver, given = self._solver(orbits), (conditions, course.stops)
        key = solver, "logarithms" * logged, "tangents" * (tangents is not None), *map(type, course.stops)
        runner = self.backend.runner(
            key, lambda: Stepper(self.field, solver).program, given, lane, wide=course.log is not None
        )
        lane = runner(given, lane, course.log, self._cancelled)
        kept = {
            "t": lane.t,
            "h": lane.h,
            "y": lane.y,
            "floor": lane.floor,
            "status": lane.status.astype(np.int8),
        }
        kept |= {"steps": orbits.steps + budget - lane.steps_left}
        kept |= {"tangents": tangents and Tangents(tangents.scale, *lane.tangents)}
        for stop, memory in zip(course.stops, lane.memories, strict=True):
            kept |= stop.remember(memory)
        return dataclasses.replace(orbits, **kept)

    def _solver(self, orbits: Orbits) -> Solver:
        chosen, tangents = self.settings.solver, orbits.tangents is not None
        if orbits.stiff[0] and (tangents or self.settings.switches_solver):
            return self.backend.fitted(STIFF)
        return (
            Taylor(self.field.program)
            if orbits.by_series[0]
            else self.backend.fitted(HIGH_ORDER if tangents else chosen)
        )

    def _has_series(self) -> bool:
        fits = (
            self.settings.switches_solver
            and self.settings.solver is HIGH_ORDER
            and self.backend.name == "kernel"
        )
        return fits and self._series_cost() is not None

    def _series_cost(self) -> Any:
        return self.backend.once("series cost", lambda: series_cost(self.field.program))

    def _series_pays(self, y: Array, p: Array) -> Array:
        return series_pays(self.field.program, self._series_cost(), y, p)

    def _ceiling(self, course: _Course) -> float:
        """A simulation follows the equations as far as floats go."""
        return _UNBOUNDED if course.log is None else HEADROOM * float(np.finfo(self.backend.dtype).max)


def _mended(orbits: Orbits, which: np.ndarray, mend: Callable[[Orbits], Orbits]) -> Orbits:
    return orbits.updated(which, mend(orbits[which])) if which.any() else orbits


def _by_stages(orbits: Orbits) -> Orbits:
    """A series fails at a zero base, and near one. Runge-Kutta steps then meet the trouble for themselves."""
    status = np.full(len(orbits), Status.PAUSED, np.int8)
    return dataclasses.replace(orbits, by_series=np.zeros(len(orbits), bool), status=status)

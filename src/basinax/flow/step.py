"""One attempted step of one orbit. Every back end runs this."""

import functools
from dataclasses import dataclass
from typing import Any, cast

import diffrax
import jax
import jax.numpy as jnp
from jax import Array

from ..kernels.program import Program, Record
from . import control
from .field import Field
from .lane import Conditions, Lane, Trial, smaller
from .orbits import Status
from .solvers.solver import Arguments, Solver
from .stops.stop import Step, Stop
from .tangents import step_with_tangents

Given = tuple[Conditions, tuple[Stop, ...]]


@dataclass(frozen=True)
class Stepper:
    field: Field
    solver: Solver

    @property
    def program(self) -> Program:
        return Program(self.begin, self.attempt, lambda lane: lane.status != Status.RUNNING)

    def begin(self, given: Given, lane: Lane) -> Lane:
        conditions, stops = given
        slope = self._term.vf(0, lane.y, self._arguments(conditions, lane))
        status = jnp.where(jnp.isfinite(slope).all(), Status.RUNNING, Status.ALERT)
        for stop in stops:
            status = jnp.where(stop.holds_already(lane), stop.status, status)
        h = jnp.where(lane.h == 0, control.first_step(lane.y, slope), lane.h)
        return lane._replace(slope=slope, h=h, status=status.astype(h.dtype))

    def attempt(self, given: Given, lane: Lane) -> tuple[Lane, Record | None]:
        conditions, stops = given
        watching = list(zip(stops, lane.memories, strict=True))
        limits = [stop.longest_step(conditions, lane, memory) for stop, memory in watching]
        h = functools.reduce(
            smaller, [limit for limit in limits if limit is not None], control.step_size(conditions, lane)
        )

        trial, tangents, tangent_error = self._try(conditions, lane, h)
        order: Any = self.solver.order(self._term)
        judgement = control.judge(self.field, conditions, lane, trial, order, tangent_error)
        trial, accepted = trial._replace(y=judgement.y), judgement.accurate
        for stop in stops:
            accepted &= ~stop.overshoots(conditions, lane, trial)

        alert = judgement.stalls | (accepted & control.is_extreme(self.field, conditions, lane, trial.y))
        if self.solver.gives_way:
            alert |= judgement.struggles
        status = jnp.where(
            alert, Status.ALERT, jnp.where(lane.steps_left <= 1, Status.PAUSED, Status.RUNNING)
        )
        t, memories, record = lane.t + h, list[Any](), None
        step = Step(self.field, conditions, lane, trial, self.solver.implicit, judgement.accurate, accepted)
        for stop, memory in watching:
            seen = stop.after(step, memory)
            status = jnp.where(accepted & seen.reached, stop.status, status)
            t = t if seen.time is None else seen.time
            memories, record = [*memories, seen.memory], seen.record or record

        keep: Any = functools.partial(jnp.where, accepted)
        y = keep(trial.y, lane.y)
        return Lane(
            t=keep(t, lane.t),
            h=judgement.next_step,
            y=y,
            slope=keep(trial.slope, lane.slope),
            floor=control.new_floor(conditions, lane, y),
            steps_left=lane.steps_left - 1,
            status=status.astype(h.dtype),
            tangents=jax.tree.map(keep, tangents, lane.tangents),
            memories=tuple(memories),
        ), record

    def _try(self, conditions: Conditions, lane: Lane, h: Array) -> tuple[Trial, Any, Array | None]:
        term, arguments, zero = self._term, self._arguments(conditions, lane), jnp.zeros_like(h)

        # Stepping from 0 to h keeps steps exact that are too short to change t, as in a blow-up.
        def step(y: Array, slope: Array) -> tuple[Trial, Array]:
            end, error, _, last_slope, _ = self.solver.step(term, zero, h, y, arguments, slope, False)
            return Trial(h, end, last_slope, cast(Array, error)), slope

        if lane.tangents is None:
            return step(lane.y, lane.slope)[0], None, None
        return step_with_tangents(
            lambda y: step(y, term.vf(zero, y, arguments)), conditions, lane, self.solver.implicit
        )

    @property
    def _term(self) -> diffrax.ODETerm:
        rates = self.field.stage_rates
        return _Term(lambda offset, y, arguments: rates(arguments.t + offset, y, arguments.p, arguments.sign))

    @staticmethod
    def _arguments(conditions: Conditions, lane: Lane) -> Arguments:
        return Arguments(lane.t, tuple(conditions.p), conditions.sign, conditions.rtol)


class _Term(diffrax.ODETerm):
    """Diffrax checks and broadcasts each result, which takes longer to trace than the rates themselves."""

    def vf(self, t: Any, y: Any, args: Any) -> Any:
        return self.vector_field(t, y, args)

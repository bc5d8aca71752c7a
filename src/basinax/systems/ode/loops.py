"""One trip round a nearly closed orbit, and the derivative of its Poincare map."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...engine.columns import Columns, contract
from ...engine.orbits import Orbits
from ...engine.traces.singular import STEEP
from ...numerics.floquet import multipliers, onto_section, velocity
from ...numerics.linear import restricted
from ..frame import Frame
from .flow import Flow
from .section import Section

_HOME = 1e-5  # amplitudes. An orbit that is back this closely at an earlier crossing has a shorter period
_LEAST_NUDGE = 1e-5  # amplitudes, for finite differences
_KICKED = (
    1e-3  # finite differences are good to this share, so a larger gap from the tangents is a delay's doing
)


@dataclass(frozen=True)
class Trip(Columns):
    """From orbits on the section, through some of its crossings, within a budget of steps."""

    start: Orbits
    frame: Frame
    section: Section
    crossings: np.ndarray
    budget: np.ndarray


class Arrival(NamedTuple):
    end: Orbits
    complete: np.ndarray
    early: np.ndarray  # the first crossing at which it had already closed, or 0
    residual: np.ndarray  # the end's position less the start's


@dataclass(frozen=True)
class Loop(Columns):
    """A trip that was made with tangents. Positions are in the coordinates of its frame."""

    trip: Trip
    end: Orbits
    complete: np.ndarray
    early: np.ndarray
    residual: np.ndarray
    period: np.ndarray
    low: np.ndarray
    high: np.ndarray
    derivative: np.ndarray  # of the map, (row, column, sample)
    multipliers: np.ndarray  # its eigenvalues
    measured: (
        np.ndarray
    )  # whether a delayed event or an infinite slope has misled the tangents, so that it is not theirs

    def multipliers_on_face(self) -> np.ndarray:
        """Those of the face on which the held states stay at zero."""
        found, held = self.multipliers.copy(), self.trip.frame.held
        faces = held.any(axis=0)
        found[:, faces] = multipliers(
            [restricted(np.moveaxis(self.derivative[..., faces], -1, 0), held[:, faces], 0.0)]
        )
        return found


def make(flow: Flow, trip: Trip) -> Arrival:
    orbits, frame, origin = trip.start, trip.frame, trip.frame.position(trip.start)
    orbits, complete, passed = trip.section.returns(flow, orbits, trip.crossings, trip.budget - orbits.steps)
    early = np.zeros(len(trip), int)
    if len(passed.t) > 1:
        number = np.arange(1, len(passed.t) + 1)[:, None]
        home = frame.distance(passed.position(frame.scale), origin) < _HOME
        home &= (number < trip.crossings) & (trip.crossings % number == 0)
        early = np.where(home.any(axis=0), home.argmax(axis=0) + 1, 0)
    return Arrival(orbits, complete, early, frame.difference(frame.position(orbits), origin))


def go_round(flow: Flow, trip: Trip) -> Loop:
    """The trip's start must carry tangents."""
    end, complete, early, residual = make(flow, trip)
    # The tangents went from the basis Q0 to Q1 R, so the flow's derivative is Q1 R Q0'.
    along = contract("ics,cjs->ijs", end.tangents.vectors, trip.start.tangents.basis)
    across = abs(trip.section.normal)
    derivative = onto_section(along, velocity(flow, end), across) * (1 - across)
    misled = np.zeros(len(trip), bool)
    if flow.field.has_delays:
        measured = _differences(flow, trip, end) * (1 - across)
        misled = abs(measured - derivative).max(axis=(0, 1)) > _KICKED * np.maximum(
            abs(measured).max(axis=(0, 1)), 1
        )
        derivative = np.where(misled, measured, derivative)
    if (
        end.singular.any()
    ):  # tangents do not see the infinite slope of a state that stays at zero under a root
        slopes = contract("iis->is", flow.linearise(end.t, end.state, end.p)[1])
        steep = np.eye(len(slopes), dtype=bool)[..., None] & np.isinf(slopes)
        derivative = np.where(steep, np.where(slopes > 0, STEEP, 0), derivative)
        misled = misled | steep.any(axis=(0, 1))
    complete = complete & np.isfinite(derivative).all(axis=(0, 1)) & np.isfinite(residual).all(axis=0)
    found = multipliers([np.moveaxis(derivative, -1, 0)])
    return Loop(trip, end, complete, early, residual, end.t, end.low, end.high, derivative, found, misled)


def _differences(flow: Flow, trip: Trip, end: Orbits) -> np.ndarray:
    """The map's derivative by finite differences, which see a change in the time of a delayed event."""
    size, count = end.y.shape
    each = np.tile(np.arange(count), size)
    trip, frame = trip[each], trip.frame[each]
    nudge = np.maximum(np.sqrt(trip.start.rtol), _LEAST_NUDGE) * frame.amplitude
    change = np.repeat(np.eye(size), count, axis=1) * nudge * (trip.section.normal == 0)
    ends = make(flow, replace(trip, start=trip.start.without_tangents().displaced(change, frame.scale))).end
    return (frame.difference(frame.position(ends), frame.position(end[each])) / nudge).reshape(
        size, size, count
    )

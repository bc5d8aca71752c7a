"""One trip round a nearly closed orbit, and the derivative of its Poincare map."""

from dataclasses import dataclass

import numpy as np

from ..engine.columns import Columns, contract
from ..engine.engine import Engine
from ..engine.lanes import Lanes
from .orbits import Frame
from .returns import Section
from .roots import eigenvalues, restricted


@dataclass
class Loop(Columns):
    """One trip round a nearly closed orbit. Positions are in the coordinates of its frame."""

    start: Lanes
    end: Lanes
    crossings: np.ndarray
    complete: np.ndarray
    residual: np.ndarray  # the end's position less the start's
    early: np.ndarray  # the first crossing at which it had already closed, or 0
    derivative: np.ndarray  # of the map, (row, column, sample)
    multipliers: np.ndarray  # its eigenvalues
    jumps: np.ndarray  # whether it crosses a jump in the rates, so that the tangents are not its derivative

    def multipliers_within(self, held: np.ndarray) -> np.ndarray:
        """The multipliers of the face on which the `held` states stay at zero."""
        multipliers, faces = self.multipliers.copy(), held.any(axis=0)
        derivative = np.moveaxis(self.derivative[..., faces], -1, 0)
        multipliers[:, faces] = eigenvalues(restricted(derivative, held[:, faces], 0.0))
        return multipliers


def go_round(
    engine: Engine, start: Lanes, frame: Frame, section: Section, crossings: np.ndarray, budget: np.ndarray
) -> Loop:
    end = start.copy()
    complete, early = cross(engine, end, frame, section, crossings, budget)
    # The tangents went from the basis Q0 to Q1 R, so the flow's derivative is Q1 R Q0'.
    flow = contract("kis,cks->ics", end.basis, end.triangle)
    flow = contract("ics,cjs->ijs", flow, start.basis)
    unit = np.where(end.sign != 0, 1, np.where(frame.scale > 0, frame.scale, end.y))
    velocity = engine.linearise(end.t, end.y, end.p, end.sign)[0] / unit
    across = abs(section.normal)
    delay = contract("is,ijs->js", across, flow) / np.where(
        section.forcing > 0, 1, (across * velocity).sum(axis=0)
    )
    derivative = (flow - velocity[:, None] * delay) * (1 - across)
    jumps = np.zeros(len(start), bool)
    if engine.field.switches:
        measured = _differences(engine, start, end, frame, section, crossings, budget) * (1 - across)
        jumps = abs(measured - derivative).max(axis=(0, 1)) > 1e-3 * np.maximum(
            abs(measured).max(axis=(0, 1)), 1
        )
        derivative = np.where(jumps, measured, derivative)
    residual = frame.difference(frame.position(end), frame.position(start))
    complete &= np.isfinite(derivative).all(axis=(0, 1)) & np.isfinite(residual).all(axis=0)
    multipliers = eigenvalues(np.moveaxis(derivative, -1, 0))
    return Loop(start, end, crossings.copy(), complete, residual, early, derivative, multipliers, jumps)


def cross(
    engine: Engine, lanes: Lanes, frame: Frame, section: Section, crossings: np.ndarray, budget: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    origin = frame.position(lanes)
    complete, early = np.ones(len(lanes), bool), np.zeros(len(lanes), int)
    for crossing in range(1, crossings.max() + 1):
        going = complete & (crossing <= crossings)
        complete &= section.next_return(engine, lanes, going * np.maximum(budget - lanes.steps, 0)) | ~going
        home = abs(frame.difference(frame.position(lanes), origin)).max(axis=0) < 1e-5 * frame.amplitude
        early[home & (early == 0) & (crossing < crossings) & (crossings % crossing == 0)] = crossing
    return complete, early


def _differences(
    engine: Engine,
    start: Lanes,
    end: Lanes,
    frame: Frame,
    section: Section,
    crossings: np.ndarray,
    budget: np.ndarray,
) -> np.ndarray:
    """The map's derivative by finite differences, which see the kick that a jump gives to a tangent."""
    size, count = start.y.shape
    each = np.tile(np.arange(count), size)
    lanes, frame, section = start[each], frame[each], section[each]
    lanes.scale = lanes.basis = lanes.triangle = lanes.growth = None
    nudge = np.maximum(np.sqrt(lanes.rtol), 1e-5) * frame.amplitude
    frame.move(lanes, np.repeat(np.eye(size), count, axis=1) * nudge * (section.normal == 0))
    cross(engine, lanes, frame, section, crossings[each], budget[each])
    return (frame.difference(frame.position(lanes), frame.position(end[each])) / nudge).reshape(
        size, size, count
    )


def compile_tangents(engine: Engine, y: np.ndarray, p: np.ndarray) -> None:
    """Take one step from one start, so that the kernel for tangents is ready."""
    lanes = engine.start(y, p)
    lanes.watch()
    lanes.carry_tangents(np.ones(y.shape), np.eye(len(y))[..., None])
    engine.advance(lanes, 1)

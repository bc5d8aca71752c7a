"""Closed orbits, as fixed points of the Poincare map."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..engine.columns import Columns, contract
from ..engine.engine import NEVER, Engine
from ..engine.lanes import Lanes
from .loops import Loop, cross, go_round
from .orbits import Frame
from .returns import Section
from .roots import solve_across_null_space

TIGHT = 1e-11
NEUTRAL = 1e-6  # a multiplier this close to the unit circle counts as on it
_LOOSE, _ITERATIONS = 1e-8, 9
_LEAST_STEPS = 64  # per crossing: enough to interpolate each state's extremes


@dataclass
class Shot(Columns):
    loop: Loop  # the last
    offset: np.ndarray  # of the first guess from the closed orbit
    image_offset: np.ndarray  # and of its image
    noise: np.ndarray  # in those two


def shoot(
    engine: Engine,
    guess: Lanes,
    frame: Frame,
    section: Section,
    crossings: np.ndarray,
    steps: np.ndarray,
    miss: np.ndarray,
) -> tuple[np.ndarray, Any]:
    """From lanes on the section that came back to within `miss` after `crossings` crossings and `steps` steps.

    Returns those that lead to a closed orbit, and their `Shot` if there are any.
    """
    start = frame.onto_face(guess)
    start.end[:] = NEVER
    start.watch()
    budget = 50 * steps + 4000
    plain = ~start.stiff & engine.takes_shortcuts
    parts, order, waiting = [], [], ~plain
    if (which := np.flatnonzero(plain)).size:
        arguments = start[which], frame[which], section[which], crossings[which], 4 * steps[which] + 100
        closed, lost, shot = _by_secants(engine, *arguments)
        # A guess from afar that leads nowhere near is better tried again from closer by.
        waiting[which] = ~closed & ~(lost & (miss[which] > 1e-4))
        parts, order = [shot] * bool(closed.any()), [which[closed]]
    if (which := np.flatnonzero(waiting)).size:
        arguments = start[which], frame[which], section[which], crossings[which], budget[which]
        closed, shot = _by_newton(engine, *arguments, miss[which])
        parts, order = [*parts, shot], [*order, which[closed]]
    return np.concatenate(order), Shot.join(parts) if parts else None


def _by_secants(
    engine: Engine, start: Lanes, frame: Frame, section: Section, crossings: np.ndarray, budget: np.ndarray
) -> tuple[np.ndarray, np.ndarray, Any]:
    """Broyden's method, which needs tangents only on its last trip. They cost ten times what an orbit does.

    It returns which guesses gave a clearly attracting orbit, which were lost, and the `Shot` of the former.
    """
    origin, (size, count) = frame.position(start), start.y.shape
    fixed = (start.y == 0) | (section.normal != 0)
    inverse = np.repeat(-np.eye(size)[..., None], count, axis=-1)
    step, residuals, first = np.zeros((3, size, count))
    ends, going, (closed, lost) = start.copy(), np.arange(count), np.zeros((2, count), bool)
    fine, coarse = np.clip(np.array([0.01, 100]) * engine.settings.rtol, (TIGHT, 1e-9), (1e-10, 1e-6))
    start.rtol[:] = _LOOSE
    for iteration in range(_ITERATIONS):
        end, here = start[going], frame[going]
        before = here.position(end)
        complete, early = cross(engine, end, here, section[going], crossings[going], budget[going])
        residual = np.where(fixed[:, going], 0, here.difference(here.position(end), before))
        miss = abs(residual).max(axis=0) / np.maximum(here.amplitude, 0.1)
        done = complete & (miss < 50 * fine) & (end.rtol == fine)
        ends[going[done]], closed[going[done]] = end[done], early[done] == 0
        estimate, moved = inverse[..., going], step[:, going]
        if iteration:
            image = contract("ijs,js->is", estimate, residual - residuals[:, going])
            row = contract("is,ijs->js", moved, estimate) / contract("is,is->s", moved, image)
            estimate = estimate + np.where(miss > 1e-9, (moved - image)[:, None] * row, 0)
        else:
            first = residual
        moved = -contract("ijs,js->is", estimate, residual)
        inverse[..., going], step[:, going], residuals[:, going] = estimate, moved, residual
        near = abs(here.difference(before + moved, origin[:, going])).max(axis=0) < 0.15 * here.amplitude
        end.y, end.sign = start.y[:, going], start.sign[:, going]
        here.move(end, np.where(done, 0, moved))
        start.y[:, going], tight = end.y, going[miss < 3e-5]
        start.rtol[tight], start.longest[tight] = fine, (end.t / crossings[going] / _LEAST_STEPS)[miss < 3e-5]
        start.watch()
        lost[going] = ~(complete & near)
        if not (going := going[complete & near & ~done]).size:
            break
    if not (which := np.flatnonzero(closed)).size:
        return closed, lost, None
    start, frame, ends, origin = start[which], frame[which], ends[which], origin[:, which]
    start.carry_tangents(frame.scale, frame.axes())
    loose = start.copy()
    loose.rtol[:], loose.longest = coarse, ends.t / crossings[which] / 8
    loop = go_round(engine, loose, frame, section[which], crossings[which], 5 * budget[which])
    loop.start, loop.residual = start, residuals[:, which]
    loop.end.t, loop.end.low, loop.end.high = ends.t, ends.low, ends.high
    offset = frame.difference(origin, frame.position(start))
    clear = loop.complete & (abs(loop.multipliers).max(axis=0) < 1 - 1e-3)
    closed[which] = clear
    return (
        closed,
        lost,
        Shot(loop, offset, offset + first[:, which], np.full(len(which), 100 * _LOOSE))[clear],
    )


def _by_newton(
    engine: Engine,
    start: Lanes,
    frame: Frame,
    section: Section,
    crossings: np.ndarray,
    budget: np.ndarray,
    miss: np.ndarray,
) -> tuple[np.ndarray, Shot]:
    """Which guesses gave a closed orbit, and their `Shot`."""
    start.carry_tangents(frame.scale, frame.axes())
    start.rtol = np.where(miss > 1e-4, _LOOSE, TIGHT)
    origin = frame.position(start)
    loop = go_round(engine, start, frame, section, crossings, budget)
    first_residual, first_crossings, noise = loop.residual.copy(), crossings, 100 * start.rtol
    shot, found = Shot(loop, origin, origin, noise), np.zeros(len(start), bool)
    # A strongly unstable orbit matters only to a sample that is already on it.
    largest = abs(loop.multipliers_within(frame.held)).max(axis=0)
    going = np.flatnonzero(loop.complete & ((largest < 1.5) | (miss < 1e-4)))
    for iteration in range(_ITERATIONS):
        loop, here = shot.loop[going], frame[going]
        start, miss = loop.start, abs(loop.residual).max(axis=0)
        tolerance = (1e-9 if iteration < 5 else 1e-7) * np.maximum(here.amplitude, 0.1)
        closed = (miss < tolerance) & (start.rtol == TIGHT)
        shorter = closed & (loop.early > 0)
        # The tangents need two trips to line up with the Floquet directions.
        closed &= ~shorter & (iteration >= 2)
        found[going] = closed
        matrix = np.eye(len(origin)) - np.moveaxis(loop.derivative, -1, 0)
        change = solve_across_null_space(matrix, loop.residual, np.where(loop.jumps, 1e-3, 0.1 * NEUTRAL))
        change[((start.y == 0) & (loop.residual == 0)) | (section.normal[:, going] != 0)] = 0
        here.move(start, change)
        near = abs(here.difference(here.position(start), origin[:, going])).max(axis=0) < 0.3 * here.amplitude
        going, start, loop = going[near & ~closed], start[near & ~closed], loop[near & ~closed]
        if not going.size:
            break
        start.rtol[:], start.stiff = TIGHT, loop.end.stiff
        start.longest = loop.end.t / loop.crossings / _LEAST_STEPS
        start.watch()
        start.carry_tangents(start.scale, loop.end.basis)
        crossings = np.where(shorter[near & ~closed], loop.early, loop.crossings)
        shot.loop[going] = loop = go_round(
            engine, start, frame[going], section[going], crossings, budget[going]
        )
        going = going[loop.complete]
    shot.offset = frame.difference(origin, frame.position(shot.loop.start))
    shot.image_offset = shot.offset + first_residual
    repeats = first_crossings // shot.loop.crossings
    # Express the linear prediction for the first trip as a prediction for one period.
    for count in np.unique(repeats[found & (repeats > 1)]):
        some = found & (repeats == count)
        once = np.moveaxis(shot.loop.derivative[..., some], -1, 0)
        extra = np.linalg.matrix_power(once, int(count)) - once
        shot.image_offset[:, some] -= contract("sij,js->is", extra, shot.offset[:, some])
    return found, shot[found]

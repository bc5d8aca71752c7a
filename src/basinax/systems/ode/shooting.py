"""Closed orbits, as fixed points of the Poincare map.

Tangents cost ten times what an orbit does. So Newton's method first runs on secants (Broyden 1965), and takes
tangents only on its last trip. What that does not show to be clearly attracting gets tangents on every trip.
"""

import functools
from dataclasses import dataclass, replace

import numpy as np

from ...engine.columns import Columns, contract
from ...engine.orbits import Orbits
from ...numerics.linear import solve_across_null_space
from ...numerics.newton import Correction, newton
from ..frame import Frame
from .flow import Flow
from .loops import Loop, Trip, go_round, make
from .section import Section

NEUTRAL = 1e-6  # a multiplier this close to the unit circle counts as on it
NEUTRAL_IF_MEASURED = 1e-3  # by finite differences

# An orbit is closed when its ends meet to within these, in amplitudes but no less than a share of the scale.
_CLOSED, _CLOSED_IN_THE_END, _LEAST_AMPLITUDE = 1e-9, 1e-7, 0.1
_CLOSED_TOLERANCES = 50  # the same, with secants
_LOOSE, _TIGHT = 1e-8, 1e-11  # tolerances: far from closing, and then near it
_FINE_SHARE, _FINEST = 0.01, (_TIGHT, 1e-10)  # of the user's tolerance, for the last trip on secants
_COARSE_SHARE, _COARSEST = (
    100,
    (1e-9, 1e-6),
)  # and for the tangents, since a clear multiplier needs few digits
_NOISE = 100  # tolerances: the error of a whole trip
_CLEARLY_ATTRACTING, _CLEARLY_REPELLING = 1 - 1e-3, 1 + 1e-3
_LEAST_STEPS, _LEAST_COARSE_STEPS = 64, 8  # per crossing. The former are enough to interpolate each extreme

# Giving up costs only another try from closer by.
_ITERATIONS, _PATIENT_FROM, _ALIGNED_FROM = 9, 5, 2
_STATES_PER_SECANT = 5  # for each more iteration. Many states have many slow modes, and dear tangents
_MANY_STATES = 16  # beyond these, a later try on secants costs less than tangents from afar
_FAR, _NEARLY_CLOSED, _ROUNDING = 1e-4, 3e-5, 1e-9  # misses
_SECANT_REACH, _TANGENT_REACH = 0.15, 0.3  # amplitudes from the guess
_STRONGLY_UNSTABLE = 1.5
_SECANT_BUDGET, _TANGENT_BUDGET = (
    (4, 100),
    (50, 4000),
)  # times the steps of the first trip, and that many more
_TANGENT_STEPS = 5  # for each step on secants


@dataclass(frozen=True)
class Lap(Columns):
    """The stretch of an orbit that has brought it back near to where it was."""

    crossings: np.ndarray
    steps: np.ndarray
    period: np.ndarray
    residual: np.ndarray  # its end's position less its start's
    miss: np.ndarray  # the same, in amplitudes


@dataclass(frozen=True)
class Shot(Columns):
    loop: Loop  # the last
    offset: np.ndarray  # of the first guess from the closed orbit
    image_offset: np.ndarray  # and of its image
    noise: np.ndarray  # in those two


def shoot(
    flow: Flow, guess: Orbits, frame: Frame, section: Section, lap: Lap
) -> tuple[np.ndarray, Shot | None]:
    """From orbits on the section, each at the end of its lap.

    Returns those that lead to a closed orbit, and their `Shot` if there are any.
    """
    start, miss = frame.onto_face(guess).watched(), lap.miss
    quick, thorough = (
        Trip(start, frame, section, lap.crossings, times * lap.steps + more)
        for times, more in (_SECANT_BUDGET, _TANGENT_BUDGET)
    )
    waiting, found = start.stiff | (not flow.takes_shortcuts), []
    if (which := np.flatnonzero(~waiting)).size:
        closed, lost, shot = _with_secants(flow, quick[which], lap[which])
        # A guess from afar that leads nowhere near is better tried again from closer by.
        waiting[which] = ~closed & ~(lost & (miss[which] > _FAR))
        found.append((which[closed], shot))
    if (which := np.flatnonzero(waiting)).size:
        closed, shot = _with_tangents(flow, thorough[which], miss[which])
        found.append((which[closed], shot))
    shots = [shot for which, shot in found if which.size and shot is not None]
    return np.concatenate([which for which, _ in found]), Shot.join(shots) if shots else None


@dataclass(frozen=True)
class _Secants(Columns):
    trip: Trip  # the next one
    origin: np.ndarray
    fixed: np.ndarray  # the coordinates that do not move
    inverse: np.ndarray  # the estimate, of the residual's derivative
    step: np.ndarray
    residual: np.ndarray
    first_residual: np.ndarray
    end: Orbits  # of the last trip
    early: np.ndarray


def _with_secants(flow: Flow, trip: Trip, lap: Lap) -> tuple[np.ndarray, np.ndarray, Shot | None]:
    """Which guesses gave a clearly attracting orbit, which led to no other stable one, and the `Shot` of the former."""
    frame, (size, count) = trip.frame, trip.start.y.shape
    start = _refined(
        flow, trip.start.stepping(rtol=_LOOSE), _miss(frame, lap.residual), lap.period / lap.crossings
    )
    fixed, zeros = (start.y == 0) | (trip.section.normal != 0), np.zeros((size, count))
    # The lap is the first secant, unless it was made off the face, or is lost in the solver's errors.
    usable = ~frame.vanishing.any(axis=0) & (_miss(frame, lap.residual) > _NOISE * trip.start.rtol)
    secant = np.where(fixed | ~usable, 0, lap.residual)
    inverse = np.repeat(-np.eye(size)[..., None], count, axis=-1)
    guess = _Secants(
        replace(trip, start=start),
        frame.position(start),
        fixed,
        inverse,
        secant,
        secant,
        zeros,
        start,
        np.zeros(count, int),
    )
    last, closed, lost = newton(
        guess, functools.partial(_secant_correction, flow), _ITERATIONS + size // _STATES_PER_SECANT
    )
    lost |= ~closed & (size > _MANY_STATES)
    if not (which := np.flatnonzero(closed := closed & (last.early == 0))).size:
        return closed, lost, None
    last = last[which]
    trip, frame, end = last.trip, last.trip.frame, last.end
    start = trip.start.with_tangents(frame.scale, frame.axes())
    coarse = np.clip(_COARSE_SHARE * flow.settings.rtol, *_COARSEST)
    loose = start.stepping(rtol=coarse, longest=end.t / trip.crossings / _LEAST_COARSE_STEPS)
    loop = go_round(flow, replace(trip, start=loose, budget=_TANGENT_STEPS * trip.budget))
    loop = replace(
        loop,
        trip=replace(trip, start=start),
        residual=last.residual,
        period=end.t,
        low=end.low,
        high=end.high,
    )
    offset = frame.difference(last.origin, frame.position(start))
    closed[which] = clear = loop.complete & (abs(loop.multipliers).max(axis=0) < _CLEARLY_ATTRACTING)
    if not clear.all():
        lost[which] = loop.complete & (abs(loop.multipliers_on_face()).max(axis=0) > _CLEARLY_REPELLING)
    return (
        closed,
        lost,
        Shot(loop, offset, offset + last.first_residual, np.full(len(which), _NOISE * _LOOSE))[clear],
    )


def _secant_correction(flow: Flow, guess: _Secants, iteration: int) -> Correction[_Secants]:
    trip, frame, start, inverse = guess.trip, guess.trip.frame, guess.trip.start, guess.inverse
    end, complete, early, residual = make(flow, trip)
    residual = np.where(guess.fixed, 0, residual)
    miss, fine = _miss(frame, residual), _fine(flow)
    done = complete & (miss < _CLOSED_TOLERANCES * fine) & (start.rtol == fine)
    image = contract("ijs,js->is", inverse, residual - guess.residual)
    row = contract("is,ijs->js", guess.step, inverse) / contract("is,is->s", guess.step, image)
    inverse = inverse + np.where(
        (miss > _ROUNDING) & guess.step.any(axis=0), (guess.step - image)[:, None] * row, 0
    )
    step = np.where(done, 0, -contract("ijs,js->is", inverse, residual))
    near = frame.distance(frame.position(start) + step, guess.origin) < _SECANT_REACH
    start = _refined(flow, start.displaced(step, frame.scale).watched(), miss, end.t / trip.crossings)
    first = guess.first_residual if iteration else residual
    following = _Secants(
        replace(trip, start=start), guess.origin, guess.fixed, inverse, step, residual, first, end, early
    )
    return Correction(following, done, ~(complete & near))


def _miss(frame: Frame, residual: np.ndarray) -> np.ndarray:
    return abs(residual).max(axis=0) / np.maximum(frame.amplitude, _LEAST_AMPLITUDE)


def _fine(flow: Flow) -> float:
    return float(np.clip(_FINE_SHARE * flow.settings.rtol, *_FINEST))


def _refined(flow: Flow, start: Orbits, miss: np.ndarray, crossing_time: np.ndarray) -> Orbits:
    """With the steps of a last trip, where the next may be the last."""
    nearly = miss < _NEARLY_CLOSED
    return start.stepping(
        rtol=np.where(nearly, _fine(flow), start.rtol),
        longest=np.where(nearly, crossing_time / _LEAST_STEPS, start.longest),
    )


@dataclass(frozen=True)
class _Tangents(Columns):
    loop: Loop
    origin: np.ndarray


def _with_tangents(flow: Flow, trip: Trip, miss: np.ndarray) -> tuple[np.ndarray, Shot]:
    """Which guesses gave a closed orbit, and their `Shot`."""
    frame, origin = trip.frame, trip.frame.position(trip.start)
    start = trip.start.with_tangents(frame.scale, frame.axes()).stepping(
        rtol=np.where(miss > _FAR, _LOOSE, _TIGHT)
    )
    first = go_round(flow, replace(trip, start=start))
    # A strongly unstable orbit matters only to a sample that is already on it.
    found = first.complete & (
        (abs(first.multipliers_on_face()).max(axis=0) < _STRONGLY_UNSTABLE) | (miss < _FAR)
    )
    last, closed, _ = newton(
        _Tangents(first, origin)[found], functools.partial(_tangent_correction, flow), _ITERATIONS
    )
    found[found], loop = closed, last.loop[closed]
    offset = frame[found].difference(origin[:, found], frame[found].position(loop.trip.start))
    image_offset, repeats = offset + first.residual[:, found], trip.crossings[found] // loop.trip.crossings
    # Express the linear prediction for the first trip as a prediction for one period.
    for count in np.unique(repeats[repeats > 1]):
        once = np.moveaxis(loop.derivative[..., repeats == count], -1, 0)
        extra = np.linalg.matrix_power(once, int(count)) - once
        image_offset[:, repeats == count] -= contract("sij,js->is", extra, offset[:, repeats == count])
    return found, Shot(loop, offset, image_offset, _NOISE * start.rtol[found])


def _tangent_correction(flow: Flow, guess: _Tangents, iteration: int) -> Correction[_Tangents]:
    loop, trip = guess.loop, guess.loop.trip
    frame, start = trip.frame, trip.start
    tolerance = (_CLOSED if iteration < _PATIENT_FROM else _CLOSED_IN_THE_END) * np.maximum(
        frame.amplitude, _LEAST_AMPLITUDE
    )
    closed = (abs(loop.residual).max(axis=0) < tolerance) & (start.rtol == _TIGHT)
    shorter = closed & (loop.early > 0)
    # The tangents need two trips to line up with the Floquet directions.
    closed &= ~shorter & (iteration >= _ALIGNED_FROM)
    matrix = np.eye(len(start.y)) - np.moveaxis(loop.derivative, -1, 0)
    change = solve_across_null_space(
        matrix, loop.residual, np.where(loop.measured, NEUTRAL_IF_MEASURED, NEUTRAL / 10)
    )
    # An event may set a state to a value that a test then asks for exactly.
    change[
        (((start.y == 0) | bool(flow.field.events)) & (loop.residual == 0)) | (trip.section.normal != 0)
    ] = 0
    start = start.displaced(change, frame.scale)
    lost = ~closed & ~(frame.distance(frame.position(start), guess.origin) < _TANGENT_REACH)
    if (going := ~closed & ~lost).any():
        start = start.stepping(
            rtol=_TIGHT, stiff=loop.end.stiff, longest=loop.period / trip.crossings / _LEAST_STEPS
        )
        start = start.watched().with_tangents(frame.scale, loop.end.tangents.basis)
        trip = replace(trip, start=start, crossings=np.where(shorter, loop.early, trip.crossings))
        loop = loop.updated(going, go_round(flow, trip[going]))
    return Correction(_Tangents(loop, guess.origin), closed, lost | ~loop.complete)

"""Evidence that an orbit ends on a cycle."""

import numpy as np

from ..engine.columns import contract
from ..engine.engine import Ellipsoids, Engine
from .equilibrium import STAY
from .floquet import floquet_exponents
from .loops import Loop
from .orbits import Frame, Orbits
from .returns import NearReturns, Section, near_returns
from .shooting import NEUTRAL, Shot, shoot
from .table import Kind, Reason, Stability, Verdicts, falling, mixture, wrapped


def examine(
    engine: Engine, orbits: Orbits, steps: int, traps: Ellipsoids | None
) -> tuple[np.ndarray, Verdicts]:
    """Follow the orbits through some returns. Gives those shown to end on a cycle, and their verdicts."""
    frame = Frame.of(engine.field, orbits)
    section = Section.of(orbits, frame)
    near = near_returns(engine, orbits, frame, section, steps, traps)
    since = orbits.resting[1].copy()
    orbits.resting[1] = np.nan
    orbits.hint[near.first_distance < 1e-3] |= Reason.NEAR_CYCLE
    orbits.drift = near.first_distance.copy()
    orbits.aperiodic = (near.least > 1e-4) & np.isfinite(near.least)
    # A failed shot is worth repeating only from closer by, or at a longer period.
    orbits.closest = np.where(near.crossings > 0, 0.3 * near.distance, np.minimum(1.5 * orbits.closest, 0.1))
    which = np.flatnonzero((near.crossings > 0) & ~orbits.lanes.ended)
    if not which.size:
        return which, Verdicts.blank(engine.field.size, 0)

    near, frame, section = near[which], frame[which], section[which]
    closed, shot = shoot(engine, near.first, frame, section, near.crossings, near.steps, near.distance)
    if not closed.size:
        return closed, Verdicts.blank(engine.field.size, 0)
    which, near, frame, section = which[closed], near[closed], frame[closed], section[closed]
    loop = shot.loop
    multipliers = loop.multipliers_within(frame.held)
    slack = np.where(loop.jumps, 1e-3, NEUTRAL)
    neutral, unstable = abs(abs(multipliers) - 1) <= slack, (abs(multipliers) > 1 + slack).any(axis=0)

    distance = abs(shot.offset).max(axis=0)
    on_it = distance < 1e-5 * frame.amplitude + np.minimum(30 * near.first.rtol, 1e-4)
    contraction = 1 - np.where(neutral, 0, abs(multipliers)).max(axis=0)
    remainder = abs(shot.image_offset - contract("ijs,js->is", loop.derivative, shot.offset)).max(axis=0)
    trapped = (remainder <= 0.25 * contraction * distance + shot.noise) & (distance < 0.1 * frame.amplitude)
    trapped &= ~unstable & _die_out_linearly(near, frame, shot)
    exact = abs(loop.residual).max(axis=0) < 1e-7 * frame.amplitude
    shown = trapped & (~neutral.any(axis=0) | (on_it & exact))

    stays = unstable & on_it & ~frame.vanishing.any(axis=0)
    now = orbits.lanes.t[which]
    orbits.resting[1, which] = np.where(stays, np.fmin(since[which], now), np.nan)
    shown |= (now - orbits.resting[1, which]) * np.log(abs(multipliers).max(axis=0)) > STAY * loop.end.t
    shown &= ~(engine.field.populations & (loop.end.low < -1e-9 * frame.scale)).any(axis=0)
    if not shown.any():
        return which[shown], Verdicts.blank(engine.field.size, 0)
    return which[shown], describe(engine, loop[shown], frame[shown], section[shown])


def _die_out_linearly(near: NearReturns, frame: Frame, shot: Shot) -> np.ndarray:
    """Whether the states that were left out of the shot decline as the face's linearisation says."""
    before = np.where(frame.vanishing, near.first.state / frame.scale, 0)
    after = np.where(frame.vanishing, near.image / frame.scale, 0)
    predicted, repeats = before, near.crossings // shot.loop.crossings
    for trip in range(repeats.max(initial=0)):
        predicted = np.where(
            trip < repeats, contract("ijs,js->is", shot.loop.derivative, predicted), predicted
        )
    agrees = abs(predicted - after) <= 0.25 * abs(before - after)
    return (~frame.vanishing | agrees | (abs(before) + abs(after) < 1e-12)).all(axis=0)


def describe(engine: Engine, loop: Loop, frame: Frame, section: Section) -> Verdicts:
    end, forced, angles, turns = loop.end, section.forcing > 0, engine.field.angles, engine.field.turns
    verdicts = Verdicts.blank(*end.y.shape)
    multipliers = loop.multipliers
    slack, largest = np.where(loop.jumps, 1e-3, NEUTRAL), abs(multipliers).max(axis=0)
    verdicts.stability[:] = np.select(
        [largest < 1 - slack, largest > 1 + slack],
        [Stability.ATTRACTING, Stability.UNSTABLE],
        Stability.NEUTRAL,
    )
    verdicts.continuum = (abs(multipliers - 1) <= slack).any(axis=0)
    exponents = floquet_exponents(loop, forced)
    # Rounding splits the double multiplier of a family by its square root.
    rank = np.argsort(np.argsort(abs(exponents), axis=0), axis=0)
    exponents[rank < (abs(abs(multipliers) - 1) <= slack).sum(axis=0) + ~forced] = 0
    verdicts.exponents = falling(exponents)

    absent = (frame.scale > 0) & (np.maximum(abs(end.low), abs(end.high)) < 1e-9 * frame.scale)
    absent &= ~engine.field.populations | (end.low <= 0)
    extent = np.where(absent, 0, end.high - end.low)
    size = np.where(frame.scale > 0, frame.scale, np.maximum(abs(end.low), abs(end.high)))
    turning = np.where(angles, turns * np.sign(np.round((end.y - loop.start.y) / turns)), 0)
    point = _canonical_point(engine, loop, section.forcing, extent, size, turning)
    verdicts.state = np.where(absent, 0, wrapped(point, turns))
    low, high = angle_ranges(end.low, end.high, turns)
    verdicts.low, verdicts.high = np.where(absent, 0, low), np.where(absent, 0, high)
    verdicts.resolution = (
        1e-4 * np.where(angles, np.minimum(extent, engine.field.radians), extent) + 1e-7 * size
    )
    # Under forcing, a constant solution is found as a fixed point of the same map.
    constant = (extent <= 1e-9 * size).all(axis=0)
    verdicts.kind[:] = np.where(constant, Kind.EQUILIBRIUM, Kind.CYCLE)
    verdicts.period = np.where(constant, np.nan, end.t)
    verdicts.kind[constant & ~forced] = Kind.UNDECIDED
    return verdicts


def angle_ranges(low: np.ndarray, high: np.ndarray, turns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With a swinging angle's range centred within (-pi, pi], and a turning one's set to the whole circle."""
    middle = (low + high) / 2
    shift, whole = wrapped(middle, turns) - middle, (turns > 0) & (high - low > turns * (1 - 1e-7))
    return np.where(whole, -turns / 2, low + shift), np.where(whole, turns / 2, high + shift)


def _canonical_point(
    engine: Engine, loop: Loop, forcing: np.ndarray, extent: np.ndarray, size: np.ndarray, turning: np.ndarray
) -> np.ndarray:
    """A point that depends on the cycle alone, not on the way to it. So cycles can be grouped by position."""
    relative = extent / size
    varies = relative > 1e-3 * relative.max(axis=0)
    first = varies / np.arange(1.0, len(size) + 1)[:, None]
    section = Section.across(loop.end, forcing, first, turning)
    lanes = loop.start.copy()
    lanes.scale = lanes.basis = lanes.triangle = lanes.growth = None
    lanes.end = loop.end.t * (1 + 1e-6)
    point, best, going = lanes.state, np.full(len(lanes), -np.inf), np.ones(len(lanes), bool)
    while (going := going & section.next_return(engine, lanes, going * (10 * loop.end.steps + 1000))).any():
        y = lanes.state
        heights = np.where(
            engine.field.angles, np.sin(y / engine.field.radians + 0.4), (y - loop.end.low) / extent
        )
        score = (mixture(len(y)) * np.where(varies, heights, 0)).sum(axis=0)
        better = going & (score > best)
        point[:, better], best[better] = y[:, better], score[better]
    return point

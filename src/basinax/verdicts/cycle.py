"""Evidence that an orbit ends on a cycle."""

import numpy as np

from ..flow.columns import contract
from ..flow.flow import Ellipsoids, Flow
from ..flow.traces.singular import STEEP
from ..numerics.angles import wrapped
from ..numerics.floquet import log_multipliers
from ..numerics.frame import Frame
from ..numerics.loops import Loop
from ..numerics.section import Section
from ..numerics.shooting import NEUTRAL, NEUTRAL_IF_MEASURED, Shot, shoot
from .equilibrium import STAY
from .history import History
from .returns import NearReturns, near_returns
from .table import Kind, Reason, Stability, Verdicts, falling, mixture

_UNRESOLVED = 1e-9  # of a state's size or scale: what shooting leaves
_MEASURABLE = 1e-4  # the smallest multiplier that finite differences show


def examine(
    flow: Flow, history: History, steps: int, traps: Ellipsoids | None
) -> tuple[np.ndarray, Verdicts]:
    """Follow the orbits through some returns. Gives those shown to end on a cycle, and their verdicts."""
    frame = history.frame(flow.field)
    section = history.section(flow, frame, steps)
    near = near_returns(flow, history, frame, section, steps, traps)
    since = history.resting[1].copy()
    history.resting[1] = np.nan
    history.reasons[near.first_distance < 1e-3] |= Reason.NEAR_CYCLE
    history.drift = near.first_distance.copy()
    history.aperiodic = (near.least > 1e-4) & np.isfinite(near.least)
    # A failed shot is worth repeating only from closer by, or at a longer period.
    history.closest = np.where(
        near.crossings > 0, 0.3 * near.distance, np.minimum(1.5 * history.closest, 0.1)
    )
    which = np.flatnonzero((near.crossings > 0) & ~history.orbits.ended & ~near.first.waiting)
    if not which.size:
        return which, Verdicts.blank(flow.field.size, 0)

    near, frame, section = near[which], frame[which], section[which]
    closed, shot = shoot(flow, near.first, frame, section, near.crossings, near.steps, near.distance)
    if shot is None:
        return closed, Verdicts.blank(flow.field.size, 0)
    which, near, frame = which[closed], near[closed], frame[closed]
    loop = shot.loop
    multipliers = loop.multipliers_on_face()
    slack = np.where(loop.measured, NEUTRAL_IF_MEASURED, NEUTRAL)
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
    now = history.orbits.t[which]
    history.resting[1, which] = np.where(stays, np.fmin(since[which], now), np.nan)
    shown |= (now - history.resting[1, which]) * np.log(abs(multipliers).max(axis=0)) > STAY * loop.period
    shown &= ~(flow.field.populations & (loop.low < -1e-9 * frame.scale)).any(axis=0)
    shown &= ~loop.end.waiting & _closes_at_its_switches(flow, loop)
    if not shown.any():
        return which[shown], Verdicts.blank(flow.field.size, 0)
    return which[shown], describe(flow, loop[shown])


def _closes_at_its_switches(flow: Flow, loop: Loop) -> np.ndarray:
    """An orbit that chatters down to a point on a jump is far thinner across it than the frame supposes."""
    if not flow.field.switches.jumps.any():
        return np.ones(len(loop), bool)
    read = flow.margins(loop.end.state, loop.end.p)[1][:, flow.field.switches.jumps].any(axis=1)
    scale, size = loop.trip.frame.scale, np.maximum(abs(loop.low), abs(loop.high))
    closes = (
        abs(loop.residual) * np.where(scale > 0, scale, size)
        <= NEUTRAL * (loop.high - loop.low) + _UNRESOLVED * size
    )
    return (~read | (closes & ((size == 0) | (size > _UNRESOLVED * scale)))).all(axis=0)


def _die_out_linearly(near: NearReturns, frame: Frame, shot: Shot) -> np.ndarray:
    """Whether the states that were left out of the shot decline as the face's linearisation says."""
    before = np.where(frame.vanishing, near.first.state / frame.scale, 0)
    after = np.where(frame.vanishing, near.image / frame.scale, 0)
    predicted, repeats = before, near.crossings // shot.loop.trip.crossings
    for trip in range(repeats.max(initial=0)):
        predicted = np.where(
            trip < repeats, contract("ijs,js->is", shot.loop.derivative, predicted), predicted
        )
    agrees = abs(predicted - after) <= 0.25 * abs(before - after)
    return (~frame.vanishing | agrees | (abs(before) + abs(after) < 1e-12)).all(axis=0)


def describe(flow: Flow, loop: Loop) -> Verdicts:
    frame, section = loop.trip.frame, loop.trip.section
    end, forced, angles, turns = loop.end, section.forcing > 0, flow.field.angles, flow.field.turns
    verdicts = Verdicts.blank(*end.y.shape)
    multipliers = loop.multipliers
    slack, largest = np.where(loop.measured, NEUTRAL_IF_MEASURED, NEUTRAL), abs(multipliers).max(axis=0)
    verdicts.stability[:] = np.select(
        [largest < 1 - slack, largest > 1 + slack],
        [Stability.ATTRACTING, Stability.UNSTABLE],
        Stability.NEUTRAL,
    )
    verdicts.continuum = (abs(multipliers - 1) <= slack).any(axis=0)
    exponents = _exponents(loop, forced)
    # Rounding splits the double multiplier of a family by its square root.
    rank = np.argsort(np.argsort(abs(exponents), axis=0), axis=0)
    exponents[rank < (abs(abs(multipliers) - 1) <= slack).sum(axis=0) + ~forced] = 0
    verdicts.exponents = falling(exponents)

    absent = (frame.scale > 0) & (np.maximum(abs(loop.low), abs(loop.high)) < 1e-9 * frame.scale)
    absent &= ~flow.field.populations | (loop.low <= 0)
    extent = np.where(absent, 0, loop.high - loop.low)
    size = np.where(frame.scale > 0, frame.scale, np.maximum(abs(loop.low), abs(loop.high)))
    turning = np.where(angles, turns * np.sign(np.round((end.y - loop.trip.start.y) / turns)), 0)
    point = _canonical_point(flow, loop, section.forcing, extent, size, turning)
    verdicts.state = np.where(absent, 0, wrapped(point, turns))
    low, high = angle_ranges(loop.low, loop.high, turns)
    verdicts.low, verdicts.high = np.where(absent, 0, low), np.where(absent, 0, high)
    verdicts.resolution = (
        1e-4 * np.where(angles, np.minimum(extent, flow.field.radians), extent) + 1e-7 * size
    )
    # Under forcing, a constant solution is found as a fixed point of the same map.
    constant = (extent <= 1e-9 * size).all(axis=0)
    verdicts.kind[:] = np.where(constant, Kind.EQUILIBRIUM, Kind.CYCLE)
    verdicts.period = np.where(constant, np.nan, loop.period)
    verdicts.kind[constant & ~forced] = Kind.UNDECIDED
    return verdicts


def _exponents(loop: Loop, forced: np.ndarray) -> np.ndarray:
    """Floquet's (exponent, sample), unsorted."""
    logarithms = loop.end.tangents.exactly(log_multipliers(loop.trip.start.tangents, loop.end.tangents))
    trivial = np.arange(len(logarithms))[:, None] == abs(logarithms).argmin(axis=0)
    logarithms[trivial & ~forced] = 0
    sizes = np.sort(abs(loop.multipliers), axis=0)
    sizes[0, ~forced] = 1
    sizes[sizes > STEEP**0.5] = np.inf
    return (
        np.where(loop.measured, np.where(sizes > _MEASURABLE, np.log(sizes), np.nan), logarithms)
        / loop.period
    )


def angle_ranges(low: np.ndarray, high: np.ndarray, turns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With a swinging angle's range centred within (-pi, pi], and a turning one's set to the whole circle."""
    middle = (low + high) / 2
    shift, whole = wrapped(middle, turns) - middle, (turns > 0) & (high - low > turns * (1 - 1e-7))
    return np.where(whole, -turns / 2, low + shift), np.where(whole, turns / 2, high + shift)


def _canonical_point(
    flow: Flow, loop: Loop, forcing: np.ndarray, extent: np.ndarray, size: np.ndarray, turning: np.ndarray
) -> np.ndarray:
    """A point that depends on the cycle alone, not on the way to it. So cycles can be grouped by position."""
    relative = extent / size
    varies = relative > 1e-3 * relative.max(axis=0)
    first = varies / np.arange(1.0, len(size) + 1)[:, None]
    orbits, until, budget = (
        loop.trip.start.without_tangents(),
        loop.period * (1 + 1e-6),
        10 * loop.end.steps + 1000,
    )
    section = Section.crossed_by(
        flow, orbits, loop.low, loop.high, forcing, first, turning, 2 * loop.end.steps
    )
    point, best, going = orbits.state, np.full(len(orbits), -np.inf), np.ones(len(orbits), bool)
    while going.any():
        orbits, returned = section.next_return(flow, orbits, going * budget, until)
        going &= returned
        y = orbits.state
        heights = np.where(flow.field.angles, np.sin(y / flow.field.radians + 0.4), (y - loop.low) / extent)
        score = (mixture(len(y)) * np.where(varies, heights, 0)).sum(axis=0)
        better = going & (score > best)
        point[:, better], best[better] = y[:, better], score[better]
    return point

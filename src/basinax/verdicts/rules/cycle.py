"""Evidence that an orbit ends on a cycle."""

import numpy as np

from ...engine.columns import contract
from ...engine.space import angle_ranges, wrapped
from ...engine.traces.singular import STEEP
from ...numerics.floquet import log_multipliers
from ...systems.frame import Frame
from ...systems.ode.close_returns import NearReturns, near_returns
from ...systems.ode.flow import Flow
from ...systems.ode.loops import Loop
from ...systems.ode.section import Section
from ...systems.ode.shooting import NEUTRAL, NEUTRAL_IF_MEASURED, Shot, shoot
from ...systems.track import NEAR, History
from ..conservation import loses_volume
from ..table import Kind, Reason, Stability, Verdicts, falling, mixture
from .equilibrium import STAY
from .rule import LATE, Finding, Window, nothing

# These decide verdicts. Distances are in amplitudes.
_LINEAR = 0.25  # of the contraction, by which a return may depart from the linearised map
_ON_IT, _HOVERING, _HOVERING_AT_MOST = 1e-5, 30, 1e-4  # and in tolerances: for a cycle that does not attract
_EXACT = 1e-7  # to which a neutral one must close
_PHASES = 12  # at which the divergence is taken, round a neutral one
_RESOLUTION, _FLOOR = 1e-4, 1e-7  # of its range and of its size: two that differ by less are the same
_UNRESOLVED = 1e-9  # of a state's size or scale: what shooting leaves
_MEASURABLE = 1e-4  # the smallest multiplier that finite differences show
# These cost only time.
_REPEATS, _APERIODIC = 1e-3, 1e-4  # the distance of a return, below and above which the orbit seems so
_VARIES = 1e-3  # of the widest relative range, from which a state may carry the section of the reported point
_LOOSEST = 1e-8  # tolerance, on the way to that point
_ASKEW = 0.4  # radians, so that an angle and its mirror image score differently
_LEAST_STEPS_PER_TURN, _MOST_TURNS = 4, 1024  # which bound the crossings of that section
_PATIENCE = 100  # times the steps that the last trip took
_CLOSER, _RELENTING = 0.3, 1.5  # a failed shot is worth repeating only from closer by, or after a while


def worth_trying(flow: Flow, history: History, window: Window) -> np.ndarray:
    return history.recurs(flow.field)


def examine(flow: Flow, history: History, window: Window) -> Finding:
    """Shooting closes an orbit nearby, and the orbit's returns follow the linearised map round it."""
    frame = history.frame(flow.field)
    section = history.section(flow, frame, window.steps)
    # Chaos passes close to unstable cycles all the time.
    wary = history.diverges | (window.transients >= LATE)
    history.closest = np.where(wary, np.minimum(history.closest, _REPEATS), history.closest)
    near = near_returns(flow, history, frame, section, window.steps, window.traps)
    since = history.resting[1].copy()
    history.resting[1] = np.nan
    history.reasons[near.drift < _REPEATS] |= Reason.NEAR_CYCLE
    history.drift, history.aperiodic = near.drift, (near.least > _APERIODIC) & np.isfinite(near.least)
    shoots = near.lap.crossings > 0
    history.closest = np.where(
        shoots, _CLOSER * near.lap.miss, np.minimum(_RELENTING * history.closest, NEAR)
    )
    if not (which := np.flatnonzero(shoots & ~history.orbits.waiting)).size:
        return nothing(flow)

    near, frame, orbits = near[which], frame[which], history.orbits[which]
    closed, shot = shoot(flow, orbits, frame, section[which], near.lap)
    if shot is None:
        return nothing(flow)
    which, near, frame, orbits = which[closed], near[closed], frame[closed], orbits[closed]
    loop = shot.loop
    multipliers = loop.multipliers_on_face()
    slack = np.where(loop.measured, NEUTRAL_IF_MEASURED, NEUTRAL)
    neutral, unstable = abs(abs(multipliers) - 1) <= slack, (abs(multipliers) > 1 + slack).any(axis=0)

    distance = abs(shot.offset).max(axis=0)
    on_it = distance < _ON_IT * frame.amplitude + np.minimum(_HOVERING * orbits.rtol, _HOVERING_AT_MOST)
    contraction = 1 - np.where(neutral, 0, abs(multipliers)).max(axis=0)
    remainder = abs(shot.image_offset - contract("ijs,js->is", loop.derivative, shot.offset)).max(axis=0)
    trapped = (remainder <= _LINEAR * contraction * distance + shot.noise) & (
        distance < NEAR * frame.amplitude
    )
    trapped &= ~unstable & _die_out_linearly(near, orbits.state, frame, shot)
    exact = abs(loop.residual).max(axis=0) < _EXACT * frame.amplitude
    shown = trapped & (~neutral.any(axis=0) | (on_it & exact))
    if (still := shown & (neutral.sum(axis=0) + 1 >= (~frame.held).sum(axis=0)) & neutral.any(axis=0)).any():
        shown[still] = ~_has_friction(flow, loop[still])

    stays = unstable & on_it & ~frame.vanishing.any(axis=0)
    now = history.orbits.t[which]
    history.resting[1, which] = np.where(stays, np.fmin(since[which], now), np.nan)
    shown |= (now - history.resting[1, which]) * np.log(abs(multipliers).max(axis=0)) > STAY * loop.period
    shown &= ~(flow.field.populations & (loop.low < -_UNRESOLVED * frame.scale)).any(axis=0)
    shown &= ~loop.end.waiting & _closes_at_its_switches(flow, loop)
    return Finding(which[shown], describe(flow, loop[shown])) if shown.any() else nothing(flow)


def _has_friction(flow: Flow, loop: Loop) -> np.ndarray:
    """For loops that seem neutral in every direction."""
    each, frame = np.tile(np.arange(len(loop)), _PHASES), loop.trip.frame
    times = np.outer(np.arange(_PHASES) / _PHASES, loop.period).ravel()
    points = flow.advance(
        loop.trip.start.without_tangents()[each], _PATIENCE * loop.end.steps[each], times
    ).state
    points = points.reshape(-1, _PHASES, len(loop)).swapaxes(0, 1)
    unseen = 2 * len(frame.held) * NEUTRAL / loop.period
    return loses_volume(flow, np.ones(len(loop), bool), points, loop.end.p, ~frame.held, unseen)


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


def _die_out_linearly(near: NearReturns, state: np.ndarray, frame: Frame, shot: Shot) -> np.ndarray:
    """Whether the states that were left out of the shot decline as the face's linearisation says."""
    before = np.where(frame.vanishing, near.before / frame.scale, 0)
    after = np.where(frame.vanishing, state / frame.scale, 0)
    predicted, repeats = before, near.lap.crossings // shot.loop.trip.crossings
    for trip in range(repeats.max(initial=0)):
        predicted = np.where(
            trip < repeats, contract("ijs,js->is", shot.loop.derivative, predicted), predicted
        )
    agrees = abs(predicted - after) <= _LINEAR * abs(before - after)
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

    absent = (frame.scale > 0) & (np.maximum(abs(loop.low), abs(loop.high)) < _UNRESOLVED * frame.scale)
    absent &= ~flow.field.populations | (loop.low <= 0)
    extent = np.where(absent, 0, loop.high - loop.low)
    size = np.where(frame.scale > 0, frame.scale, np.maximum(abs(loop.low), abs(loop.high)))
    turning = np.where(angles, turns * np.sign(np.round((end.y - loop.trip.start.y) / turns)), 0)
    point = _canonical_point(flow, loop, section.forcing, extent, size, turning)
    verdicts.state = np.where(absent, 0, wrapped(point, turns))
    low, high = angle_ranges(loop.low, loop.high, turns)
    verdicts.low, verdicts.high = np.where(absent, 0, low), np.where(absent, 0, high)
    verdicts.resolution = (
        _RESOLUTION * np.where(angles, np.minimum(extent, flow.field.radians), extent) + _FLOOR * size
    )
    # Under forcing, a constant solution is found as a fixed point of the same map.
    constant = (extent <= _UNRESOLVED * size).all(axis=0)
    verdicts.kind[:] = np.where(constant, Kind.EQUILIBRIUM, Kind.CYCLE)
    verdicts.period = np.where(constant, np.nan, loop.period)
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


def _canonical_point(
    flow: Flow, loop: Loop, forcing: np.ndarray, extent: np.ndarray, size: np.ndarray, turning: np.ndarray
) -> np.ndarray:
    """A point that depends on the cycle alone, not on the way to it. So cycles can be grouped by position."""
    relative = extent / size
    varies = relative > _VARIES * relative.max(axis=0)
    first = varies / np.arange(1.0, len(size) + 1)[:, None]
    start, budget = loop.trip.start.without_tangents(), _PATIENCE * loop.end.steps
    orbits = start.stepping(
        rtol=min(flow.settings.rtol, _LOOSEST), longest=np.where(forcing > 0, start.longest, np.inf)
    )
    section = Section.crossed_by(
        flow, orbits, loop.low, loop.high, forcing, first, turning, 2 * loop.end.steps
    )
    most = np.minimum(loop.end.steps // _LEAST_STEPS_PER_TURN, _MOST_TURNS) + loop.trip.crossings
    y = section.returns(flow, orbits, most, budget, loop.period * (1 + NEUTRAL)).crossings.state
    heights = np.where(flow.field.angles, np.sin(y / flow.field.radians + _ASKEW), (y - loop.low) / extent)
    score = np.nan_to_num((mixture(len(size)) * np.where(varies, heights, 0)).sum(axis=1), nan=-np.inf)
    score[np.isnan(y[:, 0])] = -np.inf
    return np.where(np.isnan(y[0]), start.state, y[score.argmax(axis=0), :, np.arange(len(loop))].T)

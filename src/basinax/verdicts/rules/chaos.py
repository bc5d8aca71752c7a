"""Evidence of chaos: copies of the orbit fail to settle, and its largest exponent is clearly positive.

Chaotic transients have exponential lifetimes, so what counts against one is the copies' time in all. They keep
the orbit's tolerance, since larger errors would shake them out of a narrow periodic window.
"""

import numpy as np

from ...engine.orbits import Orbits
from ...systems.frame import Frame
from ...systems.ode.flow import Flow
from ...systems.track import History, delaying
from .. import spectrum as lyapunov
from ..spectrum import Spectrum
from ..table import Kind, Reason, Verdicts, falling
from .rule import LATE, Finding, Window, nothing

_SOONEST = 2048  # steps. Before that, most irregular orbits are on their way to something simpler
# Times are in the orbit's mean steps. A transient shows most often in the first, short stage.
_COPIES, _STAGES = 4, (2**13, 2**18 - 2**15)
_PATIENCE = 4  # times the steps that a stage should take
_CHECKS, _APART = (0.375, 0.5), 0.03  # twins are this many amplitudes apart at both these shares of a window
_ROUGH, _ROUGH_STEPS = 1e-6, 32  # a twin's first steps, whose errors set it aside and keep every symmetry
_WINDOWS = (512, 1024, 2048)  # in which a copy whose twin has stayed with it may settle


def worth_trying(flow: Flow, history: History, window: Window) -> np.ndarray:
    if window.elapsed < max(_SOONEST, window.transients):
        return np.zeros(len(history), bool)
    tried = history.wanders(flow.field) & ~delaying(flow.field, history.orbits, 0.0)
    return tried & (
        history.diverges & window.is_late if window.elapsed >= LATE else history.aperiodic & ~history.diverges
    )


def examine(flow: Flow, history: History, window: Window) -> Finding:
    """A twin that parts from the orbit is the first sign. From LATE on, the test for a torus has looked for that."""
    if not (late := window.elapsed >= LATE):
        history.diverges = _parts(
            flow, history.orbits, history.frame(flow.field), window.steps, history.mean_step
        )[1]
    if not (which := np.flatnonzero(history.diverges)).size:
        return nothing(flow)
    lasting, ends = _outlast(flow, history[which], window)
    # An early transient may yet lead this orbit to a chaotic set that lasts, so it gets a second test.
    history.reasons[which] |= np.where(lasting, Reason.IRREGULAR, Reason.TRANSIENT_CHAOS * late)
    if not (which := which[lasting]).size:
        return nothing(flow)
    # The spectrum is taken where the first copy has got to, in case one chaotic set has led to another.
    part = history[which]
    part.orbits = ends[lasting]
    part.refresh(flow, _WINDOWS[0])
    frame = part.frame(flow.field)
    spectrum = lyapunov.measure(flow, part, frame, part.section(flow, frame, lyapunov.STEPS))
    return Finding(which, describe(flow, spectrum, part.forcing > 0))


def describe(flow: Flow, spectrum: Spectrum, forced: np.ndarray) -> Verdicts:
    neutral = ~spectrum.dissipative | ((spectrum.zeros > 1) & spectrum.has_totals)
    verdicts = lyapunov.describe(
        flow, spectrum, Kind.CHAOS, spectrum.chaotic & (spectrum.zeros >= 1), neutral
    )
    verdicts.dimension = kaplan_yorke(falling(np.where(spectrum.along, spectrum.exponents, -np.inf))) + forced
    return verdicts


def kaplan_yorke(exponents: np.ndarray) -> np.ndarray:
    """The dimension at which volumes neither grow nor shrink, from falling exponents."""
    sums = np.cumsum(exponents, axis=0)
    return np.where(sums >= 0, 1, np.clip(1 - sums / exponents, 0, 1)).sum(axis=0, where=np.isfinite(sums))


def _outlast(flow: Flow, history: History, window: Window) -> tuple[np.ndarray, Orbits]:
    """Whether none of each orbit's copies settles, and where the first of them has got to."""
    owner, lasting = np.repeat(np.arange(len(history)), _COPIES), np.ones(len(history), bool)
    copies, frame = history[owner], history.frame(flow.field)[owner]
    # Different tolerances make them part, and unlike a nudge they keep every symmetry.
    orbits = copies.orbits.stepping(
        rtol=copies.orbits.rtol * (1 - np.arange(len(owner)) % _COPIES / (4 * _COPIES))
    )
    for stage in _STAGES:
        going = lasting[owner]
        orbits = flow.advance(
            orbits.unwatched(), going * _PATIENCE * stage, orbits.t + stage * copies.mean_step
        )
        orbits, parted = _parts(flow, orbits, frame, min(window.steps, stage), going * copies.mean_step)
        lasting[owner[orbits.ended]] = False
        if (calm := np.flatnonzero(lasting[owner] & ~parted)).size:
            suspects = copies[calm]
            suspects.orbits = orbits[calm].stepping(rtol=suspects.orbits.rtol).watched()
            lasting[owner[calm[window.follow(flow, suspects, _WINDOWS).found]]] = False
    return lasting, orbits[np.arange(0, len(owner), _COPIES)].stepping(rtol=history.orbits.rtol)


def _parts(
    flow: Flow, orbits: Orbits, frame: Frame, window: int, mean_step: np.ndarray
) -> tuple[Orbits, np.ndarray]:
    """The orbits a little later, and whether a twin has parted from each."""
    count, parted = len(orbits), np.ones(len(orbits), bool)
    orbits = orbits.unwatched()
    twins = flow.advance(
        orbits.stepping(rtol=np.maximum(2 * orbits.rtol, _ROUGH)),
        _ROUGH_STEPS,
        orbits.t + _ROUGH_STEPS * mean_step,
    )
    both, first = Orbits.join([orbits, twins.stepping(rtol=orbits.rtol)]), np.arange(2 * count) < count
    for steps in np.multiply(_CHECKS, window):
        both = flow.advance(both, _PATIENCE * steps, np.tile(orbits.t + steps * mean_step, 2))
        parted &= frame.distance(frame.position(both[first]), frame.position(both[~first])) > _APART
    return both[first], parted

"""Evidence of a torus: two zero exponents and no positive one, and returns that keep filling the same set."""

import numpy as np

from ...engine.columns import contract
from ...engine.orbits import Orbits
from ...systems.frame import Frame
from ...systems.ode.flow import Flow
from ...systems.ode.section import Section
from ...systems.track import History
from .. import spectrum as lyapunov
from ..spectrum import Spectrum
from ..table import Kind, Reason, Verdicts, mixture
from .rule import Finding, Window, nothing

_RETURNS, _STEPS_PER_RETURN = 512, 8192
_EXTENDED = 1e-4  # amplitudes. Returns that spread less are those of a cycle
_SAME_SET = 0.02  # of their spread, by which the ends of two sets of returns may differ
_KICK = 0.1  # amplitudes
_SOLVER_DRIFT = 3  # tolerances for each step: the most that the solver's own errors add up to
_SAME_SLOPE = 0.5


def worth_trying(flow: Flow, history: History, window: Window) -> np.ndarray:
    if not window.is_late:
        return np.zeros(len(history), bool)
    return history.wanders(flow.field)


def examine(flow: Flow, history: History, window: Window) -> Finding:
    frame = history.frame(flow.field)
    section = history.section(flow, frame, lyapunov.STEPS)
    spectrum = lyapunov.measure(flow, history, frame, section)
    history.reasons |= Reason.IRREGULAR
    history.diverges = spectrum.chaotic
    which = np.flatnonzero(spectrum.complete & spectrum.flat & (spectrum.zeros >= 2) & ~spectrum.leaking)
    spectrum, frame, section = spectrum[which], frame[which], section[which]
    if not which.size:
        return nothing(flow)

    # A slow spiral also has exponents near zero, but its returns are a single point, or they drift.
    (times, early), (later_times, late) = (
        _returns(flow, orbits, frame, section) for orbits in (spectrum.before, spectrum.after)
    )
    spread = np.ptp(late, axis=0).max(axis=0)
    steady = (spread > _EXTENDED * frame.amplitude) & (_gap(early, late) < _SAME_SET * spread)
    steady &= ~_doubles(late)
    neutral = ~spectrum.dissipative
    # A third zero exponent belongs to a three-torus if a kicked orbit comes back, and else to a family.
    if (kicked := (spectrum.zeros > 2) & ~neutral).any():
        change = _KICK * frame.amplitude * mixture(flow.field.size) * ~(frame.vanishing | frame.held)
        orbits = flow.advance(spectrum.after.displaced(change, frame.scale), kicked * lyapunov.STEPS)
        neutral |= kicked & ~(_gap(_returns(flow, orbits, frame, section)[1], late) < _SAME_SET * spread)
    unseen = _SOLVER_DRIFT * spectrum.after.rtol * spectrum.after.steps
    drifts = _drifts(np.concatenate([times, later_times]), np.concatenate([early, late]) / spread, unseen)
    return Finding(which, describe(flow, spectrum, steady & ~(neutral & drifts), neutral))


def describe(flow: Flow, spectrum: Spectrum, shown: np.ndarray, neutral: np.ndarray) -> Verdicts:
    verdicts = lyapunov.describe(flow, spectrum, Kind.TORUS, shown, neutral)
    verdicts.dimension = spectrum.zeros.astype(float)
    return verdicts


def _returns(flow: Flow, orbits: Orbits, frame: Frame, section: Section) -> tuple[np.ndarray, np.ndarray]:
    """Their times, and their positions as (return, state, sample). Any that is missing is NaN."""
    passed = section.returns(flow, orbits, _RETURNS, _RETURNS * _STEPS_PER_RETURN).crossings
    position, missing = passed.position(frame.scale), _RETURNS - len(passed.t)
    position = np.where(frame.angles, np.sin(position), position)
    return (
        np.pad(passed.t, ((0, missing), (0, 0)), constant_values=np.nan),
        np.pad(position, ((0, missing), (0, 0), (0, 0)), constant_values=np.nan),
    )


def _gap(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.maximum(abs(a.min(axis=0) - b.min(axis=0)), abs(a.max(axis=0) - b.max(axis=0))).max(axis=0)


def _doubles(points: np.ndarray) -> np.ndarray:
    """Whether the returns come closer than ever after q, 2q and 4q crossings, and at no count in between.

    That marks the end of a cascade of period doublings, whose exponent is all but zero. No rotation does it.
    """
    lags = np.arange(1, len(points) // 2 + 1)
    apart = np.array([abs(points[lag:] - points[:-lag]).max(axis=(0, 1)) for lag in lags])
    best = np.minimum.accumulate(apart, axis=0)
    records = np.cumsum(np.diff(best, axis=0, prepend=np.inf) < 0, axis=0)
    q = lags[1 : len(lags) // 4]
    in_a_row = (records[2 * q - 1] == records[q - 1] + 1) & (records[4 * q - 1] == records[q - 1] + 2)
    return (in_a_row & (apart == best)[np.outer([1, 2, 4], q) - 1].all(axis=0)).any(axis=0)


def _drifts(times: np.ndarray, points: np.ndarray, unseen: np.ndarray) -> np.ndarray:
    """Whether a mean or a spread changes at one steady rate over four stretches of the returns.

    On a torus, averages with these smooth weights converge faster than any power (Das and Yorke 2018).
    """
    phase = (np.arange(len(times) // 4) + 0.5) / (len(times) // 4)
    weights = np.exp(-1 / (phase * (1 - phase)))
    weights = np.repeat((weights / weights.sum())[:, None], points.shape[-1], axis=1)
    points = points.reshape(4, len(phase), *points.shape[1:])
    means = contract("ks,qkis->qis", weights, points)
    spreads = np.sqrt(contract("ks,qkis->qis", weights, (points - means[:, None]) ** 2))
    changes = np.diff(np.concatenate([means, spreads], axis=1), axis=0)
    slopes = changes / np.diff(times[len(phase) // 2 :: len(phase)], axis=0)[:, None]
    steady = (abs(slopes - slopes[1]) < _SAME_SLOPE * abs(slopes[1])).all(axis=0)
    return (steady & (abs(changes[1]) > unseen)).any(axis=0)

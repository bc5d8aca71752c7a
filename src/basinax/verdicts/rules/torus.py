"""Evidence of a torus, which for a map is an invariant circle.

It has a zero exponent beyond the orbit's own and no positive one, and its returns keep filling the same set.
"""

import numpy as np

from ...engine.columns import contract
from ...engine.orbits import Orbits
from ...numerics.birkhoff import birkhoff_weights
from ...numerics.linear import mixture
from ...systems.system import System
from ...systems.track import Track
from ..spectrum import SPECTRUM_STEPS, Spectrum, describe_spectrum, measure_spectrum
from ..table import Kind, Reason, Verdicts
from .chaos import ChaosRule
from .divergence import Divergence
from .rule import Finding, Rule, Window

# So many returns are taken before the spectrum is measured, and as many after it.
_RETURNS = 512
# Returns that spread over fewer amplitudes than this are those of a cycle.
_EXTENDED = 1e-4
# The ends of two sets of returns may differ by this share of their spread.
_SAME_SET = 0.02
# A kick of so many amplitudes tells a torus of more dimensions from a family.
_KICK = 0.1
# The steps' own errors add up to no more than so many times their size in each step.
_NUMERICAL_DRIFT = 3
# A drift is steady if its slopes are within this share of each other.
_SAME_SLOPE = 0.5


class TorusRule(Rule):
    def __init__(self, system: System, count: int, chaos: ChaosRule, divergence: Divergence) -> None:
        super().__init__(system, count)
        self.chaos = chaos
        self.divergence = divergence

    def worth_trying(self, track: Track, window: Window) -> np.ndarray:
        if not window.is_late:
            return np.zeros(len(track), bool)
        return self.chaos.wanders(track)

    def examine(self, track: Track, window: Window) -> Finding:
        system = self.system
        frame = track.frame(system.space)
        section = system.recurrent.section(track, frame, SPECTRUM_STEPS)
        spectrum = measure_spectrum(system, track, frame, section)
        self.doubts[track.index] = Reason.IRREGULAR
        self.divergence.read_from(track, spectrum)
        which = np.flatnonzero(
            spectrum.is_complete & spectrum.is_flat & (spectrum.spare_zeros >= 1) & ~spectrum.leaks
        )
        if not which.size:
            return self.nothing()
        spectrum, frame, section = spectrum[which], frame[which], section[which]

        def returns(orbits: Orbits) -> tuple[np.ndarray, np.ndarray]:
            times, positions = system.recurrent.returns(orbits, frame, section, _RETURNS)
            return times, np.where(frame.angles, np.sin(positions), positions)

        # A slow spiral also has exponents near zero, but its returns are a single point, or they drift.
        early_times, early = returns(spectrum.before)
        late_times, late = returns(spectrum.after)
        spread = np.ptp(late, axis=0).max(axis=0)
        apart = _apart_by_lag(late)
        shown = (
            (spread > _EXTENDED * frame.amplitude)
            & (_gap(early, late) < _SAME_SET * spread)
            & ~_doubles(apart)
            & ~_creeps_to_a_cycle(early, apart, spread)
        )

        # A further zero exponent belongs to a larger torus if a kicked orbit comes back, and else to a family.
        neutral = ~spectrum.is_dissipative
        kicked = (spectrum.spare_zeros > 1) & ~neutral
        if kicked.any():
            kick = _KICK * frame.amplitude * mixture(system.space.size) * frame.moving
            orbits = system.advance(spectrum.after.displaced(kick, frame.scale), kicked * SPECTRUM_STEPS)
            neutral |= kicked & ~(_gap(returns(orbits)[1], late) < _SAME_SET * spread)

        unseen = _NUMERICAL_DRIFT * spectrum.after.error * spectrum.after.steps
        drifts = _drifts(
            np.concatenate([early_times, late_times]), np.concatenate([early, late]) / spread, unseen
        )
        return Finding(which, _describe(system, spectrum, shown & ~(neutral & drifts), neutral))


def _describe(system: System, spectrum: Spectrum, shown: np.ndarray, neutral: np.ndarray) -> Verdicts:
    verdicts = describe_spectrum(system, spectrum, Kind.TORUS, shown, neutral)
    verdicts.dimension = (spectrum.spare_zeros + system.time.orbit_dimension).astype(float)
    if system.time.is_discrete:
        # Where volumes are kept, the zero exponents across a family cannot be told from those along a torus.
        verdicts.dimension[neutral & (spectrum.spare_zeros > 1)] = np.nan
    return verdicts


def _gap(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """By how much the ranges of two sets of returns differ."""
    return np.maximum(abs(a.min(axis=0) - b.min(axis=0)), abs(a.max(axis=0) - b.max(axis=0))).max(axis=0)


def _apart_by_lag(points: np.ndarray) -> np.ndarray:
    """For each lag from 1 on, the greatest distance between two returns that are so far apart."""
    lags = range(1, len(points) // 2 + 1)
    return np.array([abs(points[lag:] - points[:-lag]).max(axis=(0, 1)) for lag in lags])


def _creeps_to_a_cycle(early: np.ndarray, late_apart: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Whether the returns all but repeat, and miss by a distance that changes. On a torus that distance stays."""
    late_miss = late_apart.min(axis=0)
    creeps = late_miss * len(early) < spread
    for sample in np.flatnonzero(creeps):
        lag = late_apart[:, sample].argmin() + 1
        early_miss = abs(early[lag:, :, sample] - early[:-lag, :, sample]).max()
        creeps[sample] = not abs(late_miss[sample] - early_miss) < _SAME_SET * early_miss
    return creeps


def _doubles(apart: np.ndarray) -> np.ndarray:
    """Whether the returns come closer than ever after q, 2q and 4q crossings, and at no count in between.

    That marks the end of a cascade of period doublings, whose exponent is all but zero. No rotation does it.
    """
    lags = np.arange(1, len(apart) + 1)
    best = np.minimum.accumulate(apart, axis=0)
    records = np.cumsum(np.diff(best, axis=0, prepend=np.inf) < 0, axis=0)
    q = lags[1 : len(lags) // 4]
    in_a_row = (records[2 * q - 1] == records[q - 1] + 1) & (records[4 * q - 1] == records[q - 1] + 2)
    return (in_a_row & (apart == best)[np.outer([1, 2, 4], q) - 1].all(axis=0)).any(axis=0)


def _drifts(times: np.ndarray, points: np.ndarray, unseen: np.ndarray) -> np.ndarray:
    """Whether a mean or a spread changes at one steady rate over four stretches of the returns."""
    length = len(times) // 4
    weights = np.repeat(birkhoff_weights(length)[:, None], points.shape[-1], axis=1)
    points = points.reshape(4, length, *points.shape[1:])
    means = contract("ks,qkis->qis", weights, points)
    spreads = np.sqrt(contract("ks,qkis->qis", weights, (points - means[:, None]) ** 2))
    changes = np.diff(np.concatenate([means, spreads], axis=1), axis=0)
    slopes = changes / np.diff(times[length // 2 :: length], axis=0)[:, None]
    is_steady = (abs(slopes - slopes[1]) < _SAME_SLOPE * abs(slopes[1])).all(axis=0)
    return (is_steady & (abs(changes[1]) > unseen)).any(axis=0)

"""Evidence of chaos: copies of the orbit fail to settle, and its largest Lyapunov exponent is clearly positive.

Chaotic transients have exponential lifetimes, so what counts against one is the time of all the copies together.
"""

import numpy as np

from ...engine.orbits import Orbits
from ...numerics.linear import falling
from ...systems.system import System
from ...systems.track import Track
from ..spectrum import SPECTRUM_STEPS, Spectrum, describe_spectrum, measure_spectrum
from ..table import Kind, Reason, Verdicts
from .cycle import CycleRule
from .divergence import PATIENCE, Divergence, twins_part
from .equilibrium import EquilibriumRule
from .rule import LATE, Finding, Followers, Rule, Window

# So many copies must last through these stages, in turns. A transient shows most often in the first, short one.
# These can change a verdict: a transient that outlasts them all is called chaos.
_COPIES = 4
_STAGES = (2**9, 2**14 - 2**11)
# Before so many steps, most irregular orbits are on their way to something simpler. This costs only time.
_SOONEST = 2048
# Windows of so many steps give the frame in which the spectrum is measured.
_SHORT_WINDOW = 512


class ChaosRule(Rule):
    def __init__(
        self,
        system: System,
        count: int,
        equilibria: EquilibriumRule,
        cycles: CycleRule,
        divergence: Divergence,
        followers: Followers,
    ) -> None:
        super().__init__(system, count)
        self.equilibria = equilibria
        self.cycles = cycles
        self.divergence = divergence
        self.followers = followers

    def observe(self, track: Track) -> None:
        self.doubts &= Reason.TRANSIENT_CHAOS

    def is_transient(self, track: Track) -> np.ndarray:
        """Whether each orbit is chaotic for now, although its copies have settled."""
        return self.doubts[track.index] & Reason.TRANSIENT_CHAOS > 0

    def wanders(self, track: Track) -> np.ndarray:
        """The orbits that recur, with no sign of anything simpler."""
        space = self.system.space
        is_simpler = (
            self.equilibria.has_doubts(track) | self.cycles.has_doubts(track) | self.is_transient(track)
        )
        return track.recurs(space) & ~is_simpler & ~track.drifts(space)

    def worth_trying(self, track: Track, window: Window) -> np.ndarray:
        if window.elapsed < max(_SOONEST, window.transients):
            return np.zeros(len(track), bool)
        tried = self.wanders(track) & ~self.system.has_been_delayed(track.orbits, 0.0)
        diverges = self.divergence.is_seen[track.index]
        if window.elapsed >= LATE:  # the rule for tori has just measured their spectra
            return tried & diverges & window.is_late
        is_irregular = self.cycles.least_miss[track.index] > self.system.recurrent.irregular_miss
        return tried & is_irregular & ~diverges

    def examine(self, track: Track, window: Window) -> Finding:
        system = self.system
        is_early = window.elapsed < LATE
        if is_early:
            self.divergence.look_with_twins(track, window.steps)
        which = np.flatnonzero(self.divergence.is_seen[track.index])
        if not which.size:
            return self.nothing()

        lasting, ends = self._outlast(track[which], window)
        # An early transient may yet lead this orbit to a chaotic set that lasts, so it gets a second test.
        doubt = np.where(lasting, Reason.IRREGULAR, 0 if is_early else Reason.TRANSIENT_CHAOS)
        self.doubts[track.index[which]] |= doubt
        which = which[lasting]
        if not which.size:
            return self.nothing()

        # The spectrum is taken where the first copy has got to, in case one chaotic set has led to another.
        part = track[which]
        part.orbits = ends[lasting].watched()
        for _ in range(2):
            part.open_window(system.space)
            part.orbits = system.advance(part.orbits, _SHORT_WINDOW)
            part.close_window()
        frame = part.frame(system.space)
        spectrum = measure_spectrum(
            system, part, frame, system.recurrent.section(part, frame, SPECTRUM_STEPS)
        )
        return Finding(which, _describe(system, spectrum))

    def _outlast(self, track: Track, window: Window) -> tuple[np.ndarray, Orbits]:
        """Whether none of each orbit's copies settles, and where the first of them has got to."""
        system = self.system
        owner = np.repeat(np.arange(len(track)), _COPIES)
        mean_step = track.mean_step[owner]
        frame = track.frame(system.space)[owner]
        orbits = system.copies(track.orbits[owner], np.arange(len(owner)) % _COPIES / _COPIES)
        lasting = np.ones(len(track), bool)
        for turns in _STAGES:
            steps = turns * system.time.steps_per_turn
            going = lasting[owner]
            orbits = system.advance(
                orbits.unwatched(), going * PATIENCE * steps, orbits.t + steps * mean_step
            )
            orbits, parted = twins_part(
                system, orbits, frame, min(window.steps, max(steps, _SOONEST)), going * mean_step
            )
            lasting[owner[orbits.ended]] = False
            calm = np.flatnonzero(lasting[owner] & ~parted)
            if calm.size:
                suspects = track[owner[calm]]
                suspects.orbits = system.precisely(orbits[calm], suspects.orbits.error).watched()
                settled = calm[self.followers.settle_soon(suspects).found]
                lasting[owner[settled]] = False
        return lasting, system.precisely(orbits[np.arange(0, len(owner), _COPIES)], track.orbits.error)


def _describe(system: System, spectrum: Spectrum) -> Verdicts:
    # A flow without a zero exponent has a spectrum that is not its own.
    shown = spectrum.is_chaotic & (spectrum.spare_zeros >= 0)
    neutral = ~spectrum.is_dissipative | ((spectrum.spare_zeros > 0) & spectrum.has_totals)
    verdicts = describe_spectrum(system, spectrum, Kind.CHAOS, shown, neutral)
    verdicts.dimension = chaotic_dimension(
        system, np.where(spectrum.along, spectrum.exponents, -np.inf), spectrum.forcing
    )
    return verdicts


def chaotic_dimension(system: System, exponents: np.ndarray, forcing: np.ndarray) -> np.ndarray:
    """Kaplan and Yorke's: that at which volumes neither grow nor shrink. The phase of a flow's forcing adds one."""
    exponents = falling(exponents)
    sums = np.cumsum(exponents, axis=0)
    shares = np.where(sums >= 0, 1, np.clip(1 - sums / exponents, 0, 1))
    return shares.sum(axis=0, where=np.isfinite(sums)) + system.time.orbit_dimension * (forcing > 0)

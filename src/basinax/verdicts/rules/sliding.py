"""Evidence that an orbit ends on an equilibrium of Filippov's field, on one or more switches."""

from dataclasses import replace

import numpy as np

from ...engine.columns import ranks
from ...numerics.linear import falling
from ...systems.system import System
from ...systems.track import Track
from ..table import Verdicts
from .equilibrium import EquilibriumRule
from .rule import Finding, Rule, Window


class SlidingRule(Rule):
    """It is the test for any equilibrium, on a smooth field that pulls towards the surfaces and slides along them."""

    def __init__(self, system: System, count: int, equilibria: EquilibriumRule) -> None:
        super().__init__(system, count)
        self.equilibria = equilibria

    def worth_trying(self, track: Track, window: Window) -> np.ndarray:
        return ~track.is_forced & ~track.orbits.waiting & (track.orbits.surfaces > 0)

    def examine(self, track: Track, window: Window) -> Finding:
        found = []
        for surfaces in self.system.sliding(track):
            part = track[surfaces.which]
            own_parameters = part.orbits.p
            part.orbits = replace(part.orbits, p=surfaces.p)
            shown, verdicts = self.equilibria.examine_in(surfaces.steady, part)
            track.orbits = track.orbits.updated(surfaces.which, replace(part.orbits, p=own_parameters))
            # Neighbours reach a surface in finite time, so its exponent is minus infinity, and not the pull's.
            is_pull = ranks(abs(verdicts.exponents + surfaces.pull[shown])) < surfaces.number
            verdicts.exponents = falling(np.where(is_pull, -np.inf, verdicts.exponents))
            found.append(Finding(surfaces.which[shown], verdicts))
        which, parts = zip(*found, strict=True)
        return Finding(np.concatenate(which), Verdicts.join(list(parts)))

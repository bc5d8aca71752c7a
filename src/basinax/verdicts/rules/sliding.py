"""Evidence that an orbit ends on an equilibrium of Filippov's field, on one or more switches."""

from dataclasses import replace

import numpy as np

from ...numerics.linear import fastest_rate
from ...systems.ode.flow import Flow
from ...systems.ode.surfaces import OnSurfaces
from ...systems.track import History
from ..table import Verdicts, falling
from . import equilibrium
from .rule import Finding, Window

_PULL = 3  # times the fastest rate along the surfaces, so that its eigenvalue can be told from theirs


def worth_trying(flow: Flow, history: History, window: Window) -> np.ndarray:
    return (history.forcing == 0) & ~history.orbits.waiting & (history.orbits.surfaces > 0)


def examine(flow: Flow, history: History, window: Window | None = None) -> Finding:
    """The test for any equilibrium, on a smooth field that pulls towards the surfaces and slides along them."""
    found, surfaces = [], history.orbits.surfaces
    for count in np.unique(surfaces):
        which = np.flatnonzero(surfaces == count)
        part, view = history[which], OnSurfaces(flow.backend, int(count))
        orbits = part.orbits
        jacobian = view.linearise(0.0, orbits.state, view.parameters(orbits, 0 * orbits.t))[1]
        rates, one_sided = flow.linearise(0.0, orbits.state, orbits.p)
        speed = np.nan_to_num(abs(rates) / part.peak, posinf=0).max(axis=0) + 1 / orbits.t
        pull = speed + _PULL * sum(fastest_rate(np.moveaxis(m, -1, 0)) for m in (jacobian, one_sided))
        part.orbits = replace(orbits, p=view.parameters(orbits, pull))
        shown, verdicts = equilibrium.examine(view, part)
        part.orbits = replace(part.orbits, p=orbits.p)
        history[which] = part
        found.append((which[shown], describe(verdicts, pull[shown], count)))
    return Finding(
        np.concatenate([which for which, _ in found]), Verdicts.join([verdicts for _, verdicts in found])
    )


def describe(verdicts: Verdicts, pull: np.ndarray, surfaces: int) -> Verdicts:
    """Neighbours reach a surface in finite time, so each has the exponent minus infinity in place of the pull's."""
    rank = np.argsort(np.argsort(abs(verdicts.exponents + pull), axis=0), axis=0)
    verdicts.exponents = falling(np.where(rank < surfaces, -np.inf, verdicts.exponents))
    return verdicts

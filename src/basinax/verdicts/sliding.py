"""Evidence that an orbit ends on an equilibrium of Filippov's field, on one or more switches."""

from dataclasses import replace

import numpy as np

from ..flow.flow import Flow
from ..flow.surfaces import OnSurfaces
from ..numerics.linear import fastest_rate
from . import equilibrium
from .history import History
from .table import Verdicts, falling

_PULL = 3  # times the fastest rate along the surfaces, so that its eigenvalue can be told from theirs


def examine(flow: Flow, history: History) -> tuple[np.ndarray, Verdicts]:
    """For orbits that slide. Neighbours reach a surface in finite time, so each has the exponent -infinity."""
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
        rank = np.argsort(np.argsort(abs(verdicts.exponents + pull[shown]), axis=0), axis=0)
        verdicts.exponents = falling(np.where(rank < count, -np.inf, verdicts.exponents))
        found.append((which[shown], verdicts))
    return np.concatenate([which for which, _ in found]), Verdicts.join([verdicts for _, verdicts in found])

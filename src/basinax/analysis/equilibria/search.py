"""The search for equilibria as a job, with the linear analysis of each."""

import warnings

import numpy as np

from ...ensembles.job import Job, Piece, Report
from ...errors import whole
from ...numerics.linear import ZERO, eigenvalues, fastest_rate
from ...samples.ensemble import Ensemble
from ...store.layout import Arrays, by_sample, verdict_arrays
from ...systems.ode.flow import Flow
from ...systems.settings import settings
from ..study.structure import MOST_FACES, Structure, require_autonomous
from .multistart import find_roots


class Search(Job):
    verb = "equilibria"
    names = (
        *(
            "equilibrium",
            "variable",
            "state",
            "stability",
            "survivors",
            "type",
            "isolated",
            "jacobian",
            "column",
        ),
        *("eigenvalues", "mode", "part", "polynomial", "hurwitz", "order", "gershgorin", "disc"),
    )
    smallest_chunk = 4096

    def __init__(self, ensemble: Ensemble, starts: int | None, backend: str) -> None:
        super().__init__(ensemble, settings(backend=backend))
        self.starts = (1024 if len(ensemble) <= 16 else 32) if starts is None else whole(starts, "starts")
        states = list(self.model.states)
        self.coordinates |= {"column": states, "part": ["real", "imaginary"], "disc": ["centre", "radius"]}
        self.options["starts"], self._default_starts = self.starts, starts is None

    @property
    def bytes_per_sample(self) -> int:
        return 32 * len(self.model.states) * (len(self.model.states) + 10)

    def check(self, flow: Flow) -> None:
        require_autonomous(flow, "the search for equilibria")
        _, p = self.ensemble.rows(np.linspace(0, len(self.ensemble) - 1, 16).astype(int))
        self.structure = Structure.of(flow, self.model, p)
        faces = self.structure.faces.shape[1]
        if self._default_starts:  # a large model has many faces, and dear iterations
            self.starts = max(2, min(self.starts, 2**22 // (faces * flow.field.size**2)))
        self.orbits_per_sample = max(1, faces * self.starts // 4)
        if not self.structure.complete:
            warnings.warn(
                f"The model has more than {MOST_FACES} faces, so only {faces} of them were searched.",
                stacklevel=4,
            )

    def compute(self, flow: Flow, indices: np.ndarray, report: Report) -> Piece:
        start, p = self.ensemble.rows(indices)
        roots, owner = find_roots(flow, self.structure, start, p, self.starts)
        jacobian = np.moveaxis(flow.linearise(0.0, roots.state, p[:, owner])[1], -1, 0)
        # The Jacobian of neither side says anything about an equilibrium on a switch.
        on_a_jump = ~np.isfinite(roots.exponents).all(axis=0) & np.isfinite(jacobian).all(axis=(1, 2))
        jacobian[on_a_jump], slides = np.nan, on_a_jump & np.isneginf(roots.exponents).any(axis=0)
        arrays = {name: array for name, array in verdict_arrays(roots).items() if name in self.names}
        arrays |= linear_analysis(jacobian)
        arrays["type"] = (), np.where(slides, "sliding", arrays["type"][1])
        # One equilibrium for each value of the totals is no continuum here.
        zeros = (abs(eigenvalues(jacobian)) <= ZERO * fastest_rate(jacobian)).sum(axis=0)
        arrays["isolated"] = (), ~roots.continuum | (~slides & (zeros <= len(self.structure.totals)))
        report(len(indices))
        return Piece(by_sample(arrays, owner, len(indices), "equilibrium"))


def linear_analysis(jacobian: np.ndarray) -> Arrays:
    """From Jacobians (equilibrium, row, column)."""
    count, size = jacobian.shape[:2]
    modes = -np.sort(-eigenvalues(jacobian).T, axis=1)
    coefficients = np.zeros((count, 2 * size + 1), complex)
    coefficients[:, 0] = 1
    for mode in modes.T:
        coefficients[:, 1:] -= mode[:, None] * coefficients[:, :-1]
    index = 2 * np.arange(1, size + 1) - np.arange(1, size + 1)[:, None]
    hurwitz = np.where(index >= 0, coefficients.real[:, index], 0)
    minors = [np.linalg.det(hurwitz[:, :order, :order]) for order in range(1, size + 1)]
    diagonal = np.einsum("sii->si", jacobian)
    return {
        "type": ((), _types(modes, ZERO * fastest_rate(jacobian)[:, None])),
        "jacobian": (("variable", "column"), jacobian),
        "eigenvalues": (("mode", "part"), np.stack([modes.real, modes.imag], axis=-1) + 0.0),
        "polynomial": (("order",), coefficients.real[:, 1 : size + 1]),
        "hurwitz": (("order",), np.stack(minors, axis=1)),
        "gershgorin": (
            ("variable", "disc"),
            np.stack([diagonal, abs(jacobian).sum(axis=2) - abs(diagonal)], axis=-1),
        ),
    }


def _types(modes: np.ndarray, small: np.ndarray) -> np.ndarray:
    grows, decays = (modes.real > small).any(axis=1), (modes.real < -small).any(axis=1)
    turns, critical = abs(modes.imag) > 1e-7 * abs(modes), ~(abs(modes.real) > small)
    spirals = turns.any(axis=1)
    tests = {
        "not differentiable": np.isnan(modes).any(axis=1),
        "centre": (critical & turns).all(axis=1),
        "non-hyperbolic": critical.any(axis=1),
        "saddle-focus": grows & decays & spirals,
        "saddle": grows & decays,
        "unstable focus": grows & spirals,
        "unstable node": grows,
        "stable focus": spirals,
    }
    return np.select(list(tests.values()), list(tests), "stable node")

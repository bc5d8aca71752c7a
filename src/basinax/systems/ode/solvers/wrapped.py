"""Any other adaptive Diffrax solver, as Diffrax wrote it. These run under `vmap` only."""

from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .solver import Solver, stepped

_FAILED = 1e30  # an error that rejects the step, and whose square is finite


class Wrapped(Solver):
    solver: Any

    @property
    def implicit(self) -> bool:
        inner = self.solver
        while hasattr(inner, "solver"):
            inner = inner.solver
        return isinstance(inner, diffrax.AbstractImplicitSolver)

    def order(self, terms: Any) -> int:
        return self.solver.error_order(terms)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        # The stage equations are solved for slopes, to a share of the step's own tolerance.
        atol = args.rtol * (abs(solver_state) + abs(y0) / (t1 - t0)).max() + jnp.finfo(y0.dtype).tiny
        solver = _with_tolerance(self.solver, args.rtol, atol)
        y1, error, _, _, result = solver.step(
            terms, t0, t1, y0, args, solver.init(terms, t0, t1, y0, args), False
        )
        error = jnp.where(result == diffrax.RESULTS.successful, error, _FAILED)
        return stepped(y0, y1, error, terms.vf(t1, y1, args))


class AllImplicit(eqx.Module):
    """An implicit-explicit solver, given the whole right-hand side as its implicit term."""

    solver: Any

    def error_order(self, term: Any) -> int:
        return self.solver.error_order(self._split(term))

    def init(self, term: Any, *rest: Any) -> Any:
        return self.solver.init(self._split(term), *rest)

    def step(self, term: Any, *rest: Any) -> Any:
        return self.solver.step(self._split(term), *rest)

    @staticmethod
    def _split(term: Any) -> Any:
        return diffrax.MultiTerm(diffrax.ODETerm(lambda t, y, args: jnp.zeros_like(y)), term)


def _with_tolerance(solver: Any, rtol: Array, atol: Array) -> Any:
    """`diffeqsolve` fills in the tolerances of an implicit solver's root finder, so we must too."""
    if hasattr(solver, "solver"):
        return eqx.tree_at(lambda s: s.solver, solver, _with_tolerance(solver.solver, rtol, atol))
    finder = getattr(solver, "root_finder", None)
    if finder is None or isinstance(getattr(finder, "rtol", 0.0), float | int):
        return solver
    values = rtol, atol, lambda tree: jnp.abs(jax.tree.leaves(tree)[0]).max()
    return eqx.tree_at(lambda s: (s.root_finder.rtol, s.root_finder.atol, s.root_finder.norm), solver, values)

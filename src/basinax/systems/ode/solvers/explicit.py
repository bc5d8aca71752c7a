"""Diffrax's explicit Runge-Kutta methods."""

from typing import Any

import equinox as eqx
from jax import Array

from .solver import Solver, in_turn, mix, stepped


class RungeKutta(Solver):
    """One of Diffrax's tableaus, in a form that can be lowered and differentiated."""

    method: Any = eqx.field(static=True)
    rolled: bool = eqx.field(static=True, default=False)

    def order(self, terms: Any) -> int:
        return self.method().order(terms)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        tableau, h = self.method.tableau, t1 - t0

        def stage(slopes: Any, weights: Any, node: Any) -> Array:
            return terms.vf(t0 + node * h, y0 + h * mix(weights, slopes), args)

        slopes = in_turn(stage, solver_state, (tableau.a_lower, tableau.c.tolist()), self.rolled)
        y1, error = y0 + h * mix(tableau.b_sol, slopes), h * mix(tableau.b_error, slopes)
        at_the_end = tableau.ssal and tableau.c[-1] == 1
        return stepped(y0, y1, error, slopes[-1] if at_the_end else terms.vf(t1, y1, args))

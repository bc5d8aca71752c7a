"""Diffrax's explicit Runge-Kutta methods, with their stages written out."""

from typing import Any

import equinox as eqx

from .solver import Solver, mix, stepped


class RungeKutta(Solver):
    """Diffrax loops over the stages of its tableau. Written out, the zeros drop and the rest fuses."""

    method: Any = eqx.field(static=True)

    def order(self, terms: Any) -> int:
        return self.method().order(terms)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        tableau, h, slopes = self.method.tableau, t1 - t0, [solver_state]
        for weights, node in zip(tableau.a_lower, tableau.c.tolist(), strict=True):
            y1 = y0 + h * mix(weights, slopes)
            slopes.append(terms.vf(t0 + node * h, y1, args))
        error = h * mix(tableau.b_error, slopes)
        if tableau.ssal and tableau.c[-1] == 1:  # the last stage is at the new point
            return stepped(y0, y1, error, slopes[-1])
        y1 = y0 + h * mix(tableau.b_sol, slopes)
        return stepped(y0, y1, error, terms.vf(t1, y1, args))

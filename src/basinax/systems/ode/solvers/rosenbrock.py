"""The stiff solver: Rodas5P, an L-stable Rosenbrock method of order 5.

The coefficients are those of G. Steinebach (2023), BIT Numerical Mathematics 63, article 27. A step needs one
Jacobian and no Newton iteration, so every lane does the same work.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from ....engine.autodiff import finite
from .elimination import Dense, Sparse
from .solver import Solver, in_turn, mix, stepped

_GAMMA = 0.21193756319429014
_LATE = (
    -7.502846399306121,
    2.561846144803919,
    -11.627539656261098,
    -0.18268767659942256,
    0.030198172008377946,
)
# fmt: off
_A = (
    (),
    (3.0,),
    (2.849394379747939, 0.45842242204463923),
    (-6.954028509809101, 2.489845061869568, -10.358996098473584),
    (2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641),
    _LATE,
    (*_LATE, 1.0),
    (*_LATE, 1.0, 1.0),
)
_C = (
    (),
    (-14.155112264123755,),
    (-17.97296035885952, -2.859693295451294),
    (147.12150275711716, -1.41221402718213, 71.68940251302358),
    (165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306),
    (24.854864614690072, -3.0009227002832186, 47.4931110020768, 5.5814197821558125, -0.6610691825249471),
    (30.91273214028599, -3.1208243349937974, 77.79954646070892, 34.28646028294783, -19.097331116725623,
     -28.087943162872662),
    (37.80277123390563, -3.2571969029072276, 112.26918849496327, 66.9347231244047, -40.06618937091002,
     -54.66780262877968, -9.48861652309627),
)
# fmt: on
_NODES = (0.0, 0.6358126895828704, 0.4095798393397535, 0.9769306725060716, 0.4288403609558664, 1.0, 1.0, 1.0)
_DRIFT = (_GAMMA, -0.42387512638858027, -0.3384627126235924, 1.8046452872882734, 2.325825639765069, 0, 0, 0)


class Rodas5P(Solver):
    linear: Dense | Sparse = eqx.field(static=True, default=Dense())
    rolled: bool = eqx.field(static=True, default=False)
    # Whether its derivative is taken by the start alone, as for tangents. That one has a short cut.
    by_start_only: bool = eqx.field(static=True, default=True)

    @property
    def implicit(self) -> bool:
        return True

    def order(self, terms: Any) -> int:
        return 5

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        h = t1 - t0

        def rates(y: Array) -> Array:
            return terms.vf(t0, y, args)

        centre = lax.stop_gradient(y0) if self.by_start_only else y0
        factors = self.linear.factor(rates, centre, 1 / (_GAMMA * h))
        drift = finite(jax.jvp(lambda t: terms.vf(t, y0, args), (t0,), (jnp.ones_like(t0),))[1])

        def solve(y: Array, right: Array) -> Array:
            return self.linear.solve(factors, right)

        def solve_tangent(primals: Any, tangents: Any) -> tuple[Array, Array]:
            # The same factors serve, where differentiating the elimination would cost one for each tangent.
            x = solve(*primals)
            coupling = jax.jvp(lambda y: jax.jvp(rates, (y,), (x,))[1], primals[:1], tangents[:1])[1]
            return x, self.linear.solve(factors, tangents[1] + finite(coupling))

        if self.by_start_only:
            solve = jax.custom_jvp(solve)
            solve.defjvp(solve_tangent)  # type: ignore[attr-defined]

        def stage(stages: Any, a: Any, c: Any, node: Any, weight: Any) -> Array:
            slope = terms.vf(t0 + node * h, y0 + mix(a, stages), args)
            return solve(y0, slope + mix(c, stages) * (1 / h) + weight * h * drift)

        first = solve(y0, solver_state + _DRIFT[0] * h * drift)
        stages = in_turn(stage, first, [column[1:] for column in (_A, _C, _NODES, _DRIFT)], self.rolled)
        y1 = y0 + mix(_A[-1], stages) + stages[-1]
        return stepped(y0, y1, stages[-1], terms.vf(t1, y1, args))

"""A model's orbit as a pure JAX function, for fitting and for gradients."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree

from ..engine.traces.tracing import Parameters
from ..errors import InputError, positive, whole
from ..models.equations import Equations
from ..models.model import Model, resolve, scalar_parameters
from ..samples.designs import column
from ..systems.ode.array_parameters import scalars_of, with_scalar_parameters
from ..systems.ode.field import Field, field_of
from ..systems.ode.sensitivities import SensitiveOrbit
from ..systems.ode.solvers.choice import STIFF, explicit_solver, rolled, solver_from
from .simulate import simulate

_TOLERANCES = {
    64: 1e-10,
    32: 1e-5,
}  # by the bits of a float. Gradients are a few digits less accurate than states
_PROBES = 64  # times along the model's own orbit, at which its fastest rate is measured
_STIFF = 2000  # that rate times the last time: about the steps that stability alone would ask of an explicit solver
_FEWEST_STEPS = 32
_MISSED = 1e-2  # the error that shows a pulse to have been stepped over
_GOLDEN = 0.6180339887  # its multiples leave fractions that never repeat
_SMALL = 1e-3  # of a state's largest size, below which its error counts as absolute


def solution(
    model: Model,
    times: Any,
    *,
    rtol: float | None = None,
    atol: float | None = None,
    solver: Any = None,
    adjoint: Any = None,
    max_steps: int = 2**16,
) -> Callable[..., jax.Array]:
    """The states at some times, as a function of the parameters and starts that `jit`, `vmap` and `grad` can take.

    Parameters
    ----------
    model : Model
    times : array
        Orbits start at t = 0.
    rtol, atol : float, optional
        By default 1e-10 in float64 and 1e-5 in float32, and that share of a thousandth of each state's size.
    solver : diffrax.AbstractSolver, optional
        By default an implicit one if the model's own orbit is stiff, and else an explicit one.
    adjoint : diffrax.AbstractAdjoint, optional
        By default Diffrax's, for `grad`. Give `diffrax.ForwardMode()` for `jacfwd`, and for least squares.
        A model with jumps or events needs none: its derivatives are carried forward, one for each value.
    max_steps : int
        An orbit that needs more is NaN from there on.

    Returns
    -------
    function
        From a dict of parameters and starts to an array (time, variable). Names left out keep the model's values.

    Notes
    -----
    It computes in JAX's current precision, so turn on `jax_enable_x64` for gradients good to more than four digits.
    Gradients include the shift of each jump in time. Where that makes them jump, second derivatives are NaN.
    So is an orbit from where it slides on more than three switches at once.

    Examples
    --------
    >>> solve = bx.solution(bx.load("budworm"), times=[10])
    >>> bool(jax.grad(lambda r: solve({"r": r})[0, 0])(0.5) > 0)
    True
    """
    asked = column("times", times)
    known = simulate(model, times=asked, progress=False)["state"].values
    distinct, order = np.unique(asked, return_inverse=True)
    size, fastest, field = _probe(model, distinct[-1])
    if solver is not None and not isinstance(solver, diffrax.AbstractSolver):
        raise InputError(f"The solver must be one of Diffrax's, such as diffrax.Dopri8(), not {solver!r}.")
    problem = _Problem(
        model,
        distinct,
        None if rtol is None else positive(rtol, "rtol"),
        None if atol is None else positive(atol, "atol"),
        solver,
        adjoint or diffrax.RecursiveCheckpointAdjoint(),
        whole(max_steps, "max_steps"),
        size,
        is_stiff=fastest * distinct[-1] > _STIFF,
    )
    method = problem.by_diffrax
    may_hide_a_pulse = field.switches.count or field.switches.noise is not None
    if (
        field.events
        or not field.switches.kinks.all()
        or (
            may_hide_a_pulse
            and not np.allclose(method({})[order], known, _MISSED, _MISSED * size, equal_nan=True)
        )
    ):
        method = problem.through_jumps

    def solve(values: Mapping[str, Any] | None = None) -> jax.Array:
        return method(_resolved(model, values or {}))[order]

    return solve


@dataclass(frozen=True)
class _Problem:
    """Each method takes the values that are given, and returns the states (time, variable)."""

    model: Model
    times: np.ndarray
    rtol: float | None
    atol: float | None
    solver: Any
    adjoint: Any
    max_steps: int
    size: float  # of the smallest state
    is_stiff: bool

    @property
    def tolerances(self) -> tuple[float, float]:
        relative = self.rtol or _TOLERANCES[jnp.finfo(jnp.result_type(float)).bits]
        return relative, self.atol or float(relative * _SMALL * self.size)

    @property
    def diffrax_solver(self) -> Any:
        return self.solver or (diffrax.Kvaerno5() if self.is_stiff else diffrax.Tsit5())

    def by_diffrax(self, given: dict[str, jax.Array]) -> jax.Array:
        """Step control sees only what is integrated. So a derivative goes along, in a direction with no symmetry."""
        inputs = functools.partial(_inputs, self.model)
        start, parameters = inputs(given)
        fixed = lax.stop_gradient(given)
        start_change, change = jax.jvp(inputs, (fixed,), (_direction(fixed),))[1]
        last = float(self.times[-1])
        found = diffrax.diffeqsolve(
            diffrax.ODETerm(self._with_a_derivative),
            self.diffrax_solver,
            0,
            jnp.asarray(last, start.dtype),
            None,
            jnp.stack([start, jnp.nan_to_num(start_change, posinf=0, neginf=0)]),
            (parameters, change),
            saveat=diffrax.SaveAt(ts=jnp.asarray(self.times, start.dtype)),
            stepsize_controller=diffrax.PIDController(*self.tolerances, dtmax=last / _FEWEST_STEPS or None),
            adjoint=self.adjoint,
            max_steps=self.max_steps,
            throw=False,
        )
        states = found.ys[:, 0]
        return jnp.where(jnp.isfinite(states), states, jnp.nan)

    def through_jumps(self, given: dict[str, jax.Array]) -> jax.Array:
        model = with_scalar_parameters(self.model, given)
        values, unravel = ravel_pytree(given)
        dtype = jnp.result_type(float)

        def inputs(values: jax.Array) -> tuple[jax.Array, jax.Array]:
            start, parameters = _inputs(self.model, unravel(values))
            parameters |= scalars_of({name: parameters[name] for name in given if name in parameters})
            return start, jnp.array([parameters[name] for name in scalar_parameters(model)], dtype)

        rtol, atol = self.tolerances
        default = STIFF if self.is_stiff else explicit_solver(rtol)
        solver = rolled(default if self.solver is None else solver_from(self.solver), by_start_only=False)
        orbit = SensitiveOrbit(field_of(model), solver, self.times, rtol, atol, self.max_steps)
        return orbit.function(inputs)(values.astype(dtype))

    def _with_a_derivative(self, t: Any, both: jax.Array, arguments: Any) -> jax.Array:
        def rates(y: jax.Array, p: dict[str, Any]) -> jax.Array:
            return jnp.asarray(self.model.rhs(t, y, Parameters(p)), y.dtype).reshape(y.shape)

        (y, derivative), (parameters, change) = both, arguments
        at, fixed = lax.stop_gradient((y, parameters))
        if isinstance(self.diffrax_solver, diffrax.AbstractImplicitSolver):
            at = jnp.where(y == 0, at, y)  # Newton's method needs the second derivative, where there is one
        slope = jax.jvp(rates, (at, fixed), (derivative, change))[1]
        return jnp.stack([rates(y, parameters), jnp.where(jnp.isfinite(slope), slope, 0)])


def _direction(given: dict[str, jax.Array]) -> dict[str, jax.Array]:
    values, unravel = ravel_pytree(given)
    weights = np.sqrt(1 + np.arange(len(values)) * _GOLDEN % 1).astype(values.dtype)
    return unravel(jnp.where(values != 0, abs(values), 1) * weights)


def _resolved(model: Model, values: Mapping[str, Any]) -> dict[str, jax.Array]:
    given = {resolve(model, name): jnp.asarray(value, float) for name, value in values.items()}
    for name, value in given.items():
        if value.shape != np.shape(model.parameters.get(name, 0)):
            raise InputError(f"'{name}' has shape {value.shape}. For many values, use jax.vmap.")
    return given


def _inputs(model: Model, given: dict[str, jax.Array]) -> tuple[jax.Array, dict[str, Any]]:
    parameters = {name: given.get(name, jnp.asarray(value)) for name, value in model.parameters.items()}
    start: dict[str, Any] = dict(model.start)
    if isinstance(source := model.rhs, Equations):
        start |= zip(
            source.start_rules, source.evaluate(source.start_rules.values(), parameters, jnp), strict=True
        )
    return jnp.array([given.get(name, value) for name, value in start.items()], float), parameters


def _probe(model: Model, until: float) -> tuple[float, float, Field]:
    """Along the model's own orbit: the least of the states' sizes, and the fastest rate. And its field."""
    times = np.linspace(0, until, _PROBES)
    states = np.nan_to_num(simulate(model, times=times, progress=False)["state"].values)
    with jax.enable_x64(True):
        field = field_of(model)
        slopes = jax.jacfwd(
            lambda t, y: jnp.asarray(model.rhs(t, y, Parameters(dict(model.parameters))), float).ravel(), 1
        )
        jacobians = np.nan_to_num(jax.jit(jax.vmap(slopes))(times, states), posinf=0, neginf=0)
    sizes = abs(states).max(axis=0)
    return float(sizes[sizes > 0].min(initial=1)), float(abs(np.linalg.eigvals(jacobians)).max()), field

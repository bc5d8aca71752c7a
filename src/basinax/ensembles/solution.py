"""A model's orbit as a pure JAX function, for fitting and for gradients."""

from collections.abc import Callable, Mapping
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

from ..errors import InputError, positive, whole
from ..flow.field import field_of
from ..flow.traces.tracing import Parameters
from ..models.equations import Equations
from ..models.model import Model, resolve
from ..samples.designs import column
from .simulate import simulate

_TOLERANCES = {
    64: 1e-10,
    32: 1e-5,
}  # by the bits of a float. Gradients are a few digits less accurate than states
_PROBES = 64  # times along the model's own orbit, at which its fastest rate is measured
_STIFF = 2000  # that rate times the last time: about the steps that stability alone would ask of an explicit solver
_FEWEST_STEPS = 32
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
        Without events, and without jumps in the rates that the state sets off: Diffrax's gradients miss those.
    times : array
        Orbits start at t = 0.
    rtol, atol : float, optional
        By default 1e-10 in float64 and 1e-5 in float32, and that share of a thousandth of each state's size.
    solver : diffrax.AbstractSolver, optional
        By default Kvaerno5 if the model's own orbit is stiff, and else Tsit5.
    adjoint : diffrax.AbstractAdjoint, optional
        By default Diffrax's, for `grad`. Give `diffrax.ForwardMode()` for `jacfwd`, and for least squares.
    max_steps : int
        An orbit that needs more is NaN from there on.

    Returns
    -------
    function
        From a dict of parameters and starts to an array (time, variable). Names left out keep the model's values.

    Notes
    -----
    It computes in JAX's current precision, so turn on `jax_enable_x64` for gradients good to more than four digits.
    A gradient by the time at which the rates jump is not right.

    Examples
    --------
    >>> solve = bx.solution(bx.load("budworm"), times=[10])
    >>> bool(jax.grad(lambda r: solve({"r": r})[0, 0])(0.5) > 0)
    True
    """
    asked = column("times", times)
    known = simulate(model, times=asked, progress=False)["state"].values
    distinct, order = np.unique(asked, return_inverse=True)
    size, fastest, has_switches = _probe(model, distinct[-1])
    stiff = fastest * distinct[-1] > _STIFF
    method = solver or (diffrax.Kvaerno5() if stiff else diffrax.Tsit5())
    if not isinstance(method, diffrax.AbstractSolver):
        raise InputError(f"The solver must be one of Diffrax's, such as diffrax.Dopri8(), not {solver!r}.")
    # Error control sees only the states. At an equilibrium it would let the steps outgrow the gradients.
    longest = distinct[-1] / max(_FEWEST_STEPS, 0 if stiff else 2 * fastest * distinct[-1]) or None
    options = {
        "adjoint": adjoint or diffrax.RecursiveCheckpointAdjoint(),
        "max_steps": whole(max_steps, "max_steps"),
    }
    term = diffrax.ODETerm(
        lambda t, y, p: jnp.asarray(model.rhs(t, y, Parameters(p)), y.dtype).reshape(y.shape)
    )

    def solve(values: Mapping[str, Any] | None = None) -> jax.Array:
        start, parameters = _inputs(model, values or {})
        relative = _TOLERANCES[jnp.finfo(start.dtype).bits] if rtol is None else positive(rtol, "rtol")
        absolute = float(relative * _SMALL * size) if atol is None else positive(atol, "atol")
        control, ts = (
            diffrax.PIDController(relative, absolute, dtmax=longest and float(longest)),
            jnp.asarray(distinct, start.dtype),
        )
        found = diffrax.diffeqsolve(
            term,
            method,
            0,
            ts[-1],
            None,
            start,
            parameters,
            saveat=diffrax.SaveAt(ts=ts),
            stepsize_controller=control,
            throw=False,
            **options,
        )
        return jnp.where(jnp.isfinite(found.ys), found.ys, jnp.nan)[order]

    if has_switches and not np.allclose(solve(), known, rtol=1e-2, atol=1e-2 * size, equal_nan=True):
        raise InputError(
            "Diffrax steps over a pulse in this model's rates. Use simulate, which stops at each switch."
        )
    return solve


def _inputs(model: Model, values: Mapping[str, Any]) -> tuple[jax.Array, dict[str, Any]]:
    given = {resolve(model, name): jnp.asarray(value, float) for name, value in values.items()}
    for name, value in given.items():
        if value.shape != np.shape(model.parameters.get(name, 0)):
            raise InputError(f"'{name}' has shape {value.shape}. For many values, use jax.vmap.")
    parameters = {
        name: given[name] if name in given else jnp.asarray(value) for name, value in model.parameters.items()
    }
    start: dict[str, Any] = dict(model.start)
    if isinstance(source := model.rhs, Equations):
        start |= zip(
            source.start_rules, source.evaluate(source.start_rules.values(), parameters, jnp), strict=True
        )
    return jnp.array([given.get(name, value) for name, value in start.items()], float), parameters


def _probe(model: Model, until: float) -> tuple[float, float, bool]:
    """Along the model's own orbit: the least of the states' sizes, the fastest rate, and whether it has switches."""
    times = np.linspace(0, until, _PROBES)
    states = np.nan_to_num(simulate(model, times=times, progress=False)["state"].values)
    with jax.enable_x64(True):
        if (field := field_of(model)).may_jump:
            raise InputError(
                "The model has events, or rates that jump with the state, and Diffrax's gradients miss those."
            )
        slopes = jax.jacfwd(
            lambda t, y: jnp.asarray(model.rhs(t, y, Parameters(dict(model.parameters))), float).ravel(), 1
        )
        jacobians = np.nan_to_num(jax.jit(jax.vmap(slopes))(times, states), posinf=0, neginf=0)
        switches = bool(field.switches.count)
    sizes = abs(states).max(axis=0)
    return float(sizes[sizes > 0].min(initial=1)), float(abs(np.linalg.eigvals(jacobians)).max()), switches

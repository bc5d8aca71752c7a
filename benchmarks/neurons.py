"""An ensemble of Izhikevich's neurons, whose every spike is a reset, beside Diffrax with events."""

from functools import partial

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import peers
from kinds import CHECKED, FOR_DIFFRAX, loosest

import basinax as bx
from basinax.ensembles.throughput import interleaved

UNTIL = 200.0


def ours(tolerance):
    model = bx.load("izhikevich")
    return lambda currents: bx.simulate(
        model, bx.points(I=currents), [UNTIL], rtol=tolerance, progress=False
    )["state"].values[:, 0]


def by_diffrax(tolerance, solver=diffrax.Tsit5):
    """Its events end a solve, so each spike is one solve, in a loop under `vmap`."""
    term = diffrax.ODETerm(
        lambda t, y, current: jnp.stack(
            [0.04 * y[0] ** 2 + 5 * y[0] + 140 - y[1] + current, 0.02 * (0.2 * y[0] - y[1])]
        )
    )
    options = {
        "stepsize_controller": diffrax.PIDController(tolerance, tolerance),
        "event": diffrax.Event(lambda t, y, args, **_: y[0] - 30, optimistix.Newton(tolerance, tolerance)),
        "adjoint": diffrax.ForwardMode(),
        "throw": False,
    }

    @jax.jit
    @jax.vmap
    def solve(current):
        def to_next_spike(carry):
            end = diffrax.diffeqsolve(term, solver(), carry[0], UNTIL, None, carry[1], current, **options)
            return end.ts[0], jnp.where(end.event_mask, jnp.stack([-65, end.ys[0, 1] + 8]), end.ys[0])

        return jax.lax.while_loop(
            lambda carry: carry[0] < UNTIL, to_next_spike, (0.0, jnp.array([-65.0, -13]))
        )[1]

    def run(currents):
        with jax.enable_x64(True):
            return np.asarray(solve(currents))

    return peers.in_batches(run, CHECKED)


def neurons(quick):
    currents = np.random.default_rng(0).uniform(4, 20, 2048 if quick else 32768)
    few, share = [currents[:CHECKED]], currents[: FOR_DIFFRAX // (8 if quick else 1)]
    exact = by_diffrax(1e-13)(*few)
    runs = {"basinax": partial(ours(loosest(ours, few, exact)), currents)}
    for solver in diffrax.Tsit5, diffrax.Dopri8:
        make = partial(by_diffrax, solver=solver)
        runs[solver.__name__] = partial(make(loosest(make, few, exact)), share)
    timings = interleaved(runs, 1 if quick else 7)
    base, *others = (len(timing.result) / np.array(timing.seconds) for timing in timings.values())
    return {
        "samples_per_second": np.median(base),
        "diffrax in batches": min(np.median(base / rate) for rate in others),
    }

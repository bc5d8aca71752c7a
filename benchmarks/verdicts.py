"""Large scans, and where a scan's time goes."""

import time
from functools import partial
from unittest import mock

import jax.numpy as jnp
import numpy as np
from kinds import hodgkin_huxley

import basinax as bx
from basinax.ensembles.throughput import interleaved
from basinax.kernels.crew import Crew


def neuron():
    def rates(t, y, p):
        v, *gates = hodgkin_huxley(list(y), p.I, jnp)
        return v + (36 - p.gK) * y[3] ** 4 * (y[0] + 77), *gates

    box = {"V": (-75, -45), "m": (0.02, 0.2), "h": (0.3, 0.7), "n": (0.25, 0.5)}
    return bx.Model(rates, {"V": -65, "m": 0.05, "h": 0.6, "n": 0.32}, {"I": 8, "gK": 36}, box=box)


def planes(quick):
    """Two parameters, with four starts at each point."""
    side, found = 16 if quick else 256, {}
    jobs = {
        "jawad-naji": (bx.load("jawad-naji"), bx.grid(sigma2=(0.5, 10, side), beta2=(0.5, 2, side))),
        "hodgkin-huxley": (neuron(), bx.grid(I=(0, 200, side), gK=(20, 50, side))),
    }
    for name, (model, samples) in jobs.items():
        began, result = time.perf_counter(), bx.scan(model, samples, starts=4)
        undecided = int(result["count"].where(result["kind"] == "undecided").sum())
        found[name] = {"seconds_with_compiling": time.perf_counter() - began, "undecided": undecided}
    return found


def host(quick):
    """The share of a scan's time outside the kernels on one thread, and what a second thread gains."""
    samples = bx.grid(sigma2=(0.5, 10, 1024 if quick else 32768))
    run, share, inside = partial(bx.scan, bx.load("jawad-naji"), samples, starts=1), Crew.share, []

    def timed(*arguments):
        began = time.perf_counter()
        share(*arguments)
        inside.append(time.perf_counter() - began)

    one, two = interleaved(
        {threads: partial(run, threads=threads) for threads in (1, 2)}, 1 if quick else 3
    ).values()
    with mock.patch.object(Crew, "share", timed):
        whole = interleaved({"scan": partial(run, threads=1)}, 0)["scan"].first
    return {
        "outside_the_kernels": 1 - sum(inside) / whole,
        "calls": len(inside),
        "two_threads_over_one": np.median(np.divide(one.seconds, two.seconds)),
    }

"""Six kinds of model, against heyoka and against Diffrax in batches, each at the same error."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import diffrax
import jax.numpy as jnp
import numpy as np
import peers

import basinax as bx
from basinax.ensembles.throughput import interleaved, plain_diffrax

ERROR = 1e-8  # the median at the end, as a share of the largest state
TOLERANCES = np.logspace(-5, -13, 17)
CHECKED, FOR_DIFFRAX = 128, 2048


@dataclass(frozen=True)
class Kind:
    """`rates(y, k, xp)` has one varied parameter, and takes its functions from the module `xp`."""

    rates: Callable
    box: list[tuple[float, float]]
    varied: tuple[float, float]
    until: float
    count: int
    angles: tuple[str, ...] = ()

    def model(self):
        start = {f"x{i}": high for i, (_, high) in enumerate(self.box)}
        return bx.Model(
            lambda t, y, p: self.rates(list(y), p.k, jnp), start, {"k": self.varied[1]}, angles=self.angles
        )

    def samples(self, count):
        low, high = np.transpose([*self.box, self.varied])
        drawn = np.random.default_rng(0).uniform(low, high, (count, len(low)))
        return drawn[:, :-1].copy(), drawn[:, -1].copy()


def pendulum(y, torque, xp):
    return y[1], torque - 0.1 * y[1] - xp.sin(y[0])


def lorenz63(y, r, xp):
    return 10 * (y[1] - y[0]), y[0] * (r - y[2]) - y[1], y[0] * y[1] - 8 / 3 * y[2]


def hodgkin_huxley(y, current, xp):
    v, m, h, n = y
    return (
        current - 120 * m**3 * h * (v - 50) - 36 * n**4 * (v + 77) - 0.3 * (v + 54.387),
        0.1 * (v + 40) / (1 - xp.exp(-(v + 40) / 10)) * (1 - m) - 4 * xp.exp(-(v + 65) / 18) * m,
        0.07 * xp.exp(-(v + 65) / 20) * (1 - h) - h / (1 + xp.exp(-(v + 35) / 10)),
        0.01 * (v + 55) / (1 - xp.exp(-(v + 55) / 10)) * (1 - n) - 0.125 * xp.exp(-(v + 65) / 80) * n,
    )


def repressilator(y, alpha, xp):
    """Its Hill exponent is neither whole nor half, so that no power can be taken by products and roots."""
    messengers, proteins = y[:3], y[3:]
    made = [alpha / (1 + proteins[i - 1] ** 2.7) + 0.1 - messengers[i] for i in range(3)]
    return *made, *(2 * (m - p) for m, p in zip(messengers, proteins, strict=True))


def lorenz96(y, forcing, xp):
    return [(y[(i + 1) % len(y)] - y[i - 2]) * y[i - 1] - y[i] + forcing for i in range(len(y))]


GATES = [(0.02, 0.2), (0.3, 0.7), (0.25, 0.5)]
KINDS = {
    "jawad-naji": Kind(lambda y, k, xp: peers.rates(*y, k), [(1, 30)] * 4, (0.5, 8), 50, 32768),
    "pendulum": Kind(pendulum, [(-3, 3), (-10, 10)], (0.1, 0.9), 50, 32768, ("x0",)),
    "lorenz63": Kind(lorenz63, [(-20, 20), (-20, 20), (0, 40)], (1, 40), 5, 131072),
    "hodgkin-huxley": Kind(hodgkin_huxley, [(-75, -45), *GATES], (0, 20), 50, 8192),
    "repressilator": Kind(repressilator, [(1, 20)] * 6, (20, 200), 50, 8192),
    "lorenz96": Kind(lorenz96, [(-4, 8)] * 40, (4, 8), 2, 16384),
}


def ours(kind, tolerance):
    model = kind.model()

    def run(starts, k):
        samples = bx.points(k=k, **dict(zip(model.states, starts.T, strict=True)))
        found = bx.simulate(model, samples, [kind.until], rtol=tolerance, progress=False)
        return found["state"].values[:, 0]

    return run


def by_diffrax(kind, tolerance, solver=diffrax.Dopri8):
    solve = plain_diffrax(kind.model(), kind.until, tolerance, tolerance, solver=solver())
    return lambda starts, k: peers.in_batches(solve, CHECKED)(starts, k[:, None])


def by_heyoka(kind, tolerance, lanes=4):
    return peers.heyoka(tolerance, lanes, kind.rates, len(kind.box), kind.until)


def loosest(make, samples, exact):
    """The tolerance that just meets the error. Those that are far too loose are skipped."""
    index = 0
    while (
        error := np.median(abs(make(TOLERANCES[index])(*samples) - exact).max(1) / abs(exact).max(1))
    ) > ERROR:
        index += max(1, int(np.log10(error / ERROR)))
    return TOLERANCES[index]


def compare(kind, quick):
    samples, few = kind.samples(kind.count // (8 if quick else 1)), kind.samples(CHECKED)
    exact = by_diffrax(kind, 1e-14)(*few)
    share = [array[: FOR_DIFFRAX // (8 if quick else 1)] for array in samples]
    runs = {"basinax": partial(ours(kind, loosest(partial(ours, kind), few, exact)), *samples)}
    for solver in diffrax.Dopri8, diffrax.Tsit5:
        make = partial(by_diffrax, kind, solver=solver)
        runs[f"diffrax in batches/{solver.__name__}"] = partial(make(loosest(make, few, exact)), *share)
    if peers.installed("heyoka"):
        tolerance = loosest(partial(by_heyoka, kind), few, exact)
        runs |= {f"heyoka/{n}": partial(by_heyoka(kind, tolerance, n), *samples) for n in (4, 8, 16)}
    timings = interleaved(runs, 1 if quick else 7)
    rates = {name: len(timing.result) / np.array(timing.seconds) for name, timing in timings.items()}
    found = {"samples_per_second": np.median(base := rates.pop("basinax"))}
    for name, rate in rates.items():  # each peer counts at its best
        peer = name.partition("/")[0]
        found[peer] = min(found.get(peer, np.inf), np.median(base / rate))
    return found


def kinds(quick):
    return {name: compare(kind, quick) for name, kind in KINDS.items()}


def first_call(name):
    """Seconds from making a model to the end of its first `simulate`."""
    simulate, began = bx.simulate, time.perf_counter()
    simulate(KINDS[name].model(), times=[KINDS[name].until])
    return time.perf_counter() - began


def latency(quick):
    """The first call in a new process with an empty cache, and what a warm call of 64 samples takes besides steps."""
    found = {}
    for name in KINDS:
        with tempfile.TemporaryDirectory() as cache:
            command = sys.executable, "-c", f"import kinds; print(kinds.first_call({name!r}))"
            variables = os.environ | {"BASINAX_CACHE": cache}
            found[name] = float(subprocess.check_output(command, cwd=Path(__file__).parent, env=variables))
    model = bx.load("jawad-naji")
    runs = {"call": partial(bx.simulate, model, bx.sobol(64, model.box), [1e-9])}
    return {"first_call_seconds": found, "warm_call_seconds": interleaved(runs, 200)["call"].median}

"""Throughput against ensemble size, precision, threads and the number of states."""

from functools import partial

import jax.numpy as jnp
import numpy as np
import peers
from matplotlib.figure import Figure
from ratios import CHECKED, reference

import basinax as bx
from basinax.ensembles.throughput import interleaved, plain_diffrax
from basinax.figures.colours import COLOURS

# The largest ensemble that each is given, which keeps every run to a few seconds.
LARGEST = {"basinax": 10**6, "heyoka": 10**6, "numba": 10**5, "diffrax": 10**4, "scipy": 10**2}
NAMES = [name for name in LARGEST if peers.installed(name)]
AXES = {
    "size": ("samples in the ensemble", "log"),
    "precision": ("median error", "log"),
    "threads": ("threads", "linear"),
    "states": ("states of a Lotka-Volterra community", "log"),
}


def size(quick):
    solvers, found = {name: getattr(peers, name)(1e-8) for name in NAMES}, {name: [] for name in NAMES}
    for count in [1, 1000] if quick else [10**power for power in range(7)]:
        runs = {
            name: partial(run, *peers.workload(count))
            for name, run in solvers.items()
            if count <= LARGEST[name]
        }
        for name, timing in interleaved(runs, 9 if count <= 10**3 else 3 if count < 10**6 else 0).items():
            found[name].append((count, count / np.median(timing.seconds or timing.first)))
    return found


def precision(quick):
    (starts, sigma2), exact = peers.workload(65536), reference()
    counts = {name: {"scipy": CHECKED, "diffrax": 1024}.get(name, 16384) for name in NAMES}
    found = {name: [] for name in NAMES}
    for tolerance in (1e-6,) if quick else (1e-4, 1e-6, 1e-8, 1e-10, 1e-12):
        runs = {n: partial(getattr(peers, n)(tolerance), starts[:c], sigma2[:c]) for n, c in counts.items()}
        for name, timing in interleaved(runs, 1 if quick else 3).items():
            found[name].append(
                (np.median(abs(timing.result[:CHECKED] - exact)), counts[name] / timing.median)
            )
    return found


def threads(quick):
    count = 8192 if quick else 65536
    runs = {
        n: partial(peers.basinax(1e-8, threads=n), *peers.workload(count)) for n in range(1, peers.CORES + 1)
    }
    return {"basinax": [(n, count / timing.median) for n, timing in interleaved(runs, 15).items()]}


def states(quick):
    found = {"basinax": [], "diffrax": []}
    for n in (2, 20) if quick else (2, 5, 10, 20, 50, 100):
        random = np.random.default_rng(n)
        matrix = np.eye(n) + random.uniform(0, 1, (n, n)) / n
        model = bx.Model(lambda t, y, p, a=matrix: y * (1 - jnp.dot(a, y)), {f"n{i}": 1.0 for i in range(n)})
        starts = random.uniform(0.1, 1, (8192, n))
        runs = {
            "basinax": partial(
                bx.simulate, model, bx.points(dict(zip(model.states, starts.T, strict=True))), [50]
            ),
            "diffrax": partial(plain_diffrax(model, 50, 1e-8, 1e-8), starts, starts[:, :0]),
        }
        timings = interleaved(runs, 3)
        np.testing.assert_allclose(
            timings["basinax"].result["state"][:, 0], timings["diffrax"].result, atol=1e-6
        )
        for name, timing in timings.items():
            found[name].append((n, len(starts) / timing.median))
    return found


def draw(results, path):
    figure = Figure(figsize=(9, 6.4), dpi=130, layout="constrained")
    handles = {}
    for axis, (name, (label, scale)) in zip(figure.subplots(2, 2).flat, AXES.items(), strict=True):
        for peer, points in results.get(name, {}).items():
            (handles[peer],) = axis.plot(
                *zip(*points, strict=True), "o-", color=COLOURS[list(LARGEST).index(peer)], markersize=4
            )
        axis.set(xlabel=label, ylabel="samples per second", xscale=scale, yscale=scale)
        if name == "threads":
            axis.set(ylim=(0, 1.1 * axis.get_ylim()[1]), xticks=range(1, peers.CORES + 1))
    figure.legend(handles.values(), handles, loc="outside lower center", ncols=5, frameon=False)
    figure.savefig(path)

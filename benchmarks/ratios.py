"""Head-to-head ratios, in one process."""

from functools import partial

import numpy as np
import peers

import basinax as bx
from basinax.ensembles.throughput import interleaved, plain_diffrax
from basinax.samples.ensemble import Ensemble

CHECKED = 128  # samples compared with the reference


def summary(timings, counts):
    """Rates, and the median over the interleaved rounds of Basinax's ratio to each of the others."""
    rates = {name: counts[name] / np.array(timing.seconds) for name, timing in timings.items()}
    ours = next(iter(rates.values()))
    return {
        name: {
            "samples": counts[name],
            "samples_per_second": np.median(rates[name]),
            "basinax_ratio": np.median(ours / rates[name]),
            "first_run_seconds": timing.first,
        }
        for name, timing in timings.items()
    }


def reference(count=CHECKED):
    starts, sigma2 = peers.workload(65536)
    return np.array(
        [peers.solve_one(start, value, 1e-13) for start, value in zip(starts[:count], sigma2, strict=False)]
    )


def simulate(quick):
    starts, sigma2 = peers.workload(65536)
    count = 4096 if quick else 65536
    counts = {"basinax": count, "heyoka": count, "numba": count, "scipy": CHECKED}
    solvers = {name: getattr(peers, name)(1e-8) for name in counts if peers.installed(name)}
    timings = interleaved(
        {name: partial(run, starts[: counts[name]], sigma2[: counts[name]]) for name, run in solvers.items()},
        1 if quick else 7,
    )
    ours, arrays = (
        partial(solvers["basinax"], starts[:count], sigma2[:count]),
        (starts[:count], sigma2[:count]),
    )
    found, *ends = _against_diffrax(ours, peers.diffrax(1e-8), arrays, 1 if quick else 2)
    ends = {"diffrax": ends[1]} | {name: timing.result for name, timing in timings.items()}
    exact = reference()
    errors = {name: np.median(abs(end[:CHECKED] - exact)) for name, end in ends.items()}
    return found | summary(timings, counts) | {"median_error": errors}


def _against_diffrax(ours, solve, arrays, repeats):
    """The figures, and both results. In batches, Diffrax gets a share of the samples, evenly spread."""
    count = len(arrays[0])
    chosen = np.linspace(0, count - 1, min(count, 8192)).astype(int)
    runs = {
        "basinax": ours,
        "diffrax": partial(solve, *arrays),
        "diffrax in batches": partial(peers.in_batches(solve), *(array[chosen] for array in arrays)),
    }
    timings = interleaved(runs, repeats, {"diffrax": partial(solve, *arrays, until=0)})
    counts = dict(zip(runs, (count, count, len(chosen)), strict=True))
    return summary(timings, counts), timings["basinax"].result, timings["diffrax"].result


def _rows(model, samples):
    return [np.ascontiguousarray(array.T) for array in Ensemble(model, samples).rows(np.arange(len(samples)))]


def lorenz(quick):
    model, samples = bx.load("lorenz63").set(x=1, y=0, z=0), bx.grid(r=(0, 21, 10**4 if quick else 10**6))
    run = partial(bx.simulate, model, samples, [1], rtol=1e-8)
    found, ours, theirs = _against_diffrax(run, plain_diffrax(model, 1, 1e-8, 1e-8), _rows(model, samples), 1)
    np.testing.assert_allclose(ours["state"].values[:, 0], theirs, rtol=1e-5, atol=1e-5)
    return found


def basins(quick):
    side = 128 if quick else 1024
    model, samples = bx.load("majeed-kadhim"), bx.grid(z=(0, 2, side), w=(0, 2, side))
    run, solve = partial(bx.basins, model, samples), plain_diffrax(model, 500, 1e-6, 1e-8)
    found, ours, theirs = _against_diffrax(run, solve, _rows(model, samples), 1 if quick else 2)
    labels = ours["label"].values.ravel()
    settled = ours["stability"].values[labels] == "attracting"
    np.testing.assert_allclose(ours["state"].values[labels][settled], theirs[settled], atol=1e-2)
    return found


def scan(quick):
    model, samples = bx.load("jawad-naji"), bx.grid(sigma2=(0.5, 10, 1024 if quick else 32768))
    run, solve = partial(bx.scan, model, samples, starts=1), plain_diffrax(model, 500, 1e-6, 1e-8)
    found, ours, theirs = _against_diffrax(run, solve, _rows(model, samples), 1 if quick else 2)
    ours = ours.isel(outcome=0)
    inside = (ours["low"].values - 1e-2 <= theirs) & (theirs <= ours["high"].values + 1e-2)
    assert inside[abs(ours["sigma2"].values - 6.380943) > 0.2].all()
    return found


def scaling(quick):
    """Time on two threads against one, and for ten times the samples."""
    starts, sigma2 = peers.workload(16380 if quick else 327600)
    model, side = bx.load("majeed-kadhim"), 256 if quick else 1024
    square, tenth = (bx.grid(z=(0, 2, side), w=(0, 2, count)) for count in (side, side // 10))
    runs = {f"simulate {n}": partial(peers.basinax(1e-8, threads=n), starts, sigma2) for n in (1, 2)}
    runs |= {f"basins {n}": partial(bx.basins, model, square, threads=n) for n in (1, 2)}
    runs["simulate tenth"] = partial(peers.basinax(1e-8, threads=2), starts[::10], sigma2[::10])
    runs["basins tenth"] = partial(bx.basins, model, tenth, threads=2)
    seconds = {
        name: np.array(timing.seconds) for name, timing in interleaved(runs, 1 if quick else 7).items()
    }
    return {
        verb: {
            "two_threads_over_one": np.median(seconds[f"{verb} 1"] / seconds[f"{verb} 2"]),
            "time_for_ten_times_the_samples": np.median(seconds[f"{verb} 2"] / seconds[f"{verb} tenth"]),
        }
        for verb in ("simulate", "basins")
    }


def refine(quick):
    found = {}
    for name, side in ("majeed-kadhim", 512 if quick else 4096), ("duffing", 256 if quick else 512):
        model = bx.load(name)
        samples = bx.grid({state: (*model.box[state], side) for state in model.plane})
        bx.basins(model, bx.sobol(64, model.box))
        timings = interleaved(
            {how: partial(bx.basins, model, samples, refine=how == "refined") for how in ("full", "refined")},
            0,
        )
        full, refined = timings["full"], timings["refined"]
        found[name] = {
            "side": side,
            "times_faster": full.first / refined.first,
            "pixels_inferred": int(refined.result["inferred"].sum()),
            "pixels_different": int((full.result["label"] != refined.result["label"]).sum()),
        }
    return found

"""Henon's map, beside loops that are written for it alone and compiled by Numba."""

import numpy as np
import peers

import basinax as bx
from basinax.ensembles.throughput import interleaved

# So many orbits are in the innermost loop, which the compiler vectorises.
LANES = 64
# The tangent is normalised after so many steps.
STRETCH = 100


def by_numba():
    import numba

    @numba.njit(parallel=True, fastmath=True, error_model="numpy")
    def ends(a, steps):
        found = np.empty_like(a)
        for group in numba.prange(len(a)):
            own, now, before = a[group].copy(), np.full(LANES, 0.1), np.full(LANES, 0.1 / 0.3)
            for _ in range(steps):
                for lane in range(LANES):
                    x = now[lane]
                    now[lane] = 1 - own[lane] * x * x + 0.3 * before[lane]
                    before[lane] = x
            found[group] = now
        return found

    @numba.njit(parallel=True, fastmath=True, error_model="numpy")
    def exponents(a, steps):
        found = np.zeros_like(a)
        for group in numba.prange(len(a)):
            own, now, before = a[group].copy(), np.full(LANES, 0.1), np.full(LANES, 0.1 / 0.3)
            rise, earlier_rise = np.ones(LANES), np.ones(LANES)
            for _ in range(steps // STRETCH):
                for _ in range(STRETCH):
                    for lane in range(LANES):
                        x, dx = now[lane], rise[lane]
                        now[lane] = 1 - own[lane] * x * x + 0.3 * before[lane]
                        rise[lane] = 0.3 * earlier_rise[lane] - 2 * own[lane] * x * dx
                        before[lane], earlier_rise[lane] = x, dx
                for lane in range(LANES):
                    length = abs(rise[lane]) + abs(earlier_rise[lane])
                    rise[lane] /= length
                    earlier_rise[lane] /= length
                    found[group, lane] += np.log(length) / steps
        return found

    return ends, exponents


def maps(quick):
    """Each figure is the loop's time over ours."""
    if not peers.installed("numba"):
        return {}
    (ends, exponents), model = by_numba(), bx.load("henon")
    a = np.linspace(0.2, 1.4, 1024 if quick else 16384)
    groups = a.reshape(-1, LANES)

    def simulated(steps):
        return bx.simulate(model, bx.points(a=a), [steps], progress=False)["state"].values[:, 0, 0]

    np.testing.assert_allclose(simulated(10), ends(groups, 10).ravel(), atol=1e-9)
    pairs = {
        "simulate": (lambda: simulated(100_000), lambda: ends(groups, 100_000)),
        "scan": (
            lambda: bx.scan(model, bx.grid(a=a), starts=1, progress=False),
            lambda: exponents(groups, 100_000),
        ),
    }
    ratios = {}
    for name, (ours, theirs) in pairs.items():
        timings = interleaved({"basinax": ours, "numba": theirs}, 1 if quick else 7)
        ratios[name] = np.median(np.divide(timings["numba"].seconds, timings["basinax"].seconds))
    return ratios

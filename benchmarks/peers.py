"""The workload of the throughput comparison, written for each peer as its own documentation advises.

Each function takes a tolerance, and returns a run from starts (sample, state) and sigma2 to the states at t = 50.
"""

import copy
import importlib.util
import os
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np

UNTIL = 50.0
CORES = os.cpu_count()


def installed(name):
    return importlib.util.find_spec(name) is not None


def workload(count):
    random = np.random.default_rng(0)
    return random.uniform(1, 30, (count, 4)), random.uniform(0.5, 8, count)


def rates(x, y, z1, z2, sigma2):
    return (
        4 * x * (1 - x / 40) - 2.5 * x + sigma2 * y - 2 * x * z2,
        3.5 * y * (1 - y / 50) + 2.5 * x - sigma2 * y,
        1.25 * x * z2 - 3 * z1,
        2 * z1 - z2,
    )


def model():
    import basinax as bx

    return bx.Model(
        lambda t, u, p: rates(*u, p.sigma2), dict.fromkeys(("x", "y", "z1", "z2"), 1.0), {"sigma2": 1.5}
    )


def basinax(tolerance, **options):
    import basinax as bx

    system = model()

    def run(starts, sigma2):
        samples = bx.points(sigma2=sigma2, **dict(zip(system.states, starts.T, strict=True)))
        return bx.simulate(system, samples, [UNTIL], rtol=tolerance, progress=False, **options)[
            "state"
        ].values[:, 0]

    return run


def diffrax(tolerance):
    from basinax.ensembles.throughput import plain_diffrax

    solve = plain_diffrax(model(), UNTIL, tolerance, tolerance)
    return lambda starts, sigma2, **until: solve(starts, sigma2[:, None], **until)


def in_batches(solve, size=512):
    """Diffrax at its best: batches that fit the cache, on every core. One large `vmap` uses about one."""

    def run(*arrays):
        with ThreadPoolExecutor(CORES) as pool:
            parts = (np.split(array, len(array) // size) for array in arrays)
            return np.concatenate(list(pool.map(solve, *parts)))

    return run


def heyoka(tolerance, lanes=16, equations=lambda y, k, xp: rates(*y, k), size=4, until=UNTIL):
    """Batch mode, with one integrator per core. On this workload 16 lanes ran faster than the SIMD size."""
    import heyoka as hy

    states = hy.make_vars(*(f"x{i}" for i in range(size)))
    system = list(zip(states, equations(states, hy.par[0], hy), strict=True))
    first = hy.taylor_adaptive_batch(
        system, np.ones((size, lanes)), pars=np.ones((1, lanes)), tol=tolerance, fast_math=True
    )
    integrators = [copy.deepcopy(first) for _ in range(CORES)]

    def work(integrator, batches):
        for batch in batches:
            integrator.set_time(0.0)
            integrator.state[:], integrator.pars[:] = batch[:size], batch[size:]
            integrator.propagate_until(float(until))
            batch[:size] = integrator.state

    def run(starts, sigma2):
        table = (
            np.resize(np.column_stack([starts, sigma2]), (-(-len(starts) // lanes), lanes, size + 1))
            .transpose(0, 2, 1)
            .copy()
        )
        with ThreadPoolExecutor(CORES) as pool:
            list(pool.map(work, integrators, np.array_split(table, CORES)))
        return table.transpose(0, 2, 1).reshape(-1, size + 1)[: len(starts), :size]

    return run


def numba(tolerance):
    """Dormand-Prince 5(4), one orbit per iteration of a `prange` loop, with nothing allocated inside a step."""
    import numba as nb
    from scipy.integrate import RK45

    a, e = np.vstack([np.pad(RK45.A, ((0, 0), (0, 1))), RK45.B]), RK45.E.copy()
    f = nb.njit(rates, fastmath=True, inline="always")

    @nb.njit(parallel=True, fastmath=True)
    def run(starts, sigma2):
        ends = starts.copy()
        for sample in nb.prange(len(ends)):
            y, new, k, t, h = ends[sample], np.empty(4), np.empty((7, 4)), 0.0, 1e-3
            k[0, 0], k[0, 1], k[0, 2], k[0, 3] = f(y[0], y[1], y[2], y[3], sigma2[sample])
            while t < UNTIL:
                h = min(h, UNTIL - t)
                for stage in range(1, 7):
                    for i in range(4):
                        total = 0.0
                        for j in range(stage):
                            total += a[stage, j] * k[j, i]
                        new[i] = y[i] + h * total
                    k[stage, 0], k[stage, 1], k[stage, 2], k[stage, 3] = f(
                        new[0], new[1], new[2], new[3], sigma2[sample]
                    )
                error = 1e-30
                for i in range(4):
                    total = 0.0
                    for j in range(7):
                        total += e[j] * k[j, i]
                    error += (h * total / (tolerance * (1 + max(abs(y[i]), abs(new[i]))))) ** 2 / 4
                if error <= 1:
                    t += h
                    for i in range(4):
                        y[i], k[0, i] = new[i], k[6, i]
                h *= min(10.0, max(0.2, 0.9 * error**-0.1))
        return ends

    return run


def solve_one(start, sigma2, tolerance):
    from scipy.integrate import solve_ivp

    return solve_ivp(
        lambda t, u: rates(*u, sigma2), (0, UNTIL), start, "DOP853", rtol=tolerance, atol=tolerance
    ).y[:, -1]


def scipy(tolerance):
    pool = ProcessPoolExecutor(CORES, get_context("spawn"))
    return lambda starts, sigma2: np.array(
        list(pool.map(partial(solve_one, tolerance=tolerance), starts, sigma2, chunksize=8))
    )

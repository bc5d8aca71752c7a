"""Compare verdicts on random parameter sets with long, tight SciPy runs.

Each parameter is log-uniform over two decades either side of its base value; refuge fractions are uniform.
The reference shares no code with Basinax. The equations are typed again below, as rates per head of the
populations' logarithms, so that LSODA can follow a trough of any depth.
"""

import argparse
import collections
import math
import sys
import warnings

import numpy as np
from scipy.integrate import DOP853, LSODA, Radau

import basinax as bx


def e(logarithm):
    return math.exp(min(logarithm, 200))


def jawad_naji(x, y, z1, z2, r, k, s, l, sigma1, sigma2, beta1, beta2, D, d1, d2):  # noqa: E741
    return (
        r * (1 - e(x) / k) - sigma1 + sigma2 * e(y - x) - beta1 * e(z2),
        s * (1 - e(y) / l) + sigma1 * e(x - y) - sigma2,
        beta2 * e(x + z2 - z1) - d1 - D,
        D * e(z1 - z2) - d2,
    )


def beay_saija(x1, x2, x3, r, k, alpha, beta, delta1, delta2, phi, n1, m):
    attack = beta * (1 - m) / ((1 - m) * e(x1) + n1)
    return (
        r * e(x2 - x1) * (1 - e(x1) / k) - alpha - attack * e(x3),
        alpha * e(x1 - x2) - delta1,
        phi * attack * e(x1) - delta2,
    )


def naji_majeed(y1, y2, y3, a1, a2, a3, a4, b1, b2, b3, b4):
    return (
        a1 * e(y2 - y1) - a2 * e(y1) - a3 - a4 * e(y3),
        b1 * e(y1 - y2) - b2 * e(y2) - 1 - b3 * e(y3),
        e(y1) + e(y2) - e(y3) - b4,
    )


def majeed_kadhim(x, y, z, w, u1, u2, u3, u4, u5, u6, u7, u8, m):
    return (
        e(y - x) * (1 - e(y)) - u1,
        u1 * e(x - y) - u2 - (1 - m) * (e(z) + e(w)),
        u4 * (1 - m) * e(y) - u3 - u5 * e(w),
        u7 * (1 - m) * e(y) - u6 - u8 * e(z),
    )


def kashem(x1, x2, y1, y2, r, f, a, b, alpha1, alpha2, beta1, beta2, theta, gamma, c, d1, d2, h1, h2):
    attack = c / (1 + theta * e(2 * x2))
    return (
        r * e(x2 - x1) / (1 + f * e(y2)) - a * e(x1) - alpha1 - gamma * e(y2),
        alpha1 * e(x1 - x2) - b * e(x2) - attack * e(y2) - h1,
        beta1 * gamma * e(x1 + y2 - y1) + beta2 * attack * e(x2 + y2 - y1) - alpha2 - d1,
        alpha2 * e(y1 - y2) - d2 - h2,
    )


EQUATIONS = {
    f.__name__.replace("_", "-"): f for f in (jawad_naji, beay_saija, naji_majeed, majeed_kadhim, kashem)
}
MOST_STEPS = {LSODA: 500_000, Radau: 40_000, DOP853: 500_000}  # in the order in which they are tried


def is_driven_through_zero(rates, logs, time):
    """Its loss per head is then huge, and grows as it falls. In a mere crash, late in a long run, it does not."""
    losses = -np.array(rates(0, logs))
    falling = losses.argmax()
    lower = logs - 10 * (np.arange(len(logs)) == falling)
    return losses[falling] * time > 1e8 and -rates(0, lower)[falling] > 100 * losses[falling]


def reference(method, equations, start, parameters, until, goal=None, stay=0):
    """The times and states of every step, whether a state was driven through zero, and whether it got to the end.

    Once it is at the equilibrium `goal`, it goes on only for the time `stay`.
    """

    def rates(t, u):
        return equations(*u.tolist(), **parameters)

    times, logs, crossed, span = [0.0], [np.log(start)], False, until / 50
    while (
        times[-1] < until * (1 - 1e-12)
        and len(times) < MOST_STEPS[method]
        and span > 1e-14 * times[-1]
        and not crossed
    ):
        began, length = times[-1], min(span, until - times[-1])
        solver, span = method(rates, 0, logs[-1], length, rtol=1e-11, atol=1e-10), min(3 * span, until / 50)
        while solver.status == "running" and len(times) < MOST_STEPS[method] and not crossed:
            solver.step()
            # A logarithm rises in a straight line, and LSODA would step far past its return.
            if solver.status == "failed" or not (solver.y < np.maximum(logs[-1] / 2, logs[-1] + 2)).all():
                span = min(length, solver.step_size or length) / 4
                break
            times.append(began + solver.t)
            logs.append(solver.y.copy())
            if (
                goal is not None
                and len(times) % 50 == 0
                and (abs(np.exp(solver.y) - goal) <= 1e-5 * goal + 1e-12).all()
            ):
                until, goal = min(until, times[-1] + stay), None
                break
            crossed = solver.step_size < 1e-9 * times[-1] and is_driven_through_zero(
                rates, solver.y, times[-1]
            )
    return np.array(times), np.exp(logs), crossed, crossed or times[-1] >= until * (1 - 1e-12)


def compare(equations, start, parameters, verdict):
    """One of "agrees", "WRONG" and "reference unfinished"."""
    kind, time = verdict["kind"].item(), verdict["time"].item()
    if kind == "infeasible":
        times, _, crossed, _ = reference(LSODA, equations, start, parameters, 2 * time)
        return "agrees" if crossed and abs(times[-1] / time - 1) < 1e-4 else "WRONG"
    exponents, period = verdict["exponents"].values, np.nan_to_num(verdict["period"].item())
    if verdict["stability"].item() != "attracting" or kind not in ("equilibrium", "cycle"):
        return "WRONG"  # no start here lies on a face, so nothing else is expected; look into it
    stay = 3 * period + 12 / abs(exponents[exponents < 0]).min()
    until, goal = 1.5 * time + stay, verdict["state"].values if kind == "equilibrium" else None
    low, high = verdict["low"].values, verdict["high"].values
    # LSODA sometimes fails to notice stiffness, or breaks down in a deep trough.
    for method in MOST_STEPS:
        times, states, crossed, finished = reference(method, equations, start, parameters, until, goal, stay)
        late = states[times >= times[-1] - 1.05 * period]
        slack = 1e-3 * high + 1e-6 * states.max(axis=0) * (high == 0)
        close = (abs(late.min(axis=0) - low) <= slack).all() and (abs(late.max(axis=0) - high) <= slack).all()
        if close and not crossed:
            return "agrees"
        if finished:
            return "WRONG"
    return "reference unfinished"


def check(name, count, seed):
    model, random = bx.load(name), np.random.default_rng(seed)
    drawn = {
        key: random.uniform(0, 1, count) if key == "m" else base * 10 ** random.uniform(-2, 2, count)
        for key, base in model.parameters.items()
    }
    verdicts, tally = bx.classify(model, bx.points(drawn)), collections.Counter()
    for index in range(count):
        verdict, parameters = (
            verdicts.isel(sample=index),
            {key: float(column[index]) for key, column in drawn.items()},
        )
        kind = verdict["kind"].item()
        if kind in ("undecided", "failed"):
            finding = kind
        else:
            finding = compare(EQUATIONS[name], list(model.start.values()), parameters, verdict)
        tally[f"{kind} agrees" if finding == "agrees" else finding] += 1
        if finding != "agrees":
            print(f"  {name} sample {index}: {kind}, {finding}. {verdict['reason'].item()}", flush=True)
    print(f"{name}: {dict(tally)}", flush=True)
    return tally


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=500, help="per model")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--models", nargs="+", default=list(EQUATIONS), choices=list(EQUATIONS))
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", module="scipy|__main__")
    total = sum(
        (check(name, arguments.sets, arguments.seed) for name in arguments.models), collections.Counter()
    )
    unanswered = (total["undecided"] + total["failed"]) / total.total()
    print(f"{total['WRONG']} wrong and {unanswered:.2%} undecided or failed, of {total.total()}")
    sys.exit(total["WRONG"] > 0 or unanswered >= 0.02)


if __name__ == "__main__":
    main()

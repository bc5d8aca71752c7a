"""Each kind of evidence alone, on a flow with a closed form, and on the near miss that it must reject."""

import jax
import numpy as np
import pytest
from evidence import examined
from numpy.testing import assert_allclose
from scipy.linalg import solve_continuous_lyapunov, solve_discrete_lyapunov
from support import case, model_from, populations

import basinax as bx
from basinax.numerics.lyapunov_equation import lyapunov_form, summed_by_doubling
from basinax.samples.ensemble import Ensemble
from basinax.systems.kinds import system_for
from basinax.systems.time_domains import CONTINUOUS, DISCRETE, Stability
from basinax.verdicts.rules.chaos import ChaosRule
from basinax.verdicts.rules.cycle import CycleRule
from basinax.verdicts.rules.equilibrium import EquilibriumRule
from basinax.verdicts.rules.growth import GrowthRule
from basinax.verdicts.rules.heteroclinic import HeteroclinicRule
from basinax.verdicts.rules.rule import LATE
from basinax.verdicts.rules.running_total import RunningTotalRule
from basinax.verdicts.rules.sliding import SlidingRule
from basinax.verdicts.rules.torus import TorusRule
from basinax.verdicts.table import Kind

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
HOPF = "x = (a - x^2 - y^2)*x - 2*y; y = (a - x^2 - y^2)*y + 2*x"


def test_an_equilibrium_does_not_take_the_orbit_just_beyond_its_threshold():
    model = model_from("x = -x + x^2/0.01 - x^3/0.01; y = -3*y", [0, 0])
    found = examined(EquilibriumRule, model.set(y=1), windows=(99,), until=8, x=[1e-4, 0.010102052])
    assert list(found.kind) == [Kind.EQUILIBRIUM, Kind.UNDECIDED]
    assert_allclose(found.exponents[:, 0], [-1, -3])


def test_a_sliding_equilibrium_is_not_an_orbit_that_slides_on():
    model = model_from("x = -sign(x); y = a - b*y", [1, 0.9], {"a": 2, "b": 2})
    found = examined(SlidingRule, model, windows=(60,), until=9, b=[2, 0])
    assert list(found.kind) == [Kind.EQUILIBRIUM, Kind.UNDECIDED]
    assert_allclose([found.state[:, 0], found.exponents[:, 0]], [[0, 1], [-2, -np.inf]], atol=1e-9)


def test_a_cycle_is_not_a_slow_spiral():
    found = examined(CycleRule, model_from(HOPF, [1, 0], {"a": 1}), a=[0.25, -1e-4])
    assert list(found.kind) == [Kind.CYCLE, Kind.UNDECIDED]
    assert_allclose([found.period[0], found.high[0, 0], found.exponents[1, 0]], [np.pi, 0.5, -0.5], rtol=1e-5)


def test_a_centre_has_neutral_cycles_only_without_friction():
    found = examined(CycleRule, model_from("x = v; v = -x - x^3 - c*v", [1, 0], {"c": 0}), c=[0, 1e-9])
    assert list(found.kind) == [Kind.CYCLE, Kind.UNDECIDED] and found.stability[0] == Stability.NEUTRAL


def test_a_loop_of_saddles_is_not_a_deep_spiral():
    # May and Leonard's loop attracts where a + b > 2.
    model = populations(
        "x = x*(1 - x - a*y - b*z); y = y*(1 - b*x - y - a*z); z = z*(1 - a*x - b*y - z)",
        [0.01, 0.1, 0.9],
        {"a": 0.8, "b": 1.3},
    )
    found = examined(HeteroclinicRule, model, windows=(256,) * 12, b=[1.3, 1.19])
    assert list(found.kind) == [Kind.HETEROCLINIC, Kind.UNDECIDED]
    assert_allclose(np.sort(found.saddles[:3, :, 0].argmax(axis=1)), range(3))
    increases = np.diff(found.loop_times[:, 0])
    assert_allclose(increases[-1] / increases[-2], 1.5**3, rtol=0.05)


def test_a_torus_is_not_a_pair_of_rotations_that_dies_away():
    rates = "x = (1 - x^2 - y^2)*x - y; y = (1 - x^2 - y^2)*y + x; u = g*u - sqrt(2)*v; v = g*v + sqrt(2)*u"
    model = model_from(rates.replace("g*", "(a - b*(u^2 + v^2))*"), [1, 0, 1, 0], {"a": 0.25, "b": 0.25})
    found = examined(TorusRule, model, elapsed=LATE, a=[0.25, -5e-5, -1e-6], b=[0.25, 0, 0])
    assert list(found.kind) == [Kind.TORUS, Kind.UNDECIDED, Kind.UNDECIDED] and found.dimension[0] == 2
    assert_allclose(found.exponents[:, 0], [0, 0, -0.5, -2], atol=2e-3)


def test_the_end_of_a_cascade_is_no_torus():
    model = model_from("x = -y - z; y = x + 0.2*y; z = 0.2 + z*(x - c)", [1, 1, 0], {"c": 4})
    found = examined(TorusRule, model, windows=(2**14, 2**14), elapsed=LATE, c=[5.49745597, 11.45048924])
    assert not found.found.any()


def test_chaos_is_not_a_long_transient():
    # Below r = 24.06 every orbit ends on an equilibrium (Yorke and Yorke 1979). The exponents sum to the divergence.
    found = examined(ChaosRule, case("lorenz63"), windows=(1024, 2048), r=[28, 23.5], x=[0.1, 0.1], z=[0, 0])
    assert list(found.kind) == [Kind.CHAOS, Kind.UNDECIDED]
    assert_allclose(found.exponents[:, 0], [0.9056, 0, -14.5723], atol=0.03)
    assert_allclose(found.exponents[:, 0].sum(), -41 / 3, rtol=1e-4)


@pytest.mark.parametrize(
    "limit",
    [
        "w = 0.5*w*(1 - w/k) + x*y; z = -z",
        "w = 0.5*w*(1 - z) + x*y; z = z*(2*w/(k + w) - 1)",  # a predator that wakes, slowly
    ],
)
def test_growth_is_not_growth_to_a_far_limit(limit):
    rates = f"x = -w*y + x*(1 - x^2 - y^2); y = w*x + y*(1 - x^2 - y^2); {limit}"
    model = model_from(rates, [1, 0, 20, 1e-6], {"k": 1})
    found = examined(GrowthRule, model, windows=(64, 64, 128, 256, 512), k=[1e300, 1e6, 1e40])
    assert list(found.kind) == [Kind.UNBOUNDED, Kind.UNDECIDED, Kind.UNDECIDED]


def test_a_growing_spiral_is_not_one_on_its_way_to_a_cycle():
    rate, spin = "(0.02 - e*(x^2 + y^2))", "(1 + x^2 + y^2)"
    model = model_from(f"x = {rate}*x - {spin}*y; y = {rate}*y + {spin}*x", [3, 0], {"e": 0})
    found = examined(GrowthRule, model, windows=(256, 256, 512, 1024, 2048), e=[0, 1e-7])
    assert list(found.kind) == [Kind.UNBOUNDED, Kind.UNDECIDED]


def test_a_running_total_must_gain_on_average():
    model = model_from(f"{HOPF}; total = x + b", [1, 0, 0], {"a": 1, "b": 0})
    found = examined(RunningTotalRule, model, windows=(5, 300), b=[0.01, -0.01, 0])
    assert list(found.kind) == [Kind.UNBOUNDED, Kind.UNBOUNDED, Kind.UNDECIDED]
    assert_allclose(found.high[:, :2].T, [[1, 1, np.inf], [1, 1, -np.inf]], rtol=1e-5)
    assert_allclose(found.period[:2], np.pi)


@pytest.mark.parametrize("time", [CONTINUOUS, DISCRETE], ids=["continuous", "discrete"])
def test_lyapunov_forms_are_scipys_and_the_compiled_one_exists_only_for_stable_matrices(time):
    matrices = np.random.default_rng(0).normal(size=(200, 4, 4))
    matrices = matrices / 2 if time.is_discrete else matrices / 4 - 0.3 * np.eye(4)
    with jax.enable_x64():
        forms, found = map(np.array, jax.vmap(lambda a: summed_by_doubling(*time.as_series(a)))(matrices))
    assert (
        found == (time.growth(np.linalg.eigvals(matrices)).max(axis=1) < 0)
    ).all() and 50 < found.sum() < 150
    expected = [
        solve_discrete_lyapunov(a.T, np.eye(4))
        if time.is_discrete
        else solve_continuous_lyapunov(a.T, -np.eye(4))
        for a in matrices[found]
    ]
    assert_allclose(forms[found], expected, rtol=1e-5, atol=1e-7)
    assert_allclose(lyapunov_form(matrices[found], time.is_discrete), expected, rtol=1e-8)


def test_a_trap_is_the_same_in_a_kernel_and_on_the_host():
    model = bx.load("beay-saija")
    steady, count = system_for(model).steady, 400
    root = np.repeat(bx.classify(model)["state"].values[:, None], count, axis=1)
    p, held = np.repeat(Ensemble(model, None).rows(np.arange(1))[1], count, axis=1), root < 0
    y = root * (1 + np.geomspace(1e-6, 0.3, count) * np.random.default_rng(0).normal(size=root.shape))
    stable, trapped = steady.quick_traps(root, y, p, root, held)
    on_host = steady.level_sets(root, p, root, held).traps(y.T)
    # Their axes differ, and so do the points that they test.
    assert (
        stable.all() and trapped.sum() > 100 and (trapped != on_host).sum() < 12 and not trapped[-20:].all()
    )

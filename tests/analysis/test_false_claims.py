"""Each check that can say "passed", with claims that it must reject."""

import jax.numpy as jnp
import numpy as np
import pytest
from support import case, model_from, populations

import basinax as bx

SQUARE, ORIGIN = {"x": [-1, 1], "y": [-1, 1]}, {"x": 0, "y": 0}


@pytest.mark.parametrize(
    ("rates", "function", "conclusion"),
    [
        ("x = -x; y = y", "x^2", "nothing"),
        ("x = -x; y = y", "0*x", "nothing"),
        # These grow too slowly for the eigenvalues to show it.
        ("x = y^3 - x + y; y = y^3", "(x - y)^2", "nothing"),
        ("x = x^3; y = y^3", "x^2 + y^2 > 0", "nothing"),
        ("x = -x; y = y^3", "x^2 + sqrt(-y^2)", "nothing"),
        ("x = y; y = -x", "x^2 + y^2", "stable"),
        ("x = y; y = -x - y", "x^2 + y^2", "stable"),
        ("x = y - x; y = -x - y^3", "x^2 + y^2", "asymptotically stable"),
        ("x = -x; y = -y", "abs(x) + y^4", "asymptotically stable"),
    ],
)
@pytest.mark.slow
def test_a_lyapunov_function_gives_the_conclusion_that_follows(rates, function, conclusion):
    found = bx.check_lyapunov(model_from(rates, [0, 0], box=SQUARE), function, ORIGIN)
    assert found["conclusion"] == conclusion and found["passed"] == (conclusion != "nothing")


@pytest.mark.parametrize("box", [{"x": [-1, 1]}, {"x": [-1, 1], "y": [-1, 0]}])
def test_a_region_must_surround_its_equilibrium(box):
    assert not bx.check_lyapunov(model_from("x = -x; y = y^2", [0, 0], box=box), "x^2 + y^2", ORIGIN)[
        "passed"
    ]


@pytest.mark.slow
def test_volterras_function_shows_coexistence_stable():
    model = populations("x = x*(2 - x - y); y = y*(x - 1 - y)", [1, 1], box={"x": [0, 4], "y": [0, 4]})
    found = bx.check_lyapunov(model, "x - 1.5*log(x) + y - 0.5*log(y)", {"x": 1.5, "y": 0.5})
    assert found["conclusion"] == "asymptotically stable"


@pytest.mark.parametrize(
    ("rates", "weight", "cause"),
    [
        ("x = x*(1 - x^2 - y^2) - y; y = y*(1 - x^2 - y^2) + x", "1/(x^2 + y^2)", "pole"),
        ("x = x*(1e-6 - x^2 - y^2) - y; y = y*(1e-6 - x^2 - y^2) + x", "(x^2 + y^2)^-1", "pole"),
        ("x = y; y = 0.1*sign(y) - x - 0.2*y", "1", "jump"),
        ("x = y; y = -x - y*max(x^2 + y^2 - 0.04, 0)", "1", "zero all around"),
        ("x = y; y = -x", "1", "zero all around"),
    ],
)
@pytest.mark.slow
def test_dulac_rejects_a_plane_that_has_a_cycle(rates, weight, cause):
    found = bx.check_dulac(model_from(rates, [0, 0], box={"x": [-2, 2.1], "y": [-2.2, 2]}), weight)
    assert not found["passed"] and cause in found["note"].item()


@pytest.mark.slow
def test_dulac_needs_a_whole_plane_and_allows_a_line_of_zeros():
    assert "cylinder" in bx.check_dulac(case("pendulum"))["note"].item()
    assert bx.check_dulac(model_from("x = y; y = -x - x^2*y", [0, 0], box=SQUARE))["passed"]
    with pytest.raises(bx.InputError, match="range for both"):
        bx.check_dulac(model_from("x = y; y = -x - y", [0, 0], box={"x": [0, 1]}))


def test_a_counterexample_is_found_among_failures_and_false_alarms():
    supply, at = populations("x = sqrt(a) - k*x", [1], {"a": 1, "k": 1}), np.arange(1000)
    trial = bx.Trial(supply, bx.points(a=np.linspace(-1, 1, 1000), k=np.where(at == 900, -1, 1)))
    assert trial.check(lambda trial: trial.verdicts["kind"].values == "equilibrium").counterexample["k"] == -1
    assert trial.check(lambda again: (again["k"] > 0) & (again is not trial)).counterexample["k"] == -1


@pytest.mark.slow
def test_invariance_persistence_and_bounds_reject_what_is_false():
    assert not bx.invariance(populations("x = x - 1e-9*y*(y > 1e4); y = -y", [1, 1]))["passed"]
    # Each species can invade some saddle, and yet the loop of saddles attracts.
    assert bx.persistence(case("may-leonard").set(a=0.8, b=1.3))["verdict"] != "persistent"
    assert bx.late_total(populations("x = 1 - x; total = x", [1, 0]))["largest"] == np.inf


@pytest.mark.parametrize("make", [jnp.array, np.float32, lambda value: np.float32(value).astype(float)])
def test_a_float32_constant_is_named(make):
    rate = make([0.3])
    with pytest.warns(UserWarning, match="float32"):
        bx.simulate(bx.Model(lambda t, y, p: -rate * y, {"x": 1}), times=[1])


@pytest.mark.filterwarnings("error")
def test_exact_constants_are_not():
    rates = jnp.array([0.5, 2**-20, 123456.0])
    assert (
        bx.simulate(bx.Model(lambda t, y, p: -0.3 * y * rates[1] * rates.sum(), {"x": 1}), times=[1])[
            "status"
        ]
        == "ok"
    )

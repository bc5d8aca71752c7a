import json

import mpmath
import numpy as np
import pytest
import sympy
from numpy.testing import assert_allclose
from support import PAPER_MODELS, case, model_from, populations

import basinax as bx
from basinax.analysis.proofs.intervals import Boxes, Interval, with_cases

X, Y = sympy.symbols("x y", real=True)
COMPETITION = populations("x = x*(1 - x - y/3); y = y*(1 - y - x/2)", [1, 1], box={"x": [0, 3], "y": [0, 3]})


@pytest.mark.parametrize(
    "expression",
    [
        X**3 * Y - X / (3 + Y**2),
        sympy.exp(X) * sympy.sin(Y) - X**4,
        sympy.log(X**2 + 1) / 7 + sympy.sqrt(Y**2 + 2),
        sympy.Max(X, Y) * abs(X),
    ],
)
def test_intervals_hold_the_true_values(expression):
    random = np.random.default_rng(0)
    points = random.normal(size=(2, 200))
    reach = random.random((2, 2, 200)) * (np.arange(200) % 2)
    low, high = Boxes((X, Y), Interval(points - reach[0], points + reach[1]), smooth=False)(
        with_cases(expression)
    )
    with mpmath.workdps(60):
        exact = [sympy.lambdify((X, Y), expression, "mpmath")] * 200
        for function, point, a, b in zip(exact, points.T, low, high, strict=True):
            assert mpmath.mpf(a) <= function(*map(mpmath.mpf, point)) <= mpmath.mpf(b)
    assert (high - low)[::2].max() < 1e-13


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name != "kashem")) for name in PAPER_MODELS]
)
@pytest.mark.slow
def test_the_papers_equilibria_are_proved(name):
    searched, found = bx.equilibria(case(name)), bx.equilibria(case(name), prove=True)
    assert found["complete"] and found["proved"].all() and np.isinf(found["region"][:, 1]).all()
    assert_allclose(found["enclosure"].mean("bound"), searched["state"], rtol=1e-9)
    assert (found["stability"] == searched["stability"]).all()


@pytest.mark.parametrize("factor", ["1", "exp(x)"])
@pytest.mark.slow
def test_two_roots_a_millionth_apart(factor):
    found = bx.equilibria(
        model_from(f"x = {factor}*(x - 1)*(x - 1.000001)", [0], box={"x": [-2, 3]}), prove=True
    )
    found = found.isel(equilibrium=abs(found["state"].values[:, 0]) < 3).sortby("stability")
    assert found["complete"] and found["proved"].all()
    assert list(found["stability"].values) == ["attracting", "unstable"]
    low, high = found["enclosure"].values[:, 0].T
    assert (low <= [1, 1.000001]).all() and (high >= [1, 1.000001]).all() and high[0] < low[1]


@pytest.mark.parametrize(
    ("rate", "roots"),
    [
        ("1 - x - 1e-20/((x - 0.3)^2 + 1e-22)*1e-2*1.4", [0.3, 0.3, 1]),
        ("1 - 2*exp(-((x - 0.3)/1e-6)^2)", [0.3, 0.3]),
    ],
)
@pytest.mark.slow
def test_roots_that_the_search_misses(rate, roots):
    model = model_from(f"x = {rate}", [0], box={"x": [0, 2]})
    found = bx.equilibria(model, prove=True)
    assert bx.equilibria(model).sizes["equilibrium"] < len(roots)
    assert found["complete"] and found["proved"].all()
    assert_allclose(np.sort(found["state"].values[:, 0]), roots, atol=2e-6)


@pytest.mark.parametrize(
    "model", [model_from("x = x*(1 - x) - 0.25", [1]), model_from("x = exp(x) - 1 - x", [1]), case("sir")]
)
@pytest.mark.slow
def test_no_proof_at_a_fold_or_on_a_line(model):
    found = bx.equilibria(model, prove=True)
    assert not found["complete"] and not found["proved"].any() and "near" in found["note"].item()


@pytest.mark.slow
def test_a_centre_exists_but_its_stability_is_not_proved(command):
    status, output, _ = command("equilibria", "rosenzweig-macarthur", "--prove", "--json")
    record = json.loads(output)
    assert status == 0 and record["complete"] and record["region"]["N"] == [0, None]
    assert all(
        each["enclosure"]["N"][0] <= each["state"]["N"] <= each["enclosure"]["N"][1]
        for each in record["equilibria"]
    )
    found = bx.equilibria(case("lotka-volterra"), prove=True)
    assert found["complete"] and list(found["proved"].values) == list(found["type"].values != "centre")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "function", "centre"),
    [
        (COMPETITION, "x - 0.8*log(x) + y - 0.6*log(y)", [0.8, 0.6]),
        (
            populations("x = x*(1 - x - y); y = y*(x - 2)", [1, 1], box={"x": [0, 3], "y": [0, 3]}),
            "x - log(x) + y",
            [1, 0],
        ),
        (
            populations("x = x*(1 - x - y); y = y*(x - 0.5)", [1, 1], box={"x": [0, 3], "y": [0, 3]}),
            "x - log(x)/2 + y - log(y)/2",
            [0.5, 0.5],
        ),
        (
            model_from("x = 2 - x^2; y = x^2 - 2 - 3*y", [1, 0], box={"x": [1, 2], "y": [-1, 1]}),
            "(x - 1.4142135623730951)^2 + y^2",
            [1.414, 0],
        ),
        (
            model_from("x = -x^3 + y; y = -x - y^3", [1, 0], box={"x": [-1, 1], "y": [-1, 1]}),
            "x^2 + y^2",
            [0, 0],
        ),
        (
            model_from("x = -sin(x) + y/2; y = -y", [1, 0], box={"x": [-2, 2], "y": [-1, 1]}),
            "x^2 + y^2",
            [0, 0],
        ),
    ],
)
def test_lyapunov_functions_are_proved(model, function, centre):
    found = bx.check_lyapunov(model, function, dict(zip("xy", centre, strict=True)), prove=True)
    assert found["proved"], found["note"].item()


@pytest.mark.parametrize(
    "bump",
    ["2*exp(-((x - 0.61)/1e-6)^2)", pytest.param("2e-12/((x - 0.61)^2 + 1e-12)", marks=pytest.mark.slow)],
)
@pytest.mark.slow
def test_a_rise_in_a_sliver_is_not_proved(bump):
    model = model_from(f"x = -x*(1 - {bump}); y = -y", [1, 0], box={"x": [-1, 1], "y": [-1, 1]})
    found = bx.check_lyapunov(model, "x^2 + y^2", {"x": 0, "y": 0}, prove=True)
    assert not found["proved"] and not found["passed"]
    assert abs(found["counterexample"][0] - 0.61) < 2e-6


@pytest.mark.slow
def test_dulac_functions_are_proved():
    assert bx.check_dulac(COMPETITION, "1/(x*y)", prove=True)["proved"]
    box = {"x": [-1, 1], "y": [-1, 1]}
    assert bx.check_dulac(model_from("x = y; y = -x - y*(1.1 + sin(9*x))", [1, 0], box=box), prove=True)[
        "proved"
    ]
    sliver = model_from("x = y; y = -x - y*(1 - 2*exp(-((x - 0.61)/1e-6)^2))", [1, 0], box=box)
    assert not bx.check_dulac(sliver, prove=True)["proved"]


def test_what_a_proof_needs():
    with pytest.raises(bx.InputError, match="one parameter set"):
        bx.equilibria(case("budworm"), bx.grid(r=(0.4, 0.5, 2)), prove=True)
    with pytest.raises(bx.InputError, match="as an expression"):
        bx.check_dulac(COMPETITION, lambda y, p: 1 / y[0] / y[1], prove=True)


@pytest.mark.parametrize("rate", ["exp(log(x)) + 1", pytest.param("sqrt(x)^2 + 1", marks=pytest.mark.slow)])
@pytest.mark.slow
def test_no_root_is_proved_where_the_rates_have_no_value(rate):
    found = bx.equilibria(model_from(f"x = {rate}", [1], box={"x": [-2, 2]}), prove=True)
    assert found["complete"] and not found["state"].size

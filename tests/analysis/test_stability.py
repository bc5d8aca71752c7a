"""Equilibria, sensitivity, persistence, global behaviour and claims."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import PAPER_MODELS, case, model_from, populations, scenarios

import basinax as bx


@pytest.mark.parametrize("name", PAPER_MODELS)
def test_every_equilibrium_and_eigenvalue_of_the_papers(name):
    model, expected, samples = scenarios(name)
    result = bx.equilibria(model, samples)
    for index, scenario in enumerate(expected):
        found = result.isel(sample=index)
        assert (found["type"] != "").sum() == len(scenario["equilibria"]), scenario["id"]
        for wanted in scenario["equilibria"]:
            one = found.isel(
                equilibrium=np.nanargmin(abs(found["state"].values - wanted["state"]).max(axis=1))
            )
            assert_allclose(one["state"], wanted["state"], rtol=1e-8)
            assert_allclose(one["eigenvalues"], wanted["eigenvalues"], rtol=1e-8, atol=1e-10)
            assert (one["stability"] == "attracting") == wanted["stable"]


def test_routh_hurwitz_and_sensitivity_to_the_refuge():
    interior = bx.equilibria(case("beay-saija")).isel(equilibrium=-1)
    assert_allclose(interior["polynomial"], [1.418803, 0.074701, 0.000906], atol=5e-7)
    assert_allclose(interior["hurwitz"][1], 0.105079, atol=1e-6)
    assert_allclose(interior["gershgorin"][1], [-0.1, 0.3])
    found = bx.sensitivity(case("beay-saija")).isel(equilibrium=-1).sel(parameter="m")
    assert_allclose(found["state_sensitivity"].sel(variable="x3"), -2.40047, atol=5e-6)
    assert_allclose(found["state_elasticity"].sel(variable="x1"), 0.0051 / 0.9949)


def test_sensitivity_of_an_eigenvalue_and_a_period():
    rates = "x = a*x - (w + x^2 + y^2)*y - x*(x^2 + y^2); y = a*y + (w + x^2 + y^2)*x - y*(x^2 + y^2)"
    found = bx.sensitivity(model_from(rates, [1, 0], {"a": 0.5, "w": 2}))
    assert_allclose(found["eigenvalue_sensitivity"], [[1, 0]], atol=1e-9)
    assert_allclose(found["period_sensitivity"], [[-2 * np.pi / 2.5**2] * 2], rtol=1e-5)


def test_a_line_of_equilibria_is_listed_once():
    found = bx.equilibria(case("sir"))
    assert not found["isolated"].all() and found.sizes["equilibrium"] <= 3


@pytest.mark.parametrize(
    ("name", "verdict", "invariant"),
    [
        ("jawad-naji", "persistent", True),
        ("majeed-kadhim", "not persistent", False),
        ("may-leonard", "not persistent", True),
    ],
)
def test_persistence_and_invariance(name, verdict, invariant):
    assert bx.persistence(case(name))["verdict"] == verdict
    assert bx.invariance(case(name))["passed"] == invariant


def test_a_staged_species_invades_as_a_block():
    found = bx.persistence(case("jawad-naji"))
    assert list(found["species"].values) == ["x+y", "z1+z2"]
    assert_allclose(found["invasion_rate"], [[3.702562419, -1], [np.nan, 7.634962833]], rtol=1e-8)
    assert (np.nan_to_num(found["invasion_rate"]) @ found["weights"].values > 0).all()


@pytest.mark.slow
def test_invasion_at_a_boundary_cycle():
    # Over the cycle N/(1 + N) has the mean 0.4, since the resident predator neither grows nor declines.
    rates = "N = N*(1 - N/3) - N*(P + Q)/(1 + N); P = P*(N/(1 + N) - 0.4); Q = Q*(2*N/(1 + N) - 0.9)"
    found = bx.persistence(populations(rates, [1, 1, 1]))
    on_cycle = (found["kind"] == "cycle") & found["survivors"].sel(variable="P")
    assert_allclose(found["invasion_rate"].sel(species="Q")[on_cycle], [-0.1], rtol=1e-6)
    assert found["verdict"] == "not persistent"


def test_the_largest_late_total():
    found = bx.late_total(case("unit-circle"), bx.points(x=[0.1, 2]))
    assert_allclose(found["largest"], np.sqrt(2), rtol=1e-3)


@pytest.mark.slow
def test_a_lyapunov_function_passes_up_to_its_level():
    model = model_from("x = -x + x^3; y = -y", [0, 0], box={"x": [-2, 2], "y": [-2, 2]})
    found = bx.check_lyapunov(model, "x^2 + y^2", {"x": 0, "y": 0})
    assert not found["passed"]
    assert_allclose(found["level"], 1, rtol=0.02)
    small = bx.check_lyapunov(model, lambda y, p: y @ y, {"x": 0, "y": 0}, {"x": (-0.9, 0.9)})
    assert small["passed"] and "not proof" in small["note"].item()


@pytest.mark.slow
def test_a_dulac_function():
    assert bx.check_dulac(case("slow-exclusion"), "1/(x*y)")["passed"]
    assert not bx.check_dulac(case("van-der-pol"))["passed"]


def test_a_true_a_false_and_a_vacuous_claim():
    trial = bx.Trial(
        case("beay-saija"), bx.sobol(512, dict.fromkeys(("r", "alpha", "delta1"), (0.01, 100, "log")))
    )

    def dies_out(trial):
        return trial.equilibrium().stable

    true, false, vacuous = (
        trial.check(dies_out, given) for given in ("r < delta1", "alpha < delta1", "r < 0")
    )
    assert [f.verdict for f in (true, false, vacuous)] == ["no counterexample", "counterexample", "never met"]
    assert true.met == (trial["r"] < trial["delta1"]).sum()
    example = false.counterexample
    assert example["alpha"] < example["delta1"] < example["r"]
    assert all(value == float(f"{value:.2g}") for value in example.values())

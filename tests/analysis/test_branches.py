import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import PAPER_MODELS, PAPERS, case, model_from

import basinax as bx


def points_of(result):
    return list(result["kind"].values), result["at"].values[:, 0]


def check_against(name, chosen):
    results = {}
    for point in chosen:
        key = json.dumps([point["set"], point["parameter"], point["range"]])
        if key not in results:
            results[key] = bx.branches(case(name).set(**point["set"]), {point["parameter"]: point["range"]})
        result = results[key]
        matches = np.flatnonzero(abs(result["at"].values[:, 0] / point["value"] - 1) < 1e-7)
        assert len(matches) == 1, (point, points_of(result))
        found = result.isel(bifurcation=matches[0])
        assert found["kind"] == point["kind"].split("_")[0], point
        assert found["multiplicity"] == 1 + point["kind"].endswith("double_zero"), point
        assert_allclose(found["state"], point["location"], rtol=1e-6, atol=1e-7)
        if point["kind"] == "hopf":
            assert found["criticality"] == point["criticality"]
            assert_allclose(found["frequency"], point["omega"], rtol=1e-7)
            assert_allclose(found["lyapunov_coefficient"], point["l1"], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", PAPER_MODELS)
def test_every_bifurcation_of_the_papers(name):
    check_against(name, [point for point in PAPERS["bifurcations"] if point["model"] == name])


def test_both_hopf_points_of_migration():
    check_against("jawad-naji", [point for point in PAPERS["bifurcations"] if point["parameter"] == "sigma2"])


def test_budworm_folds():
    kinds, values = points_of(bx.branches(case("budworm"), r=(0.1, 1)))
    assert kinds == ["fold"] * 2
    assert_allclose(values, [0.3839707, 0.559525], rtol=1e-6)


def test_the_paradox_of_enrichment():
    result = bx.branches(case("rosenzweig-macarthur"), K=(0.1, 15))
    assert points_of(result)[0] == ["transcritical", "hopf"]
    assert_allclose(points_of(result)[1], [8 / 17, 33 / 17], rtol=1e-9)
    assert_allclose(result["curve_period"].max(), 83.5827, rtol=1e-5)


@pytest.mark.parametrize(
    ("rates", "kind"),
    [("x = a - x^2", "fold"), ("x = a*x - x^2", "transcritical"), ("x = a*x - x^3", "pitchfork")],
)
def test_normal_forms_of_one_state(rates, kind):
    kinds, values = points_of(bx.branches(model_from(rates, [0.5], {"a": 0.5}), a=(-1, 1)))
    assert kinds == [kind] and abs(values[0]) < 1e-8


def test_a_subcritical_hopf_point_and_the_fold_of_its_cycles():
    growth = "(a + 2*(x^2 + y^2) - (x^2 + y^2)^2)"
    result = bx.branches(
        model_from(f"x = {growth}*x - 3*y; y = {growth}*y + 3*x", [1, 1], {"a": 0}), a=(-2, 1)
    )
    assert points_of(result)[0] == ["cycle-fold", "hopf"] and result["criticality"][1] == "subcritical"
    assert_allclose(points_of(result)[1], [-1, 0], atol=1e-7)
    assert_allclose(result["frequency"][1], 3)


CIRCLE = "x = a*x - y - x*(x^2 + y^2); y = x + a*y - y*(x^2 + y^2)"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("others", "kind"),
    [
        ("u = (x^2 + y^2 - 1)*u - 0.37*v; v = 0.37*u + (x^2 + y^2 - 1)*v", "neimark-sacker"),
        ("u = (x - 1)*u + (y - 0.5)*v; v = (y + 0.5)*u - (x + 1)*v", "period-doubling"),
    ],
)
def test_bifurcations_of_a_cycle(others, kind):
    kinds, values = points_of(
        bx.branches(model_from(f"{CIRCLE}; {others}", [1, 0, 0, 0], {"a": 0}), a=(-0.5, 1.5))
    )
    assert kinds == ["hopf", kind]
    assert_allclose(values, [0, 1], atol=1e-6)


def test_a_neutral_saddle_is_no_hopf_point():
    result = bx.branches(model_from("x = a*x + y; y = x", [1, 1], {"a": 0}), a=(-1, 1))
    assert result.sizes["bifurcation"] == 0 and result.sizes["branch"] == 1


def test_a_branch_that_cannot_go_on_says_why_and_is_kept():
    result = bx.branches(model_from("x = sqrt(a) - x", [1], {"a": 1}), a=(-1, 1))
    assert sum("Newton" in ending for ending in result["branch_ending"].values.ravel()) == 1
    assert_allclose(result["curve_low"][:, 0] ** 2, result["curve_at"][:, 0], atol=1e-8)


def test_curves_in_two_parameters():
    result = bx.branches(case("rosenzweig-macarthur"), K=(0.2, 6), m=(0.1, 0.9))
    (capacity, death), kinds = (
        result["curve_at"].values.T,
        result["branch_kind"].values[result["curve_branch"]],
    )
    prey = death / (1.25 - death)
    assert sorted(result["branch_kind"].values) == ["hopf", "transcritical"]
    assert_allclose(capacity, np.where(kinds == "hopf", 1 + 2 * prey, prey), rtol=1e-6)


@pytest.mark.slow
def test_the_fold_curves_of_a_cusp():
    result = bx.branches(model_from("x = a + b*x - x^3", [1], {"a": 0, "b": 1}), a=(-1, 1), b=(-1, 1.5))
    a, b = result["curve_at"].values.T
    assert set(result["branch_kind"].values) == {"fold"} and a.min() < -0.5 and a.max() > 0.5
    assert_allclose(27 * a**2, 4 * b**3, atol=1e-6)

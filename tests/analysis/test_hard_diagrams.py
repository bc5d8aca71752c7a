"""The values come from closed forms, from AUTO-07p 0.9.2, or from shooting with SciPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import case, model_from, populations

import basinax as bx


def where(result, kind):
    return result["at"].values[result["kind"].values == kind].squeeze(axis=1)


def check(result, expected, digits=6):
    """Those points, and no others."""
    assert set(result["kind"].values) == set(expected)
    for kind, values in expected.items():
        assert_allclose(where(result, kind), values, rtol=5 * 10.0**-digits)
    assert not result["branch_failed"].any()


def endings(result, kind="cycle"):
    return " / ".join(result["branch_ending"].values[result["branch_kind"].values == kind].ravel())


@pytest.mark.slow
def test_fitzhugh_nagumo():
    result = bx.branches(case("fitzhugh-nagumo"), I=(-2, 2))
    check(result, {"hopf": [-0.543719, 0.543719], "cycle-fold": [-0.550821, 0.550821]})


@pytest.mark.slow
def test_an_equilibrium_that_leaves_for_infinity_has_no_fold():
    result = bx.branches(case("steinmetz-larter"), k7=(0.3, 5))
    assert_allclose(where(result, "hopf"), [0.712475, 4.590045], atol=1e-6)
    assert_allclose(where(result, "cycle-fold"), [4.74838], atol=1e-5)
    assert_allclose(where(result, "neimark-sacker"), [0.716434, 0.818566], atol=1e-6)
    assert result.sizes["bifurcation"] == 5 and "infinity" in endings(result, "equilibrium")


@pytest.mark.slow
def test_hodgkin_huxley():
    result = bx.branches(case("hodgkin-huxley"), I=(0, 200))
    assert_allclose(where(result, "hopf"), [9.77544, 154.522], rtol=4e-6)
    folds, doublings = where(result, "cycle-fold"), where(result, "period-doubling")
    assert all(abs(folds - value).min() < 1e-5 for value in (6.26032, 7.84235, 7.91779))
    assert ((doublings > 7.8423) & (doublings < 7.9178)).sum() >= 2
    assert folds.min() > 6.26 and folds.max() < 7.92


def test_an_isola():
    result = bx.branches(case("gray-scott").set(k=0.0624), F=(0, 0.3))
    assert_allclose(where(result, "fold"), [0.0576, 0.0676], rtol=1e-8)
    assert_allclose(where(result, "hopf"), [0.0589665], atol=1e-7)
    assert "closed" in endings(result, "equilibrium")


@pytest.mark.slow
def test_three_doublings_with_no_hopf_point_in_range():
    result = bx.branches(case("rossler").set(a=0.1, b=0.1, c=4), c=(4, 8.6))
    check(result, {"period-doubling": [5.375930, 7.771085, 8.528793]}, digits=7)
    assert_allclose(result["period"], [6.022366, 12.112750, 24.260334], atol=1e-6)


@pytest.mark.slow
def test_chaos_is_listed_as_not_continued():
    result = bx.branches(case("lorenz63"), r=(25, 30))
    assert set(result["attractor_kind"].values) == {"chaos"}
    assert (result["attractor_high"] - result["attractor_low"] > 25).all()


@pytest.mark.slow
def test_a_canard_explosion_has_no_fold():
    result = bx.branches(case("canard"), a=(0.5, 1.1))
    check(result, {"hopf": [1]}, digits=9)
    values, swings = (
        result["curve_at"].values[:, 0],
        (result["curve_high"] - result["curve_low"]).values[:, 0],
    )
    assert_allclose(values[(swings > 1) & (swings < 3.5)], 0.998740, atol=1e-6)
    assert_allclose(values[swings > 1].min(), 0.5)


def test_a_homoclinic_orbit():
    result = bx.branches(case("gray-scott"), F=(0.01, 0.2))
    check(result, {"fold": [0.04, 0.09], "hopf": [0.0450658], "homoclinic": [0.0468557]})


@pytest.mark.slow
def test_the_way_to_a_shilnikov_orbit():
    result = bx.branches(case("neural-mass"), E0=(-2, -0.9))
    assert_allclose(where(result, "fold"), [-1.86522, -1.46303], atol=1e-5)
    assert_allclose(where(result, "hopf"), [-1.850125, -1.151059], atol=1e-6)
    for kind, values in (
        ("homoclinic", [-1.83079, -1.76403]),
        ("cycle-fold", [-1.14585, -1.76903, -1.74147, -1.7775]),
    ):
        assert all(abs(where(result, kind) - value).min() < 1e-5 for value in values)


def test_a_forced_response():
    check(bx.branches(case("duffing-resonance"), w=(0.8, 2)), {"cycle-fold": [1.216443, 1.403598]}, digits=7)


def test_seasons_that_switch():
    model = model_from(
        "x = where(mod(t, 1) < s, a, -1)*x - x^2", [1], {"a": 2, "s": 0.3}, "forcing_period = 1"
    )
    check(bx.branches(model, a=(0.5, 4)), {"cycle-transcritical": [7 / 3]}, digits=8)
    moving = bx.branches(model.set(a=9), s=(0.2, 0.8))
    assert not moving.sizes["branch"] and "jump" in moving["attractor_reason"].values[0]


def test_a_saddle_node_on_the_cycle():
    rates = "x = x*(1 - x^2 - y^2) - y*(a - x); y = y*(1 - x^2 - y^2) + x*(a - x)"
    result = bx.branches(model_from(rates, [1, 0.5], {"a": 2}), a=(0.5, 2))
    assert_allclose(where(result, "saddle-node-on-cycle"), [1], rtol=1e-8)
    periodic = result["curve_period"].values > 0
    assert_allclose(
        result["curve_period"][periodic],
        2 * np.pi / np.sqrt(result["curve_at"][periodic, 0] ** 2 - 1),
        rtol=1e-5,
    )


def test_a_hopf_point_beside_a_far_faster_mode():
    result = bx.branches(model_from(f"{CIRCLE}; z = 1e7*(x - z)", [1, 0, 0], {"a": 0}), a=(-1, 0.7))
    assert list(result["kind"].values) == ["hopf"] and result["criticality"].item() == "supercritical"
    assert_allclose([result["at"].item(), result["frequency"].item()], [0, 1], atol=1e-7)


@pytest.mark.slow
def test_a_conserved_total_is_reduced_away():
    model = populations("S = -b*S*I + R/10; I = b*S*I - I; R = I - R/10", [1.9, 0.1, 0], {"b": 2})
    result = bx.branches(model, b=(0.2, 3))
    check(result, {"transcritical": [0.5]}, digits=8)
    assert_allclose(result["curve_low"].sum("variable"), 2)


@pytest.mark.slow
def test_points_of_codimension_two():
    result = bx.branches(case("gray-scott"), F=(0.005, 0.2), k=(0.02, 0.07))
    assert list(result["kind"].values) == ["generalised-hopf", "bogdanov-takens"]
    assert_allclose(result["at"], [[3 / 256, 9 / 256], [1 / 16, 1 / 16]], rtol=1e-6)
    assert set(result["branch_kind"].values) == {"fold", "hopf", "cycle-fold", "homoclinic"}
    feed, kill = (
        result["curve_at"].values[result["branch_kind"].values[result["curve_branch"]] == "homoclinic"].T
    )
    assert abs(np.interp(0.06, np.sort(kill), feed[kill.argsort()]) - 0.0468557) < 2e-4


CIRCLE = "x = a*x - y - x*(x^2 + y^2); y = x + a*y - y*(x^2 + y^2)"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rates", "kind"),
    [
        ("x = a + b*x - x^3", "cusp"),
        ("z = b + z^2 + x^2 + y^2; x = (a + z)*x - y; y = x + (a + z)*y", "zero-hopf"),
        (f"{CIRCLE}; u = b*u - 1.7*v - u*(u^2 + v^2); v = 1.7*u + b*v - v*(u^2 + v^2)", "double-hopf"),
    ],
)
def test_normal_forms_in_two_parameters(rates, kind):
    model = model_from(rates, [-0.1] * (rates.count(";") + 1), {"a": -0.5, "b": -0.5})
    result = bx.branches(model, a=(-1, 0.7), b=(-1, 0.6))
    assert_allclose(result["at"].values[result["kind"].values == kind], [[0, 0]], atol=1e-6)


@pytest.mark.slow
def test_a_curve_of_period_doublings():
    twist = "u = (x - b - u^2 - v^2)*u + (y - 0.5)*v; v = (y + 0.5)*u - (x + b + u^2 + v^2)*v"
    result = bx.branches(
        model_from(f"{CIRCLE}; {twist}", [1, 0, 0, 0], {"a": 0, "b": 1}), a=(-0.5, 1.5), b=(0.5, 1.1)
    )
    a, b = (
        result["curve_at"].values[result["branch_kind"].values[result["curve_branch"]] == "period-doubling"].T
    )
    assert np.ptp(b) > 0.59
    assert_allclose(a, b**2, rtol=1e-5)


@pytest.mark.slow
def test_a_hopf_point_that_symmetry_makes_double():
    """Each wave round a ring of three Brusselators has its Hopf point at b = 2 + 3 (D + E)."""
    cell = "x{0} = 1 - (b + 1)*x{0} + x{0}^2*y{0} + 0.05*(x{1} + x{2} - 2*x{0}); "
    cell += "y{0} = b*x{0} - x{0}^2*y{0} + 0.05*(y{1} + y{2} - 2*y{0})"
    rates = "; ".join(cell.format(*order) for order in ("123", "231", "312"))
    found = bx.branches(populations(rates, [1.1, 1.5, 0.9, 1.4, 1, 1.7], {"b": 1.5}), {"b": (1.5, 2.6)})
    check(found, {"hopf": [2, 2.3]})
    assert list(found["multiplicity"].values) == [1, 2]

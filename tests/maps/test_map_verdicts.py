"""The verdicts of maps, against closed forms and against values from long runs in high precision."""

import numpy as np
import pytest
from known_maps import (
    BEETLES,
    CIRCLE,
    DELAYED,
    EPIDEMIC,
    HENON,
    LOGISTIC,
    POPULATIONS,
    RICKER,
    SEASONS,
    STANDARD,
    TENT,
    iterated,
    map_from,
)
from numpy.testing import assert_allclose

import basinax as bx


def verdict(model, **values):
    found = bx.classify(model.set(**values))
    return found, f"{found['stability'].item()} {found['kind'].item()}".strip()


def test_the_logistic_maps_cycles_have_their_least_periods_and_multipliers():
    r = [0.5, 2, 2.8, 3.2, 3.83, 3.55, 3.567, 3.5695, 3.56985, 3.56992, 3.56994]
    found = bx.classify(LOGISTIC, bx.points(r=r))
    assert found["period"].values.tolist() == [1, 1, 1, 2, 3, 8, 16, 32, 64, 128, 256]
    assert found["kind"].values.tolist() == ["equilibrium"] * 3 + ["cycle"] * 8
    multipliers = [
        0.5,
        0,
        -0.8,
        0.16,
        0.3298817,
        0.4497166,
        -0.1540467,
        -0.5632075,
        -0.5608815,
        -0.3098726,
        -0.271003,
    ]
    assert_allclose(found["eigenvalues"][:, 0, 0], multipliers, atol=1e-6)


@pytest.mark.parametrize(
    ("model", "values", "exponent", "allowed"),
    [
        (LOGISTIC, {"r": 4}, np.log(2), 5e-3),
        (LOGISTIC, {"r": 3.8284}, 0.13262, 5e-3),
        (RICKER, {"r": 8}, 0.10351, 3e-3),
        (TENT, {"mu": 1.9}, np.log(1.9), 1e-6),
        (HENON, {}, 0.41922, 5e-3),
        pytest.param(BEETLES, {"cpa": 0.5}, 0.06667, 3e-3, marks=pytest.mark.slow),
    ],
)
def test_chaos_has_its_exponent(model, values, exponent, allowed):
    found, name = verdict(model, **values)
    assert name == "attracting chaos" and abs(found["exponents"][0] - exponent) < allowed


def test_henons_exponents_add_up_and_his_basin_has_its_share():
    assert abs(bx.classify(HENON)["exponents"].sum() - np.log(0.3)) < 1e-9
    found = bx.basins(HENON, bx.grid(x=(-1.99, 1.99, 200), y=(-1.99, 1.99, 200)))
    assert dict(zip(found["kind"].values, found["fraction"].values, strict=True)) == pytest.approx(
        {"chaos": 0.43275, "unbounded": 0.56725}, abs=1e-4
    )


@pytest.mark.parametrize(("x", "multiplier"), [(0.5, 4), (0.75, -2)])
def test_an_exact_landing_on_a_repeller_is_unstable(x, multiplier):
    found, name = verdict(LOGISTIC, r=4, x=x)
    assert name == "unstable equilibrium" and found["eigenvalues"][0, 0] == multiplier


def test_rounding_makes_no_attractor_of_the_tent_maps_zero():
    assert set(bx.classify(TENT, bx.points(x=np.random.default_rng(0).random(20)))["kind"].values) == {
        "chaos"
    }


def test_small_attractors_round_a_repeller_are_found():
    assert verdict(TENT, mu=1.06)[1] == "attracting chaos"
    assert verdict(DELAYED, r=2.001)[1] == "attracting torus"


def test_rounding_kills_no_population():
    states = bx.simulate(RICKER.set(r=8), times=np.arange(2000))["state"].values[:, 0]
    assert iterated(lambda t, x: [x * np.exp(8 * (1 - x))], [0.5], 2000)[-1] == 0
    assert states[-1000:].max() > 1 and abs(states.mean() - 1) < 0.1


@pytest.mark.slow
def test_a_rare_parasitoid_is_not_lost_to_cancellation():
    model = map_from(
        "H = H*exp(r*(1 - H) - P); P = c*H*(1 - exp(-P))", [1, 1e-30], {"r": 1, "c": 1.5}, POPULATIONS
    )
    found, name = verdict(model)
    assert name == "attracting equilibrium" and found["survivors"].all()


def test_slow_convergence_beside_a_flip_is_no_other_attractor():
    assert verdict(LOGISTIC, r=3)[0]["kind"] in ("equilibrium", "undecided")
    found = bx.classify(HENON.set(x=0, y=0), bx.points(a=0.9125 - np.geomspace(1e-7, 1e-3, 40)))
    assert set(found["period"].values[found["kind"] != "undecided"]) == {2}


def test_escape_and_negative_populations_are_named():
    assert verdict(LOGISTIC, r=4.1)[1] == "unbounded" and verdict(DELAYED, r=2.3)[1] == "infeasible"


def test_invariant_circles_and_locked_cycles_have_their_rotation_numbers():
    found = bx.classify(DELAYED, bx.points(r=[2.01, 2.1, 2.19]))
    assert found["kind"].values.tolist() == ["torus", "torus", "cycle"]
    assert_allclose(found["rotation_number"], [0.165736837, 0.156106019, 1 / 7], atol=1e-5)
    assert_allclose(found["exponents"][:2], [[0, -0.0102], [0, -0.12677]], atol=1e-3)
    found = bx.classify(CIRCLE, bx.points(Omega=[0.6145263876774, 0.35, 0.25], K=[0.5, 0.95, 0]))
    assert_allclose(found["rotation_number"], [(5**0.5 - 1) / 2, 1 / 3, 1 / 4], atol=1e-6)
    assert found["stability"].values[1:].tolist() == ["attracting", "neutral"]


@pytest.mark.slow
def test_nothing_attracts_where_areas_are_kept():
    found = bx.classify(STANDARD, bx.grid(q=(0.3, 6, 5), p=(0.2, 6, 4), K=[0.5, 1.5, 10]))
    assert "attracting" not in found["stability"] and {"torus", "chaos"} <= set(found["kind"].values.ravel())
    assert_allclose(verdict(STANDARD, K=10, q=1, p=1)[0]["exponents"], [1.62115, -1.62115], atol=0.01)


@pytest.mark.slow
def test_the_beetles_treatments():
    found = bx.classify(BEETLES, bx.points(cpa=[0, 0.05, 0.1, 0.35, 1]))
    assert found["kind"].values.tolist() == ["equilibrium", "cycle", "torus", "chaos", "cycle"]
    assert_allclose(found["period"], [1, 8, np.nan, np.nan, 3])
    assert_allclose(found["state"][0], [78.412848239, 62.299007926, 64.894799923], rtol=1e-7)


@pytest.mark.slow
def test_a_forced_map_has_its_periodic_response():
    found, name = verdict(SEASONS)
    expected = iterated(lambda t, x: [2 * x / (1 + x / (1 + 0.5 * np.cos(np.pi * t)))], [0.3], 200)[-2:, 0]
    assert name == "attracting cycle" and found["period"] == 2
    assert_allclose([found["low"][0], found["high"][0]], np.sort(expected), rtol=1e-10)


@pytest.mark.slow
def test_totals_that_are_kept_and_totals_that_grow():
    found = bx.classify(EPIDEMIC)
    assert found["stability_given_totals"] == "attracting"
    assert_allclose(found["state"], [0.4, 0.6])
    found = bx.classify(map_from("x = 3.2*x*(1 - x); caught = caught + x", [0.3, 0]))
    assert found["kind"] == "unbounded" and found["period"] == 2


@pytest.mark.slow
def test_three_competitors_that_take_turns_have_no_cycle():
    rules = "x = x*exp(1 - x - a*y - b*z); y = y*exp(1 - y - a*z - b*x); z = z*exp(1 - z - a*x - b*y)"
    assert (
        verdict(map_from(rules, [0.3, 0.2, 0.1], {"a": 0.8, "b": 1.3}, POPULATIONS))[0]["kind"]
        == "heteroclinic"
    )


@pytest.mark.slow
def test_a_scan_agrees_with_the_largest_exponent_by_hand():
    a = np.linspace(0.2, 1.4, 301)
    x, y, u, v, total = 0 * a + 0.1, 0 * a + 0.1, 0 * a + 1, 0 * a, 0 * a
    for _ in range(40_000):
        x, y, u, v = 1 - a * x * x + y, 0.3 * x, -2 * a * x * u + v, 0.3 * u
        length = np.hypot(u, v)
        u, v, total = u / length, v / length, total + np.log(length) / 40_000
    found = bx.scan(HENON, bx.grid(a=a), starts=1).isel(outcome=0)
    clear = abs(total) > 0.01
    assert ((found["kind"].values == "chaos") == (total > 0))[clear].mean() > 0.99
    assert np.nanmedian(abs(found["exponents"].values[:, 0] - total)) < 1e-3


@pytest.mark.slow
def test_a_cohort_that_dies_out_leaves_a_synchronous_cycle():
    model = map_from("J = b*A*exp(-0.1*A - J); A = 0.5*J*exp(-0.1*J)", [1, 0.5], {"b": 5}, POPULATIONS)
    last = iterated(
        lambda t, J, A: (5 * A * np.exp(-0.1 * A - J), 0.5 * J * np.exp(-0.1 * J)), [1, 0.5], 3000
    )[-2:]
    found, name = verdict(model)
    assert name == "attracting cycle" and found["period"] == 2 and found["survivors"].all()
    assert_allclose([found["low"], found["high"]], [last.min(axis=0), last.max(axis=0)], atol=1e-9)


@pytest.mark.slow
def test_a_rare_cohort_that_can_return_is_not_dropped():
    model = map_from("J = 2.002*A*exp(-0.1*A); A = 0.5*J", [0.02, 1e-60], top=POPULATIONS)
    assert verdict(model)[0]["kind"] != "cycle"

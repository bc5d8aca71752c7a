"""Fixed points, bifurcations and theorems of maps, against closed forms."""

import numpy as np
import pytest
import sympy
from known_maps import (
    BEETLES,
    CIRCLE,
    DELAYED,
    EPIDEMIC,
    HENON,
    LOGISTIC,
    POPULATIONS,
    PREDATION,
    RICKER,
    SEASONS,
    STANDARD,
    map_from,
)
from numpy.testing import assert_allclose

import basinax as bx
from basinax.analysis.theory.criteria import jury


def points(found, kind, period=None):
    chosen = (found["kind"].values == kind) & ((found["period"].values == period) | (period is None))
    return found.isel(bifurcation=chosen)


def places(found, kind, period=None):
    return points(found, kind, period)["at"].values[:, 0]


def curve(found, kind, period):
    chosen = (found["branch_kind"].values[found["curve_branch"]] == kind) & (
        found["curve_period"].values == period
    )
    assert chosen.sum() > 3
    return found["curve_at"].values[chosen].T


def test_fixed_points_have_their_multipliers_and_jurys_quantities():
    found = bx.equilibria(DELAYED.set(r=1.9))
    assert found["stability"].values.tolist() == ["unstable", "attracting"]
    assert_allclose(found["state"][1], 0.9 / 1.9)
    assert_allclose(found["eigenvalues"][1], [[0.5, 0.65**0.5], [0.5, -(0.65**0.5)]])
    assert_allclose(found["jury"][1], [0.9, 2.9, 0.1, 1.9])


@pytest.mark.parametrize("degree", [1, 2, 3, 4, 5])
def test_jurys_conditions_agree_with_the_roots(degree):
    letters, random = sympy.symbols(f"c1:{degree + 1}"), np.random.default_rng(degree)
    needed, onsets = jury(list(letters))
    conditions = sympy.lambdify(letters, needed)
    for coefficients in random.normal(0, 0.6, (300, degree)):
        assert (min(conditions(*coefficients)) > 0) == (abs(np.roots([1, *coefficients])).max() < 1)
    if degree > 1:
        coefficients = np.poly([np.exp(0.7j), np.exp(-0.7j), *random.uniform(-0.9, 0.9, degree - 2)])[1:]
        values = sympy.lambdify(letters, [onsets[1].zero, onsets[1].of_frequency])(*coefficients)
        assert_allclose(values, [0, np.cos(0.7)], atol=1e-12)


@pytest.mark.slow
def test_the_theorems_of_a_stage_structured_map_and_of_predation():
    def same(text, expected):
        return sympy.simplify(sympy.sympify(text) - sympy.sympify(expected)) == 0

    found = bx.derive(BEETLES)
    assert same(found["equilibria"][0]["invasion"][0]["number"], "b*(1 - mul)/mua") and "Jury" in found.latex
    assert same(bx.derive(EPIDEMIC)["equilibria"][0]["invasion"][0]["number"], "b/g")
    found = bx.derive(PREDATION)
    prey, both = found["equilibria"][1:]
    assert not found["unfinished"] and prey["period-doubling"][0]["thresholds"][0]["value"] == 3
    assert same(both["neimark-sacker"][0]["thresholds"][1]["at"], "2*a/(a - 1)")


@pytest.mark.slow
def test_persistence_uses_the_mean_over_the_residents_cycle():
    rules = "x = x*exp(r*(1 - x) - y); y = y*exp(c*x - 1 - y)"
    model = map_from(
        rules, [0.5, 0.5], {"r": 2.3, "c": 1.2}, POPULATIONS + "\nbox = { x = [0, 3], y = [0, 3] }"
    )
    found = bx.persistence(model)
    # The mean of x is 1 on any orbit of Ricker's map.
    assert_allclose(found["invasion_rate"].values[found["kind"].values == "cycle", 1], [0.2], atol=1e-8)
    assert found["verdict"] != bx.persistence(model.set(c=0.8))["verdict"]


@pytest.mark.slow
def test_sensitivities_have_their_closed_forms():
    found = bx.sensitivity(LOGISTIC.set(r=2.5))
    at = found["state"].values[:, 0].argmax()
    assert_allclose(found["state_sensitivity"].values[at].ravel(), 1 / 2.5**2)
    assert_allclose(found["eigenvalue_sensitivity"].values[at].ravel(), 1)  # of |2 - r|


@pytest.mark.slow
def test_the_logistic_maps_cascade_and_its_window_of_period_three():
    found = bx.branches(LOGISTIC, r=(0.5, 4))
    flips = [
        3,
        3.4494897428,
        3.5440903596,
        3.5644072661,
        3.5687594195,
        3.5696916098,
        3.5698912594,
        3.5699340184,
        3.569943176,
    ]
    assert_allclose(
        [places(found, "period-doubling", 2**k).min() for k in range(9)], flips, atol=1e-8, rtol=0
    )
    assert_allclose(
        [*places(found, "transcritical"), *places(found, "cycle-fold", 3)], [1, 1 + 8**0.5], atol=1e-9
    )
    assert set(points(found, "period-doubling")["criticality"].values) == {"supercritical"}
    assert not found["branch_failed"].any()
    r = found["curve_at"].values[found["iterate_point"], 0]
    x = found["iterate_state"].values[:, 0]
    same_orbit = np.diff(found["iterate_point"]) == 0
    assert_allclose((r * x * (1 - x))[:-1][same_orbit], x[1:][same_orbit], atol=1e-9)
    assert bx.plot(found).axes[0].lines


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "ranges", "expected"),
    [
        (
            RICKER,
            {"r": (1, 2.67)},
            {
                ("period-doubling", 1): [2],
                ("period-doubling", 2): [2.5264677259],
                ("period-doubling", 4): [2.6563532652],
            },
        ),
        (
            HENON,
            {"a": (-0.2, 1)},
            {("fold", 1): [-0.1225], ("period-doubling", 1): [0.3675], ("period-doubling", 2): [0.9125]},
        ),
        (
            DELAYED,
            {"r": (0.5, 2.205)},
            {("neimark-sacker", 1): [2], ("cycle-fold", 7): [2.1763981144, 2.2006609293]},
        ),
        (STANDARD, {"K": (3.5, 4.5)}, {("period-doubling", 1): [4]}),
        (CIRCLE, {"Omega": (0.01, 0.2)}, {("fold", 1): [0.5 / (2 * np.pi)]}),
        (EPIDEMIC, {"b": (0.1, 2.3)}, {("transcritical", 1): [0.2], ("period-doubling", 1): [2.2]}),
        (SEASONS, {"r": (0.5, 2)}, {("cycle-transcritical", 2): [1]}),
        (
            map_from("x = r*x - x^3", [0.3], {"r": 1}),
            {"r": (0.5, 2.1)},
            {("pitchfork", 1): [1], ("period-doubling", 1): [2, 2]},
        ),
    ],
)
def test_bifurcations_lie_where_they_should(model, ranges, expected):
    found = bx.branches(model, **ranges)
    for (kind, period), values in expected.items():
        assert_allclose(places(found, kind, period), values, atol=1e-8, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("cubic", [-0.5, 0.5])
def test_normal_forms_have_their_coefficients(cubic):
    word = "supercritical" if cubic < 0 else "subcritical"
    flip = points(
        bx.branches(map_from("x = -r*x - c*x^3", [0.1], {"r": 1, "c": cubic}), r=(0.9, 1.1)),
        "period-doubling",
        1,
    )
    assert flip["criticality"] == word and flip["lyapunov_coefficient"].item() == pytest.approx(cubic)
    size = "(r + c*(x^2 + y^2))"
    rules = f"x = {size}*(x*cos(1) - y*sin(1)); y = {size}*(x*sin(1) + y*cos(1))"
    onset = points(
        bx.branches(map_from(rules, [0.1, 0], {"r": 1, "c": cubic}), r=(0.9, 1.1)), "neimark-sacker"
    )
    assert onset["criticality"] == word
    # With an eigenvector of length 1, the squared radius is twice |z|^2.
    assert_allclose([onset["frequency"].item(), onset["lyapunov_coefficient"].item()], [1, 2 * cubic])


@pytest.mark.slow
def test_a_laps_coefficient_is_that_of_the_map_composed_with_itself():
    twice = map_from("x = r*(r*x*(1 - x))*(1 - r*x*(1 - x))", [0.3], {"r": 3.4}, "box = { x = [0, 1] }")
    lap = points(bx.branches(LOGISTIC, r=(3.4, 3.5)), "period-doubling", 2)
    direct = points(bx.branches(twice, r=(3.4, 3.5)), "period-doubling", 1)
    at = abs(direct["state"].values - lap["state"].values).argmin()
    assert_allclose(lap["lyapunov_coefficient"], direct["lyapunov_coefficient"][at], rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rule", "periods", "endings"),
    [
        ("m + where(x < 0, 0.5*x, -0.5*x)", {1}, {"it left the range"}),
        ("m + max(0.5*x, 2*x)", {1}, {"it left the range"}),
        ("m + min(0.5*x, -1.5*x)", {1, 2}, {"it left the range", "it ends on a border"}),
        ("m + 0.5*x + 9*(x > 0)", {1}, {"it left the range", "it ends on a border"}),
    ],
)
def test_a_fixed_point_passes_turns_doubles_or_ends_at_a_border(rule, periods, endings):
    found = bx.branches(map_from(f"x = {rule}", [-0.3], {"m": -0.5}, "box = { x = [-2, 2] }"), m=(-1, 1))
    assert set(found["kind"].values) == {"border-collision"}
    assert_allclose(found["at"], 0, atol=1e-9)
    assert (
        set(found["curve_period"].values) == periods and set(found["branch_ending"].values.ravel()) == endings
    )


@pytest.mark.slow
def test_curves_in_two_parameters_have_their_closed_forms():
    found = bx.branches(HENON, a=(-0.3, 0.9), b=(0.1, 0.5))
    a, b = curve(found, "fold", 1)
    assert_allclose(a, -((1 - b) ** 2) / 4, atol=1e-8)
    a, b = curve(found, "period-doubling", 2)
    assert_allclose(a, (1 - b) ** 2 + (1 + b) ** 2 / 4, atol=1e-8)
    a, b = curve(bx.branches(PREDATION, a=(1.5, 2.8), b=(2.5, 3.4)), "neimark-sacker", 1)
    assert_allclose(b, 2 * a / (a - 1), atol=1e-8)
    harvested = map_from("x = m + 0.5*min(x, c)", [0.1], {"m": 0.2, "c": 1})
    m, c = curve(bx.branches(harvested, m=(0.1, 1), c=(0.5, 1.5)), "border-collision", 1)
    assert_allclose(m, c / 2, atol=1e-8)


@pytest.mark.slow
def test_the_edges_of_arnolds_tongues():
    found = bx.branches(CIRCLE, Omega=(0.01, 0.4), K=(0.8, 0.98))
    Omega, K = curve(found, "fold", 1)
    assert_allclose(Omega, K / (2 * np.pi), atol=1e-8)
    for period in 3, 4:
        Omega, K = curve(found, "cycle-fold", period)
        x = start = np.linspace(0, 1, 20001)[:, None]
        for _ in range(period):
            x = x + Omega - K / (2 * np.pi) * np.sin(2 * np.pi * x)
        # On an edge, the graph of the lap just touches the diagonal.
        gaps = x - start - 1
        assert np.minimum(abs(gaps.min(axis=0)), abs(gaps.max(axis=0))).max() < 1e-6
    assert not found["branch_failed"].any()

"""Orbits that never quite settle: running totals, steady growth, weak friction, and conserved totals."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import model_from, named, populations

import basinax as bx
from basinax.store.records import classification, dumps

SPRINGS = "x = u; y = v; u = -x - x^3 - 0.3*(x - y) - c*u; v = -2*y - 0.3*(y - x) - c*v"


def test_a_total_catch_is_unbounded_and_the_fishery_settles():
    model = populations("x = x*(1 - x) - h*x*y; y = y*(x - 0.3); catch = h*x*y", [0.5, 0.5, 0], {"h": 0.5})
    found = bx.classify(model, bx.points(catch=[0, 1e12]))
    assert named(found) == ["unbounded"] * 2
    assert_allclose(found["state"], [[0.3, 1.4, np.inf]] * 2)
    assert json.loads(dumps(classification(found)))["verdicts"][0]["state"]["catch"] is None


def test_a_total_that_levels_off_is_an_equilibrium_and_basins_keep_the_others_apart(tmp_path):
    model = populations("x = x*(x - 1)*(2 - x)*(x - 3)*(x - 4); total = x", [1, 0], box={"x": [0, 5]})
    found = bx.basins(model, bx.grid(x=(0.05, 4.95, 50)))
    assert named(found) == ["neutral equilibrium", "unbounded", "unbounded"]
    assert_allclose(found["state"][:, 0], [0, 2, 4], atol=1e-9)
    assert list(found["count"].values) == [10, 20, 20]
    bx.plot(found).savefig(tmp_path / "map.png")


@pytest.mark.parametrize("rate", ["1e-20", "1 + exp(-z)", "exp(-z)", "x/(1 + z)"])
def test_a_state_that_creeps_up_for_ever_is_never_at_rest(rate):
    assert named(bx.classify(model_from(f"x = 1 - x; z = {rate}", [0.5, 1]))) in (
        ["unbounded"],
        ["undecided"],
    )


@pytest.mark.slow
def test_a_count_of_spikes_is_a_running_total():
    spike = bx.Event(when="v >= 1", set={"v": 0, "count": "count + 1"})
    found = bx.classify(bx.Model(lambda t, y, p: [2 - y[0], 0 * y[0]], {"v": 0, "count": 0}, events=[spike]))
    assert named(found) == ["unbounded"]
    assert_allclose(found["period"], np.log(2), rtol=1e-7)


def test_a_rotor_that_spins_ever_faster_is_soon_unbounded():
    model = model_from(
        "x = -w*y + x*(1 - x^2 - y^2); y = w*x + y*(1 - x^2 - y^2); w = 0.5*w + x*y", [1, 0, 2]
    )
    found = bx.classify(model)
    assert named(found) == ["unbounded"] and found["time"] < 15


def test_springs_are_neutral_only_without_friction():
    found = bx.classify(model_from(SPRINGS, [0.5, 0.3, 0, 0], {"c": 0}), bx.points(c=[0, 1e-6, 1e-10]))
    assert named(found) == ["neutral torus", "undecided", "undecided"]


@pytest.mark.slow
def test_bursts_of_the_peroxidase_reaction_are_chaos():
    # Olsen (1983). Two nearby orbits, followed by SciPy's LSODA at 1e-11, give 0.02 to 0.03.
    rates = "A = 0.8 - 0.1*A - k*A*B*Y; B = 0.825 - 0.35*B*X - k*A*B*Y; "
    rates += "X = 0.35*B*X - 500*X^2 + 3*k*A*B*Y - 20*X + 1e-5; Y = 500*X^2 - 5.35*Y - k*A*B*Y"
    found = bx.classify(populations(rates, [6, 58, 0, 0], {"k": 0.035}))
    assert named(found) == ["attracting chaos"] and 0.02 < found["exponents"][0] < 0.03


@pytest.mark.parametrize(
    ("rates", "start", "expected"),
    [
        ("A = C - 2*A*B; B = C - 2*A*B; C = 2*A*B - C", [1, 1, 0], "attracting"),
        ("S = -3*S*I; I = 3*S*I - I; R = I", [0.9, 0.1, 0], "neutral"),  # the final size depends on the start
        ("A = B - 2*A*B; B = 2*A*B - B", [1, 0], "unstable"),
        ("x = x*(y - z); y = y*(z - x); z = z*(x - y)", [0.5, 0.3, 0.2], "neutral"),
    ],
)
def test_stability_among_the_states_with_the_same_totals(rates, start, expected):
    found = bx.classify(populations(rates, start))
    assert found["stability_given_totals"] == expected
    assert classification(found)["verdicts"][0]["stability_given_totals"] == expected


def test_a_cycle_attracts_among_the_states_with_the_same_total():
    growth = "(1 - x^2 - y^2)"
    found = bx.classify(
        model_from(f"x = {growth}*x - y; y = {growth}*y + x; z = y - {growth}*x + 0*z", [2, 0, 3])
    )
    assert named(found) == ["neutral cycle"] and found["stability_given_totals"] == "attracting"
    assert "stability_given_totals" not in bx.classify(populations("x = x*(1 - y); y = y*(x - 1)", [2, 1]))


def test_a_large_map_gets_the_labels_of_its_closed_form():
    # So many starts go to the traps first. Those on x = 1 rest, and those on y = 0 end on a saddle.
    model = populations("x = x*(x - 1)*(2 - x); y = y*(1 - y)", [1, 1])
    found = bx.basins(model, bx.grid(x=(0, 4, 1025), y=(0, 2, 513)))
    x, y = np.meshgrid(found["x"], found["y"], indexing="ij")
    assert_allclose(
        found["state"].values[found["label"]], np.dstack([1 + np.sign(x - 1), np.sign(y)]), atol=1e-9
    )


@pytest.mark.slow
def test_a_conserved_total_that_mixes_fast_and_slow_rates():
    """Tyson's cell cycle (PNAS 88, 1991), at rest. Its fastest rate is a million."""
    active = "pM*(0.018 + 180*(M/(C2 + CP + M + pM))^2)"
    rates = f"C2 = k*M - 1e6*C2 + 1e3*CP; CP = 1e6*C2 - 1e3*CP - 200*CP*Y; M = {active} - k*M; pM = 200*CP*Y - {active}"
    model = model_from(f"{rates}; Y = 0.015 - 200*CP*Y", [0, 0.75, 0, 0.25, 0], {"k": 3})
    found = bx.classify(model, bx.grid(k=[0.33, 2.1, 3]))
    assert (
        set(named(found)) == {"neutral equilibrium"}
        and (found["stability_given_totals"] == "attracting").all()
    )
    np.testing.assert_allclose(found["state"].sel(variable="M"), 0.015 / found["k"], rtol=1e-7)

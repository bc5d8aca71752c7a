"""Models with known answers, on default settings."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import lambertw
from support import attractors, case, named, undecided

import basinax as bx


def basins_of(name, count=2048):
    model = case(name)
    result = bx.basins(model, bx.sobol(count, model.box))
    assert undecided(result) < 0.01
    return result


def test_pendulum_rests_or_rotates():
    found = attractors(basins_of("pendulum"))
    assert list(found["kind"].values) == ["equilibrium", "cycle"]
    assert_allclose(found["fraction"], [0.152, 0.848], atol=0.015)
    assert_allclose(found["period"][1], 1.257644, rtol=1e-6)


def test_forced_cycles_are_cycles_although_all_their_exponents_are_negative():
    found = attractors(basins_of("duffing", 8192))
    assert named(found) == ["attracting cycle"] * 5 and (found["exponents"] < 0).all()
    pairs = sorted(
        zip(np.round(found["period"].values / (2 * np.pi), 9), found["fraction"].values, strict=True)
    )
    assert_allclose(pairs, [(1, 0.203), (1, 0.495), (2, 0.026), (2, 0.029), (3, 0.248)], atol=0.015)


@pytest.mark.slow
def test_lorenz84_has_three_kinds():
    found = attractors(basins_of("lorenz84"))
    assert list(found["kind"].values) == ["equilibrium", "cycle", "chaos"]
    assert_allclose(found["fraction"], [0.645, 0.175, 0.18], atol=0.04)


def test_lorenz63_is_one_chaotic_outcome():
    found = basins_of("lorenz63", 256)
    assert named(found) == ["attracting chaos"]
    assert_allclose(found["exponents"][0], [0.9056, 0, -14.5723], atol=0.03)
    assert_allclose(found["dimension"], 2.062, atol=0.005)


def test_transient_chaos_gets_the_verdict_of_its_end():
    assert named(bx.classify(case("lorenz63"), bx.points(r=[22.0, 23.0]))) == ["attracting equilibrium"] * 2


@pytest.mark.slow
def test_van_der_pol_is_a_cycle_also_when_stiff():
    found = bx.classify(case("van-der-pol"), bx.points(mu=[1, 1000]))
    assert named(found) == ["attracting cycle"] * 2
    assert_allclose(found["period"], [6.66328686, 1614.401], rtol=1e-6)
    assert_allclose(found["high"][0, 0], 2.00862, rtol=1e-5)


def test_saddles_that_are_passed_closely_are_no_outcomes():
    found = basins_of("rosenzweig-macarthur", 256)
    assert named(found) == ["attracting cycle"]
    assert_allclose(found["period"], 83.5827, rtol=1e-5)
    assert_allclose(np.log(found["low"][0]), [-35.78, -19.06], atol=0.01)


def test_budworm_is_divided_at_two():
    found = bx.basins(case("budworm"), bx.grid(u=(0.005, 9.995, 1000)))
    assert_allclose(found["state"][:, 0], [0.683375, 7.316625], rtol=1e-6)
    assert (found["label"] == (found["u"] > 2)).all()


def test_may_leonard_is_heteroclinic_and_never_a_corner():
    found = basins_of("may-leonard", 128)
    assert named(found) == ["attracting heteroclinic"] and (found["low"] >= 0).all()
    saddles = found["saddles"][0].dropna("visit").values
    assert_allclose(sorted(saddles.tolist()), np.eye(3)[::-1], atol=1e-9)
    assert (np.diff(found["loop_times"][0], 2) > 0).all()


def test_lotka_volterra_is_one_neutral_family():
    assert named(basins_of("lotka-volterra", 128)) == ["neutral cycle"]
    assert_allclose(bx.classify(case("lotka-volterra"))["period"], 6.857393, rtol=1e-6)


def test_sir_is_one_line_of_equilibria():
    assert named(basins_of("sir", 256)) == ["neutral equilibrium"]
    assert_allclose(bx.classify(case("sir"))["state"][0], -lambertw(-1.98 * np.exp(-2)).real / 2, rtol=1e-6)


def test_robertson_is_stiff():
    states = bx.simulate(case("robertson"), times=[100, 1e11])["state"].values
    assert_allclose(states[0], [0.617235, 6.15359e-6, 0.382759], rtol=2e-6)
    assert_allclose(states[1, 0], 2.08334e-8, rtol=1e-5)


def test_tiny_exponents_are_a_torus_and_not_chaos():
    found = basins_of("langford", 64)
    assert named(found) == ["attracting torus"]
    assert_allclose(found["exponents"][0], [0, 0, -0.264], atol=0.01)


def test_one_cycle_is_not_one_outcome_per_phase():
    found = basins_of("unit-circle", 512)
    assert named(found) == ["attracting cycle"]
    assert_allclose(found["period"], 1, rtol=1e-8)
    assert_allclose(found["exponents"][0], [0, -2], atol=1e-6)


def test_a_slow_transient_is_not_the_attractor():
    assert_allclose(bx.classify(case("slow-exclusion"))["state"], [1, 0], atol=1e-12)
    hurried = bx.classify(case("slow-exclusion"), max_time=100)
    assert hurried["kind"] == "undecided" and "max_time" in hurried["reason"].item()


def test_blow_up_spoils_no_other_sample():
    starts = np.linspace(0.05, 1.95, 20)
    found = bx.classify(case("blow-up"), bx.points(x=starts))
    assert named(found) == ["attracting equilibrium"] * 10 + ["unbounded"] * 10
    assert_allclose(found["time"][10:], np.log(starts[10:] / (starts[10:] - 1)), rtol=1e-6)
    for index in (3, 15):
        assert bx.classify(case("blow-up"), bx.points(x=starts[[index]])).equals(found.isel(sample=[index]))


def test_symmetric_attractors_are_told_apart():
    found = bx.basins(case("cubic"), bx.grid(dict.fromkeys("xyz", (-2, 2, 5))))
    assert_allclose(attractors(found)["fraction"], [8 / 125] * 8)
    signs = np.sign(np.stack(np.meshgrid(found["x"], found["y"], found["z"], indexing="ij"), axis=-1))
    assert_allclose(found["state"].values[found["label"]], signs, atol=1e-12)
    assert ((found["stability"].values[found["label"]] == "unstable") == (signs == 0).any(axis=-1)).all()

"""Verdicts across pulses, resets, slides and singular points."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from support import (
    HODGKIN_HUXLEY,
    INFUSION,
    THREE_DOSES,
    THRESHOLD_HARVEST,
    model_from,
    named,
    populations,
    with_events,
)

import basinax as bx
from basinax import Event

BACKENDS = pytest.mark.parametrize("backend", ["kernel", pytest.param("vmap", marks=pytest.mark.slow)])
FORCED = 'forcing_period = "2*pi"'


def assert_cycle(found, period, low, high, rtol=1e-6):
    assert set(named(found)) == {"attracting cycle"}
    for name, value in ("period", period), ("low", low), ("high", high):
        assert_allclose(found[name], np.broadcast_to(value, found[name].shape), rtol=rtol, atol=1e-12)


def assert_equilibrium(found, state, stability="attracting"):
    assert set(named(found)) == {f"{stability} equilibrium"}
    assert_allclose(found["state"], np.broadcast_to(state, found["state"].shape), rtol=1e-8, atol=1e-12)


def test_a_daily_infusion_is_a_cycle():
    assert_cycle(bx.classify(INFUSION, bx.points(lag=[7, 0, 8])), 24, 10.001861, 109.702393)


def test_forcing_that_acts_only_above_a_threshold():
    model = model_from("x = 10 - x - 0.1*max(x - 5, 0)*sin(t) - harvest*x", [1], {"harvest": 0}, FORCED)
    assert_cycle(bx.classify(model), 2 * np.pi, 9.665562, 10.374510)


@pytest.mark.parametrize(
    ("rate", "end", "after"),
    [
        ("where(t > 1000, 2, 1) - x", 2, 1000),
        ("min(t/500, 3) - x", 3, 1500),
        ("x*(x - 1)*(x - 1.3)*(2 - x) + exp(-(t - 500)^2)", 2, 500),
        ("1 + ((mod(t, 24) < 1) & (t < 2400)) - x", 1, 2400),
    ],
)
def test_a_verdict_comes_after_the_last_change(rate, end, after):
    found = bx.classify(model_from(f"x = {rate}", [1]))
    assert_equilibrium(found, end)
    assert found["time"] > after


@pytest.mark.slow
def test_doses_tables_and_events_that_come_to_an_end():
    found = bx.classify(THREE_DOSES)
    assert named(found) == ["attracting equilibrium"] and found["time"] > 360
    table = bx.Model(
        lambda t, y, p: jnp.interp(t, np.array([0, 500, 501.0]), np.array([1, 1, 2.0])) - y, {"x": 1.0}
    )
    assert_equilibrium(bx.classify(table), 2)
    for event in Event(at=900, set={"x": "x - 1.5"}), Event(when="t > 1", delay=900, set={"x": "x - 1.5"}):
        found = bx.basins(with_events(model_from("x = x - x^3", [1]), event), bx.grid(x=(0.1, 2, 9)))
        assert_equilibrium(found, -1)


def test_a_late_change_under_forcing_keeps_the_phase():
    found = bx.classify(model_from("x = sin(t) - x + (t > 1000)", [1], header=FORCED))
    assert_cycle(found, 2 * np.pi, 1 - 0.5**0.5, 1 + 0.5**0.5)
    assert_allclose(found["state"], 0.5, rtol=1e-7)


@pytest.mark.parametrize(
    "rate", ["1e-30*t - x", "(sin(t^2/1e9) > 0.5) - x", "(floor(log(1 + t/1e6)) > x) - x"]
)
def test_a_quiet_stretch_is_no_evidence(rate):
    found = bx.classify(model_from(f"x = {rate}", [0]), max_time=1e4)
    assert found["kind"] == "undecided" and "not periodic" in found["reason"].item()


@pytest.mark.slow
def test_the_period_is_read_from_the_program():
    with pytest.raises(bx.InputError, match="do not repeat"):
        bx.classify(model_from("x = (mod(t, 48) < 0.01) - x", [0], header="forcing_period = 24"))
    assert (
        bx.classify(model_from("x = sin(t/2)^2 + abs(sin(t/2)) - x", [0], header=FORCED))["period"]
        == 2 * np.pi
    )
    week = bx.Model(lambda t, y, p: jnp.arange(7.0)[t.astype(int) % 7] - y, {"x": 0.0}, forcing_period=7)
    assert_allclose(
        bx.classify(week)["state"], (1 - 1 / np.e) * np.polyval(np.arange(7), 1 / np.e) / (1 - np.exp(-7))
    )


@pytest.mark.slow
def test_an_infinite_slope_at_zero():
    hill = populations("d = -0.3*d; r = 1 - (1 + 3*d^n/(1 + d^n))*r", [5, 1], {"n": 0.5})
    assert_equilibrium(found := bx.classify(hill), [0, 1])
    assert_allclose(found["exponents"], [-0.3, -1])
    assert_allclose(bx.equilibria(hill)["state"], [[0, 1]], rtol=1e-14)
    assert_equilibrium(found := bx.classify(populations("h = -sqrt(h)/2", [4])), 0)
    assert_allclose(found["time"], 8, rtol=1e-6)
    assert_equilibrium(bx.classify(populations("x = sqrt(x) - x", [0])), 0, "unstable")


@pytest.mark.slow
def test_a_start_on_a_removable_singularity():
    found = bx.classify(HODGKIN_HUXLEY, bx.points(V=[-55, -40]))
    assert named(found) == ["attracting equilibrium"] * 2
    assert_allclose(found["state"][:, 0], -64.99637933, rtol=1e-9)
    assert_allclose(bx.classify(model_from("x = 1 - x/(1 - exp(-x))", [0]))["exponents"], -0.5)


def test_an_absent_population_has_the_slope_of_the_side_it_can_reach():
    assert_allclose(bx.classify(populations("x = 1.5*max(0, x) - where(x > 0, x, 0)", [0]))["exponents"], 0.5)


@BACKENDS
@pytest.mark.slow
def test_an_equilibrium_on_a_switch(backend):
    assert_equilibrium(bx.classify(THRESHOLD_HARVEST, bx.points(x=[1, 6, 9]), backend=backend), 6)
    found = bx.equilibria(THRESHOLD_HARVEST, backend=backend)
    assert list(found["type"].values) == ["unstable node", "sliding"] and found["state"][1] == 6


def test_the_exponents_along_a_switch():
    model = populations("x = x*(1 - x/10) - x*y/5 - where(x > 4, x, 0); y = y*(x/4 - 0.5) - y^2/4", [1, 2])
    assert_equilibrium(found := bx.classify(model), [4, 2])
    assert_allclose(found["exponents"], [-0.5, -np.inf])


@pytest.mark.slow
def test_dry_friction_stops_anywhere_in_a_band():
    """Each half swing loses 0.2."""
    model = model_from("x = v; v = -x - 0.1*sign(v)", [0, 0])
    found = bx.classify(model, bx.points(x=[1.05, 2.33, 0]))
    assert named(found) == ["neutral equilibrium"] * 3
    assert_allclose(found["state"][:, 0], [-0.05, -0.07, 0], atol=1e-7)
    assert named(bx.basins(model, bx.grid(x=(-2, 2, 20), v=(-1, 1, 20)))) == ["neutral equilibrium"]


@pytest.mark.slow
def test_near_misses_on_a_jump():
    assert_equilibrium(bx.classify(model_from("x = sign(x) - x", [0])), 0, "unstable")
    chatter = model_from("x = v; v = -sign(x) - v", [1, 0])
    assert bx.classify(chatter)["kind"] == bx.classify(chatter, max_time=1e3)["kind"] == "undecided"


@pytest.mark.slow
def test_a_cycle_that_slides():
    model = model_from("x = -y - x*sign(x^2 + y^2 - 1); y = x - y*sign(x^2 + y^2 - 1)", [2, 0])
    assert_cycle(found := bx.classify(model), 2 * np.pi, -1, 1)
    assert found["exponents"].values.tolist() == [0, -np.inf]


@BACKENDS
def test_the_period_of_a_leaky_integrate_and_fire_neuron(backend):
    model = with_events(model_from("v = (I - v)/10", [0], {"I": 2}), Event(when="v >= 1", set={"v": 0}))
    current = np.array([1.001, 2, 30])
    assert_cycle(
        bx.classify(model, bx.points(I=current), backend=backend),
        10 * np.log(current / (current - 1)),
        0,
        1,
        1e-8,
    )
    assert_equilibrium(bx.classify(model.set(I=0.999), backend=backend), 0.999)


@pytest.mark.parametrize(
    ("rates", "start", "events", "cycle"),
    [
        ("x = -x", [1.5], [Event(when="x <= 1", set={"x": 2})], (np.log(2), 1, 2)),
        ("x = -x", [1], [Event(when="x <= 1e-11", set={"x": 1})], (11 * np.log(10), 1e-11, 1)),
        ("x = 1", [0], [Event(when="x >= 1", delay=0.5, set={"x": "x/4"})], (1.125, 0.375, 1.5)),
        (
            "x = 3*on - x; on = 0",
            [1.5, 1],
            [Event(when="x >= 2", set={"on": 0}), Event(when="(x <= 1) & (on == 0)", set={"on": 1})],
            (np.log(4), [1, 0], [2, 1]),
        ),
    ],
    ids=["it only rises by a jump", "beside an equilibrium", "delayed", "thermostat"],
)
def test_other_cycles_with_resets(rates, start, events, cycle):
    assert_cycle(bx.classify(with_events(model_from(rates, start), *events)), *cycle)


def test_a_kick_at_each_swing_keeps_a_clock_from_its_stable_rest():
    model = with_events(
        model_from("x = v; v = -x - v/10", [1e-3, 0]), Event(when="x > 0", set={"v": "v + 0.3"})
    )
    found = bx.classify(model)
    assert named(found) == ["attracting cycle"]
    assert_allclose(found["exponents"], [0, -0.05], rtol=1e-6)


@BACKENDS
@pytest.mark.slow
def test_the_multipliers_of_pulse_vaccination(backend):
    m, b, g, period, share = 0.1, 3, 1, 2, np.array([0.5, 0.3, 0.1])
    model = populations(
        "S = m - m*S - b*S*I; I = b*S*I - (m + g)*I", [0.5, 0.01], {"m": m, "b": b, "g": g, "p": 0}
    )
    model = with_events(model, Event(every=period, set={"S": "(1 - p)*S"}))
    found = bx.classify(model, bx.points(p=share, I=[0.01, 0.01, 0]), backend=backend)
    decay = np.exp(-m * period)
    after = (1 - share) * (1 - decay) / (1 - (1 - share) * decay)
    invasion = np.exp(b * (period - (1 - after) * (1 - decay) / m) - (m + g) * period)
    assert named(found) == ["attracting cycle"] * 2 + ["unstable cycle"]
    assert found["survivors"].values.tolist() == [[True, False]] * 3
    assert_allclose(found["state"][:, 0], after, rtol=1e-8)
    assert_allclose(found["high"][:, 0], after / (1 - share), rtol=1e-8)
    assert_allclose(
        np.exp(period * found["exponents"][:, ::-1]), np.sort([(1 - share) * decay, invasion], axis=0).T, 1e-7
    )


def test_a_scan_finds_where_the_pest_comes_back():
    found = bx.scan(bx.load("pest-control"), bx.grid(T=(2, 3.5, 31)), starts=1).isel(outcome=0)
    period, decay = found["T"].values, np.exp(-0.4 * found["T"].values)
    growth = period + np.log(0.7) - (1 - decay) / (1 - 0.9 * decay) / 0.4
    assert set(named(found)) == {"attracting cycle"}
    assert (found["survivors"][:, 0] == (growth > 0)).all() and 5 < (growth > 0).sum() < 25


@pytest.mark.slow
def test_the_chaotic_neuron_has_the_exponent_of_two_nearby_orbits():
    def rates(t, y):
        return 0.04 * y[0] ** 2 + 5 * y[0] + 41 - y[1], 0.2 * (2 * y[0] - y[1])

    def spike(t, y):
        return y[0] - 30

    spike.terminal = True

    def next_reset(y):
        end = solve_ivp(rates, (0, 1e3), y, "DOP853", events=spike, rtol=1e-11, atol=1e-11)
        return np.array([-56, end.y[1, -1] - 16]), end.t[-1]

    y, growths, times = next_reset([-65, -113])[0], [], []
    for _ in range(600):
        beside, (y, time) = next_reset(y + np.array([0, 1e-6]))[0], next_reset(y)
        growths.append(np.log(abs(beside[1] - y[1]) / 1e-6))
        times.append(time)
    found = bx.classify(bx.load("izhikevich", preset="chaotic"), bx.grid(v=(-65, -58, 8)))
    assert named(found) == ["attracting chaos"] * 8
    assert_allclose(found["exponents"].mean("v"), [sum(growths) / sum(times), 0], rtol=0.05, atol=1e-3)


@pytest.mark.slow
def test_endings():
    ball = with_events(model_from("h = v; v = -10", [5, 0]), Event(when="h <= 0", set={"v": "-0.8*v"}))
    found = bx.classify(ball)
    assert found["kind"] == "undecided" and "pile up" in found["reason"].item()
    overdrawn = with_events(populations("x = -x", [1]), Event(every=1, set={"x": "x - 1"}))
    assert bx.classify(overdrawn)["kind"] == "infeasible"


@pytest.mark.parametrize(
    "analysis",
    [
        bx.equilibria,
        bx.persistence,
        bx.sensitivity,
        bx.invariance,
        lambda model: bx.branches(model, {"T": (1, 2)}),
        lambda model: bx.check_dulac(model, "1"),
    ],
)
def test_an_analysis_that_cannot_handle_events_says_so(analysis):
    with pytest.raises(bx.InputError, match="has events"):
        analysis(bx.load("pest-control"))

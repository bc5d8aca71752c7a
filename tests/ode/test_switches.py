"""Simulations of models that are not smooth, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import (
    HODGKIN_HUXLEY,
    INFUSION,
    THREE_DOSES,
    THRESHOLD_HARVEST,
    model_from,
    populations,
    with_events,
)

import basinax as bx
from basinax import Event
from basinax.systems.ode.jumps.approach import Margins, retry

BACKENDS = pytest.mark.parametrize("backend", ["kernel", pytest.param("vmap", marks=pytest.mark.slow)])


def states(model, *times, **options):
    result = bx.simulate(model, times=times, **options)
    assert result["status"] == "ok"
    return result["state"].values.squeeze()


@BACKENDS
def test_short_doses(backend):
    assert_allclose(states(INFUSION, 240, backend=backend), 20.14127472, rtol=1e-8)
    assert_allclose(states(THREE_DOSES, 504, backend=backend), 78.77047394, rtol=1e-8)


@BACKENDS
@pytest.mark.slow
def test_three_wet_days_in_thirty_years(backend):
    days, rain = np.arange(10951.0), np.zeros(10951)
    rain[[3000, 7000, 10000]] = 20, 35, 10
    model = bx.Model(lambda t, y, p: jnp.interp(t, days, rain) - p.k * y, {"storage": 1.0}, {"k": 0.0002})
    assert_allclose(states(model, 10950, backend=backend), 28.34458825, rtol=1e-8)


# Each has the area 1, around the time c, and lies within w of it.
PULSES = {
    "comparisons": "((t >= c) & (t < c + w))/w",
    "heaviside": "(heaviside(t - c) - heaviside(t - c - w))/w",
    "sign": "(sign(t - c) - sign(t - c - w))/(2*w)",
    "mod": "where(mod(t - c, 5000) < w, 1/w, 0)",
    "floor": "(floor((t - c)/5000) - floor((t - c - w)/5000))/w",
    "triangle": "max(0, 1 - abs(t - c)/w)/w",
    "parabola": "((t - c)^2 < w^2)/(2*w)",
    "clock": "(abs(clock - c) < w)/(2*w)",
    "gaussian": "6*exp(-(6*(t - c)/w)^2)/(w*sqrt(pi))",
    "tanh": "(tanh(50*(t - c)/w + 25) - tanh(50*(t - c)/w - 25))/(2*w)",
    "logistic": "1/(1 + exp(-90*(t - c)/w - 45))/(1 + exp(90*(t - c)/w - 45))/w",
}


@pytest.mark.parametrize("shape", PULSES)
def test_a_pulse_adds_its_exact_area(shape):
    random = np.random.default_rng(0)
    model = model_from(f"x = {PULSES[shape]}; clock = 1", [0, 0], {"c": 1, "w": 1})
    widths, starts = 1000 * np.append(1e-6, 10 ** random.uniform(-6, -2, 99)), random.choice([0.0, 1], 100)
    found = bx.simulate(model, bx.points(c=random.uniform(20, 980, 100), w=widths, x=starts), [1000])
    assert_allclose(found["state"][:, 0, 0] - starts, 1, rtol=1e-6)


@pytest.mark.parametrize(
    "rate",
    [
        lambda t: jax.lax.cond(t > 700, lambda: jnp.where(t < 700.001, 1e3, 0.0), lambda: 0 * t),
        lambda t: jnp.array([0, 1e3, 0])[jnp.searchsorted(jnp.array([700, 700.001]), t)],
        lambda t: jnp.piecewise(t, [(t > 700) & (t < 700.001)], [1e3, 0.0]),
        lambda t: 1e3 * jax.nn.relu(1 - 1e3 * jnp.abs(t - 700)),
        lambda t: 1e3 * jnp.clip(jnp.array([1e3 * (t - 700), 2 - 1e3 * (t - 700)]).min(), 0, 9),
        lambda t: (250 * ((jnp.array([100, 300, 500, 700]) - t) ** 2 < 0.0005**2)).sum(),
    ],
    ids=["cond", "searchsorted", "piecewise", "relu", "array min", "array of tests"],
)
def test_pulses_are_found_in_python(rate):
    assert_allclose(
        states(bx.Model(lambda t, y, p: rate(t), {"x": 0.0}), 1000, backend="kernel"), 1, rtol=1e-6
    )


def test_a_margin_that_only_just_dips_through_zero():
    model = model_from("x = v; v = -x; z = x > 1 - 1e-6", [0, 1, 0])
    assert_allclose(states(model, 20 * np.pi, rtol=1e-12)[2], 20 * np.arccos(1 - 1e-6), rtol=1e-4)


def test_a_branch_may_be_undefined_beyond_its_switch():
    model = model_from("x = 1; y = where(x > 0, sqrt(x), 0) + where(x < 0, sqrt(-x), 0)", [-1, 0])
    assert_allclose(states(model, 2), [1, 4 / 3], rtol=1e-7)


@BACKENDS
def test_sliding_begins_and_ends(backend):
    arrival = np.log(13.5)
    assert_allclose(
        states(THRESHOLD_HARVEST, arrival - 1, arrival, 20, backend=backend),
        [10 / (1 + np.e / 1.5), 6, 6],
        1e-7,
    )
    # Friction holds the block from t = 1/2, until the push overcomes it at t = 2.
    block = model_from("v = t - 2*sign(v)", [7 / 8])
    assert_allclose(states(block, 0.25, 1, 2, 3, backend=backend), [13 / 32, 0, 0, 0.5], atol=1e-8)


@pytest.mark.slow
def test_sliding_round_a_circle_and_on_two_surfaces():
    model = model_from(
        "x = -y - x*sign(x^2 + y^2 - 1); y = x - y*sign(x^2 + y^2 - 1); z = -sign(z - 1)", [2, 0, 4]
    )
    assert_allclose(states(model, 50), [np.cos(50), np.sin(50), 1], atol=1e-6)


@pytest.mark.parametrize("model", [populations, model_from])
def test_a_tank_runs_dry(model):
    assert_allclose(states(model("h = -sqrt(h)/2", [4]), 4, 10), [1, 0], rtol=1e-8)


@BACKENDS
@pytest.mark.parametrize(("start", "end"), [(-55, -76.08904428), (-40, -75.58647321)])
def test_a_start_on_a_removable_singularity(start, end, backend):
    assert_allclose(states(HODGKIN_HUXLEY.set(V=start), 5, backend=backend)[0], end, rtol=1e-8)


def test_a_clamp_on_one_has_the_limit_and_a_pole_has_none():
    clamp = model_from(
        "V = 0; m = 0.1*(V + 40)/(1 - exp(-(V + 40)/10))*(1 - m) - 4*exp(-(V + 65)/20)*m", [-40, 0]
    )
    assert_allclose(states(clamp, 100)[1], 1 / (1 + 4 * np.exp(-1.25)), rtol=1e-8)
    assert bx.simulate(model_from("x = 0; y = y/x", [0, 0]), times=[1])["status"] == "nan"


@BACKENDS
def test_an_output_at_an_event_comes_after_it(backend):
    events = Event(every=0.1, set={"n": "n + 1"}), Event(at=[0, "T"], set={"m": "m + 1"})
    model = with_events(model_from("n = 0; m = 0", [0, 0], {"T": 0.3}), *events)
    assert states(model, 0, 0.29, 0.3, 100, backend=backend).tolist() == [[0, 1], [2, 1], [3, 2], [1000, 2]]


@BACKENDS
def test_a_bouncing_ball_ends_where_its_bounces_pile_up(backend):
    model = model_from("h = v; v = -10", [5, 0], {"e": 0.8, "floor": 0})
    model = with_events(model, Event(when="h <= floor", set={"v": "-e*v"}))
    e, floor = np.array([0.8, 0.1, 0.99, 0.8]), np.array([0, 0, 0, 3])
    found = bx.simulate(model, bx.points(e=e, floor=floor, h=floor + 5), [1.1, 1000], backend=backend)
    assert (found["status"] == "piled-up").all() and found["state"][:, 1].isnull().all()
    assert_allclose(found["reached"], (1 + e) / (1 - e), rtol=1e-4)
    assert_allclose(found["state"][:, 0, 1], 10 * e - 1, atol=1e-9)


def test_switches_that_pile_up_and_events_that_never_end():
    twisting = model_from("x = v; v = -2*sign(x) - sign(v)", [1, 0])
    flips = Event(when="x > 1", set={"x": -2}), Event(when="x < -1", set={"x": 2})
    for model in twisting, with_events(model_from("x = 1", [0]), *flips):
        assert bx.simulate(model, times=[10])["status"] == "piled-up"


@pytest.mark.parametrize(
    ("events", "end"),
    [
        ([Event(when="t >= 1", set={"a": "b", "b": "a"})], [2, 1]),
        ([Event(when="t == 1", set={"a": 7})], [7, 2]),
        ([Event(when="a > 0", set={"b": 0})], [1, 2]),
        ([Event(when="a > 0", set={"b": 0}, fires_at_start=True)], [1, 0]),
        ([Event(at=1, set={"a": "2*a"}), Event(at=1, set={"a": "a + 1"})], [3, 2]),
        ([Event(at=1, set={"a": "2*a"}, priority=0), Event(at=1, set={"a": "a + 1"}, priority="b")], [4, 2]),
        ([Event(when="a > 4", set={"b": "t"}), Event(at=3, set={"a": 5})], [5, 3]),
        ([Event(every=1, delay=2.5, set={"a": "a + 1", "b": "t"})], [8, 9.5]),
        ([Event(every=1, first=4, delay=2.5, set={"b": "t"}, values_at_trigger=True)], [1, 7]),
        ([Event(when="1 < t < 2", delay=2, set={"a": 0}, persistent=False)], [1, 2]),
        ([Event(when=lambda t, y, p: t > y[1], set=lambda t, y, p: 10 * y)], [10, 20]),
        ([Event(every=4, set=lambda t, y, p: {"b": y[1] + t})], [1, 14]),
    ],
    ids=["swap", "equal", "true at first", "at start", "order", "priority", "cascade", "delay", "kept", "dropped", "array", "mapping"],
)  # fmt: skip
def test_the_rules_of_events(events, end):
    assert_allclose(
        states(with_events(model_from("a = 0; b = 0", [1, 2]), *events), 10, backend="kernel"), end
    )


def test_a_share_of_a_population_too_small_to_store():
    model = with_events(populations("x = where(t < 1000, -1, 1)*x", [1]), Event(every=100, set={"x": "x/2"}))
    assert_allclose(states(model, 2000), 2.0**-20, rtol=1e-6)


def test_spikes_do_not_depend_on_neighbours():
    model, currents = bx.load("izhikevich"), np.random.default_rng(0).uniform(0, 30, 70)
    whole = bx.simulate(model, bx.points(I=currents), [77])
    assert bx.simulate(model, bx.points(I=currents[::-3]), [77], chunk_size=5).identical(
        whole.isel(sample=slice(None, None, -3))
    )


@pytest.mark.slow
def test_a_dip_at_the_very_end_of_a_step_is_not_tried_again_and_again():
    # A steep gate takes a margin almost to zero, so that rounding alone decides whether it dips below.
    def margins(value, rate):
        return Margins(value, rate, 1e-15 * value, value < 0, np.zeros(0), 1e-15)

    def next_step(value, rate):
        return retry(margins(value, rate), margins(0 * value + 1e-200, 0 * rate + 1e-200), *jnp.ones(2)).step

    with jax.enable_x64():
        steps = np.array(
            jax.vmap(next_step)(
                *np.random.default_rng(0).uniform([1, -9], [9, -1], (200, 1, 2)).T.swapaxes(1, 2)
            )
        )
    assert np.isfinite(steps).any() and (steps[np.isfinite(steps)] < 0.95).all()

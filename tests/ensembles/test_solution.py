import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import THREE_DOSES, by_scipy, model_from, populations, with_events

import basinax as bx

LOGISTIC = populations("x = r*x*(1 - x/k)", [0.1], {"r": 1.3, "k": 5})
TIMES = np.array([3.0, 0.0, 1.0])


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


def exact(values):
    return values["k"] / (1 + (values["k"] / values["x"] - 1) * jnp.exp(-values["r"] * TIMES))


@pytest.mark.slow
def test_gradients_of_the_logistic_under_jit_and_vmap():
    solve = bx.solution(LOGISTIC, TIMES)
    values = {
        "r": jnp.array([0.7, 2.0]),
        "k": jnp.array([5.0, 3.0]),
        "x": jnp.array([0.1, 3.0]),
    }  # the second rests
    found = jax.jit(jax.vmap(jax.jacrev(lambda values: solve(values)[:, 0])))(values)
    for name, slopes in jax.vmap(jax.jacrev(exact))(values).items():
        assert_allclose(found[name], slopes, rtol=1e-6, atol=1e-9)


def test_a_start_that_follows_a_parameter():
    solve = bx.solution(model_from("x = -x", ["2*a"], {"a": 1}), [1], adjoint=diffrax.ForwardMode())
    assert_allclose(jax.jacfwd(lambda a: solve({"a": a})[0, 0])(3.0), 2 / np.e, rtol=1e-8)


@pytest.mark.slow
def test_gradients_of_a_stiff_model():
    rates = "x = -a*x + 1e4*y*z; y = a*x - 1e4*y*z - b*y^2; z = b*y^2"
    model = populations(rates, [1, 0, 0], {"a": 0.04, "b": 3e7})
    solve = bx.solution(model, [40])
    found = jax.jacrev(lambda values: solve(values)[0])(dict(model.parameters))
    for name, value in model.parameters.items():
        up, down = (
            by_scipy(model.set(**{name: value * (1 + h)}), 40, "Radau", 1e-12, 1e-18).y[:, -1]
            for h in (2e-4, -2e-4)
        )
        assert_allclose(found[name], (up - down) / (4e-4 * value), rtol=1e-6)


def test_a_misspelt_name_is_refused():
    with pytest.raises(bx.InputError, match="Did you mean 'r'"):
        bx.solution(LOGISTIC, [1])({"rr": 1})


@pytest.mark.slow
def test_the_step_control_sees_the_derivative_of_an_orbit_at_rest():
    model = model_from("x = v; v = F - w^2*x - c*v", [0, 0], {"F": 0, "w": 3, "c": 0.01})
    solve = bx.solution(model, [200], adjoint=diffrax.ForwardMode())
    omega = np.sqrt(9 - 0.005**2)
    response = (1 - np.exp(-1) * (np.cos(200 * omega) + 0.005 / omega * np.sin(200 * omega))) / 9
    assert_allclose(jax.jacfwd(lambda F: solve({"F": F})[0, 0])(0.0), response, rtol=1e-7)


INFUSION = model_from("C = where(t > lag, rate, 0) - k*C", [0], {"lag": 1, "rate": 2, "k": 0.5})


@pytest.mark.slow
def test_the_gradient_by_a_lag():
    solve = bx.solution(INFUSION, [4])
    assert_allclose(jax.grad(lambda lag: solve({"lag": lag})[0, 0])(1.0), -2 * np.exp(-1.5), rtol=1e-8)


def decay(*events, **parameters):
    return with_events(model_from("x = -k*x", [1], {"k": 0.5, **parameters}), *events)


def bounced(p):
    fall = jnp.sqrt(2 * p["h"] / p["g"])
    return p["e"] * p["g"] * fall * (2 - fall) - p["g"] * (2 - fall) ** 2 / 2


def delayed(p):
    trigger = -jnp.log(p["level"]) / p["k"]
    return (p["level"] + trigger) * jnp.exp(-p["k"] * (4 - trigger - p["wait"]))


def dosed(p):
    times = jnp.array([1, 2, 3]) * p["interval"]
    return jnp.exp(-4 * p["k"]) + p["dose"] * jnp.exp(-p["k"] * (4 - times)).sum()


def unstuck(p):
    since = 4 - p["grip"] / p["pull"]
    return p["pull"] * (since - jnp.sin(since))


# Each model with the time, and its first state then in closed form.
JUMPING = {
    "a bounce": (
        with_events(
            model_from("h = v; v = -g", [1, 0], {"g": 1, "e": 0.8}),
            bx.Event(when="h <= 0", set={"v": "-e*v"}),
        ),
        2,
        bounced,
    ),
    "regular doses": (
        decay(bx.Event(every="interval", set={"x": "x + dose"}), interval=1.1, dose=2),
        4,
        dosed,
    ),
    "a delay": (
        decay(
            bx.Event(when="x < level", delay="wait", set={"x": "x + t"}, values_at_trigger=True),
            level=0.5,
            wait=1.5,
        ),
        4,
        delayed,
    ),
    "two doses at one time": (
        decay(bx.Event(at="a", set={"x": "x + 1"}), bx.Event(at="b", set={"x": "x + 3"}), a=1, b=1),
        4,
        lambda p: (1 + jnp.exp(p["k"] * p["a"]) + 3 * jnp.exp(p["k"] * p["b"])) * jnp.exp(-4 * p["k"]),
    ),
    "a threshold": (
        model_from("x = where(x < level, a, b)", [0], {"level": 1, "a": 2, "b": 0.5}),
        4,
        lambda p: p["level"] + p["b"] * (4 - p["level"] / p["a"]),
    ),
    "a slide": (
        model_from("x = where(x < level, a, -a)", [0], {"level": 1, "a": 2}),
        4,
        lambda p: p["level"],
    ),
    "dry friction": (
        model_from("x = v; v = pull*t - x - grip*sign(v)", [0, 0], {"pull": 0.5, "grip": 1}),
        4,
        unstuck,
    ),
    "a smooth pulse": (
        model_from("x = exp(-((t - 500)/width)^2)", [0], {"width": 0.01}),
        1000,
        lambda p: p["width"] * np.sqrt(np.pi),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", JUMPING)
def test_gradients_through_switches_and_events(name):
    model, time, exactly = JUMPING[name]
    solve = bx.solution(model, [0, time])
    values = {**model.parameters, **({"h": 1.0} if "h" in model.states else {})}
    found, slopes = jax.jit(jax.value_and_grad(lambda values: solve(values)[1, 0]))(values)
    assert_allclose(found, exactly(values), rtol=1e-7)
    for key, slope in jax.grad(exactly)(values).items():
        assert_allclose(slopes[key], slope, rtol=1e-6, atol=1e-7, err_msg=key)


@pytest.mark.slow
def test_jumps_under_vmap_in_float32_and_by_an_array_of_times():
    model = bx.Model(lambda t, y, p: (t > p.starts).sum() - y, {"x": 0.0}, {"starts": np.array([1.0, 2.0])})
    with jax.enable_x64(False):
        solve, starts = bx.solution(model, [3]), jnp.array([[1, 2], [0.5, 2.5]])
        found = jax.vmap(jax.grad(lambda starts: solve({"starts": starts})[0, 0]))(starts)
        assert_allclose(found, -np.exp(starts - 3), rtol=1e-3)


@pytest.mark.slow
def test_a_second_derivative_is_right_or_nan():
    solve = bx.solution(INFUSION, [4])
    by_k = jax.hessian(lambda k: solve({"k": k})[0, 0])(0.5)
    assert_allclose(by_k, jax.hessian(lambda k: 2 / k * (1 - jnp.exp(-3 * k)))(0.5), rtol=1e-6)
    assert np.isnan(jax.hessian(lambda lag: solve({"lag": lag})[0, 0])(1.0))


@pytest.mark.slow
def test_a_stiff_model_with_a_dose_and_too_few_steps():
    model = with_events(
        model_from("x = -k*x; z = 1e6*(x - z)", [1, 1], {"k": 0.5, "a": 1}),
        bx.Event(at="a", set={"x": "x + 1"}),
    )
    solve = bx.solution(model, [4], rtol=1e-8)
    assert_allclose(jax.grad(lambda a: solve({"a": a})[0, 1])(1.0), 0.5 * np.exp(-1.5), rtol=1e-5)
    assert np.isnan(bx.solution(THREE_DOSES, [500], max_steps=5)()).all()

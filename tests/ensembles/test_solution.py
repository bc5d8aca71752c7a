import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import THREE_DOSES, THRESHOLD_HARVEST, by_scipy, case, model_from, populations

import basinax as bx

LOGISTIC = populations("x = r*x*(1 - x/k)", [0.1], {"r": 1.3, "k": 5})
TIMES = np.array([3.0, 0.0, 1.0])


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


def exact(values):
    return values["k"] / (1 + (values["k"] / values["x"] - 1) * jnp.exp(-values["r"] * TIMES))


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


@pytest.mark.slow
def test_what_has_no_right_gradient_is_refused():
    for model in case("izhikevich"), THRESHOLD_HARVEST:
        with pytest.raises(bx.InputError, match="gradients miss"):
            bx.solution(model, [10])
    with pytest.raises(bx.InputError, match="pulse"):
        bx.solution(THREE_DOSES, [500])
    with pytest.raises(bx.InputError, match="Did you mean 'r'"):
        bx.solution(LOGISTIC, [1])({"rr": 1})

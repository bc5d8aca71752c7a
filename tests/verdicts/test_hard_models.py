"""Models that are rough, large, deep or badly scaled."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import attractors, by_scipy, case, model_from, named, populations

import basinax as bx


def test_an_attractor_outside_the_box_is_not_divergence():
    model = model_from("x = 1e9 - x", [0], box={"x": [0, 1]})
    assert_allclose(bx.basins(model, bx.sobol(16, model.box))["state"], [[1e9]])


def test_populations_recover_from_the_depths_but_not_from_zero():
    model = populations("j = 3*a - j - j*a; a = j - a", [1, 1])
    starts = bx.points(j=[1e-200, 0, 1e-30], a=[0, 0, 1e-200])
    found = bx.classify(model, starts)
    assert named(found) == ["attracting equilibrium", "unstable equilibrium", "attracting equilibrium"]
    assert_allclose(found["state"], [[2, 2], [0, 0], [2, 2]], rtol=1e-9)
    rate = np.sqrt(3) - 1
    assert_allclose(
        bx.simulate(model, starts, [100])["state"][0, 0, 0], 0.5e-200 * np.exp(100 * rate), rtol=1e-5
    )


def test_a_trough_beyond_float64_is_survived():
    found = bx.simulate(populations("x = x*(t - 100)", [1]), times=[100, 200])["state"].values[:, 0]
    assert_allclose(found, [0, 1], rtol=1e-4)


def test_only_the_equations_make_a_state_infeasible():
    found = bx.classify(
        populations("x = -h - k*x", [1], {"h": 0, "k": 1}), bx.points(h=[0, 0, 1], k=[1, 1e9, 1])
    )
    assert named(found) == ["attracting equilibrium"] * 2 + ["infeasible"]
    assert_allclose(found["time"][2], np.log(2), rtol=1e-6)


def test_a_population_that_heads_for_zero_and_turns_back_is_feasible():
    # x falls, and would go on through zero, at the moment when z gets small enough to become a logarithm.
    model = populations("x = -y; y = -y; z = -1000*z", [2, 1, 1])
    assert_allclose(bx.classify(model)["state"], [1, 0, 0], atol=1e-7)


def test_an_allee_threshold_far_below_the_capacity():
    model = populations("x = x*(x/1e-6 - 1)*(1 - x)", [1])
    assert_allclose(
        bx.classify(model, bx.points(x=[0.99e-6, 1.01e-6, 2]))["state"][:, 0], [0, 1, 1], atol=1e-12
    )


def test_an_epidemic_returns_from_a_deep_trough():
    model = populations(
        "S = mu - b*S*I - mu*S; I = b*S*I - (g + mu)*I", [0.999, 0.001], {"mu": 0.02, "b": 500, "g": 50}
    )
    found = bx.classify(model)
    assert named(found) == ["attracting equilibrium"]
    assert_allclose(found["state"], [50.02 / 500, 0.02 / 50.02 - 0.02 / 500], rtol=1e-9)


def test_a_nan_fails_its_own_sample_alone():
    found = bx.classify(model_from("x = sqrt(a) - x", [1], {"a": 4}), bx.points(a=[4, -1, 9, np.nan]))
    assert list(found["kind"].values) == ["equilibrium", "failed"] * 2 and "NaN" in found["reason"].values[1]
    assert_allclose(found["state"][::2, 0], [2, 3])


def test_time_without_a_period_can_only_be_simulated():
    model = model_from("x = cos(t)", [0])
    assert_allclose(bx.simulate(model, times=[2])["state"], [[np.sin(2)]], rtol=1e-8)
    with pytest.raises(bx.InputError, match="forcing_period"):
        bx.classify(model)


@pytest.mark.slow
def test_period_doubling_gives_the_least_period():
    model = model_from("x = -y - z; y = x + 0.1*y; z = 0.1 + z*(x - c)", [1, 1, 0], {"c": 4})
    found = bx.classify(model, bx.points(c=[4, 6, 8.5, 8.7, 18]))
    assert list(found["kind"].values) == ["cycle"] * 4 + ["chaos"]
    assert_allclose(found["period"][:4] / found["period"][0], [1, 2, 4, 8], rtol=0.02)


@pytest.mark.slow
def test_mirror_image_chaotic_attractors_are_two():
    rates = "x = -y - z*s; y = x + 0.2*y; z = 0.2 + z*(x*s - 5.7); s = s - s^3"
    model = model_from(rates, [1, 1, 0.1, 1])
    found = bx.basins(model, bx.points(s=[-1, 1] * 8, x=np.linspace(-3, 3, 16)))
    assert named(found) == ["attracting chaos"] * 2
    assert list(found["label"].values) == [0, 1] * 8 or list(found["label"].values) == [1, 0] * 8


def test_fifty_species_with_a_matrix_product():
    random = np.random.default_rng(0)
    matrix, growth = np.eye(50) + random.uniform(0, 0.25, (50, 50)), random.uniform(0.5, 1, 50)
    start = {f"n{i}": 0.1 for i in range(50)}
    found = bx.classify(
        bx.Model(lambda t, y, p: y * (growth - p.a @ y), start, {"a": matrix}, nonnegative=True)
    )
    alive = found["survivors"].values
    assert named(found) == ["attracting equilibrium"] and 5 < alive.sum() < 50
    assert_allclose(found["state"][alive], np.linalg.solve(matrix[alive][:, alive], growth[alive]), rtol=1e-9)
    assert ((growth - matrix @ found["state"].values)[~alive] < 0).all()


def test_equilibria_of_equations_with_corners_and_steps():
    model = model_from("x = heaviside(x - 1)*2 - x; y = max(x, 0.5) - y - abs(y)", [0, 0], box={"x": [0, 3]})
    assert_allclose(
        attractors(bx.basins(model, bx.sobol(64, model.box)))["state"], [[0, 0.25], [2, 1]], atol=1e-9
    )


def test_a_cycle_that_crosses_a_jump():
    model = model_from("x = v; v = sign(v) - x - 0.2*v", [1, 1])
    found, damped = bx.classify(model), np.sqrt(1 - 0.01)
    assert named(found) == ["attracting cycle"]
    assert_allclose(found["period"], 2 * np.pi / damped, rtol=1e-5)
    assert_allclose(found["high"][0], 1 / np.tanh(0.05 * np.pi / damped), rtol=1e-4)


def test_an_angle_with_another_period():
    found = bx.classify(model_from("a = 2 + sin(2*pi*a)", [0], header="angles = { a = 1 }"))
    assert named(found) == ["attracting cycle"]
    assert_allclose(found["period"], 1 / np.sqrt(3), rtol=1e-7)


def test_a_seasonal_cycle_agrees_with_scipy():
    header = 'nonnegative = true\nforcing_period = "2*pi/w"'
    model = model_from("x = x*(1 + a*sin(w*t) - x)", [0.5], {"a": 0.5, "w": 3}, header)
    found = bx.classify(model, bx.points(a=[0.5, 0]))
    assert named(found) == ["attracting cycle", "attracting equilibrium"]
    assert_allclose(found["state"][0], by_scipy(model, 20 * 2 * np.pi / 3).y[:, -1], rtol=1e-7)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("jawad-naji", {"sigma2": [1.5, 7]}),
        pytest.param("majeed-kadhim", {"u2": [0.1, 0.7, 1.2]}, marks=pytest.mark.slow),
        pytest.param("van-der-pol", {"mu": [1, 100]}, marks=pytest.mark.slow),
        pytest.param("lorenz63", {"r": [0.5, 10, 28]}, marks=pytest.mark.slow),
        pytest.param("may-leonard", {"b": [1.1, 1.3]}, marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_verdicts_do_not_depend_on_units_or_on_the_order_of_states(name, values):
    model, random = case(name), np.random.default_rng(1)
    order, count = random.permutation(len(model.states)), len(model.states)

    def rescaled(t, y, p):
        units = jnp.array([p[f"unit{i}"] for i in range(count)])
        plain = [y[int(i)] for i in np.argsort(order)]
        rates = model.rhs(t, [value / units[i] for i, value in enumerate(plain)], p)
        return [p.speed * units[int(i)] * rates[i] for i in order]

    scales = {"speed": 1.0} | {f"unit{i}": 1.0 for i in range(count)}
    start = {model.states[i]: model.start[model.states[i]] for i in order}
    other = bx.Model(rescaled, start, {**model.parameters, **scales}, nonnegative=model.nonnegative)
    expected = bx.classify(model, bx.points(values))
    for speed in (1e-6, 1e6):
        units = random.choice([1e-6, 1, 1e6], count)
        changes = {f"unit{i}": unit for i, unit in enumerate(units)} | {"speed": speed}
        changes |= {state: model.start[state] * unit for state, unit in zip(model.states, units, strict=True)}
        found = bx.classify(other.set(**changes), bx.points(values)).sel(variable=list(model.states))
        assert named(found) == named(expected)
        assert_allclose(found["period"] * speed, expected["period"], rtol=1e-6)
        exact = np.isin(expected["kind"], ("equilibrium", "cycle"))
        assert_allclose((found["high"] / units)[exact], expected["high"][exact], rtol=1e-4)


@pytest.mark.slow
def test_outbreaks_that_grow_for_a_while_are_not_heteroclinic():
    values = {"r": 0.40349, "f": 2.5436, "a": 1.1309e-4, "b": 0.0027606, "alpha1": 0.18165, "alpha2": 2.2485}
    values |= {"beta1": 57.007, "beta2": 0.013365, "theta": 0.040076, "gamma": 0.00172, "c": 0.17216}
    values |= {"d1": 2.4019e-4, "d2": 4.2608e-4, "h1": 0.0039546, "h2": 0.036677}
    assert bx.classify(case("kashem").set(**values))["kind"].item() in ("cycle", "undecided")


@pytest.mark.slow
def test_a_cycle_whose_trough_is_beyond_float64():
    values = {"r": 8.955, "k": 25.52, "alpha": 1.657, "beta": 0.3865, "delta1": 3.206, "delta2": 0.00783}
    found = bx.classify(case("beay-saija").set(**values, phi=1.513, n1=0.01441, m=0.48))
    assert named(found) == ["attracting cycle"] and found["low"][0] == 0 and found["survivors"].all()


def test_slow_spirals_end_on_the_right_side_of_an_unstable_cycle():
    # The radius grows at the rate (a + 2 r^2 - r^4)/1000, so for a = -0.75 there are cycles at r^2 = 0.5 and 1.5.
    growth = "(a + 2*(x^2 + y^2) - (x^2 + y^2)^2)/1000"
    model = model_from(f"x = {growth}*x - y; y = {growth}*y + x", [1, 0], {"a": -0.75})
    found = bx.classify(model, bx.points(x=[0.7, 0.72, 1.45, 2, 2, 2], a=[-0.75] * 4 + [-0.99, -1.01]))
    assert list(found["kind"].values) == ["equilibrium", *["cycle"] * 4, "equilibrium"]
    assert_allclose(found["high"][:, 0] ** 2, [0, 1.5, 1.5, 1.5, 1.1, 0], atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("species", [4, 5])
def test_winnerless_competition_whose_troughs_soon_underflow(species):
    def rate(i):
        others = (f"{0.5 if j == (i - 1) % species else 2}*x{j}" for j in range(species) if j != i)
        return f"x{i} = x{i}*(1 - x{i} - {' - '.join(others)}) + eps"

    model = populations(
        "; ".join(map(rate, range(species))), [0.5, 0.2, 0.1, 0.05, 0.02][:species], {"eps": 0}
    )
    found = bx.classify(model, bx.sobol(16, dict.fromkeys(model.states, (0.01, 1))))
    assert set(named(found)) == {"attracting heteroclinic"}


@pytest.mark.slow
def test_an_escape_beside_states_that_spiral_in_ever_faster():
    """bSTAB's example: about 82% of the starts escape, and each chaotic set takes 8.8%."""
    model = model_from("x = 0.12*(y - x); y = -x*z - y; z = x*y + 0.6*z", [0.8, -3, 0])
    found = bx.basins(model, bx.sobol(1024, x=(-10, 10), y=(-20, 20)))
    assert named(found) == ["attracting chaos", "attracting chaos", "unbounded"]
    assert_allclose(found["fraction"], [0.088, 0.088, 0.824], atol=0.02)

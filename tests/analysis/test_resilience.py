import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import attractors, case, named

import basinax as bx


def plane_map(name, side, **options):
    model = case(name)
    return bx.basins(model, bx.grid({state: (*model.box[state], side) for state in model.plane}), **options)


def test_measures_of_two_competing_predators():
    model, result = case("majeed-kadhim"), plane_map("majeed-kadhim", 256)
    edges = bx.boundaries(result)
    assert abs(edges["uncertainty_exponent"] - 1) < 0.1
    assert 0 < edges["basin_entropy"] < 0.05 and 0.5 < edges["boundary_entropy"] <= np.log(2)
    edge = bx.edge_state(model, result)
    assert named(edge) == ["unstable equilibrium"]
    assert_allclose(edge["state"], [25 / 18, 5 / 6, 1 / 6, 1 / 6], rtol=1e-8)
    found = bx.resilience(model, result).isel(outcome=[0, 1])
    assert_allclose(found["return_time"], 26.7856, rtol=1e-5)
    assert_allclose(found["minimal_shock"], 1.375 / np.sqrt(2), rtol=0.01)


def test_budworm_shocks_and_tipping():
    model, samples = case("budworm"), bx.grid(u=(0.005, 9.995, 1000))
    found = bx.resilience(model, bx.basins(model, samples))
    assert_allclose(found["shock"][:, 0], [1.316625, -5.316625], rtol=1e-4)
    assert_allclose(found["reactivity"], -1 / found["return_time"])
    threshold = np.sort(np.roots([-0.045, 0.45, -1.045, 0.45]).real)[1]
    share = (threshold - 2) / 8
    assert_allclose(
        bx.tipping(model, {"r": 0.45}, samples)["probability"], [[1, 0], [share, 1 - share]], atol=2e-3
    )


@pytest.mark.slow
def test_a_fractal_boundary_has_a_small_exponent():
    assert bx.boundaries(plane_map("duffing", 160))["uncertainty_exponent"] < 0.8


def test_refining_gives_the_labels_of_the_full_map():
    full, refined = (plane_map("majeed-kadhim", 515, refine=refine) for refine in (False, True))
    assert refined["label"].equals(full["label"]) and refined["fraction"].equals(full["fraction"])
    assert refined["inferred"].mean() > 0.85


def test_a_shrinking_basin_is_followed_to_its_fold():
    found = bx.scan(case("budworm"), bx.grid(r=(0.3, 0.65, 141)), starts=2)
    for identity, wanted in enumerate([found["r"] < 0.559525, found["r"] > 0.3839707]):
        assert ((found["identity"] == identity).any("outcome") == wanted).all()


@pytest.mark.slow
def test_the_pendulum_keeps_its_identities_and_fractions():
    model = case("pendulum")
    found = bx.scan(model, bx.grid(T=(0.01, 1, 12)), starts=256)
    for kind in ("equilibrium", "cycle"):
        chosen = ((found["kind"] == kind) & (found["stability"] == "attracting")).values
        assert len(set(found["identity"].values[chosen])) == 1
    for torque in found["T"].values[:-1]:
        alone = attractors(bx.basins(model.set(T=torque), bx.sobol(256, model.box)))
        here = attractors(found.sel(T=torque))
        assert_allclose(here["fraction"][here["fraction"] > 0], alone["fraction"])

import re

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import by_scipy, case, model_from

import basinax as bx
from basinax.engine import backends
from basinax.ensembles.throughput import plain_diffrax
from basinax.kernels.vmapped import Vmapped
from basinax.samples.ensemble import Ensemble
from basinax.systems.ode.flow import Flow
from basinax.systems.settings import Settings


@pytest.mark.slow
def test_agrees_with_plain_diffrax():
    model = case("jawad-naji")
    samples = bx.sobol(100, model.box, sigma2=(0.5, 8))
    y, p = Ensemble(model, samples).rows(np.arange(100))
    expected = plain_diffrax(model, 20, 1e-12, 1e-12)(y.T, p.T)
    assert_allclose(bx.simulate(model, samples, [20])["state"][:, 0], expected, rtol=1e-6)


def test_output_times_may_be_many_unsorted_and_repeated():
    times = np.append(np.random.default_rng(0).uniform(0, 9, 40), [0, 3, 3])
    found = bx.simulate(model_from("x = v; v = -x", [0, 1]), times=times)["state"]
    assert_allclose(found, np.column_stack([np.sin(times), np.cos(times)]), atol=1e-8)


SLOW = [
    pytest.param(s, marks=pytest.mark.slow) for s in ("kvaerno5", "kencarp4", diffrax.Heun(), diffrax.Dopri5)
]


@pytest.mark.parametrize("solver", ["tsit5", "rodas5p", diffrax.Kvaerno3(), *SLOW], ids=str)
def test_any_adaptive_solver_can_be_passed(solver):
    model = case("van-der-pol")
    found = bx.simulate(model, times=[5], solver=solver, rtol=1e-7)["state"][0]
    assert_allclose(found, by_scipy(model, 5).y[:, -1], rtol=1e-4)


def test_float32_refuses_a_tolerance_that_it_cannot_meet():
    model = model_from("x = -x", [1])
    found = bx.simulate(model, times=[1], precision="float32")["state"]
    assert found.dtype == np.float32
    assert_allclose(found, [[np.exp(-1)]], rtol=1e-4)
    with pytest.raises(bx.InputError, match="float32, rtol"):
        bx.simulate(model, times=[1], precision="float32", rtol=1e-8)


def test_global_settings_stay_as_they_were():
    assert bx.simulate(model_from("x = -x", [1]), times=[1])["state"].dtype == np.float64
    assert jnp.ones(1).dtype == np.float32


def test_new_values_do_not_recompile():
    model = case("jawad-naji")
    bx.simulate(model, times=[1])
    kernels = set(Flow(model, Settings()).field.compiled)
    bx.simulate(model.set(r=3, x=2), bx.grid(k=(30, 40, 700)), [2, 3], rtol=1e-10)
    assert kernels and set(Flow(model, Settings()).field.compiled) == kernels


def large(k):
    return np.r_[np.zeros(2000), k, np.zeros(2000)]


@pytest.mark.parametrize(
    "decay",
    [
        lambda k: lambda t, y, p: -k * y,
        lambda k: lambda t, y, p: -y * (y / y + 1) ** k / 2,
        lambda k: lambda t, y, p: -y * jnp.sum(large(k)),
        lambda k: lambda t, y, p: -y * jnp.max(large(k)),
        lambda k: lambda t, y, p: jax.lax.cond(t < 0, lambda: y, lambda: -y * jnp.max(large(k))),
        lambda k: lambda t, y, p: -y * (k + 0 * jax.random.uniform(jax.random.key(0))),
    ],
    ids=["number", "power", "array", "array in a rarer operation", "array in a branch", "random key"],
)
@pytest.mark.filterwarnings("ignore:The kernel back end")
@pytest.mark.slow
def test_a_changed_function_is_not_given_the_old_kernel(decay):
    for k in (1, 2):
        assert_allclose(bx.simulate(bx.Model(decay(k), {"x": 1.0}), times=[1])["state"], np.exp(-k), 1e-7)


def test_a_changed_array_parameter_is_another_model(tmp_path):
    one, two = (bx.Model(lambda t, y, p: -y * p.k.max(), {"x": 1.0}, {"k": large(k)}) for k in (1, 2))
    assert_allclose(bx.simulate(one, times=[1])["state"], np.exp(-1), 1e-7)
    assert_allclose(bx.simulate(two, times=[1])["state"], np.exp(-2), 1e-7)
    one, two = (bx.Model(lambda t, y, p, k=k: -y * jnp.sum(large(k)), {"x": 1.0}) for k in (1, 2))
    bx.simulate(one, times=[1], out=tmp_path)
    with pytest.raises(bx.InputError, match="model"):
        bx.simulate(two, times=[1], out=tmp_path)


@pytest.mark.slow
def test_an_array_changed_in_place_spoils_no_other_model():
    arrays = large(3), large(3)
    one, two = (bx.Model(lambda t, y, p, a=a: -y * jnp.sum(a), {"x": 1.0}) for a in arrays)
    bx.simulate(one, times=[1])
    arrays[0][:] = large(4)
    assert_allclose(bx.simulate(one, times=[1])["state"], np.exp(-4), 1e-7)
    assert_allclose(bx.simulate(two, times=[1], solver="Tsit5")["state"], np.exp(-3), 1e-7)


def test_a_callback_into_python_is_refused():
    model = bx.Model(lambda t, y, p: jax.pure_callback(np.negative, y, y), {"x": 1.0})
    with pytest.raises(bx.InputError, match="calls back into Python"):
        bx.simulate(model, times=[1])


@pytest.mark.slow
def test_results_do_not_depend_on_order_batches_or_threads():
    model, random = case("jawad-naji"), np.random.default_rng(0)
    values, order = random.uniform(1, 9, 150), random.permutation(150)
    for verb, options in (bx.simulate, {"times": [7, 30]}), (bx.classify, {}):
        whole = verb(model, bx.points(sigma2=values), threads=1, **options)
        shuffled = verb(model, bx.points(sigma2=values[order]), threads=3, chunk_size=37, **options)
        assert shuffled.identical(whole.isel(sample=order))


@pytest.mark.parametrize("name", ["majeed-kadhim", "budworm", "pendulum"])
def test_every_lane_rounds_alike(name):
    model = case(name)
    state = model.states[0]
    times = bx.classify(model, bx.points({state: [model.start[state]] * 128}), chunk_size=128)["time"]
    assert len(set(times.values)) == 1


@pytest.mark.slow
def test_a_vmap_as_wide_as_on_a_gpu_gives_the_same_results(monkeypatch):
    model = case("pendulum")
    samples = bx.sobol(3000, model.box)
    expected = bx.basins(model, samples), bx.simulate(model, samples, [3])
    monkeypatch.setattr(backends, "lanes_for", lambda device, values: 512)
    found = bx.basins(model, samples, backend="vmap")
    assert found["label"].equals(expected[0]["label"])
    assert_allclose(found["period"], expected[0]["period"], rtol=1e-9)
    assert_allclose(
        bx.simulate(model, samples, [3], backend="vmap")["state"], expected[1]["state"], atol=1e-9
    )


@pytest.mark.slow
def test_every_program_lowers_for_cuda_without_a_host_callback(monkeypatch):
    runner, texts = backends.Backend.runner, {}

    def lowering(self, key, program, given, start, *more, **options):
        if key not in texts:
            vmapped = Vmapped(program(), given, start, self.dtype, 64, self.device)
            slots = (16, self.rhs.size) if "OutputTimes" in str(key) else None
            with self.context():
                exported = jax.export.export(vmapped.drain, platforms=["cuda"])(
                    *vmapped.queue((given, start), 0, 0, 1024), np.int32(1), slots
                )
            texts[key] = exported.mlir_module()
        return runner(self, key, program, given, start, *more, **options)

    monkeypatch.setattr(backends.Backend, "runner", lowering)
    bx.classify(case("van-der-pol"), bx.points(mu=[1, 1000]))
    bx.simulate(case("may-leonard"), times=[1e5])
    bx.basins(case("budworm"), bx.grid(u=(0, 10, 2**19)))
    bx.equilibria(case("budworm"))
    for feature in ("Rodas5P", "logarithms", "Ranges", "Returns", "Traps", "tangents", "OutputTimes"):
        assert feature in str(list(texts)), feature
    assert re.findall(r"custom_call @\w*callback|xla_cpu\w*", "".join(texts.values())) == []

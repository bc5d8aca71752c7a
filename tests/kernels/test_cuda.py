"""The GPU path, through a stand-in for the driver. With BASINAX_REAL_GPU=1, the first tests use a real device."""

import importlib
import json
import os
import shutil
import threading
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from stand_in import StandIn
from support import DATA, ROOT, case, model_from, named

import basinax as bx
from basinax.ensembles.ptx import figures, kernels
from basinax.kernels.cuda.launching import compressed
from basinax.kernels.vmapped import Vmapped
from basinax.models.catalogue import catalogue_names
from basinax.systems.settings import Settings

CASES = sorted(path.stem for path in DATA.glob("cases/*.toml"))
CASES += [
    "budworm",
    "duffing",
    "lorenz63",
    "lorenz84",
    "may-leonard",
    "pendulum",
    "rosenzweig-macarthur",
    "van-der-pol",
]
needs_ptxas = pytest.mark.skipif(not shutil.which("ptxas"), reason="needs NVIDIA's ptxas")
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def device(monkeypatch):
    return None if os.environ.get("BASINAX_REAL_GPU") else StandIn().install(monkeypatch)


@pytest.fixture(autouse=True)
def no_thread_outlives_its_device(monkeypatch):
    yield
    for thread in threading.enumerate():
        if thread.name.startswith("basinax_"):
            thread.join()


def decay(count=3000, **options):
    """Its error against the closed form, and the device that ran it."""
    found = bx.simulate(
        model_from("x = -k*x", [1], {"k": 1}), bx.grid(k=(0, 2, count // 3), x=(1, 3, 3)), [1, 2], **options
    )
    error = abs(found["state"][..., 0] - found["x"] * np.exp(-found["k"] * found["time"])).max()
    return error.item(), json.loads(found.attrs["settings"])["device"]


@pytest.mark.parametrize(("precision", "allowed"), [("float64", 1e-8), ("float32", 1e-4)])
def test_on_a_device_a_simulation_has_its_closed_form(device, precision, allowed):
    error, name = decay(device="gpu", precision=precision)
    assert error < allowed and name != "cpu"


@pytest.mark.parametrize(
    "name",
    [
        "unit-circle",
        *(
            pytest.param(n, marks=pytest.mark.slow)
            for n in dict.fromkeys([*CASES, "izhikevich", "pest-control"])
            if n != "unit-circle"
        ),
    ],
)
@pytest.mark.slow
def test_on_a_device_the_cases_get_the_cpus_verdicts(device, name):
    model = case(name)
    samples = bx.sobol(6, model.box) if model.box else None
    found, expected = (bx.classify(model, samples, device=kind) for kind in ("gpu", "cpu"))
    assert named(found) == named(expected)
    exact = np.isin(expected["kind"], ("equilibrium", "cycle"))
    for key in ("low", "high", "period"):
        assert_allclose(found[key].values[exact], expected[key].values[exact], rtol=1e-5, atol=1e-7)


def test_on_a_device_results_do_not_depend_on_the_chunks(device):
    model, samples = case("pendulum"), bx.grid(theta=(-3, 3, 37), omega=(-5, 5, 41))
    whole, parts = (bx.simulate(model, samples, [9], device="gpu", chunk_size=size) for size in (None, 100))
    assert whole["state"].equals(parts["state"])


def test_a_row_is_spelt_out_from_its_compressed_form():
    random = np.random.default_rng(0)
    for _ in range(300):
        axis, run = (
            random.choice([0.0, -0.0, np.nan, *random.normal(size=9)], random.integers(1, 6)),
            random.integers(1, 5),
        )
        whole = np.tile(np.repeat(axis, run), 6)
        first = random.integers(len(whole))
        row = whole[first : random.integers(first, len(whole)) + 1]
        values, skip, run = compressed(row)
        assert values[(np.arange(len(row)) + skip) // run % len(values)].tobytes() == row.tobytes()
    assert len(compressed(np.tile(np.repeat(np.arange(7.0), 50), 20)[13:-9]).values) == 7


def test_launches_follow_the_job_and_are_bounded_in_time(monkeypatch):
    gpu = StandIn(MULTIPROCESSOR_COUNT=2, CLOCK_RATE=3000).install(monkeypatch)
    assert decay(3, device="gpu")[0] < 1e-8 and gpu.widest == 64
    gpu.counts.clear()
    assert decay(30_000, device="gpu")[0] < 1e-8 and gpu.widest == 512 and gpu.counts["launches"] > 5
    assert not gpu.blocks


def test_several_devices_each_take_chunks(monkeypatch):
    gpu = StandIn(devices=3).install(monkeypatch)
    assert decay(device="gpu")[0] < 1e-8 and gpu.used == {0, 1, 2}


def test_auto_takes_the_faster_device(monkeypatch):
    monkeypatch.setattr("basinax.engine.devices.cores", lambda: 16)
    StandIn(
        MULTIPROCESSOR_COUNT=28, COMPUTE_CAPABILITY_MINOR=6, SINGLE_TO_DOUBLE_PRECISION_PERF_RATIO=64
    ).install(monkeypatch)
    assert decay(30_000)[1] == decay(300, precision="float32")[1] == "cpu"
    assert decay(30_000, precision="float32")[1] == "Stand-in"


def test_a_batch_that_does_not_fit_is_halved(monkeypatch):
    StandIn(room=100_000).install(monkeypatch)
    assert decay(device="gpu")[0] < 1e-8


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ({"room": 100}, "CUDA_ERROR_OUT_OF_MEMORY"),
        ({"devices": 0}, "driver is not installed"),
        ({"COMPUTE_CAPABILITY_MAJOR": 5}, "too old, with compute capability 5.0"),
        (
            {"spoil": lambda text: text.replace("fadd contract", "fsub contract")},
            "numbers differ from the CPU's",
        ),
    ],
)
def test_a_fault_is_named_and_the_cpu_takes_over_unless_that_is_forbidden(monkeypatch, fault, message):
    StandIn(**fault).install(monkeypatch)
    with pytest.warns(UserWarning, match=f"{message}.* The CPU is used instead"):
        error, name = decay(30_000)
    assert error < 1e-8 and name == "cpu"
    with pytest.raises(bx.InputError, match=message):
        decay(device="gpu")


@pytest.mark.slow
def test_a_fault_in_mid_run_leads_to_vmap_where_jax_has_the_device(monkeypatch):
    import jax

    StandIn().install(monkeypatch).fails_from = 3
    monkeypatch.setattr("basinax.engine.backends.jax_gpus", jax.local_devices)
    with pytest.warns(UserWarning, match="ILLEGAL_ADDRESS.* vmap back end is used"):
        assert decay(device="gpu", chunk_size=500)[0] < 1e-8


def test_the_width_of_a_vmap_follows_the_job():
    from basinax.kernels.program import Program

    runner = Vmapped(Program(lambda given, start: start), (), np.ones(1), np.dtype(float), 2**17, None)
    assert [*map(runner.width, (1, 300, 10**6))] == [256, 2048, 2**17]


@pytest.mark.slow
@pytest.mark.parametrize("verb", ["simulate", "basins", "scan"])
def test_large_jobs_take_few_launches(monkeypatch, verb):
    gpu = StandIn().install(monkeypatch)
    if verb == "simulate":
        found = bx.simulate(case("lorenz63").set(x=1, y=0, z=0), bx.grid(r=(0, 21, 10**6)), [1], device="gpu")
        launches, values = 10, 1 + 3 + 2
    elif verb == "basins":
        found = bx.basins(case("majeed-kadhim"), bx.grid(z=(0.01, 2, 1000), w=(0.01, 2, 1000)), device="gpu")
        launches, values = 50, 2 + 1
    else:
        found = bx.scan(case("jawad-naji"), bx.grid(sigma2=(0.5, 10, 2**15)), starts=1, device="gpu")
        launches, values = 200, None
    print(verb, gpu.counts, found.nbytes)
    assert 0 < gpu.counts["launches"] <= launches and "undecided" not in found.get("kind", np.array([""]))
    assert values is None or gpu.counts["bytes"] <= 3 * 8 * values * 10**6


@pytest.mark.slow
def test_bench_writes_ptx_without_a_device(command):
    status, output, _ = command("bench", "budworm", "--compile-for", "sm_80", "--out", "ptx", "--json")
    found = json.loads(output)["kernels"]
    assert status == 0 and {path.stem for path in Path("ptx").glob("*.ptx")} == {*found} >= {
        "simulate",
        "tangents-stiff",
        "roots",
    }
    assert (
        ".target sm_80" in Path("ptx/simulate.ptx").read_text()
        and found["simulate"]["float64_operations"] > 100
    )
    assert command("bench", "budworm", "--compile-for", "a100")[0] == 2


@needs_ptxas
@pytest.mark.slow
@pytest.mark.parametrize("name", catalogue_names())
def test_ptxas_accepts_every_kernel(name, tmp_path):
    for kind, kernel in kernels(bx.load(name), Settings()):
        (path := tmp_path / "kernel.ptx").write_text(kernel.ptx(75))
        for target in ("sm_75", "sm_80", "sm_90"):
            found = figures(kernel, path, target)
            assert found["registers"] > 0
            if "tangents" not in kind:
                assert found["spilled_bytes"] <= (
                    1000 if "stiff" in kind or kind in ("roots", "level-sets") else 0
                ), (kind, target)


@pytest.mark.slow
def test_the_report_for_a_real_device_is_written(monkeypatch, tmp_path):
    StandIn().install(monkeypatch)
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    monkeypatch.chdir(tmp_path)
    importlib.import_module("gpu").main(scale=16, check=list)
    report = json.loads(Path("gpu-report.json").read_text())
    assert (
        report["lorenz float64"]["largest_difference"] < 1e-8 and report["basins"]["largest_difference"] == 0
    )
    assert report["scan"]["settings"]["device"] == "Stand-in" and report["warnings"] == []

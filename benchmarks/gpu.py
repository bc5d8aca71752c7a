"""For somebody who has an NVIDIA GPU: run the device's tests and the benchmark, and write gpu-report.json."""

import json
import os
import subprocess
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from run import machine

import basinax as bx
from basinax.ensembles.throughput import interleaved
from basinax.kernels.cuda.driver import gpus

ROOT = Path(__file__).resolve().parents[1]


def tests():
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-n0",
        "-q",
        "--tb=line",
        "-m",
        "slow or not slow",
        "-k",
        "on_a_device",
    ]
    run = subprocess.run(
        [*command, "tests/kernels/test_cuda.py"],
        cwd=ROOT,
        env=os.environ | {"BASINAX_REAL_GPU": "1"},
        capture_output=True,
        text=True,
    )
    return run.stdout.replace(str(ROOT), "").splitlines()[-30:]


def jobs(scale):
    """The first two are the job of Utkarsh et al. (2024): Lorenz's system to t = 1, with r from 0 to 21."""
    lorenz = partial(bx.simulate, bx.load("lorenz63").set(x=1, y=0, z=0), bx.grid(r=(0, 21, scale**2)), [1])
    plane = bx.grid(z=(0, 2, scale), w=(0, 2, scale))
    return {
        "lorenz float32": (partial(lorenz, precision="float32"), "state"),
        "lorenz float64": (partial(lorenz, rtol=1e-8), "state"),
        "basins": (partial(bx.basins, bx.load("majeed-kadhim"), plane), "label"),
        "scan": (partial(bx.scan, bx.load("jawad-naji"), bx.grid(sigma2=(0.5, 10, 16 * scale)), 1), "high"),
    }


def compared(run, variable):
    timings = interleaved(
        {device: partial(run, device=device, progress=False) for device in ("gpu", "cpu")}, 3
    )
    found, expected = (timing.result[variable].values for timing in timings.values())
    return {
        "settings": json.loads(timings["gpu"].result.attrs["settings"]),
        "seconds": {
            device: {"first": timing.first, "warm": timing.median} for device, timing in timings.items()
        },
        "largest_difference": float(np.nanmax(abs(found - expected))),
    }


def main(scale=2048, check=tests):
    report = {
        "date": time.strftime("%F"),
        "machine": machine(),
        "gpus": [vars(gpu) for gpu in gpus()],
        "tests": check(),
    }
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always", UserWarning)
        for name, job in jobs(scale).items():
            try:
                report[name] = compared(*job)
            except Exception as error:  # a failure is what we most want to hear of
                report[name] = repr(error)
            print(name, report[name], flush=True)
    report["warnings"] = sorted({str(warning.message) for warning in heard})
    Path("gpu-report.json").write_text(json.dumps(report, indent=1))
    print("Wrote gpu-report.json. Please send it to us.")


if __name__ == "__main__":
    main()

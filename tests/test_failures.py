"""A fault of our own in one part loses no other, and is told in a line."""

import os
import subprocess
import sys

import numpy as np
import pytest
from support import case, model_from

import basinax as bx
from basinax.analysis.continuation import cycle_starts
from basinax.errors import FaultWarning
from basinax.figures.summaries import SUMMARIES
from basinax.reports.sections import Sections

HOPF = model_from("x = (a - x^2 - y^2)*x - y; y = (a - x^2 - y^2)*y + x", [1, 0], {"a": 1})


def broken(*arguments, **options):
    raise TypeError("a made-up fault")


def test_a_diagram_keeps_its_equilibria_if_its_cycles_fail(monkeypatch):
    monkeypatch.setattr(cycle_starts, "from_hopf", broken)
    monkeypatch.setattr(cycle_starts, "from_orbit", broken)
    with pytest.warns(FaultWarning, match="A branch of cycles failed.*made-up fault"):
        found = bx.branches(HOPF, {"a": (-1, 1)})
    assert list(found["kind"].values) == ["hopf"] and abs(found["at"]) < 1e-8
    assert "made-up fault" in str(found["unfinished"].values)


@pytest.mark.slow
def test_a_report_keeps_its_finished_sections(monkeypatch):
    monkeypatch.setattr(Sections, "jacobian", broken)
    with pytest.warns(FaultWarning):
        page = bx.report(case("budworm"))
    assert page.count("made-up fault") == 1 and page.count("<img") > 1


def test_a_command_keeps_its_result_if_its_summary_fails(command, monkeypatch, tmp_path):
    monkeypatch.setitem(SUMMARIES, "simulate", broken)
    with pytest.warns(FaultWarning, match="The summary failed"):
        assert command("simulate", "budworm", "--until", 1, "--out", "run")[0] == 1
    assert bx.open(tmp_path / "run")["status"] == "ok" and (tmp_path / "run/figure.png").exists()


def test_an_unexpected_exception_says_how_to_get_its_traceback(command, monkeypatch):
    monkeypatch.setattr("basinax.cli.delivery.deliver", broken)
    status, _, errors = command("simulate", "budworm", "--until", 1)
    assert status == 1 and "BASINAX_TRACEBACK=1" in errors and "Traceback" not in errors
    monkeypatch.setenv("BASINAX_TRACEBACK", "1")
    assert "in broken" in command("simulate", "budworm", "--until", 1)[2]


@pytest.mark.slow
def test_a_damaged_entry_of_xlas_cache_is_replaced(tmp_path):
    environment = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    words = [
        sys.executable,
        "-m",
        "basinax",
        "simulate",
        "budworm",
        "--until",
        "1",
        "--backend",
        "vmap",
        "--json",
    ]

    def run():
        done = subprocess.run(
            words,
            env=environment | {"BASINAX_CACHE": str(tmp_path)},
            cwd=tmp_path,
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0 and not done.stderr
        return done.stdout

    expected, entry = run(), max(tmp_path.glob("*-cache"), key=lambda entry: entry.stat().st_size)
    entry.write_bytes(b"damaged")
    assert run() == expected and entry.stat().st_size > 1000


def test_a_cast_that_drops_an_imaginary_part_fails_a_test():
    with pytest.raises(np.exceptions.ComplexWarning):
        np.ones(1, complex).astype(float)

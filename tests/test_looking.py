from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import case, model_from

import basinax as bx
from basinax.figures.colours import colours_for
from basinax.models.spelling import latex_name


def drawn(figure, label):
    points = np.vstack([line.get_xydata() for line in figure.axes[0].lines if line.get_label() == label])
    return points[np.isfinite(points).all(axis=1)].T


def heights_at(figure, value):
    points = np.vstack([line.get_xydata() for line in figure.axes[0].lines])
    return np.sort(points[np.isclose(points[:, 0], value), 1])


def distinct(heights):
    return 1 + (np.diff(heights) > 1e-4).sum()


@pytest.mark.slow
def test_the_manifolds_of_a_saddle():
    figure = bx.portrait(
        model_from("x = -x; y = y + x^2", [1, 1], box={"x": [-2, 2], "y": [-2, 2]}), ["y", "x"]
    )
    y, x = drawn(figure, "stable manifold")
    assert x.min() < -2 and x.max() > 2
    assert_allclose(y, -(x**2) / 3, rtol=1e-5, atol=1e-8)
    assert_allclose(drawn(figure, "unstable manifold")[1], 0, atol=1e-9)
    assert_allclose(drawn(figure, "saddle"), 0, atol=1e-9)


@pytest.mark.slow
def test_both_cycles_of_a_plane():
    growth = "(x^2 + y^2 - 1)*(4 - x^2 - y^2)/4"
    figure = bx.portrait(
        model_from(f"x = {growth}*x - y; y = {growth}*y + x", [3, 0], box={"x": [-3, 3], "y": [-3, 3]})
    )
    assert_allclose(np.hypot(*drawn(figure, "unstable cycle")), 1, rtol=1e-5)
    assert_allclose(np.hypot(*drawn(figure, "stable cycle")), 2, rtol=1e-5)


@pytest.mark.parametrize(
    ("arguments", "start"),
    [
        ("budworm --format pdf", b"%PDF"),
        ("majeed-kadhim --variables z,w --format svg", b"<?xml"),
        pytest.param("duffing", b"\x89PNG", marks=pytest.mark.slow),
    ],
)
def test_the_command(command, arguments, start):
    assert command("portrait", *arguments.split(), "--out", "picture")[0] == 0
    (content,) = (path.read_bytes() for path in Path("picture").glob("figure.*"))
    assert content.startswith(start) and b"/Type3" not in content


@pytest.mark.slow
def test_rosslers_route_to_chaos():
    """For a = b = 0.1 the cycle doubles at c = 5.376, 7.771 and 8.529, and c = 12 lies in the window of period 3."""
    values = [4, 6, 8.5, 9, 12]
    found = bx.scan(case("rossler").set(a=0.1, b=0.1), bx.grid(c=values), 1)
    counts = [distinct(heights_at(bx.plot(found, "orbit-diagram"), c)) for c in values]
    assert counts[:3] == [1, 2, 4] and counts[3] > 50 and counts[4] == 3
    assert heights_at(bx.plot(found, "exponents"), 9)[0] > 0.01


@pytest.mark.slow
def test_an_orbit_diagram_under_forcing_and_of_a_function():
    forced = model_from("x = a*sin(t) - x", [0], {"a": 1}, "forcing_period = '2*pi'")
    assert_allclose(
        heights_at(bx.plot(bx.scan(forced, bx.grid(a=(1, 3, 3))), "orbit-diagram"), 3), -1.5, rtol=1e-6
    )

    def rates(t, y, p):
        return [(growth := p.a - y @ y) * y[0] - y[1], growth * y[1] + y[0]]

    model = bx.Model(rates, {"x": 1, "y": 0}, {"a": 1})
    found = bx.scan(model, bx.grid(a=(1, 4, 2)))
    assert_allclose(heights_at(bx.plot(found, "orbit-diagram", model=model), 4), 2, rtol=1e-6)
    with pytest.raises(bx.InputError, match="model=model"):
        bx.plot(found, "orbit-diagram")


def test_a_colour_stays_with_its_attractor():
    names, states = ["cycle: x, y", "equilibrium: x", "equilibrium: none survive"], ["x", "y"]
    together = colours_for(names, states)
    assert together == [colours_for([name], states)[0] for name in names] and len(set(together)) == 3
    places = np.arange(30.0)[:, None]
    assert (
        colours_for(["equilibrium"] * 30, states, places)
        == colours_for(["equilibrium"] * 30, states, places[::-1])[::-1]
    )
    assert len(set(colours_for(["equilibrium"] * 30, states, places))) == 30


def test_names_are_typeset():
    assert [*map(latex_name, ["alpha1", "K_m", "tauD", "prey"])] == [
        r"\alpha_{1}",
        "K_{m}",
        r"\tau_{D}",
        r"\mathit{prey}",
    ]


def test_tables_in_a_notebook():
    from IPython.core.interactiveshell import InteractiveShell

    from basinax.reports.notebook import show_results_as_tables

    model = model_from("x = 2 - x", [1], header="name = '<script>'")
    shell = InteractiveShell.instance()
    show_results_as_tables()
    pages = [shell.display_formatter.format(each)[0]["text/html"] for each in (model, bx.classify(model))]
    InteractiveShell.clear_instance()
    assert "&lt;script&gt;" in pages[0] and "2 - x" in pages[0] and "attracting equilibrium" in pages[1]
    assert all(page.startswith("<table") for page in pages)

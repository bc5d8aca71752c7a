"""Maps with known answers, beyond those of the catalogue."""

import numpy as np

import basinax as bx
from basinax.models.toml_file import read_toml


def map_from(equations, start, parameters=None, top=""):
    """From text such as "x = r*x; y = x"."""
    pairs = [[part.strip() for part in equation.split("=", 1)] for equation in equations.split(";")]
    lines = ["discrete = true", top, "[equations]", *(f'{name} = "{rule}"' for name, rule in pairs)]
    lines += ["[parameters]", *(f"{name} = {value}" for name, value in (parameters or {}).items())]
    lines += ["[start]", *(f"{name} = {value}" for (name, _), value in zip(pairs, start, strict=True))]
    return read_toml("\n".join(lines), "map")


POPULATIONS = "nonnegative = true"
LOGISTIC = map_from("x = r*x*(1 - x)", [0.3], {"r": 2.8}, "box = { x = [0, 1] }")
RICKER = bx.load("ricker").set(x=0.5)
HENON = bx.load("henon")
BEETLES = bx.load("flour-beetles")
DELAYED = map_from("x = r*x*(1 - y); y = x", [0.3, 0.3], {"r": 2.1}, POPULATIONS)
TENT = map_from("x = mu*min(x, 1 - x)", [0.3], {"mu": 2})
CIRCLE = map_from(
    "x = mod(x + Omega - K/(2*pi)*sin(2*pi*x), 1)", [0.1], {"Omega": 0.5, "K": 0.5}, "angles = { x = 1 }"
)
STANDARD = map_from("q = q + p + K*sin(q); p = p + K*sin(q)", [2.5, 0.3], {"K": 0.5}, 'angles = ["q", "p"]')
EPIDEMIC = map_from(
    "S = S - b*S*I + g*I; I = (1 - g)*I + b*S*I", [0.9, 0.1], {"b": 0.5, "g": 0.2}, POPULATIONS
)
PREDATION = map_from("x = a*x*(1 - x) - x*y; y = b*x*y", [0.3, 0.1], {"a": 2.5, "b": 3}, POPULATIONS)
SEASONS = map_from(
    "x = r*x/(1 + x/(1 + a*cos(pi*t)))", [0.3], {"r": 2, "a": 0.5}, POPULATIONS + "\nforcing_period = 2"
)


def iterated(function, start, steps):
    orbit = [np.array(start, float)]
    for t in range(steps):
        orbit.append(np.array(function(t, *orbit[-1])))
    return np.array(orbit)


def henon(a, b=0.3):
    return lambda t, x, y: (1 - a * x**2 + y, b * x)

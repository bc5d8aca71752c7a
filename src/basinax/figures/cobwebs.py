"""A map's graph, its cobweb, and its orbits as points."""

from typing import Any

import numpy as np

from .colours import COLOURS, INK

# A cobweb shows so many steps from the start.
STEPS = 40
# The graph is broken where it moves by more than this share of the window between two points.
_JUMP = 0.1


def draw_cobweb(axis: Any, x: np.ndarray, images: np.ndarray, orbit: np.ndarray) -> list[Any]:
    """The graph, the diagonal, and the steps between them. It returns the legend's handles."""
    images = np.where(abs(np.diff(images, prepend=images[0])) > _JUMP * np.ptp(x), np.nan, images)
    axis.plot(x, x, color="#8C8C8C", linewidth=0.7)
    handles = axis.plot(x, images, color=INK, label="the map")
    handles += axis.plot(*staircase(orbit), color=COLOURS[0], linewidth=0.6, label="orbit of the start")
    axis.plot(orbit[0], orbit[0], "o", color=COLOURS[0], fillstyle="none", markersize=4)
    return handles


def staircase(orbit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From the diagonal up or down to the graph, and across to the diagonal again."""
    doubled = np.repeat(orbit, 2)
    return doubled[:-1], doubled[1:]


def as_points(count: int) -> dict[str, Any]:
    """How to draw so many iterates. No line joins them, since the orbit never lies in between."""
    size = float(np.clip(60 / np.sqrt(count), 1.5, 7))
    return {"linestyle": "", "marker": ".", "markersize": size, "markeredgewidth": 0}

"""Short labels beside marked points, placed where they hide no line and no other label."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .colours import INK

_SIZE = 7.5  # points, as are the distances below
_REACHES = (7, 12, 19, 28)
_CROWD = 9
_TURNS = np.radians([45, 135, -45, -135, 90, -90, 0, 180, 22, 158, -22, -158, 68, 112, -68, -112])


def label_points(axis: Any, marks: Sequence[tuple[str, float, float]]) -> None:
    """Call it once the figure has its layout. Like marks that crowd together share a label, which counts them."""
    if not marks:
        return
    per_pixel = 72 / axis.figure.dpi
    spots = axis.transData.transform([mark[1:] for mark in marks]) * per_pixel
    frame, taken = (
        axis.bbox.get_points() * per_pixel,
        np.vstack([spots, *(_traced(line, per_pixel) for line in axis.lines)]),
    )
    waiting = np.isfinite(spots).all(axis=1)
    texts = np.array([mark[0] for mark in marks])
    for at, (text, *place) in enumerate(marks):
        if not waiting[at]:
            continue
        crowd = waiting & (texts == text) & (np.hypot(*(spots - spots[at]).T) < _CROWD)
        waiting &= ~crowd
        text += f"\N{MULTIPLICATION SIGN}{crowd.sum()}" * int(crowd.sum() > 1)
        half = _SIZE * np.array([0.36 * len(text), 0.5]) + 1.5
        ways = np.column_stack([np.cos(_TURNS), np.sin(_TURNS)])
        offsets = np.vstack([ways * (reach + half - half[1]) for reach in _REACHES])
        centres = spots[at] + offsets
        hidden = (abs(taken - centres[:, None]) < half).all(axis=2).sum(axis=1)
        best = (
            hidden + 1e6 * ((centres - half < frame[0]) | (centres + half > frame[1])).any(axis=1)
        ).argmin()
        leader = {"arrowstyle": "-", "linewidth": 0.4, "color": INK, "shrinkA": 0, "shrinkB": 3}
        look = {"ha": "center", "va": "center", "fontsize": _SIZE, "bbox": {"pad": 0, "alpha": 0}}
        look["arrowprops"] = leader if best >= len(_TURNS) else None
        axis.annotate(text, place, offsets[best], textcoords="offset points", **look).set_in_layout(False)
        filled = np.stack(np.meshgrid(*[np.linspace(-1, 1, 9)] * 2), axis=-1).reshape(-1, 2)
        taken = np.vstack([taken, centres[best] + half * filled])


def _traced(line: Any, per_pixel: float) -> np.ndarray:
    """Points along a line, close enough that no label fits between two."""
    path = line.get_transform().transform(line.get_xydata()) * per_pixel
    path = path[np.isfinite(path).all(axis=1)]
    if len(path) < 2 or line.get_linestyle() == "None":
        return path
    lengths = np.append(0, np.hypot(*np.diff(path, axis=0).T).cumsum())
    along = np.linspace(0, lengths[-1], int(min(lengths[-1] / 2, 4000)) + 2)
    return np.column_stack([np.interp(along, lengths, column) for column in path.T])

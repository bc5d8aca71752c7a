"""Colours that are safe for colour-blind readers, and that stay with their attractor from figure to figure."""

import collections
import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_hex

from ..store.reading import PLACED

# Okabe and Ito's palette, then Paul Tol's muted one, and then steps along viridis and magma.
COLOURS: tuple[str, ...] = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442")
COLOURS += ("#332288", "#999933", "#882255", "#44AA99", "#DDCC77", "#117733", "#AA4499")
PALETTE = COLOURS + tuple(
    to_hex(colormaps[("viridis", "magma")[k % 2]](0.08 + 0.9 * (k * 0.382 % 1))) for k in range(22)
)
GREYS = {"unbounded": "#E8E8E8", "infeasible": "#B8B8B8", "undecided": "#808080", "failed": "#505050"}
INK = "#1A1A1A"
_WITH_EVERYONE = {
    "equilibrium": 0,
    "cycle": 1,
    "torus": 2,
    "chaos": 3,
    "heteroclinic": 9,
    "unbounded total": 8,
}
_WITH_NO_ONE = 6
# An odd number of them, since who is absent is a sum of powers of 2.
_WITH_SOME = (2, 5, 4, 3, 10, 13, 8, 7, 11, 9, 12)


def colours_for(names: Iterable[str], states: Sequence[str], places: Any = None) -> list[str]:
    """One for each regime: bright where an orbit may settle, and grey or black for the rest.

    A colour follows from the kind and the survivors. Sets that share those take further ones, by their `places`.
    """
    names = list(names)
    colours = [GREYS.get(name, INK) for name in names]
    bright = [
        at
        for at, name in enumerate(names)
        if not name.startswith("unstable") and any(kind in name for kind in PLACED)
    ]
    places = np.arange(len(names))[:, None] if places is None else np.nan_to_num(places, posinf=0, neginf=0)
    places = np.round(
        places / (abs(places[bright]).max(initial=0) or 1), 4
    )  # so that rounding error decides no order
    seen: collections.Counter[str] = collections.Counter()
    claims = []
    for at in sorted(bright, key=lambda at: places[at].tolist()):
        claims.append((seen[names[at]], names[at].count("|"), _own_colour(names[at], states), names[at], at))
        seen[names[at]] += 1
    taken: set[int] = set()
    for *_, own, _, at in sorted(claims):
        taken = taken if len(taken) < len(PALETTE) else set()
        taken.add(
            slot := next(slot for slot in itertools.chain([own], range(len(PALETTE))) if slot not in taken)
        )
        colours[at] = PALETTE[slot]
    return colours


def _own_colour(name: str, states: Sequence[str]) -> int:
    kind, _, survivors = name.split(" | ")[0].partition(": ")
    own = next((slot for word, slot in _WITH_EVERYONE.items() if word in kind), 0)
    absent = sum(2**at for at, state in enumerate(states) if survivors and state not in survivors.split(", "))
    if survivors == "none survive":
        return _WITH_NO_ONE
    return _WITH_SOME[(absent - 1 + 5 * own) % len(_WITH_SOME)] if absent else own

"""Returns to a section that come close to an earlier one, and are worth shooting at."""

from dataclasses import dataclass

import numpy as np

from ..flow.columns import Columns
from ..flow.flow import Ellipsoids, Flow
from ..flow.orbits import Orbits
from ..numerics.frame import Frame
from ..numerics.section import Section
from .history import History


@dataclass
class NearReturns(Columns):
    first: Orbits  # on the section
    image: np.ndarray  # the state at the near return
    crossings: np.ndarray  # until then; 0 if there was none
    steps: np.ndarray
    distance: np.ndarray  # in amplitudes
    first_distance: np.ndarray  # of the very first return
    least: np.ndarray  # of any return


def near_returns(
    flow: Flow, history: History, frame: Frame, section: Section, steps: int, traps: Ellipsoids | None
) -> NearReturns:
    """Go on with the orbits until each comes back closer to a crossing than it has before."""
    orbits, count = history.orbits, len(history)
    last = orbits.steps + 2 * steps
    orbits, going = section.next_return(flow, orbits, steps, history.horizon, traps)
    unknown = np.full((3, count), np.inf)
    found = NearReturns(orbits, orbits.state, np.zeros(count, int), np.zeros(count), *unknown)
    anchor = frame.position(orbits)
    for crossing in range(1, min(256, steps // 8) + 1):
        if not going.any():
            break
        budget = going * np.maximum(last - orbits.steps, 0)
        orbits, returned = section.next_return(flow, orbits, budget, history.horizon, traps)
        going &= returned
        distance = frame.distance(frame.position(orbits), anchor)
        if crossing == 1:
            found.first_distance[going] = distance[going]
        found.least[going] = np.minimum(found.least, distance)[going]
        # Chaos comes close by chance after many crossings, and a shot at such a return is dear.
        wanted = np.minimum(history.closest, 0.1 if crossing <= 6 else crossing**-3.0)
        close = going & (distance < np.maximum(wanted, 100 * orbits.rtol / frame.amplitude))
        found.crossings[close], found.distance[close] = crossing, distance[close]
        found.image[:, close], found.steps[close] = (
            orbits.state[:, close],
            (orbits.steps - found.first.steps)[close],
        )
        going &= ~close
    history.orbits = orbits
    return found

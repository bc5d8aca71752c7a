"""The shape that all kinds of evidence share."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from ...engine.derivatives import Derivatives
from ...systems.ode.flow import Ellipsoids, Flow
from ...systems.track import History
from ..table import Verdicts

# From this many steps on, an orbit that has not settled gets the longest tests, whatever it looks like.
LATE = 2**16


class Window(NamedTuple):
    """The window of steps that has just closed. It is the same for all the orbits."""

    steps: int
    elapsed: int  # with all those before it
    follow: Callable[
        [Flow, History, Sequence[int] | None], Verdicts
    ]  # other orbits, for some windows or to the end
    traps: Ellipsoids | None = None
    transients: int = 0  # the steps for which irregular motion may be a transient that is known already

    @property
    def is_late(self) -> bool:
        """Whether it has passed LATE steps, or four times that, and so on."""
        before, now = (
            ((steps // LATE).bit_length() + 1) // 2 for steps in (self.elapsed - self.steps, self.elapsed)
        )
        return now > before


class Finding(NamedTuple):
    which: np.ndarray
    verdicts: Verdicts  # one for each of those orbits. An `undecided` one is ignored


class Rule(Protocol):
    """A module with these two functions, and with `describe`, which fills in the verdict."""

    def worth_trying(self, flow: Flow, history: History, window: Window) -> np.ndarray:
        """A cheap guess. A wrong one costs time, and never a verdict."""

    def examine(self, flow: Flow, history: History, window: Window) -> Finding:
        """The test. It may move the orbits on, and add to their history."""


def nothing(flow: Derivatives) -> Finding:
    return Finding(np.arange(0), Verdicts.blank(flow.field.size, 0))

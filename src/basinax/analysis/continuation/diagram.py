"""Everything along one line of parameter space."""

from dataclasses import dataclass, field

from ...errors import separately
from .coarse_scan import VALUES, Sighting, coarse_scan
from .curve import Branch
from .cycle_branches import DOUBLINGS, CycleSearch
from .equilibrium_branches import equilibrium_branches, lies_on
from .slices import Slice

NO_BRANCH = "it is neither an equilibrium nor a cycle"
FAMILY = "it is one of a continuous family"
_IRREGULAR = "no regular curve of equilibria passes through it"


@dataclass
class Diagram:
    branches: list[Branch]
    not_continued: list[tuple[Sighting, str]] = field(default_factory=list)  # each with the reason
    unfinished: list[str] = field(default_factory=list)


def diagram(line: Slice, values: int = VALUES, doublings: int = DOUBLINGS) -> Diagram:
    """Every set that the scan finds ends up on a branch, or among those that are not continued."""
    sightings: list[Sighting] = []
    equilibria: list[Branch] = []
    notes: list[str] = []
    with separately("The scan for attractors", notes):
        sightings, unfinished = coarse_scan(line, values)
        notes += unfinished
    rests = [sighting for sighting in sightings if sighting.kind == "equilibrium"]
    if not line.forced:
        with separately("The search for equilibria", notes):
            equilibria, unfinished = equilibrium_branches(line, [(s.state, s.p) for s in rests if s.isolated])
            notes += unfinished
    cycles = CycleSearch(line, equilibria, doublings).run(
        [s for s in sightings if s.kind == "cycle" and s.isolated]
    )
    left_out = [
        (s, _IRREGULAR if s.isolated else FAMILY) for s in rests if not lies_on(equilibria, s.state, s.p)
    ]
    left_out += [(s, FAMILY) for s in sightings if s.kind == "cycle" and not s.isolated]
    left_out += [(s, NO_BRANCH) for s in sightings if s.kind not in ("equilibrium", "cycle")]
    return Diagram(equilibria + cycles.branches, left_out + cycles.left_out, notes + cycles.unfinished)

"""Stop inside any of some ellipsoids."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ....engine.orbits import Status
from ....engine.traps import TrapTables
from ..orbits import FlowOrbits
from .stop import Seen, Step, Stop


class Traps(Stop):
    tables: TrapTables
    status = Status.TRAPPED

    def recall(self, orbits: FlowOrbits) -> np.ndarray:
        return orbits.trap

    def remember(self, memory: np.ndarray) -> dict[str, np.ndarray]:
        return {"trap": memory}

    def after(self, step: Step, trap: Array) -> Seen:
        found = self.tables.holding(step.field.space, step.state)
        return Seen(jnp.where(step.accepted, found, trap), reached=found >= 0)

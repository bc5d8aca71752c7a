"""What the verbs share: a job computes any range of its samples, wherever it is sent."""

import abc
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from ..samples.ensemble import Ensemble
from ..store.layout import Arrays
from ..systems.settings import Settings
from ..systems.system import CompiledSystem
from .workers import Workers

Report = Callable[[float], Any]  # takes a number of samples that are newly finished


@dataclass
class Piece:
    arrays: Arrays
    notes: dict[str, np.ndarray] = field(default_factory=dict)


class Job(abc.ABC):
    verb: ClassVar[str]
    names: tuple[str, ...]  # of the result's own variables and dimensions
    smallest_chunk = 64
    chunks_per_thread = 4
    orbits_per_sample = 1

    def __init__(self, ensemble: Ensemble, settings: Settings) -> None:
        self.ensemble, self.settings, self.model = ensemble, settings, ensemble.model
        self.options: dict[str, Any] = {}  # recorded with the settings
        self.coordinates: dict[str, Any] = {"variable": list(self.model.states)}
        self.widths: dict[str, int] = {}  # bounds on the dimensions that differ from chunk to chunk

    @property
    @abc.abstractmethod
    def bytes_per_sample(self) -> int: ...

    @property
    def orbits(self) -> int:
        return len(self.ensemble) * self.orbits_per_sample

    @property
    def values_per_orbit(self) -> int:
        """That the host holds while it works. Most jobs need Jacobians."""
        return len(self.model.states) ** 2

    @abc.abstractmethod
    def compute(self, system: CompiledSystem, indices: np.ndarray, report: Report) -> Piece: ...

    def check(self, system: CompiledSystem) -> None:  # noqa: B027
        """Refuse bad input, before anything is written."""

    def prepare(self, workers: Workers, report: Report) -> None:  # noqa: B027
        """Find out whatever all the chunks share."""

    def collector(self, system: CompiledSystem, store: Any) -> "Collector":
        return Collector(store)


class Collector:
    """Puts pieces into a store."""

    def __init__(self, store: Any) -> None:
        self.store = store

    def add(self, chunk: int, piece: Piece) -> None:
        self.store.write(chunk, piece.arrays, piece.notes)

    def finish(self) -> None:
        """Write whatever depends on all the chunks."""

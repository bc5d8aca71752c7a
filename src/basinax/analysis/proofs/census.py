"""A proved list of equilibria: each one enclosed, and no other in the region."""

from dataclasses import dataclass, field

import numpy as np

from ..algebra.symbolic import Expr
from .eliminants import candidates
from .intervals import Interval, with_cases
from .krawczyk import Rates, Root
from .subdivision import subdivide, within

_SEARCHED = 2  # boxes of each batch, from which Newton's method looks for a root that is not yet known


@dataclass(frozen=True)
class Question:
    rates: list[Expr]
    states: tuple[Expr, ...]
    populations: np.ndarray
    scale: np.ndarray
    guesses: np.ndarray  # (equilibrium, state), from the ordinary search


@dataclass
class Census:
    question: Question
    roots: list[Root] = field(default_factory=list)
    doubt: np.ndarray | None = None  # a place where there may be another

    def __post_init__(self) -> None:
        self.rates = Rates(
            list(map(with_cases, self.question.rates)), self.question.states, self.question.scale
        )

    def add(self, y: np.ndarray) -> None:
        feasible = np.isfinite(y).all() and (y[self.question.populations] >= 0).all()
        if (
            feasible
            and not self.knows(Interval.exactly(y))
            and (root := self.rates.root_at(y))
            and not self.knows(root.enclosure)
        ):
            self.roots += [root] * bool((root.enclosure.low[self.question.populations] >= 0).all())

    def knows(self, boxes: Interval) -> np.ndarray:
        return np.any(
            [np.zeros(boxes.low.shape[1:], bool), *(within(boxes, root.zone) for root in self.roots)], axis=0
        )


def enclosed(question: Question) -> Census:
    """Only the guesses."""
    census = Census(question)
    with np.errstate(all="ignore"):
        for guess in question.guesses:
            census.add(census.rates.polished(guess))
    return census


def by_resultants(question: Question) -> Census:
    """Everywhere that the populations are not negative."""
    census = Census(question)
    with np.errstate(all="ignore"):
        for box in candidates(question.rates, question.states, question.populations):
            census.add(box.middle)
            census.doubt = census.doubt if census.knows(box) else box.middle
    return census


def by_subdivision(question: Question, region: Interval) -> Census:
    census = enclosed(question)

    def has_no_other(boxes: Interval) -> tuple[np.ndarray, np.ndarray]:
        values, at_middles, effects = census.rates.bounds(boxes)
        cleared = ((values.low > 0) | (values.high < 0)).any(axis=0) | census.knows(boxes)
        misfit = np.nan_to_num(at_middles.size / (values.high - values.low), nan=1).max(axis=0)
        for at in np.argsort(np.where(cleared, np.inf, misfit))[: min(_SEARCHED, (~cleared).sum())]:
            census.add(census.rates.polished(boxes.middle[:, at]))
        return cleared, effects

    with np.errstate(all="ignore"):
        census.doubt = subdivide(region, has_no_other)
    return census

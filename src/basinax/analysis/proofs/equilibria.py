"""Proofs for the result of `equilibria`."""

import contextlib
from typing import Any, NamedTuple

import numpy as np

from ...models.model import scalar_parameters
from ..algebra.symbolic import source_of, symbol, with_values
from ..algebra.time_limit import Worker
from ..study.study import Study
from .census import Census, Question, by_resultants, by_subdivision, enclosed
from .eliminants import is_rational
from .intervals import Interval
from .subdivision import within

SECONDS = 30.0  # for each way to a proof
_FAR = 100  # times a state's size. Rates that only underflow can pass for an equilibrium out there
_SAME = 1e-7  # of a state's size: a guess that near an enclosure stands for its root


class Proved(NamedTuple):
    states: np.ndarray  # (equilibrium, state): the guesses, and then those that the search missed
    stable: list[bool | None]
    variables: dict[str, Any]


def proved(study: Study, guesses: np.ndarray) -> Proved:
    model, populations, scale = study.model, study.space.populations[:, 0], study.structure.scale[:, 0]
    rates = with_values(model, source_of(model).rates.values(), scalar_parameters(model))
    question = Question(rates, tuple(map(symbol, model.states)), populations, scale, guesses)
    census, region, note = _census(question, _box(study, guesses))
    # SymPy turns exp(log(x)) into x, and so finds roots where the rates as written have no value.
    roots = [root for root in census.roots if _is_defined(study, root.enclosure).all()]
    on_an_edge = [root for root in census.roots if len(set(_is_defined(study, root.enclosure))) > 1]
    states = guesses.copy()
    matched = []
    for at, guess in enumerate(guesses):
        gaps = [(abs(root.enclosure.middle - guess) / (abs(guess) + 1e-3 * scale)).max() for root in roots]
        near = min(gaps, default=np.inf) < _SAME or any(
            abs(r.enclosure.middle - census.rates.polished(guess)).max() < _SAME * scale.min() for r in roots
        )
        matched.append(root := roots.pop(int(np.argmin(gaps))) if near else None)
        states[at] = root.enclosure.middle if root else guess
    doubts = [
        guess
        for guess, root in zip(guesses, matched, strict=True)
        if root is None and within(Interval.exactly(guess), region)
    ] + [census.doubt] * (census.doubt is not None)
    doubts += [root.enclosure.middle for root in on_an_edge]
    if doubts and not note:
        place = ", ".join(
            f"{name} = {value:.6g}" for name, value in zip(model.states, doubts[0], strict=True)
        )
        note = f"Not proved near {place}. Equilibria may merge there, the rates may not be smooth, or the time ran out."
    matched += roots
    enclosures = [
        np.transpose(root.enclosure) if root else np.full((len(scale), 2), np.nan) for root in matched
    ]
    stable = [root.stable if root else None for root in matched]
    variables = {
        "proved": (("equilibrium",), np.array([each is not None for each in stable], bool)),
        "enclosure": (("equilibrium", "variable", "bound"), np.reshape(enclosures, (-1, len(scale), 2))),
        "complete": not note,
        "region": (("variable", "bound"), np.transpose(region)),
        "note": note or "The region holds no other equilibrium.",
    }
    return Proved(np.vstack([states, *(root.enclosure.middle for root in roots)]), stable, variables)


def _is_defined(study: Study, enclosure: Interval) -> np.ndarray:
    """Whether the rates have a value at the lowest corner, the middle and the highest corner."""
    points = np.column_stack([enclosure.low, enclosure.middle, enclosure.high])
    parameters = np.repeat(study.p[:, None], points.shape[1], axis=1)
    return np.isfinite(study.steady.residual(0.0, points, parameters)).all(axis=0)


def _box(study: Study, guesses: np.ndarray) -> Interval:
    """The model's box, widened to hold the start and each known equilibrium, and down to zero for populations."""
    ends = np.array([study.model.box.get(state, (np.nan, np.nan)) for state in study.model.states]).T
    scale = study.structure.scale[:, 0]
    known, margin = np.vstack([study.start, guesses[(abs(guesses) < _FAR * scale).all(axis=1)]]), 0.1 * scale
    low = np.where(known.min(axis=0) >= ends[0], ends[0], np.fmin(ends[0], known.min(axis=0) - margin))
    high = np.where(known.max(axis=0) <= ends[1], ends[1], np.fmax(ends[1], known.max(axis=0) + margin))
    return Interval(np.where(study.space.populations[:, 0], 0, low), high)


def _census(question: Question, box: Interval) -> tuple[Census, Interval, str]:
    """With its region, and why no proof was tried to the end, if so."""
    with Worker() as worker:
        if is_rational(question.rates, question.states):
            with contextlib.suppress(ArithmeticError, RecursionError):
                orthant = Interval(np.where(question.populations, 0, -np.inf), np.full(len(box.low), np.inf))
                return worker.call(SECONDS, by_resultants, question), orthant, ""
        try:
            if (
                len((census := worker.call(SECONDS, enclosed, question)).roots)
                < within(Interval.exactly(question.guesses.T), box).sum()
            ):
                return census, box, ""
        except ArithmeticError as error:
            return Census(question), box, f"Not proved: {error}."
        try:
            return worker.call(SECONDS, by_subdivision, question, box), box, ""
        except ArithmeticError as error:
            return census, box, f"It is not proved that there is no other: {error}."

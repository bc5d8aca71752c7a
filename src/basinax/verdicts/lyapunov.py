"""Evidence of chaos or a torus: the Lyapunov spectrum, with standard errors from blocks of the orbit."""

import numpy as np

from ..flow.flow import Flow
from ..flow.orbits import Orbits, Status, Tangents
from ..numerics.angles import wrapped
from ..numerics.frame import Frame
from ..numerics.section import Section
from .cycle import angle_ranges
from .history import History, delaying
from .table import Kind, Stability, Verdicts, falling, mixture

_BLOCKS, _WARM_UP, _STEPS_PER_BLOCK = 48, 4, 512
# In e-foldings over the whole run. Shear alone gives about three.
_NOT_ZERO, _CHAOTIC = 6, 25


def examine(flow: Flow, history: History, mean_step: np.ndarray) -> Verdicts:
    """A verdict for each orbit, `undecided` where the spectrum shows neither kind."""
    field, forced = flow.field, history.forcing > 0
    frame = history.frame(field)
    section = history.section(flow, frame, _BLOCKS * _STEPS_PER_BLOCK)
    before = frame.onto_face(section.next_return(flow, history.orbits, forced * 1e5).orbits)
    before = before.stepping(rtol=np.clip(before.rtol, 1e-9, 1e-7))
    span = _STEPS_PER_BLOCK * mean_step
    span = np.where(forced, np.ceil(span / history.forcing) * history.forcing, span)
    orbits, growth, rates, complete, tangents = _blocks(flow, before, frame, span)

    complete &= ~delaying(field, orbits, 0.0)
    duration = _BLOCKS * span
    exponents = growth.sum(axis=0) / duration
    errors = growth.std(axis=0, ddof=1) / np.sqrt(_BLOCKS) / span
    # The tangents come in the order: along the face, vanishing states, held states.
    place = np.arange(field.size)[:, None]
    along = place < (~frame.vanishing & ~frame.held).sum(axis=0)
    dying = ~along & (place < (~frame.held).sum(axis=0))
    lead = np.where(along, exponents, -np.inf).argmax(axis=0)[None]
    largest, error = (np.take_along_axis(a, lead, 0)[0] for a in (exponents, errors))
    quarters = np.take_along_axis(growth, lead[None], 1).reshape(4, -1, len(orbits)).sum(axis=1)
    chaotic = (
        (largest * duration > _CHAOTIC)
        & (largest > 4 * error)
        & (quarters.min(axis=0) > 0.2 * quarters.mean(axis=0))
    )
    zero = abs(exponents) < np.maximum(_NOT_ZERO / duration, 4 * errors * chaotic)
    zeros = (zero & along).sum(axis=0) + forced
    complete &= ~(dying & (zero | (exponents > 0))).any(axis=0)
    volume = np.where(along, growth, 0).sum(axis=1)
    # Resets can fold the state space onto itself, and an attractor's volumes may then grow.
    dissipative = abs(volume.sum(axis=0)) > np.maximum(_NOT_ZERO, 4 * np.sqrt(_BLOCKS) * volume.std(axis=0))

    chaos = complete & chaotic & (zeros >= 1)
    torus = complete & (abs(largest) * duration < _NOT_ZERO) & (zeros >= 2)
    neutral = ~dissipative | (chaos & (zeros > 1) & _conserves_a_total(rates, frame))
    if (some := np.flatnonzero(torus)).size:
        parts = before[some], orbits[some], frame[some], section[some]
        torus[some], attracts = _fills_one_set(
            flow, *parts, kick=bool(((zeros > 2) & dissipative)[some].any())
        )
        neutral[some] |= (zeros[some] > 2) & ~attracts

    verdicts = Verdicts.blank(*exponents.shape)
    verdicts.kind[chaos], verdicts.kind[torus] = Kind.CHAOS, Kind.TORUS
    verdicts.stability[:] = np.where(
        neutral | (zero & ~along).any(axis=0), Stability.NEUTRAL, Stability.ATTRACTING
    )
    verdicts.stability[(~along & ~zero & (exponents > 0)).any(axis=0)] = Stability.UNSTABLE
    verdicts.continuum = neutral
    verdicts.state = wrapped(orbits.state, field.turns)
    verdicts.low, verdicts.high = angle_ranges(orbits.low, orbits.high, field.turns)
    exponents = tangents.exactly(exponents)
    verdicts.exponents = falling(exponents)
    verdicts.exponent_errors = np.take_along_axis(errors, np.argsort(-exponents, axis=0), 0)
    verdicts.dimension = np.where(
        torus, zeros, kaplan_yorke(falling(np.where(along, exponents, -np.inf))) + forced
    )
    return verdicts


def kaplan_yorke(exponents: np.ndarray) -> np.ndarray:
    """The dimension at which volumes neither grow nor shrink, from falling exponents."""
    sums = np.cumsum(exponents, axis=0)
    return np.where(sums >= 0, 1, np.clip(1 - sums / exponents, 0, 1)).sum(axis=0, where=np.isfinite(sums))


def _blocks(
    flow: Flow, orbits: Orbits, frame: Frame, span: np.ndarray
) -> tuple[Orbits, np.ndarray, np.ndarray, np.ndarray, Tangents]:
    """The orbits at the end, each tangent's growth in each block, the rates at the blocks' ends, which finished, and
    the last block's tangents."""
    basis, growth, rates, complete = frame.axes(), [], [], np.ones(len(orbits), bool)
    for block in range(_WARM_UP + _BLOCKS):
        orbits = (orbits.watched() if block <= _WARM_UP else orbits).with_tangents(frame.scale, basis)
        orbits = flow.advance(orbits, complete * 30 * _STEPS_PER_BLOCK, (block + 1) * span)
        basis, complete = orbits.tangents.basis, complete & (orbits.status == Status.ARRIVED)
        growth.append(orbits.tangents.growth)
        rates.append(flow.rates(orbits.t, orbits.state, orbits.p))
    return orbits.without_tangents(), np.array(growth[_WARM_UP:]), np.array(rates), complete, orbits.tangents


def _conserves_a_total(rates: np.ndarray, frame: Frame) -> np.ndarray:
    """Whether some weighted sum of the rates on the face is always zero."""
    counted = ~frame.vanishing & ~frame.held & ~frame.angles
    unit = np.nan_to_num(rates / abs(rates).max(axis=0)) * counted
    rank = np.linalg.matrix_rank(unit.T, tol=1e-11)
    return rank < np.minimum(counted.sum(axis=0), len(rates))


def _fills_one_set(
    flow: Flow, before: Orbits, after: Orbits, frame: Frame, section: Section, kick: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Whether the crossings cover the same extended set before and after the run, and after a kick.

    A slow spiral also has exponents near zero, but its crossings are a single point, or they drift.
    """
    early, late = (_extent(flow, orbits, frame, section) for orbits in (before, after))
    spread = (late[1] - late[0]).max(axis=0)
    steady = (spread > 1e-4 * frame.amplitude) & (abs(late - early).max(axis=(0, 1)) < 0.02 * spread)
    if not kick:
        return steady, steady
    change = 0.1 * frame.amplitude * mixture(len(late[0])) * ~(frame.vanishing | frame.held)
    after = flow.advance(after.displaced(change, frame.scale), _BLOCKS * _STEPS_PER_BLOCK)
    return steady, abs(_extent(flow, after, frame, section) - late).max(axis=(0, 1)) < 0.02 * spread


def _extent(flow: Flow, orbits: Orbits, frame: Frame, section: Section) -> np.ndarray:
    points, going = [], np.ones(len(orbits), bool)
    for _ in range(512):
        orbits, returned = section.next_return(flow, orbits, going * 16 * _STEPS_PER_BLOCK)
        going &= returned
        position = frame.position(orbits)
        points.append(np.where(going, np.where(frame.angles, np.sin(position), position), np.nan))
    return np.array([np.min(points, axis=0), np.max(points, axis=0)])

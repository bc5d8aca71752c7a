"""The Lyapunov spectrum, with standard errors from blocks of the orbit. Chaos and tori both rest on it."""

from dataclasses import dataclass

import numpy as np

from ..engine.columns import Columns
from ..engine.orbits import Orbits, Status
from ..engine.space import angle_ranges, wrapped
from ..systems.frame import Frame
from ..systems.ode.flow import Flow
from ..systems.ode.section import Section
from ..systems.track import History, delaying
from .conservation import loses_volume
from .table import Kind, Stability, Verdicts, falling

_WARM_UP, _STAGES = 4, (16, 32, 48)  # blocks. After each stage, an orbit stops if its evidence is in
STEPS_PER_BLOCK = 512
STEPS = _STAGES[-1] * STEPS_PER_BLOCK
_TOLERANCES = (1e-9, 1e-7)  # a zero exponent needs about these, whatever the user asks for
# Of the blocks, in a further run. It is made if the largest exponent may be positive, give or take these errors.
_STRETCHES = ((4, 1), (16, 0))
_PATIENCE = 30  # times the steps that a block should take
_PRECISE = 0.015  # of the largest exponent: the standard error at which chaos may stop early

# These decide verdicts. The first two are e-foldings over the whole run, where shear alone gives about three.
_NOT_ZERO, _CHAOTIC = 6, 25
_STANDARD_ERRORS = 4
_STEADY = 0.2  # of the mean growth, that each quarter of the run must have
_DEPENDENT = 1e-11  # the singular value under which the rates have a conserved sum


@dataclass(frozen=True)
class Spectrum(Columns):
    """Exponents come in the order of `Frame.axes`: along the face, vanishing states, held states."""

    before: Orbits
    after: Orbits
    exponents: np.ndarray
    errors: np.ndarray
    along: np.ndarray
    zero: np.ndarray
    zeros: np.ndarray  # along the face. The forcing's phase counts as one
    complete: np.ndarray  # whether the run got to its end, and whatever was left out does die out
    chaotic: np.ndarray  # the largest exponent is clearly and steadily positive
    growth: np.ndarray  # its e-foldings over the whole run
    growth_error: np.ndarray
    flat: np.ndarray  # it is zero
    precise: np.ndarray
    dissipative: np.ndarray
    leaking: np.ndarray  # volumes shrink or grow, but too slowly to show in the exponents
    has_totals: np.ndarray


def measure(flow: Flow, history: History, frame: Frame, section: Section) -> Spectrum:
    forced = history.forcing > 0
    start = (
        section.returns(flow, history.orbits, 1, forced * STEPS).orbits if forced.any() else history.orbits
    )
    before = frame.onto_face(start).stepping(rtol=np.clip(start.rtol, *_TOLERANCES))
    span = STEPS_PER_BLOCK * history.mean_step
    span = np.where(forced, np.ceil(span / history.forcing) * history.forcing, span)
    found = _blocks(flow, before, frame, span, forced, STEPS_PER_BLOCK)
    # Weak chaos takes long to show, and where bursts are far apart a block must hold several.
    for stretch, doubt in _STRETCHES:
        growth = found.growth + doubt * found.growth_error
        if (vague := found.complete & (growth > _NOT_ZERO) & ~found.chaotic).any():
            parts = found.after[vague].restarted(), frame[vague], stretch * span[vague], forced[vague]
            found = found.updated(vague, _blocks(flow, *parts, stretch * STEPS_PER_BLOCK))
    return found


def _blocks(
    flow: Flow, before: Orbits, frame: Frame, span: np.ndarray, forced: np.ndarray, steps: int
) -> Spectrum:
    orbits, basis, complete = before, frame.axes(), np.ones(len(before), bool)
    places, done = np.arange(len(before)), list[tuple[np.ndarray, Spectrum]]()
    growths, points = list[np.ndarray](), list[np.ndarray]()
    for block in range(1, _WARM_UP + _STAGES[-1] + 1):
        orbits = (orbits.watched() if block <= _WARM_UP + 1 else orbits).with_tangents(frame.scale, basis)
        orbits = flow.advance(orbits, complete * _PATIENCE * steps, block * span)
        basis, complete = orbits.tangents.basis, complete & (orbits.status == Status.ARRIVED)
        if block > _WARM_UP:
            growths.append(orbits.tangents.growth)
            points.append(orbits.state)
        if len(growths) in _STAGES:
            found = _read(
                flow, before, orbits, frame, np.array(growths), np.array(points), span, forced, complete
            )
            # With a second exponent near zero, or one across a face, a longer run may tell more.
            plain = (found.zeros == 1) & found.along.all(axis=0) & found.dissipative
            going = complete & ~(found.chaotic & found.precise & plain) & (len(growths) < _STAGES[-1])
            done.append((places[~going], found[~going]))
            if not going.any():
                break
            before, orbits, frame = before[going], orbits[going], frame[going]
            places, basis, span, forced, complete = (
                a[..., going] for a in (places, basis, span, forced, complete)
            )
            growths, points = ([a[:, going] for a in arrays] for arrays in (growths, points))
    return Spectrum.reunited(done)


def _read(
    flow: Flow,
    before: Orbits,
    after: Orbits,
    frame: Frame,
    growth: np.ndarray,
    points: np.ndarray,
    span: np.ndarray,
    forced: np.ndarray,
    complete: np.ndarray,
) -> Spectrum:
    """From each tangent's growth in each block, and the state at each block's end."""
    blocks, size, count = growth.shape
    duration = blocks * span
    exponents = growth.sum(axis=0) / duration
    errors = growth.std(axis=0, ddof=1) / np.sqrt(blocks) / span
    place, moving = np.arange(size)[:, None], ~frame.vanishing & ~frame.held
    along = place < moving.sum(axis=0)
    dying = ~along & (place < (~frame.held).sum(axis=0))
    lead = np.where(along, exponents, -np.inf).argmax(axis=0)[None]
    largest, error = (np.take_along_axis(a, lead, 0)[0] for a in (exponents, errors))
    chaotic = is_clearly_positive(np.take_along_axis(growth, lead[None], 1)[:, 0])
    zero = abs(exponents) < np.maximum(_NOT_ZERO / duration, _STANDARD_ERRORS * errors * chaotic)
    volume = np.where(along, growth, 0).sum(axis=1)
    # Resets can fold the state space onto itself, and an attractor's volumes may then grow.
    visible = np.maximum(_NOT_ZERO, _STANDARD_ERRORS * np.sqrt(blocks) * volume.std(axis=0))
    dissipative = abs(volume.sum(axis=0)) > visible
    rates = flow.rates(0.0, np.hstack(list(points)), np.tile(after.p, blocks)).reshape(size, blocks, count)
    return Spectrum(
        before=before,
        after=after.without_tangents(),
        exponents=after.tangents.exactly(exponents),
        errors=errors,
        along=along,
        zero=zero,
        zeros=(zero & along).sum(axis=0) + forced,
        complete=complete
        & ~delaying(flow.field, after, 0.0)
        & ~(dying & (zero | (exponents > 0))).any(axis=0),
        chaotic=chaotic,
        growth=largest * duration,
        growth_error=error * duration,
        flat=abs(largest) * duration < _NOT_ZERO,
        precise=error < _PRECISE * largest,
        dissipative=dissipative,
        leaking=loses_volume(flow, ~dissipative, points, after.p, moving, 2 * visible / duration),
        has_totals=_conserves_a_total(rates, moving & ~frame.angles),
    )


def is_clearly_positive(growth: np.ndarray) -> np.ndarray:
    """Whether the e-foldings (block, sample) add up to more than shear gives, beyond chance, and throughout."""
    total, error = growth.sum(axis=0), growth.std(axis=0, ddof=1) * np.sqrt(len(growth))
    quarters = growth.reshape(4, -1, growth.shape[1]).sum(axis=1)
    is_steady = quarters.min(axis=0) > _STEADY * quarters.mean(axis=0)
    return (total > _CHAOTIC) & (total > _STANDARD_ERRORS * error) & is_steady


def _conserves_a_total(rates: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """Whether some weighted sum of the rates (state, point, sample) is always zero."""
    unit = np.nan_to_num(rates / abs(rates).max(axis=1, keepdims=True)) * counted[:, None]
    rank = np.linalg.matrix_rank(unit.T, tol=_DEPENDENT)
    return rank < np.minimum(counted.sum(axis=0), rates.shape[1])


def describe(flow: Flow, spectrum: Spectrum, kind: Kind, shown: np.ndarray, neutral: np.ndarray) -> Verdicts:
    """All but the dimension."""
    exponents, across, after = spectrum.exponents, ~spectrum.along, spectrum.after
    verdicts = Verdicts.blank(*exponents.shape)
    verdicts.kind[shown & spectrum.complete & ~spectrum.leaking] = kind
    verdicts.stability[:] = np.where(
        neutral | (spectrum.zero & across).any(axis=0), Stability.NEUTRAL, Stability.ATTRACTING
    )
    verdicts.stability[(across & ~spectrum.zero & (exponents > 0)).any(axis=0)] = Stability.UNSTABLE
    verdicts.continuum = neutral
    verdicts.state = wrapped(after.state, flow.field.turns)
    verdicts.low, verdicts.high = angle_ranges(after.low, after.high, flow.field.turns)
    verdicts.exponents = falling(exponents)
    verdicts.exponent_errors = np.take_along_axis(spectrum.errors, np.argsort(-exponents, axis=0), 0)
    return verdicts

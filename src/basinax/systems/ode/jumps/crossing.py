"""What happens at a switch or an event: states are set, modes change, slides begin or end, and tangents jump."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ....engine.orbits import Status
from ..lane import Conditions, Lane
from ..tangents import Factors, mapped
from .agenda import fire
from .approach import Margins
from .regime import Phase, Regime
from .saltation import Jump, Outcome, shifted
from .sliding import KEPT_OF_FLATTENED, MOST_SURFACES

# An event has piled up when it repeats within this many times the uncertainty of its own time, and this share
# of the time so far. Soon after, rounding would let the orbit fall through.
_UNCERTAINTIES, _SHARE_OF_TIME = 1e4, 1e-4
_TRANSVERSE = 1e3  # widths, that a margin must move in one ordinary step for its direction to count
_OFF_THE_SURFACE = 4  # widths


class StepEnd(NamedTuple):
    y: Array
    slope: Array
    phase: Phase
    tangents: Factors | None
    status: Array


def cross(
    regime: Regime,
    conditions: Conditions,
    lane: Lane,
    t: Array,
    end: StepEnd,
    margins: Margins,
    scheduled: Any,
) -> StepEnd:
    """From the end of the lane's step, to the point from which the next one leaves."""
    field, p, count = regime.field, conditions.p, regime.field.switches.count
    crossed = _first_crossed(margins, field.switches.stateful)
    y, phase, status, reset = end.y, end.phase, end.status, jnp.asarray(False)

    if field.events and phase.agenda is not None:
        fired = fire(field, t, y, p, phase.sign, phase.pins, phase.agenda, scheduled)
        y, reset = fired.y, (fired.y != y).any()
        uncertainty = (
            jnp.where(crossed, margins.width[:count] / -margins.rate[:count], 0).sum() + margins.instant
        )
        soon = jnp.minimum(_UNCERTAINTIES * uncertainty, _SHARE_OF_TIME * t)
        repeats = (fired.which > 0) & field.events.triggered & (t - fired.agenda.fired < soon)
        negative = conditions._replace(sign=fired.sign).plain(y) < 0
        status = jnp.where(
            (field.space.populations[:, 0] & negative & (y != end.y)).any(), Status.ALERT, status
        )
        status = jnp.where(repeats.any() | (fired.endless > 0), Status.PILED_UP, status)
        agenda = fired.agenda._replace(fired=jnp.where(fired.which > 0, t, fired.agenda.fired))
        phase = phase._replace(sign=fired.sign, agenda=agenda)
    phase = phase._replace(
        modes=field.gauge(t, y, p, phase.sign, jnp.where(reset, jnp.nan, phase.pins)).modes
    )

    if regime.surfaces:
        y, slope, phase = _slide_on(regime, p, t, y, phase, margins, reset)
    else:
        slope = regime.rates(t, y, p, phase, exact=True)
    if phase.slides is not None and end.phase.slides is not None:
        if regime.surfaces < MOST_SURFACES:
            stays = ~reset & (phase.slides.surface == end.phase.slides.surface).all()
            caught = crossed & stays & _points_back(regime, p, t, lane.h, end, slope, margins)
            flipped = (phase.modes != end.phase.modes) & field.switches.stateful
            slides = phase.slides.joined(regime.surfaces, caught, flipped, end.phase.modes, phase.modes)
            phase = phase._replace(slides=slides)
        # Each number of surfaces has a program of its own.
        differs = (phase.slides.surface != end.phase.slides.surface).any()  # type: ignore[union-attr]
        status = jnp.where(differs & (status == Status.RUNNING), Status.PAUSED, status)
    status = jnp.where(jnp.isfinite(slope).all() | (status == Status.PILED_UP), status, Status.ALERT)

    jump = Jump(regime, p, t, end.y, end.slope, end.phase, margins, scheduled, lane.t)
    tangents = end.tangents and mapped(
        end.tangents,
        _saltation(jump, slope),
        (conditions._replace(sign=end.phase.sign), end.y),
        (conditions._replace(sign=phase.sign), y),
        jnp.where(reset, KEPT_OF_FLATTENED, 0),
    )
    if regime.differentiated:
        y, phase = _with_derivatives_by_time(jump, y, slope, phase)
    return StepEnd(y, slope, phase, tangents, status.astype(t.dtype))


def _saltation(jump: Jump, slope_after: Array) -> Callable[[Array], Array]:
    """The linear map of a tangent vector."""
    effects, agenda = jump.effects(slope_after).y, jump.phase.agenda

    def after(y: Array) -> Array:
        return jump.outcome(jump.t, y)[0].y + jump.delays(y, jump.p, agenda and agenda.due) @ effects

    return lambda vector: jax.jvp(after, (jump.y,), (vector,))[1]


def _with_derivatives_by_time(jump: Jump, y: Array, slope: Array, phase: Phase) -> tuple[Array, Phase]:
    """The same values. But a step's length has no derivative, so that of the jump's time is added here."""
    before, after = jump.phase.agenda, phase.agenda
    delays = jump.delays(jump.y, jump.p, before and before.due)
    effects = jax.tree.map(lambda rows: jnp.nan_to_num(lax.stop_gradient(rows)), jump.effects(slope))
    outcome = Outcome(y, after and after.due, after and after.kept)
    y, due, kept = shifted(outcome, effects, delays - lax.stop_gradient(delays))
    return y, phase._replace(agenda=after and after._replace(due=due, kept=kept))


def _first_crossed(margins: Margins, stateful: np.ndarray) -> Array:
    """A mask of the one switch of the state that this step has gone through, if there is one."""
    count = len(stateful)
    through = (margins.wrong & (margins.rate < 0))[:count] & stateful
    places = np.arange(count, dtype=np.float32)
    return places == jnp.where(through, places, np.inf).min(initial=np.inf)


def _points_back(
    regime: Regime, p: Any, t: Array, h: Array, end: StepEnd, slope: Array, margins: Margins
) -> Array:
    """The switches to which the new slope leads straight back."""
    field, count = regime.field, regime.field.switches.count
    back = jax.jvp(
        lambda t, y: field.gauge(t, y, p, end.phase.sign, end.phase.modes).margins,
        (t, end.y),
        (jnp.ones_like(t), slope),
    )[1]
    return (back > 0) & ((back - margins.rate[:count]) * h > _TRANSVERSE * margins.width[:count])


def _slide_on(
    regime: Regime, p: Any, t: Array, y: Array, phase: Phase, margins: Margins, reset: Array
) -> tuple[Array, Array, Phase]:
    """Leave the surface whose share is furthest out of its range. A reset leaves them all, and may come back."""
    assert phase.slides is not None
    mixture, numbers = regime.mixture(t, y, p, phase), np.arange(1, regime.surfaces + 1, dtype=y.dtype)
    excess = jnp.maximum(-mixture.shares, mixture.shares - 1)
    excess = jnp.where(excess == excess, excess, jnp.inf)
    number = jnp.where((excess == excess.max()) & (excess > 0) & ~reset, numbers, 0).max()
    widths = jnp.where(phase.slides.normal == numbers[:, None], margins.width[: len(phase.modes)], 0).sum(
        axis=1
    )
    clear = _OFF_THE_SURFACE * (widths + margins.instant / abs(jnp.diagonal(mixture.inverse)))
    way = mixture.way_to(
        jnp.where(numbers == number, jnp.where(mixture.shares < 0, clear, -clear), mixture.heights)
    )
    y = jnp.where((number > 0) & jnp.isfinite(way), y + way, y)
    slides = jax.tree.map(
        lambda a, b: jnp.where(reset, 0, jnp.where(number > 0, a, b)),
        phase.slides.without(number),
        phase.slides,
    )
    free = regime.field.held(regime.singular, True)(t, y, p, phase.sign, phase.modes)
    slope = mixture.rates(jnp.clip(mixture.shares, 0, 1))
    return y, jnp.where(reset | ~jnp.isfinite(slope), free, slope), phase._replace(slides=slides)

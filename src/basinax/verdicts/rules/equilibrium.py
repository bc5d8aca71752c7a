"""Evidence that an orbit ends on an equilibrium."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...engine.columns import contract
from ...engine.derivatives import Derivatives
from ...engine.orbits import Orbits
from ...engine.space import wrapped
from ...numerics.linear import ZERO, eigenvalues, fastest_rate, matrices, restricted, without_infinities
from ...systems.level_sets import stable_and_trapped
from ...systems.ode.solvers.elimination import finite
from ...systems.ode.solvers.elimination import jacobian as jacobian_of
from ...systems.on_jumps import on_jumps
from ...systems.roots import NOISE, find_root, rounding_noise
from ...systems.track import History
from ..table import Kind, Reason, Stability, Verdicts, falling
from ..trapping import Quadratic, is_trapped, meets_a_trigger
from .rule import Finding, Window, nothing

# An orbit that stays on a saddle for this many e-foldings of its unstable mode cannot leave it.
STAY = 60
_HOVERING, _ON_IT = 30, 1e-5  # tolerances, and the most in units of the scale: explicit steps come no closer
_CREEP = 1e-3  # of its size, in one window. A state that still grows so much is not at rest, however small its rate
_ASIDE = 1e-3  # of the scale: the step along a null vector
# Roots that differ by less than these are the same: of the root, of the scale, and that if it is degenerate.
_RESOLUTION, _FLOOR, _DEGENERATE = 1e-7, 1e-11, 1e-5

# These cost only time: how far off a root may be to be sought, and then tested, in units of the scale.
_SOUGHT, _TESTED, _SMALL = 0.1, 0.05, 0.02


def at_rest(flow: Derivatives, y: np.ndarray, p: np.ndarray) -> np.ndarray:
    """The starts that are equilibria to rounding error, which integration would push off at random."""

    def test(y: Array, p: Array) -> Array:
        def rates(y: Array) -> Array:
            return flow.at(0.0, y, p)

        terms = abs(finite(jacobian_of(rates, y))).T @ abs(y)
        return jnp.where((abs(rates(y)) <= NOISE * terms).all(), 1.0, 0.0)

    return flow.across("at rest", test, y, p) > 0


def starts_at_rest(flow: Derivatives, y: np.ndarray, p: np.ndarray) -> Finding:
    which = np.flatnonzero(at_rest(flow, y, p))
    root = y[:, which]
    return Finding(which, describe(flow, root, p[:, which], np.where(root == 0, 1, abs(root))))


def off_jumps(flow: Derivatives, orbits: Orbits) -> Orbits:
    """An orbit that rests where a jump holds it is put just beside it, so that it slides and is tested as such."""
    if not flow.field.switches.jumps.any():
        return orbits
    y = orbits.state
    jump = on_jumps(flow, y, orbits.p, np.where(y == 0, 1, abs(y)))
    return orbits.placed(jump.attracts & at_rest(flow, y, orbits.p) & (jump.aside != y), jump.aside)


def worth_trying(flow: Derivatives, history: History, window: Window) -> np.ndarray:
    return (history.forcing == 0) & ~history.orbits.waiting & (history.orbits.surfaces == 0)


def examine(flow: Derivatives, history: History, window: Window | None = None) -> Finding:
    """Newton's method finds a root nearby, and a level set of its Lyapunov function traps the orbit."""
    field, y = flow.field, history.orbits.state
    peak = np.where(field.angles, field.radians, history.peak)
    since = history.resting[0].copy()
    history.resting[0] = np.nan
    root, found = _nearby_root(flow, history, peak)
    present = field.populations & (root != 0)
    scale = np.where(present, abs(root), np.maximum(abs(root), peak))
    scale = np.where(field.angles | (scale == 0), field.radians, scale)
    reach = _TESTED * np.where(present | field.angles, scale, np.maximum(abs(root), _SMALL * peak))
    found &= (abs(y - root) <= reach).all(axis=0)
    if not (which := np.flatnonzero(found)).size:
        return nothing(flow)

    history.reasons[which] |= Reason.NEAR_EQUILIBRIUM
    root, y, p, scale, held = (a[:, which] for a in (root, y, history.orbits.p, scale, history.held))
    stable, shown = stable_and_trapped(flow, root, y, p, scale, held & (root == 0))
    # Explicit steps hover within the tolerance of a root. Near a Hopf point, only implicit ones get close enough.
    hovers = (abs(y - root) <= _HOVERING * history.orbits.rtol[which] * scale).all(axis=0)
    if (stuck := stable & ~shown & hovers).any() and flow.backend.switches_solver:
        history.orbits = history.orbits.updated(
            which[stuck], history.orbits[which[stuck]].stepping(stiff=True)
        )
    modes = np.full(root.shape, np.nan + 0j)
    if (rare := ~stable).any():
        shown[rare], modes[:, rare] = _by_its_modes(
            flow, history, which[rare], root[:, rare], scale[:, rare], since
        )
    return Finding(
        which[shown], describe(flow, root[:, shown], p[:, shown], scale[:, shown], modes[:, shown])
    )


def _by_its_modes(
    flow: Derivatives,
    history: History,
    which: np.ndarray,
    root: np.ndarray,
    scale: np.ndarray,
    since: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The same on the host, and for roots that are neutral, steep or unstable. It gives the eigenvalues too."""
    field, near = flow.field, history[which]
    y, p, held = near.orbits.state, near.orbits.p, near.held & (root == 0)
    rates, jacobian = flow.linearise(0.0, root, p)
    inside = matrices(jacobian, scale)
    rate = fastest_rate(restricted(inside, held, 0.0))
    modes = eigenvalues(restricted(inside, held, -np.maximum(rate, 1e-300)))
    lead = modes.real.max(axis=0)
    stray = np.maximum(abs(near.orbits.low - root), abs(near.orbits.high - root))
    tolerance = np.minimum(_HOVERING * near.orbits.rtol, _ON_IT) * scale
    # Along a zero mode, a rate that is tiny beside its state's size may still add up for ever.
    creeps = (near.orbits.high - near.orbits.low > _CREEP * abs(y)) & (abs(y) >= near.peak) & (y != 0)
    creeps |= abs(rates) > rounding_noise(jacobian, abs(root) + _DEGENERATE / NOISE * scale)
    at_rest = (abs(y - root) <= tolerance).all(axis=0) & ~creeps.any(axis=0)
    shrinking = (near.magnitude <= near.earlier_magnitude) | (root != 0) | ~near.keeps_sign(field)
    shrinking |= near.orbits.atol > 0

    shown = held.all(axis=0) | (at_rest & (abs(lead) <= ZERO * rate) & shrinking.all(axis=0))
    # No quadratic function fits an infinite slope, so there the orbit must have arrived and stayed.
    steep = np.isinf(restricted(inside, held, 0.0)).any(axis=(1, 2))
    stays = (stray <= tolerance).all(axis=0) & shrinking.all(axis=0)
    shown |= steep & stays & (lead < 0)
    if (stable := np.flatnonzero((lead < -ZERO * rate) & ~shown & ~steep)).size:
        parts = (array[..., stable] for array in (root, p, without_infinities(jacobian), scale, held))
        shown[stable] = is_trapped(Quadratic.at(flow, *parts), y[:, stable])

    stays &= (lead > ZERO * rate) & ~_is_invaded(flow, near.orbits, root, rate)
    if (false := stays & near.orbits.stiff & ~_symmetric(y, held)).any():
        _nudge(
            history,
            which[false],
            scale[:, false],
            held[:, false],
            abs(modes).max(axis=0, where=modes.real > 0, initial=0)[false],
        )
    history.resting[0, which] = np.where(stays & ~false, np.fmin(since[which], near.orbits.t), np.nan)
    shown |= (near.orbits.t - history.resting[0, which]) * lead > STAY
    shown &= ~meets_a_trigger(flow, root, y - root, p)
    return shown, np.where(held.any(axis=0), np.nan, modes)


def _is_invaded(flow: Derivatives, orbits: Orbits, root: np.ndarray, rate: np.ndarray) -> np.ndarray:
    """Whether a state that is too small to store is on the rise. The orbit will leave, however long that takes."""
    hidden = (orbits.sign != 0) & (root == 0)
    if not hidden.any():
        return np.zeros(len(orbits), bool)
    growth = flow.linearise(0.0, orbits.y, orbits.p, orbits.sign)[0]
    return (hidden & (growth > ZERO * rate)).any(axis=0)


def describe(
    flow: Derivatives, root: np.ndarray, p: np.ndarray, scale: np.ndarray, modes: np.ndarray | None = None
) -> Verdicts:
    """The verdict for an orbit that ends on each root. `modes` may hold eigenvalues that are known."""
    verdicts = Verdicts.blank(*root.shape)
    if not root.size:
        return verdicts
    matrix = matrices(flow.linearise(0.0, root, p)[1], scale)
    modes = np.full(root.shape, np.nan + 0j) if modes is None else modes
    missing = np.isnan(modes[0])
    modes[:, missing] = eigenvalues(matrix[missing])
    small = ZERO * fastest_rate(matrix)
    exponents = np.where(abs(modes.real) <= small, 0, modes.real)
    lead, zeros = exponents.max(axis=0), (abs(modes) <= small).sum(axis=0)
    stability = np.select(
        [lead < 0, lead > 0, lead == 0],
        [Stability.ATTRACTING, Stability.UNSTABLE, Stability.NEUTRAL],
        Stability.NONE,
    )
    if (flat := np.flatnonzero(zeros)).size:
        line, inward = _centre_manifold(
            flow, root[:, flat], p[:, flat], scale[:, flat], without_infinities(matrix[flat]), zeros[flat]
        )
        verdicts.continuum[flat] = line
        isolated = np.where(
            zeros[flat] > 1, Stability.NONE, np.where(inward, Stability.ATTRACTING, Stability.UNSTABLE)
        )
        critical = ~line & (lead[flat] == 0) & ((exponents[:, flat] == 0).sum(axis=0) == zeros[flat])
        stability[flat] = np.where(critical, isolated, stability[flat])
    jump = on_jumps(flow, root, p, scale)
    stability[jump.jumps] = np.where(jump.repels, Stability.UNSTABLE, Stability.NONE)[jump.jumps]
    exponents[:, jump.jumps], verdicts.continuum[jump.jumps] = np.nan, False
    exponents[0, jump.repels] = np.inf
    verdicts.kind[stability != Stability.NONE] = Kind.EQUILIBRIUM
    verdicts.stability[:] = stability
    verdicts.state = wrapped(root, flow.field.turns) + 0.0
    verdicts.low, verdicts.high = verdicts.state.copy(), verdicts.state.copy()
    verdicts.exponents = falling(exponents)
    verdicts.resolution = np.where(zeros > 0, _DEGENERATE * scale, _RESOLUTION * abs(root) + _FLOOR * scale)
    return verdicts


def _nearby_root(flow: Derivatives, history: History, peak: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    y, p, keeps_sign = history.orbits.state, history.orbits.p, history.keeps_sign(flow.field)
    y = np.where(abs(y) < 1e-100 * peak, 0, y)
    populous = keeps_sign & (y != 0) & (history.orbits.atol == 0)
    scale = np.where(populous & flow.field.populations, abs(y), np.maximum(abs(y), 1e-3 * peak))
    scale = np.where(flow.field.angles | (scale == 0), flow.field.radians, scale)
    reach = _SOUGHT * np.maximum(peak, scale)
    root, found = find_root(flow, y, p, scale, reach)
    # Newton creeps towards a root on a face that has a zero eigenvalue. Start it on that face instead.
    faint = keeps_sign & (y != 0) & (abs(y) < 1e-7 * peak)
    if (again := np.flatnonzero(faint.any(axis=0))).size:
        rates, jacobian = flow.linearise(0.0, root[:, again], p[:, again])
        creeps = (abs(rates) > 1e4 * rounding_noise(jacobian, root[:, again])).any(axis=0)
        again = again[~found[again] | (creeps & (faint & (root != 0))[:, again].any(axis=0))]
        face = np.where(faint, 0, y)[:, again]
        face, better = find_root(flow, face, p[:, again], scale[:, again], reach[:, again])
        root[:, again[better]], found[again[better]] = face[:, better], True
    return root, found


def _centre_manifold(
    flow: Derivatives,
    root: np.ndarray,
    p: np.ndarray,
    scale: np.ndarray,
    matrix: np.ndarray,
    zeros: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Step both ways along a null vector. Are there more equilibria, and if not, does the flow lead back?"""
    left, values, right = np.linalg.svd(matrix)
    null, conserved = right[:, -1].T, left[:, :, -1].T
    regular = np.arange(len(root)) < len(root) - zeros[:, None]
    inverse = right.mT * np.where(regular & (values > 0), 1 / values, 0)[:, None] @ left.mT
    line, inward = np.zeros(len(zeros), bool), np.ones(len(zeros), bool)
    for side in (_ASIDE, -_ASIDE):
        x = root + side * null * scale
        for _ in range(6):
            x -= scale * contract("sij,js->is", inverse, flow.rates(0.0, x, p) / scale)
        rates, jacobian = flow.linearise(0.0, x, p)
        noise = rounding_noise(jacobian, abs(x) + _ASIDE * scale)
        # What Newton's method cannot remove is spread over a conserved sum, from its fast rates to its slow ones.
        spread = scale * abs(conserved) * (abs(conserved) * noise / scale).sum(axis=0)
        line |= (abs(rates) <= noise + spread).all(axis=0)
        # With several zeros the step may leave the family. A Jacobian that stays singular then shows it.
        nearby = matrices(jacobian, scale)
        if (several := (zeros > 1) & ~line).any():
            line[several] = abs(eigenvalues(nearby[several])).min(axis=0) < 1e-13 * fastest_rate(
                nearby[several]
            )
        drift = (conserved * rates / scale).sum(axis=0) / (conserved * null).sum(axis=0)
        inward &= (drift * side < 0) | (flow.field.populations & (x < -1e-9 * scale)).any(axis=0)
    return line, inward


def _symmetric(y: np.ndarray, held: np.ndarray) -> np.ndarray:
    """Whether two states are equal in size, as on the mirror plane that may hold an orbit to a saddle."""
    sizes = np.sort(np.where(held, np.nan, abs(y)), axis=0)
    return (np.diff(sizes, axis=0) <= 1e-13 * sizes[1:]).any(axis=0)


def _nudge(
    history: History, which: np.ndarray, scale: np.ndarray, held: np.ndarray, rate: np.ndarray
) -> None:
    """Long implicit steps damp an unstable mode, and can park an orbit on a repeller. Let it go again."""
    orbits = history.orbits[which]
    free = ~held & (orbits.sign == 0) & (abs(orbits.y) > 1e-5 * scale)
    orbits = orbits.placed(free, orbits.y + scale * 1e-7 * np.cos(np.arange(1.0, len(scale) + 1))[:, None])
    history.orbits = history.orbits.updated(which, orbits.stepping(next_step=0.1 / rate, longest=0.5 / rate))

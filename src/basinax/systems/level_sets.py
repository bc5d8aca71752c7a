"""The test of `trapping`, for one sample and in JAX: for the small smooth models that most samples belong to."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..engine.derivatives import Derivatives
from ..verdicts.trapping import ARRIVED, CLEARANCE, FINEST, MARGIN, WAY_IN, directions
from .ode.solvers.elimination import invert, jacobian
from .roots import NOISE, is_compiled

_DIRECTIONS = 16  # at random, besides the axes. Each is taken both ways
_SHIFT = 0.25  # of Cayley's transform, in fastest rates
# Each doubling reaches modes that are half as fast. These stop short of the rates that count as zero.
_DOUBLINGS, _DIED_OUT, _DIVERGED = 30, 1e-4, 1e30
_SOLVED = 1e-3  # the largest entry of A'P + PA + I


def stable_and_trapped(
    flow: Derivatives, root: np.ndarray, y: np.ndarray, p: np.ndarray, scale: np.ndarray, held: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Which roots are clearly stable, and which of those trap their `y`. Of the others it says nothing."""
    if not is_compiled(flow) or flow.field.may_jump:
        return np.zeros(len(y.T), bool), np.zeros(len(y.T), bool)
    stable, trapped = flow.across(
        "level sets", functools.partial(_trial, flow), root, y, p, scale, 1.0 * held, heavy=True
    )
    return stable > 0, trapped > 0


def lyapunov_form(matrix: Array) -> tuple[Array, Array]:
    """P with A'P + PA = -I, by Smith's doubling (1968), and whether it was found. It is if A is stable."""
    identity = np.eye(len(matrix))
    inverse = invert(-matrix + _SHIFT * identity)

    def double(carried: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        form, power, count = carried
        return form + _product(power.T, _product(form, power)), _product(power, power), count + 1

    def goes_on(carried: tuple[Array, Array, Array]) -> Array:
        size = abs(carried[1]).sum()
        return (size > _DIED_OUT) & (size < _DIVERGED) & (carried[2] < _DOUBLINGS)

    start = 2 * _SHIFT * _product(inverse.T, inverse), 2 * _SHIFT * inverse - identity, jnp.zeros(())
    form, power, _ = lax.while_loop(goes_on, double, start)
    change = _product(form, matrix)
    return form, (abs(power).sum() <= _DIED_OUT) & (abs(change + change.T + identity) < _SOLVED).all()


def _trial(
    flow: Derivatives, root: Array, y: Array, p: Array, scale: Array, held: Array
) -> tuple[Array, Array]:
    size, free, identity = len(root), held == 0, np.eye(len(root), dtype=bool)
    slopes = jacobian(flow.near(jnp.zeros(()), root, p, None, None), root).T
    matrix = jnp.where(free & free[:, None], slopes * scale / scale[:, None], 0)
    rate = jnp.sqrt(abs(matrix * matrix.T).sum())
    matrix = jnp.where(identity & ~free, -1, matrix / rate)
    form, stable = lyapunov_form(matrix)
    axes, noise = _axes(form), NOISE * (abs(slopes) @ abs(root)) / (scale * rate)
    populations = flow.field.populations[:, 0] & free
    absent, offset = populations & (root == 0), (y - root) / scale
    radius = jnp.sqrt(offset @ form @ offset)
    shell = axes * jnp.maximum(radius, FINEST / abs(axes).max())

    def falls(so_far: Array, weights: Array) -> tuple[Array, None]:
        inward = weights[-1] * offset
        point = weights[:-1] @ shell + jnp.where(abs(inward).max() < FINEST, 0, inward)
        point = jnp.where(free, jnp.where(absent, abs(point), point), 0)
        remainder = flow.at(0.0, root + point * scale, p) / (scale * rate) - matrix @ point
        push = form @ jnp.where(abs(remainder) <= noise, 0, remainder)
        return so_far & (4 * push @ push <= MARGIN**2 * point @ point), None

    sphere = np.vstack([np.eye(size), directions(size, _DIRECTIONS if size > 1 else 0)])
    points = np.zeros((2 * len(sphere) + len(WAY_IN), size + 1))
    points[: 2 * len(sphere), :-1], points[2 * len(sphere) :, -1] = np.vstack([sphere, -sphere]), WAY_IN
    falling = lax.scan(falls, jnp.array(True), jnp.asarray(points))[0]
    # No population may cross zero within the level set, and nothing may push an absent one below it.
    widths = jnp.sqrt((axes * axes).sum(axis=0)) * scale
    clear = (~populations | absent | (radius * widths < CLEARANCE * root)).all()
    pushed = (absent[:, None] & ~identity & jnp.where(absent, matrix < 0, matrix != 0)).any()
    trapped = stable & falling & ((abs(offset).max() < ARRIVED) | (clear & ~pushed))
    return jnp.where(stable & jnp.isfinite(slopes).all(), 1.0, 0), jnp.where(trapped, 1.0, 0)


def _axes(form: Array) -> Array:
    """(vector, state), orthonormal under the form: by Gram-Schmidt."""

    def project(vectors: Array, k: Array) -> tuple[Array, Array]:
        vector = lax.dynamic_index_in_dim(vectors, k, keepdims=False, allow_negative_indices=False)
        image = form @ vector
        square = vector @ image
        return vectors - (vectors @ image / square)[:, None] * vector, vector / jnp.sqrt(square)

    return lax.scan(project, jnp.eye(len(form)), jnp.arange(len(form)))[1]


def _product(a: Array, b: Array) -> Array:
    """Row by row, so that the code grows only as the square of the size."""
    return lax.map(lambda row: row @ b, a)

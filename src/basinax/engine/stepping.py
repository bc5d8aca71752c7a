"""One attempted step of every lane in a tile: error control, signs, sections and traps."""

from dataclasses import dataclass
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
from jax import Array, lax

from .compiler import keep, larger, smaller
from .field import Field
from .lanes import Status
from .logarithms import exp
from .solvers import mix
from .tangents import orthonormalise, tangent_error, with_tangents

Tile = dict[str, Any]
DEEP = 1e-140  # below this a falling state turns into its logarithm, while its square can still be stored
_MOST_TRIANGULAR = 6  # states, up to which a trap's test is written out term by term


@dataclass(frozen=True)
class Variant:
    """What a kernel does. Each variant is compiled when a lane first needs it."""

    solver: Any  # a TileSolver
    stiff: bool = False
    logarithms: bool = False
    watches: bool = False
    traps: bool = False
    tangents: bool = False
    outputs: bool = False


def slope_at(field: Field, tile: Tile) -> Array:
    return field.rates(tile["t"], tile["y"], tile["p"], tile.get("sign"))


def first_step(field: Field, y: Array, slope: Array) -> Array:
    """A fraction of the time in which some state changes by its own size. It has no built-in scale."""
    speed = field.total(jnp.where(y != 0, abs(slope / y), 0))
    return jnp.where((speed > 0) & jnp.isfinite(speed), 0.2 / speed, 1e-9)


def step(field: Field, variant: Variant, tile: Tile, shared: Tile) -> Tile:
    """The rows of the tile that change."""
    y0, f0, t = tile["y"], tile["slope"], tile["t"]
    limits = jnp.finfo(y0.dtype)
    running = tile["status"] == Status.RUNNING
    h = smaller(smaller(tile["h"], tile["longest"]), tile["end"] - t)
    if variant.outputs:
        # Two short steps in place of a long and a tiny one damp the error of a fast mode, ten times over.
        h = jnp.where(abs((tile["end"] - t) / tile["h"] - 1.1) < 0.3, smaller(h, (tile["end"] - t) / 2), h)
    if variant.logarithms:
        # A logarithm rises in a straight line, which gives the error control no warning of its return.
        climb = jnp.where(tile["sign"] != 0, larger(f0, 0) / (2 + 0.25 * abs(y0)), 0)
        h = smaller(h, 1 / field.total(climb))
    if variant.watches:
        gap, approach = _section(field, tile, y0, f0)
        armed = gap < -tile["width"]
        h = smaller(h, jnp.where(armed & (approach > 0), smaller(-gap / approach, tile["aim"]), tile["aim"]))
    h = keep(h)

    def rates(offset: Any, y: Array, args: Any) -> Array:
        start, p, sign, _ = args
        return with_tangents(lambda y: field.rates(start + offset, y, p, sign), y)

    # Stepping from 0 to h keeps steps exact that are too short to change t, as in a blow-up.
    term, args = diffrax.ODETerm(rates), (t, tile["p"], tile.get("sign"), tile["rtol"])
    zero = jnp.zeros_like(h)
    if variant.tangents:
        joint = jnp.concatenate([y0[None], tile["basis"] * _unit(tile, y0)])
        slopes = rates(zero, joint, args)
        joint, errors, _, last_slopes, _ = variant.solver.step(term, zero, h, joint, args, slopes, False)
        y1, error, f1 = joint[0], errors[0], last_slopes[0]
    else:
        y1, error, _, f1, _ = variant.solver.step(term, zero, h, y0, args, f0, False)

    logged = tile["sign"] != 0 if variant.logarithms else jnp.zeros((1, 1), bool)
    size = larger(larger(abs(y0), abs(y1)), tile["floor"])
    size = jnp.where(
        logged | field.angles, field.radians.astype(y0.dtype) + 8 * limits.eps * size / tile["rtol"], size
    )
    # Where a rate switches on, or jumps as its state changes sign, the rounding of t leaves an error that no
    # step size removes.
    instant = jnp.where(h < 1e6 * limits.eps * t, 1e3 * limits.eps * t, 0)
    jump = larger(0, abs(f1) - 16 * abs(f0))  # a NaN in the new slope passes on, and rejects the step
    if field.switches:
        jump = jnp.where(((y0 > 0) != (y0 + h * f0 > 0)) & ~field.populations, abs(f0) + abs(f1), jump)
    slack = tile["atol"] + 1e8 * limits.tiny + instant * jump
    square = field.total((error / (slack + tile["rtol"] * size)) ** 2) / field.size
    if variant.tangents and not variant.stiff:
        square = jnp.maximum(square, tangent_error(field, errors[1:] / _unit(tile, y1), tile["rtol"]))
    keeps_sign = (tile["floor"] == 0) & ~logged & ~field.angles
    guarded = keeps_sign & field.populations
    invalid = field.any(~(abs(y1) <= limits.max) | (guarded & (y1 < -slack))) | jnp.isnan(square)
    square = keep(jnp.where(invalid, jnp.inf, square))
    y1 = jnp.where(guarded, larger(y1, 0), y1)

    proposal = h * _growth(square, variant.solver.order(term))
    accurate = square <= 1
    # A step that was cut short to land somewhere says little about the next.
    proposal = jnp.where(accurate & (h < tile["h"]), larger(proposal, tile["h"]), proposal)
    accept, new = running & accurate, {}
    if variant.watches:
        new_gap, _ = _section(field, tile, y1, f1)
        overshoots = accept & armed & (new_gap > tile["width"])
        accept &= ~overshoots
        aim = jnp.where(overshoots, h * gap / (gap - new_gap), jnp.inf)
        new["aim"] = jnp.where(running, aim, tile["aim"])
    accept = keep(accept)

    arrives = accept & (h >= tile["end"] - t)
    falls = keeps_sign & (tile["atol"] == 0) & (abs(y1) < DEEP) & (abs(y1) < abs(y0))
    extreme = field.any(falls | (jnp.where(logged, y1 > 0, abs(y1) > shared["ceiling"])))
    stalls = ~accurate & (
        proposal < jnp.where(square == jnp.inf, 5e4 * limits.eps * t, 0) + 1e18 * limits.tiny
    )
    status = jnp.where(tile["fuel"] <= 1, Status.PAUSED, Status.RUNNING)
    status = jnp.where((accept & extreme) | stalls, Status.ALERT, status)
    status = jnp.where(arrives, Status.ARRIVED, status)
    if variant.watches:
        status = jnp.where(accept & armed & (new_gap >= -tile["width"]), Status.CROSSED, status)
        turning = _turning_point(y0, y1, h * f0, h * f1)
        if (
            variant.stiff
        ):  # its slopes hold the state's error times a huge rate, unless the tolerance is tight
            turning = jnp.where(abs(turning - y1) < 1e-3 * size * variant.tangents, turning, y1)
        reached = _plain(tile, y1), keep(_plain(tile, turning))
        new["low"] = jnp.where(accept, smaller(tile["low"], smaller(*reached)), tile["low"])
        new["high"] = jnp.where(accept, larger(tile["high"], larger(*reached)), tile["high"])
    if variant.traps:
        trap = _trap(field, _plain(tile, y1), shared)
        status = jnp.where(accept & (trap >= 0), Status.TRAPPED, status)
        new["trap"] = jnp.where(accept, trap, tile["trap"])
    if variant.tangents:
        unresolved = (h, slopes[1:] / _unit(tile, y0)) if variant.stiff else None
        ends = joint[1:] / _unit(tile, y1), last_slopes[1:] / _unit(tile, y1)
        for name, value in orthonormalise(field, tile, *ends, unresolved).items():
            new[name] = jnp.where(accept, value, tile[name])
    crosses = accept & ~logged & (((y0 < 0) & (y1 >= 0)) | ((y0 > 0) & (y1 < 0)))
    return new | {
        "y": jnp.where(accept, y1, y0),
        "slope": jnp.where(accept, f1, f0),
        "floor": jnp.where(crosses, larger(tile["floor"], shared["share"] * abs(y1 - y0)), tile["floor"]),
        "t": jnp.where(arrives, tile["end"], jnp.where(accept, t + h, t)),
        "h": jnp.where(running, smaller(proposal, 1e-8 * limits.max), tile["h"]),
        "fuel": tile["fuel"] - running,
        "status": jnp.where(running, status, tile["status"]).astype(y0.dtype),
    }


def _growth(square: Array, order: int) -> Array:
    """The factor for the next step, from the squared error. Single precision is plenty, and is vectorised."""
    root, degree = square.astype(jnp.float32), 2 * order
    while degree % 2 == 0:
        root, degree = jnp.sqrt(root), degree // 2
    if degree != 1:
        root = jnp.exp(jnp.log(root) / degree)
    return smaller(larger(0.9 / root, 0.1), 10)


def _plain(tile: Tile, y: Array) -> Array:
    return jnp.where(tile["sign"] != 0, tile["sign"] * exp(y), y) if "sign" in tile else y


def _unit(tile: Tile, y: Array) -> Array:
    """The change of each coordinate that counts as a tangent of length one."""
    unit = jnp.where(tile["scale"] > 0, tile["scale"], y)
    return jnp.where(tile["sign"] != 0, 1, unit) if "sign" in tile else unit


def _section(field: Field, tile: Tile, y: Array, slope: Array) -> tuple[Array, Array]:
    """The height above the section, and its rate."""
    state, rate = jax.jvp(lambda y: _plain(tile, y), (y,), (slope,))
    return field.total(tile["normal"] * state) - tile["level"], field.total(tile["normal"] * rate)


def _turning_point(y0: Array, y1: Array, rise0: Array, rise1: Array) -> Array:
    """The extreme of the cubic Hermite interpolant where a state turns within the step, or else its end."""
    change = y1 - y0
    b, c = 3 * change - 2 * rise0 - rise1, rise0 + rise1 - 2 * change
    turns = (rise0 > 0) != (rise1 > 0)
    at = rise0 / (rise0 - rise1)
    return jnp.where(turns, y0 + at * (rise0 + at * (b + at * c)), y1)


def _trap(field: Field, y: Array, shared: Tile) -> Array:
    """The index of an ellipsoid |shape (y - centre)| < 1 that holds each lane, or -1."""

    def test(index: Array, found: Array) -> Array:
        offset = y - shared["centres"][index][:, None]
        offset = jnp.where(field.angles, offset - field.turns * jnp.round(offset / field.turns), offset)
        shape = shared["shapes"][index][..., None]
        if field.size > _MOST_TRIANGULAR:
            return jnp.where(field.total(field.total(shape * offset) ** 2) < 1, index, found)
        rows = [mix(shape[i, i:], offset[i:]) ** 2 for i in range(field.size)]
        return jnp.where(sum(rows[1:], rows[0]) < 1, index, found)

    return lax.fori_loop(0, shared["trap_count"], test, jnp.full(y.shape[-1], -1, y.dtype))

"""Ends each step just past the first switch in its way, and keeps it short where a pulse may lie ahead.

A step that goes too far is taken again. The next ones close in by Newton's method, down to rounding error.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ....engine.columns import Values
from ....engine.lanes import smaller
from ....numerics.small import hermite_cubic
from ..lane import Conditions
from .regime import Phase, Regime

_ROUNDING_ULPS = 8
# The clock's resolution at t = 0 is this power of the machine's precision. An orbit may leave a switch there as t^7,
# and that must not underflow.
_EARLIEST = 2.5
# A share in a slide is zero within this. A slide ends smoothly, so the error of ending it late is the square of it.
_SHARE_WIDTH = 1e-6
# A dip in a margin must miss zero by this share of its depth. Interpolation is better than that.
_CLEAR = 0.02
# A step that is taken again is at most this share of itself, so that rounding cannot send it too far again and again.
_SHORT_OF = 1 - 1e-7
# A dip is placed no later than this share of the step. At the very end it may be rounding, which would recur.
_LATEST_DIP = 0.9
# At its end, a step may have so many times the pace that it began with.
_HASTE = 4
# A pole is passed in a share of t that is this power of the machine's precision.
_FINEST_PACE = 0.6


class Aim(NamedTuple):
    # The length of the next attempt, or infinity.
    step: Values
    # The switch that is being closed in on, or -1.
    switch: Values


class Margins(NamedTuple):
    """Of the switches, and then of the shares in a slide."""

    value: Array
    rate: Array
    # Within this, a margin counts as zero.
    width: Array
    # Whether the orbit is on the other side than its mode says.
    wrong: Array
    paces: Array
    # The clock's resolution.
    instant: Array

    @classmethod
    def at(
        cls, regime: Regime, conditions: Conditions, t: Array, y: Array, slope: Array, phase: Phase
    ) -> "Margins":
        field, limits = regime.field, jnp.finfo(y.dtype)

        def read(t: Array, y: Array) -> Values:
            return field.gauge(t, y, conditions.p, phase.sign, phase.modes)

        reading, change = jax.jvp(read, (t, y), (jnp.ones_like(t), slope))
        # Unequal weights, so that a difference of two states does not hide their sizes.
        weights = np.sqrt(np.arange(len(y)) % 7 + 1).astype(y.dtype)
        by_state = abs(jax.jvp(lambda y: read(t, y).margins, (y,), (abs(y) * weights,))[1])
        ulps = _ROUNDING_ULPS * limits.eps
        instant = ulps * (t + field.epoch(conditions.p)) + float(limits.eps) ** _EARLIEST
        # At a kink the rates agree, so an orbit that hovers there need not land on it.
        width = ulps * reading.sizes + jnp.where(field.switches.kinks, conditions.rtol, ulps) * by_state
        width = width + instant * abs(change.margins)
        margins = cls(reading.margins, change.margins, width, reading.wrong > 0, abs(change.paced), instant)
        if not regime.surfaces:
            return margins

        def shares(t: Array, y: Array) -> Array:
            return regime.mixture(t, y, conditions.p, phase).shares

        assert phase.slides is not None
        return margins._in_a_slide(
            phase.slides.surface == 0, *jax.jvp(shares, (t, y), (jnp.ones_like(t), slope))
        )

    def _in_a_slide(self, free: Array, shares: Array, rates: Array) -> "Margins":
        """A switch that is pinned cannot be crossed. But each share has two margins, from 0 and from 1."""
        shares = jnp.concatenate([shares, 1 - shares])
        rates = jnp.concatenate([rates, -rates])
        return self._replace(
            value=jnp.concatenate([jnp.where(free, self.value, 1), shares]),
            rate=jnp.concatenate([jnp.where(free, self.rate, 0), rates]),
            width=jnp.concatenate([self.width, _SHARE_WIDTH + self.instant * abs(rates)]),
            wrong=jnp.concatenate([free & self.wrong, shares < 0]),
        )

    def passed(self, switches: int) -> Array:
        """Whether the step has gone through each switch."""
        return (self.wrong & (self.rate < 0))[:switches]

    def longest_step(self, regime: Regime, t: Array, aim: Aim) -> Array:
        """Newton's step is taken unasked only towards switches in time. A state may approach one for ever."""
        stateful = np.append(regime.field.switches.stateful, np.ones(2 * regime.surfaces, bool))
        closing = (self.rate < 0) & (~stateful | (np.arange(len(stateful)) == aim.switch))
        distance = (self.value + self.width / 2) / -self.rate
        nearest = jnp.where(closing & (distance > 0), distance, jnp.inf).min(initial=jnp.inf)
        at_once = jnp.where(self.wrong.any(), self.instant, jnp.inf)
        pace = jnp.where(self.paces < jnp.inf, self.paces, 0).max(initial=0)
        paced = jnp.maximum(1 / pace, _finest(t))
        return jnp.maximum(smaller(smaller(nearest, at_once), smaller(paced, aim.step)), self.instant / 2)


def retry(before: Margins, after: Margins, t: Array, h: Array) -> Aim:
    """Where to end a step instead. It stands if the length is infinite."""
    start, end = before.value, after.value
    rise, last_rise = h * before.rate, h * after.rate
    beyond = after.wrong & (end < -after.width)
    # A margin may also dip through zero and back within the step.
    dip, bottom = _lowest(start, end, rise, last_rise)
    nearer = smaller(start, end)
    dips = (dip < _CLEAR * (nearer - dip)) & (nearer - dip > smaller(before.width, after.width))
    bottom = smaller(bottom, _LATEST_DIP)

    # The step is cut to the share at which the first of these margins reaches its root or its bottom.
    shares = jnp.where(beyond, _root(start + after.width / 2, end, rise, last_rise), bottom)
    shares = jnp.where(beyond | dips, jnp.where(shares > 0, smaller(shares, _SHORT_OF), 0.5), jnp.inf)
    share = shares.min(initial=jnp.inf)
    switch = jnp.where(beyond & (shares == share), np.arange(len(shares), dtype=h.dtype), -1).max(initial=-1)

    hasty = ((h * after.paces > _HASTE) & (after.paces < jnp.inf) & (before.paces < jnp.inf)).any()
    share = jnp.where(hasty & (h > _HASTE * _finest(t)), smaller(share, 1 / _HASTE), share)
    return Aim(jnp.where(h > before.instant, share * h, jnp.inf), switch)


def _lowest(start: Array, end: Array, rise: Array, last_rise: Array) -> tuple[Array, Array]:
    """How low a margin may get within the step, and at what share of it. It is infinite if it has no dip.

    Between a fall and a rise, the tangents at both ends lie below any convex margin, even one with a corner.
    A margin that moves the same way at both ends may still turn twice, as Hermite's cubic shows.
    """
    b, c = hermite_cubic(start, end, rise, last_rise)
    root = jnp.sqrt(b**2 - 3 * c * rise)
    turn = jnp.where(b > 0, -rise / (b + root), (root - b) / (3 * c))
    cubic = jnp.where((turn > 0) & (turn < 1), start + turn * (rise + turn * (b + turn * c)), jnp.inf)
    meeting = (end - start - last_rise) / (rise - last_rise)
    is_convex = (rise < 0) & (last_rise > 0) & (meeting > 0) & (meeting < 1)
    corner = jnp.where(is_convex, start + meeting * rise, jnp.inf)
    return smaller(corner, cubic), jnp.where(corner < cubic, meeting, turn)


def _root(start: Array, end: Array, rise: Array, last_rise: Array) -> Array:
    """Where Hermite's cubic falls through zero: a parabola's root, and one of Newton's steps."""
    bend = end - start - rise
    spread = jnp.sqrt(rise**2 - 4 * bend * start)
    at = jnp.where(rise < 0, 2 * start / (spread - rise), (rise + spread) / (-2 * bend))
    b, c = hermite_cubic(start, end, rise, last_rise)
    better = at - (start + at * (rise + at * (b + at * c))) / (rise + at * (2 * b + 3 * at * c))
    return jnp.where((better > 0) & (better < 1), better, at)


def _finest(t: Array) -> Array:
    return float(jnp.finfo(t.dtype).eps) ** _FINEST_PACE * t

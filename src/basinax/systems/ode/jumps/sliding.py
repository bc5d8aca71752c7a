"""Filippov's field: the mixture of the rates on both sides of a switch that keeps an orbit on it.

On several surfaces at once, each side's difference gets a share of its own (Utkin's equivalent control). That is
Filippov's field where the switches act on separate terms. Where they multiply one another, it is one of many.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ....engine.columns import Values
from ....numerics.small import invert

MOST_SURFACES = 16
_ROUNDING_ULPS = 16
# A slide or a reset may flatten a direction. Tangents keep this share of it, so that they stay a basis.
KEPT_OF_FLATTENED = 1e-8


class Slides(NamedTuple):
    """Each has an entry for every switch."""

    # The number, from 1, of the surface on which its mode is pinned. It is 0 for a free switch.
    surface: Values
    # The same, but only for the one switch whose margin stands for that surface.
    normal: Values
    # Its mode on the side from which the orbit came, and on the other.
    near: Values
    far: Values

    @property
    def pins(self) -> Array:
        return jnp.where(self.surface > 0, self.near, jnp.nan)

    def joined(self, count: int, crossed: Array, flipped: Array, near: Array, far: Array) -> "Slides":
        """With one more surface, if any switch is `crossed`."""
        new = flipped & crossed.any()
        number = jnp.full_like(near, count + 1)
        return Slides(
            jnp.where(new, number, self.surface),
            jnp.where(crossed, number, self.normal),
            jnp.where(new, near, self.near),
            jnp.where(new, far, self.far),
        )

    def without(self, number: Array) -> "Slides":
        surface, normal = (jnp.where(x == number, 0, x - (x > number)) for x in (self.surface, self.normal))
        return self._replace(surface=surface, normal=normal)


class Mixture(NamedTuple):
    """Rows are surfaces."""

    # The rates on the near side of them all.
    near: Array
    # The change in the rates, from the near side of each to its far side.
    differences: Array
    # The margins, which are zero but for errors.
    heights: Array
    # The inverse of the effect of each difference on each margin's rate.
    inverse: Array
    # The share of each difference that keeps the orbit on the surfaces. The slide ends where one leaves [0, 1].
    shares: Array

    def rates(self, shares: Array | None = None) -> Array:
        """What is only rounding error is zero, or an orbit at rest would drift off in its ever longer steps."""
        rates = self.near + (self.shares if shares is None else shares) @ self.differences
        noise = _ROUNDING_ULPS * jnp.finfo(rates.dtype).eps * abs(self.differences).sum(axis=0)
        return rates - lax.stop_gradient(jnp.where(abs(rates) <= noise, rates, 0))

    def projected(self, y: Array) -> Array:
        way = self.way_to(0)
        return y + way - KEPT_OF_FLATTENED * (way - lax.stop_gradient(way))

    def way_to(self, heights: Values) -> Array:
        """The change of state, along the differences, that gives those margins."""
        return (self.inverse @ (heights - self.heights)) @ self.differences


def mixture(
    rates: Callable[[Array, Array, Array], Array],
    margins: Callable[[Array, Array, Array], Array],
    t: Array,
    y: Array,
    modes: Array,
    slides: Slides,
    count: int,
) -> Mixture:
    """Both functions take t, y and the modes. The pinned `modes` are those of the near side."""
    numbers = np.arange(count + 1, dtype=y.dtype)
    normals = slides.normal == numbers[1:, None]

    def side(number: Array) -> tuple[Array, Array, Array]:
        slope = rates(t, y, jnp.where((slides.surface == number) & (number > 0), slides.far, modes))
        heights, climbs = jax.jvp(lambda t, y: margins(t, y, modes), (t, y), (jnp.ones_like(t), slope))
        return slope, jnp.where(normals, heights, 0).sum(axis=1), jnp.where(normals, climbs, 0).sum(axis=1)

    slopes, heights, climbs = lax.map(side, numbers)
    inverse = invert((climbs[1:] - climbs[0]).T)
    return Mixture(slopes[0], slopes[1:] - slopes[0], heights[0], inverse, -inverse @ climbs[0])

"""A map's rule for the next state, with the care that keeps rounding from killing a population."""

import functools
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...engine.columns import Values
from ...engine.right_hand_side import RightHandSide
from ...engine.space import StateSpace
from ...engine.traces.logarithms import next_in_logarithms
from ...engine.traces.tracing import Jaxpr, names_in
from ...models.model import Model
from .cancellation import without_cancellation
from .orbits import HUGE

# A state below this size is kept as its logarithm. Its cube can still be stored.
DEEP = 1e-100
# These functions can take a moderate state to one that underflows, in a single step.
_STEEP = {"exp", "exp2", "pow", "logistic", "erfc"}


class NextState(RightHandSide):
    @classmethod
    def space_of(cls, model: Model) -> StateSpace:
        """An angle's turn begins where its box does, or at 0, as `mod` has it."""
        cuts = np.array(
            [[model.box.get(state, (0.0,))[0] if state in model.angles else 0.0] for state in model.states]
        )
        return replace(StateSpace.of(model), cuts=cuts)

    @functools.cached_property
    def is_steep(self) -> bool:
        return not _STEEP.isdisjoint(names_in(self.program))

    def plainly(self, t: Array, y: Array, p: Values) -> Array:
        """Each operation is rounded as NumPy would, so the result does not depend on where the step is compiled."""
        return self.results(self._with_all_digits, t, y, p)[0]

    def in_logarithms(self, t: Array, y: Array, p: Values, sign: Array) -> tuple[Array, Array]:
        """The next `y` and `sign`, where both may hold states that are too small to store."""
        value, logarithm, new_sign = next_in_logarithms(self._with_all_digits, t, y, tuple(p), sign)
        is_deep = (logarithm < np.log(DEEP)) & (new_sign != 0) & ~self.space.angles[:, 0]
        value = jnp.where(logarithm > np.log(HUGE), new_sign * np.inf, value)
        return jnp.where(is_deep, logarithm, value), jnp.where(is_deep, lax.stop_gradient(new_sign), 0)

    @functools.cached_property
    def _with_all_digits(self) -> Jaxpr:
        with self.precision():
            return without_cancellation(self.program)

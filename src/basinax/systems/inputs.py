"""A model's start and parameters as traced values, for solutions that JAX differentiates."""

from typing import Any

import jax
import jax.numpy as jnp

from ..models.equations import Equations
from ..models.model import Model


def traced_inputs(model: Model, given: dict[str, jax.Array]) -> tuple[jax.Array, dict[str, Any]]:
    """The values that are `given` take the place of the model's own."""
    parameters = {name: given.get(name, jnp.asarray(value)) for name, value in model.parameters.items()}
    start: dict[str, Any] = dict(model.start)
    source = model.rhs
    if isinstance(source, Equations):
        start |= zip(
            source.start_rules, source.evaluate(source.start_rules.values(), parameters, jnp), strict=True
        )
    return jnp.array([given.get(name, value) for name, value in start.items()], float), parameters

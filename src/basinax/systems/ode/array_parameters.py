"""A trace holds array parameters as constants. To differentiate by one, each element becomes a parameter."""

import dataclasses
from collections.abc import Callable, Container, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from ...engine.traces.tracing import Parameters
from ...models.events import Event
from ...models.model import Model, replace


def scalars_of(parameters: Mapping[str, Any]) -> dict[str, Any]:
    """The elements of those that are arrays, each under a name of its own."""
    arrays = {name: value for name, value in parameters.items() if np.ndim(value)}
    return {
        _element(name, index): x for name, array in arrays.items() for index, x in enumerate(array.ravel())
    }


def with_scalar_parameters(model: Model, names: Container[str]) -> Model:
    """The same model, with the named arrays taken apart."""
    arrays = {name: value for name, value in model.parameters.items() if name in names and np.ndim(value)}
    if not arrays:
        return model

    def assembled(p: Mapping[str, Any]) -> Parameters:
        whole = {
            name: jnp.stack([p[_element(name, index)] for index in range(np.size(array))]).reshape(
                np.shape(array)
            )
            for name, array in arrays.items()
        }
        return Parameters(dict(p) | whole)

    def adapted(formula: Any) -> Any:
        if isinstance(formula, Mapping):
            return {state: adapted(value) for state, value in formula.items()}
        if isinstance(formula, tuple):
            return [*map(adapted, formula)]
        if not callable(formula):
            return formula
        function: Callable[..., Any] = formula
        return lambda t, y, p: function(t, y, assembled(p))

    def adapted_event(event: Event) -> Event:
        return dataclasses.replace(event, **{key: adapted(value) for key, value in vars(event).items()})

    elements = {name: float(value) for name, value in scalars_of(arrays).items()}
    return replace(
        model,
        rhs=adapted(model.rhs),
        parameters={**model.parameters, **elements},
        events=[*map(adapted_event, model.events)],
    )


def _element(name: str, index: int) -> str:
    return f"{name}__{index}"

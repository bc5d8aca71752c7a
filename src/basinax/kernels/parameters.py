"""The parameters of JAX's primitives that we know. One that we do not may change a primitive's meaning."""

from typing import Any

# These say where or how fast a value is computed, or repeat its type.
_HINTS = {"sharding", "out_sharding", "precision", "preferred_element_type", "weak_type"}
_HINTS |= {"indices_are_sorted", "unique_indices", "index_dtype"}

_AXES = {"axes"}
_SCATTER = {"dimension_numbers", "mode", "update_consts"}
_COMBINING_SCATTER = _SCATTER | {"update_jaxpr"}  # which only repeats what the primitive's name says
_HEEDED = {
    "argmax": _AXES,
    "argmin": _AXES,
    "bitcast_convert_type": {"new_dtype"},
    "broadcast_in_dim": {"shape", "broadcast_dimensions"},
    "concatenate": {"dimension"},
    "convert_element_type": {"new_dtype"},
    "dot_general": {"dimension_numbers"},
    "dynamic_slice": {"slice_sizes"},
    "gather": {"dimension_numbers", "slice_sizes", "mode", "fill_value"},
    "integer_pow": {"y"},
    "iota": {"dtype", "shape", "dimension"},
    "pad": {"padding_config"},
    "reshape": {"new_sizes", "dimensions"},
    "rev": {"dimensions"},
    "round": {"rounding_method"},
    "scatter": _SCATTER,
    "slice": {"start_indices", "limit_indices", "strides"},
    "split": {"sizes", "axis"},
    "squeeze": {"dimensions"},
    "stack": {"axis"},
    "tile": {"reps"},
    "transpose": {"permutation"},
    "unstack": {"axis"},
    **{f"cum{kind}": {"axis", "reverse"} for kind in ("sum", "prod", "max", "min")},
    **{f"reduce_{kind}": _AXES for kind in ("sum", "prod", "max", "min", "and", "or")},
    **{f"scatter-{kind}": _COMBINING_SCATTER for kind in ("add", "sub", "mul", "min", "max")},
}


def unknown_parameter(operation: Any) -> str | None:
    """The first that is set, and that our rule for the primitive would not heed."""
    heeded = _HEEDED.get(operation.primitive.name, set())
    given = (name for name, value in operation.params.items() if value is not None)
    return next((name for name in given if name not in heeded and name not in _HINTS), None)

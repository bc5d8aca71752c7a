"""From a jaxpr to a graph of scalar operations."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from . import arrays, regions, scalars, trigonometry
from .arrays import LARGE, Lazy, Value, apart, elementwise, in_memory, of_nodes, single, stored
from .graph import GIVEN, INT, Graph, Node, in_order, load, pack, select
from .parameters import unknown_parameter
from .program import SUBROUTINE, Unsupported
from .regions import Pass
from .shapes import Shapes

# These change the time taken, and never a result beyond its rounding.
_MOST_INLINED = 64  # operations in a subroutine. With more, a call costs little beside them
_MOST_UNROLLED = 1500  # operations in all the passes of a loop together
_TYPES = {
    np.dtype(name)
    for name in [
        "bool",
        "int8",
        "int16",
        "int32",
        "int64",
        "uint8",
        "uint16",
        "uint32",
        "uint64",
        "float32",
        "float64",
    ]
}
_IDENTITIES = {"copy", "copy_p", "stop_gradient", "optimization_barrier", "name", "device_put"}
_CALLS = {"jit", "pjit", "closed_call", "core_call", "checkpoint", "remat", "remat2"}
_CALLS |= {"custom_jvp_call", "custom_vjp_call", "custom_vjp_call_jaxpr"}


class Lowering:
    def __init__(self, graph: Graph) -> None:
        self.graph, self.shapes = graph, Shapes(graph)
        self._sizes: dict[regions.Function, int] = {}

    def run(self, program: Any, arguments: Sequence[Value]) -> list[Value]:
        jaxpr = getattr(program, "jaxpr", program)
        values = dict(zip(jaxpr.invars, arguments, strict=True))
        values |= {
            v: self._constant(c, v)
            for v, c in zip(jaxpr.constvars, getattr(program, "consts", ()), strict=True)
        }

        def read(variable: Any) -> Value:
            return (
                self._constant(variable.val, variable) if isinstance(variable, Literal) else values[variable]
            )

        sines, cosines = (
            {id(e.invars[0]) for e in jaxpr.eqns if e.primitive.name == name} for name in ("sin", "cos")
        )
        paired = sines & cosines
        for equation in jaxpr.eqns:
            together = bool(paired and equation.invars) and id(equation.invars[0]) in paired
            results = self._apply(equation, [*map(read, equation.invars)], together)
            values.update(
                zip(equation.outvars, results if isinstance(results, list) else [results], strict=True)
            )
        return [*map(read, jaxpr.outvars)]

    def _constant(self, value: Any, variable: Any) -> Value:
        dtype = _dtype(variable, "a constant")
        return arrays.of_numbers(self.graph, np.asarray(value, dtype))

    def _apply(self, equation: Any, inputs: list[Value], paired: bool) -> Any:
        name, parameters = equation.primitive.name, equation.params
        if not equation.effects and not any(variable.aval.size for variable in equation.outvars):
            return [np.empty(variable.aval.shape, object) for variable in equation.outvars]
        if name in _IDENTITIES:
            return inputs
        if name in _CALLS:
            inner = next(parameters[key] for key in ("jaxpr", "call_jaxpr", "fun_jaxpr") if key in parameters)
            return (self._call if parameters.get("name") == SUBROUTINE else self.run)(inner, inputs)
        if name == "call_hi_primitive":  # from JAX 0.12 on, as for searchsorted
            composite = parameters["_prim"]
            return self.run(jax.make_jaxpr(composite.expand)(*composite.in_avals), inputs)
        if name == "platform_index":  # as in jnp.diagonal. The default branch is the last
            branches = parameters["platforms"]
            index = next((i for i, own in enumerate(branches) if not own or "cpu" in own), len(branches))
            return self._constant(index, equation.outvars[0])
        if name in ("empty", "empty2"):  # a placeholder that JAX's derivatives never read
            return self._constant(np.zeros(equation.outvars[0].aval.shape), equation.outvars[0])
        if name in ("cond", "while", "scan"):
            return getattr(self, f"_{name}")(equation, inputs)
        if name not in scalars.RULES and name not in scalars.PARAMETRIC and self.shapes.rule(name) is None:
            raise Unsupported(f"'{name}'")
        if unknown := unknown_parameter(equation):
            raise Unsupported(f"'{name}' with the parameter '{unknown}'")
        rule = scalars.RULES.get(name)
        if paired and name in ("sin", "cos"):
            rule = scalars.in_float64(lambda x: trigonometry.sin_and_cos(x)[name == "cos"])
        if name in scalars.PARAMETRIC:
            general, key = scalars.PARAMETRIC[name]
            rule = functools.partial(general, **{key: parameters[key]})
        if rule is not None:
            return elementwise(rule, inputs, _dtype(equation.outvars[0], f"'{name}'"))
        if (rule := self.shapes.rule(name)) is None or equation.effects:
            raise Unsupported(f"'{name}'")
        return rule(*inputs, **parameters, result=_dtype(equation.outvars[0], f"'{name}'"))

    def _call(self, program: Any, inputs: list[Value]) -> list[Value]:
        """What depends on the given inputs alone is not passed, so that its work is done once for each sample."""
        fixed = [_fixed(value) for value in inputs]
        passed = [value for value, nodes in zip(inputs, fixed, strict=True) if nodes is None]
        constant = any(nodes and len(nodes) > 1 and all(n.is_constant for n in nodes) for nodes in fixed)
        if not passed or constant:
            return self.run(program, inputs)
        outputs = [variable.aval for variable in getattr(program, "jaxpr", program).outvars]

        def body(parameters: Sequence[Node]) -> list[Node]:
            received = iter(
                _unbundled(
                    parameters,
                    [jax.ShapeDtypeStruct(v.shape, arrays.dtype_of(v)) if v.size else v for v in passed],
                )
            )
            own = [
                next(received) if nodes is None else value for value, nodes in zip(inputs, fixed, strict=True)
            ]
            return _bundled(self.run(program, own))

        arguments = _bundled(passed)
        called = regions.function((program, *fixed), arguments, body)
        if called not in self._sizes:
            self._sizes[called] = _operations(called.results)
        if self._sizes[called] <= _MOST_INLINED and all(v.size <= LARGE for v in (*passed, *outputs)):
            return self.run(program, inputs)
        return _unbundled(regions.call(called, arguments), outputs)

    def _cond(self, equation: Any, inputs: list[Value]) -> list[Value]:
        """The first branch is always worked out, and the others only if some lane takes them."""
        which, branches = single(inputs[0]), equation.params["branches"]
        if which.is_constant:
            return self.run(branches[np.clip(which.detail, 0, len(branches) - 1)], inputs[1:])
        results = self.run(branches[0], inputs[1:])
        for index, program in enumerate(branches[1:], 1):
            from_test = which.operation == "convert" and which.arguments[0].dtype == bool
            test = which.arguments[0] if from_test and index == 1 else which >= index

            def taken(program: Any = program) -> list[Node]:
                return [node for value in self.run(program, inputs[1:]) for node in apart(value).flat]

            nodes = iter(
                regions.branch(test, taken, [node for value in results for node in apart(value).flat])
            )
            results = [of_nodes(nodes, value.shape) for value in results]
        return results

    def _while(self, equation: Any, inputs: list[Value]) -> list[Value]:
        parameters = equation.params
        for_test, for_body, first = _cut(inputs, parameters["cond_nconsts"], parameters["body_nconsts"])

        def one_pass(counter: Node, nodes: Sequence[Node]) -> Pass:
            before = _uncarried(nodes, first)
            (test,) = self.run(parameters["cond_jaxpr"], [*for_test, *before])
            after = self.run(parameters["body_jaxpr"], [*for_body, *before])
            if not single(test).uniform:
                after = [
                    elementwise(select, [test, a, b], arrays.dtype_of(a)) if a.size else a
                    for a, b in zip(after, before, strict=True)
                ]
            return Pass(single(test), _carried(after))

        return _uncarried(regions.loop(_carried(first), one_pass, self.graph), first)

    def _scan(self, equation: Any, inputs: list[Value]) -> list[Value]:
        parameters, outputs = equation.params, [variable.aval for variable in equation.outvars]
        length, program = parameters["length"], parameters["jaxpr"]
        constants, first, sequences = _cut(inputs, *_scan_counts(equation))

        def one_step(index: Node, carried: Sequence[Value]) -> list[list[Value]]:
            rows = [
                self.shapes.dynamic_slice(
                    x.reshape((x.size,)),
                    arrays.scalar(index * (x.size // length)),
                    slice_sizes=(x.size // length,),
                ).reshape(x.shape[1:])
                for x in sequences
            ]
            return _cut(self.run(program, [*constants, *carried, *rows]), len(first))

        def one_pass(counter: Node, nodes: Sequence[Node]) -> Pass:
            carried, rows = one_step(
                length - 1 - counter if parameters["reverse"] else counter, _uncarried(nodes, first)
            )
            return Pass(counter < length, _carried(carried), [stored(row) for row in rows])

        order = slice(None, None, -1 if parameters["reverse"] else 1)
        if length > 1:
            before = next(self.graph.numbers)
            results = regions.loop(count := _carried(first), one_pass, self.graph, length)
            large = any(math.prod(aval.shape[1:]) > LARGE for aval in outputs[len(first) :])
            if large or length * (next(self.graph.numbers) - before) > _MOST_UNROLLED:
                collected = map(
                    in_memory, results[len(count) :], (aval.shape for aval in outputs[len(first) :])
                )
                return _uncarried(results, first) + [
                    apart(x)[order] if parameters["reverse"] else x for x in collected
                ]
        carried, collected_rows = first, []
        for index in range(length)[order]:
            carried, rows = one_step(self.graph.constant(index, INT), carried)
            collected_rows.append(rows)
        return carried + [
            of_nodes((node for rows in collected_rows[order] for node in apart(rows[k]).flat), aval.shape)
            for k, aval in enumerate(outputs[len(first) :])
        ]


def _dtype(variable: Any, user: str) -> np.dtype:
    if not isinstance(dtype := variable.aval.dtype, np.dtype) or dtype not in _TYPES:
        raise Unsupported(f"{user} of type {dtype}")
    return dtype


def _scan_counts(equation: Any) -> tuple[int, int]:
    """How many of a scan's operands are constants, and how many are carried. The rest lose an axis inside it."""
    inner = equation.params["jaxpr"]
    inputs, carried = (
        sum(a.aval.shape == b.shape for a, b in zip(outside, inside, strict=True))
        for outside, inside in ((equation.invars, inner.in_avals), (equation.outvars, inner.out_avals))
    )
    return inputs - carried, carried


def _cut(values: Sequence[Value], *counts: int) -> list[list[Value]]:
    edges = [0, *np.cumsum(counts), len(values)]
    return [list(values[first:last]) for first, last in itertools.pairwise(edges)]


def _fixed(value: Value) -> tuple[Node, ...] | None:
    """What identifies a value that depends on the given inputs alone."""
    if isinstance(value, Lazy):
        return (value.memory,) if value.memory is not None and value.memory.scope <= GIVEN else None
    return tuple(value.flat) if all(node.scope <= GIVEN for node in value.flat) else None


def _operations(results: Sequence[Node]) -> int:
    total = 0
    for node in in_order(results, lambda node: node.scope <= GIVEN):
        if node.operation == "branch":
            total += sum(1 for _ in in_order(node.detail, node.arguments.__contains__))
        total += (
            _MOST_INLINED if node.operation == "loop" else node.scope > GIVEN and node.operation != "load"
        )
    return total


def _bundled(values: Sequence[Value]) -> list[Node]:
    """As arrays in memory: each array, and then one for all the single numbers."""
    singles = [single(value) for value in values if not value.shape]
    return [stored(value) for value in values if value.shape and value.size] + (
        [pack(singles)] if singles else []
    )


def _unbundled(memory: Sequence[Node], avals: Sequence[Any]) -> list[Value]:
    whole, singles, values = iter(memory), iter(range(len(avals))), []
    for aval in avals:
        if not aval.shape:
            values.append(in_memory(load(memory[-1], next(singles), aval.dtype), ()))
        else:
            values.append(in_memory(next(whole), aval.shape) if aval.size else np.empty(aval.shape, object))
    return values


def _carried(values: Sequence[Value]) -> list[Node]:
    """Large arrays go round a loop in memory, and the rest in registers."""
    return [
        node for value in values for node in ([stored(value)] if value.size > LARGE else apart(value).flat)
    ]


def _uncarried(nodes: Sequence[Node], like: Sequence[Value]) -> list[Value]:
    rest = iter(nodes)
    return [in_memory(next(rest), v.shape) if v.size > LARGE else of_nodes(rest, v.shape) for v in like]

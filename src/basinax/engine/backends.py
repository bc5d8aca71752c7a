"""Chooses how a model's programs are run, and compiles each of them once."""

import contextlib
import math
import threading
import warnings
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import numpy as np

from ..errors import InputError
from ..kernels.cpu import Kernel
from ..kernels.crew import Runner
from ..kernels.cuda.driver import DeviceError, Gpu
from ..kernels.cuda.launching import GpuKernel
from ..kernels.cuda.threads import threaded
from ..kernels.inspection import dependence, elements
from ..kernels.program import Program, Table, Unsupported
from ..kernels.vmapped import Vmapped
from ..systems.ode.field import Field
from ..systems.ode.solvers.choice import rolled
from ..systems.ode.solvers.elimination import Dense, Sparse
from ..systems.ode.solvers.explicit import RungeKutta
from ..systems.ode.solvers.rosenbrock import Rodas5P
from ..systems.ode.solvers.solver import Solver
from ..systems.ode.solvers.wrapped import Wrapped
from ..systems.settings import Settings
from .devices import OnGpu, cpus, instead, jax_gpus
from .first_use import Checked
from .traces.tracing import names_in, parts

# XLA is ahead on large matrix products, from about 90 by 90. And arrays that have this many elements in all, and in
# each operation, take too long to compile when they are taken apart.
_LARGE_PRODUCTS, _MANY_ELEMENTS, _ELEMENTS_PER_OPERATION = 8000, 100_000, 200
# Under vmap a CPU's lanes should stay in its cache, and a GPU's in a part of its memory.
_CPU_LANES, _CPU_VALUES = 64, 2**14
_GPU_LANES, _GPU_BYTES_PER_VALUE = 2**17, 2**12
_LEAST_LANES = 8
# With more states than these, two vectors of lanes lose more by spilling from the registers than they gain.
_FEW_STATES, _FEW_WITH_CHAINS = 3, 5
_LONG_CHAINS = {
    "exp",
    "expm1",
    "log",
    "log1p",
    "logistic",
    "sin",
    "cos",
    "tan",
    "sinh",
    "cosh",
    "tanh",
    "atan",
}


class Backend:
    """For one field, with one device and precision. `name` is "kernel" or "vmap"."""

    def __init__(self, field: Field, settings: Settings, device: Any) -> None:
        self.field, self.dtype = field, np.dtype(settings.precision)
        # Beside our own kernels on a GPU, JAX only traces. It then takes none of the GPU's memory.
        self.on_gpu: OnGpu | None = device if isinstance(device, OnGpu) else None
        self.device = cpus()[0] if self.on_gpu else device
        self.switches_solver = settings.switches_solver
        self._leaving = threading.Lock()
        self.insists = settings.backend == "kernel"
        obstacle = "" if settings.backend == "vmap" else self._obstacle(settings)
        if obstacle and self.insists:
            raise _refusal(obstacle)
        self.name = "vmap" if obstacle or settings.backend == "vmap" else "kernel"
        if obstacle and not self.on_gpu and self.device.platform == "cpu":
            _tell_of_vmap(obstacle)
        if self.name == "vmap":
            self.leave_gpu(f"they cannot {obstacle}" if obstacle else "")

    @property
    def device_name(self) -> str:
        return (
            "cpu"
            if not self.on_gpu and self.device.platform == "cpu"
            else (self.on_gpu or self.device).device_kind
        )

    def leave_gpu(self, reason: str) -> None:
        """Go on under `vmap` if JAX has the same GPU, and else on the CPU."""
        with self._leaving:
            if self.on_gpu is None:
                return
            gpu, others = self.on_gpu.gpu, [] if self.insists else jax_gpus()
            trouble = (
                f"The {gpu.name} cannot run Basinax's kernels: {reason}."
                if reason
                else f"JAX has no {gpu.name}."
            )
            if self.on_gpu.required and not others:
                raise InputError(f"{trouble} Without --device gpu, the CPU would take over.")
            if reason:
                warnings.warn(f"{trouble} {instead(others)}", stacklevel=2)
            if others:
                self.name, self.device = "vmap", others[gpu.ordinal % len(others)]
            self.on_gpu = None

    @contextlib.contextmanager
    def context(self) -> Iterator[None]:
        """Our precision and device, for this thread alone."""
        with (
            jax.enable_x64(self.dtype == np.float64),
            jax.default_device(self.device),
            np.errstate(all="ignore"),
        ):
            yield

    def runner(
        self,
        key: Hashable,
        program: Callable[[], Program],
        given: Any,
        start: Any,
        wide: bool = False,
        heavy: bool = False,
    ) -> Runner:
        """The key and the field must determine the program and its shapes. A `wide` one expects many samples.

        Only a `heavy` one goes to a GPU, since the others take less time than their inputs would to get there.
        """
        if heavy and (on_gpu := self.on_gpu):
            return self.once((key, on_gpu.gpu), lambda: self._offload(program(), given, start, on_gpu.gpu))
        return self.once((key, self.name, self.device), lambda: self._compile(program(), given, start, wide))

    def fitted(self, solver: Solver) -> Solver:
        """The same method, in the form that suits this back end."""

        def fit() -> Solver:
            if self.name == "vmap":
                return rolled(solver)
            if isinstance(solver, RungeKutta):
                return RungeKutta(solver.method, rolled=False)
            return Rodas5P(Sparse.of(self._pattern()) or Dense())

        return self.once((solver, self.name), fit) if isinstance(solver, RungeKutta | Rodas5P) else solver

    def running_totals(self) -> np.ndarray:
        """The states (state, 1) on which nothing depends, but for their own new values at events."""

        def look() -> np.ndarray:
            events, pattern = self.field.events, self._pattern()
            if isinstance(pattern, str):
                return np.zeros_like(self.field.angles)
            read = pattern.any(axis=0)
            if events:
                try:
                    with self.context():
                        tests, effects = (dependence(one, 1) for one in (events.triggers, events.effects))
                except Unsupported:
                    return np.zeros_like(self.field.angles)
                effects[np.arange(len(events.targets)), events.targets] = False
                read = read | tests.any(axis=0) | effects.any(axis=0)
            return ~read[:, None] & ~self.field.angles

        return self.once("running totals", look)

    def _obstacle(self, settings: Settings) -> str:
        """Why there will be no kernel."""
        if self.device.platform != "cpu":
            return "run on a GPU"
        if isinstance(settings.solver, Wrapped):
            return f"run the solver {settings.solver_name}"
        if not self.insists and self.once("large arrays", self._has_large_arrays):
            return "keep up with XLA on arrays this large"
        pattern = self._pattern()
        return f"lower {pattern}" if isinstance(pattern, str) else ""

    def _has_large_arrays(self) -> bool:
        equations = [equation for part in parts(self.field.program) for equation in part.eqns]
        products = sum(
            elements(equation) for equation in equations if equation.primitive.name == "dot_general"
        )
        most = max(_MANY_ELEMENTS, _ELEMENTS_PER_OPERATION * len(equations))
        return products > _LARGE_PRODUCTS or sum(map(elements, equations)) > most

    def _waits(self) -> bool:
        """Whether operations would wait on one another, so that a second vector of lanes fills idle time."""
        names = names_in(self.field.program)
        return self.field.size <= (_FEW_STATES if names.isdisjoint(_LONG_CHAINS) else _FEW_WITH_CHAINS)

    def _pattern(self) -> Any:
        """Where the Jacobian may not be zero; or the name of what cannot be lowered."""

        def look() -> np.ndarray | str:
            try:
                return dependence(self.field.program, 1)
            except Unsupported as error:
                return str(error)

        return self.once("pattern", look)

    def _offload(self, program: Program, given: Any, start: Any, gpu: Gpu) -> Runner:
        try:
            with self.context():
                kernel = GpuKernel(threaded(program, given, start, self.dtype), gpu, self.dtype)
        except Unsupported as error:
            raise DeviceError(f"they cannot lower {error}") from None
        given, start = jax.tree.map(
            lambda leaf: leaf if isinstance(leaf, Table) else leaf[..., :1].copy(), (given, start)
        )
        return Checked(kernel, lambda: self._compile(program, given, start, False), self.dtype)

    def _compile(self, program: Program, given: Any, start: Any, wide: bool) -> Runner:
        if self.name == "kernel":
            try:
                with self.context():
                    return Kernel(program, given, start, self.dtype, 2 if wide and self._waits() else 1)
            except Unsupported as error:  # in a custom derivative, which the rates alone did not show
                if self.insists:
                    raise _refusal(f"lower {error}") from None
                _tell_of_vmap(f"lower {error}")
        leaves = [leaf for leaf in jax.tree.leaves((given, start)) if not isinstance(leaf, Table)]
        values = max(sum(math.prod(leaf.shape[:-1]) for leaf in leaves), self.field.size**2)
        return Vmapped(program, given, start, self.dtype, lanes_for(self.device, values), self.device)

    def once(self, key: Hashable, make: Callable[[], Any]) -> Any:
        """However many threads ask at the same moment."""
        compiled = self.field.compiled
        if key not in compiled:
            with compiled.setdefault((key, "lock"), threading.Lock()):
                if key not in compiled:
                    compiled[key] = make()
        return compiled[key]


def lanes_for(device: Any, values: int) -> int:
    """How many samples, each with that many values, go under one `vmap`."""
    if device.platform == "cpu":
        lanes = min(_CPU_LANES, _CPU_VALUES // values)
    else:
        memory = (device.memory_stats() or {}).get("bytes_limit", 2**32)
        lanes = min(_GPU_LANES, memory // (_GPU_BYTES_PER_VALUE * values))
    return 1 << max(lanes, _LEAST_LANES).bit_length() - 1


def _tell_of_vmap(obstacle: str) -> None:
    warnings.warn(
        f"The kernel back end cannot {obstacle}, so the vmap back end is used. "
        "Ask for the back end 'vmap' to have it without this warning.",
        stacklevel=2,
    )


def _refusal(obstacle: str) -> InputError:
    return InputError(f"The kernel back end cannot {obstacle}. Use the back end 'auto' or 'vmap'.")

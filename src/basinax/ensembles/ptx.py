"""Each of a model's kernels as PTX, which needs no GPU."""

import dataclasses
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..engine.backends import Backend
from ..engine.orbits import Orbits
from ..errors import InputError
from ..kernels.cuda.assembler import resources
from ..kernels.cuda.driver import DeviceError
from ..kernels.cuda.threads import OLDEST, Threaded, threaded
from ..kernels.program import Program
from ..models.model import Model
from ..samples.ensemble import Ensemble
from ..systems.level_sets import stable_and_trapped
from ..systems.ode.flow import Flow
from ..systems.roots import find_root
from ..systems.settings import Settings

_ARITHMETIC = r"= (?:fadd|fsub|fmul|fdiv)(?: contract)? double|= call double @llvm.(?:fma|sqrt)"


class _Found(Exception):
    """It carries a kernel out of the call that would have run it."""


class _Exporter(Backend):
    def runner(
        self,
        key: Any,
        program: Callable[[], Program],
        given: Any,
        start: Any,
        wide: bool = False,
        heavy: bool = False,
    ) -> Any:
        if not heavy:
            return super().runner(key, program, given, start)
        with self.context():
            raise _Found(threaded(program(), given, start, self.dtype))


def kernels(model: Model, settings: Settings) -> Iterator[tuple[str, Threaded]]:
    """Those of smooth motion and of its evidence. A slide or a singular point gets a variant of them as it comes."""
    flow = Flow(model, dataclasses.replace(settings, backend="kernel"))
    flow.backend = _Exporter(flow.field, flow.settings, flow.device)
    y, p = Ensemble(model, None).rows(np.arange(1))
    start, ones = flow.start(y, p), np.ones_like(y)

    def uses(orbits: Orbits) -> dict[str, Callable[[], Any]]:
        carrying = orbits.watched().with_tangents(ones, np.eye(len(y))[..., None])
        return {
            "simulate": lambda: flow.outputs(orbits, np.ones(1)),
            "traps": lambda: flow.advance(orbits, 1),
            "returns": lambda: flow.advance(orbits.watched(), 1),
            "tangents": lambda: flow.advance(carrying, 1),
        }

    variants = {
        "": start,
        "-stiff": start.stepping(stiff=True),
        "-logarithms": dataclasses.replace(start, sign=ones),
    }
    calls = {
        name + variant: call for variant, orbits in variants.items() for name, call in uses(orbits).items()
    }
    calls["roots"] = lambda: find_root(flow, y, p, ones, ones)
    calls["level-sets"] = lambda: stable_and_trapped(flow, y, y, p, ones, ones < 0)
    for name, call in calls.items():
        try:
            call()
        except _Found as found:
            yield name, found.args[0]


def capability(target: str) -> int:
    if not (named := re.fullmatch(r"sm_(\d{2,3})", target)) or int(named[1]) < OLDEST:
        raise InputError(
            f"--compile-for takes a target from sm_{OLDEST} on, such as sm_80, and not '{target}'."
        )
    return int(named[1])


def figures(kernel: Threaded, path: Path, target: str) -> dict[str, int]:
    """Of one thread. The operations of one step are counted as written, with every branch and each loop once."""
    try:
        return resources(path, target) | {"float64_operations": kernel.count(_ARITHMETIC)}
    except DeviceError as error:
        raise InputError(f"{error}. It may not know {target}.") from None

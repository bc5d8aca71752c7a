"""How accurately, and with which solver, orbits are integrated."""

from dataclasses import dataclass
from typing import Any

from ..errors import InputError, finite, positive, unknown
from .ode.solvers.choice import explicit_solver, solver_from
from .ode.solvers.solver import Solver

_BACKENDS = ("auto", "kernel", "vmap")
_TIGHTEST = {"float64": 1e-14, "float32": 1e-5}
_DEFAULT = {"float64": 1e-8, "float32": 1e-4}


@dataclass(frozen=True)
class Settings:
    rtol: float
    atol: float | None
    solver: Solver
    solver_name: str
    max_time: float | None
    precision: str
    backend: str

    @property
    def switches_solver(self) -> bool:
        return self.solver_name == "auto"

    def record(self) -> dict[str, Any]:
        kept = {key: getattr(self, key) for key in ("rtol", "atol", "max_time", "precision")}
        return kept | {"solver": self.solver_name}


def settings(
    rtol: float | None = None,
    atol: float | None = None,
    solver: Any = "auto",
    max_time: float | None = None,
    precision: str = "float64",
    backend: str = "auto",
) -> Settings:
    if not isinstance(backend, str) or backend not in _BACKENDS:
        raise unknown("backend", backend, _BACKENDS)
    if precision not in _TIGHTEST:
        raise unknown("precision", precision, _TIGHTEST)
    rtol = _DEFAULT[precision] if rtol is None else positive(rtol, "rtol")
    if not _TIGHTEST[precision] <= rtol <= 0.1:
        raise InputError(
            f"In {precision}, rtol must lie between {_TIGHTEST[precision]:g} and 0.1, not {rtol:g}."
        )
    if atol is not None and finite(atol, "atol") < 0:
        raise InputError(f"atol must not be negative, but is {atol:g}.")
    if isinstance(solver, str) and solver == "auto":
        name, chosen = "auto", explicit_solver(rtol)
    else:
        chosen = solver_from(solver)
        name = (
            solver if isinstance(solver, str) else getattr(solver, "__name__", type(solver).__name__)
        ).lower()
    max_time = None if max_time is None else positive(max_time, "max_time")
    return Settings(rtol, None if atol is None else float(atol), chosen, name, max_time, precision, backend)

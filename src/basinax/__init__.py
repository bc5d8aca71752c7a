"""Where an ODE model ends up, from every start and for every parameter value."""

import importlib
from typing import TYPE_CHECKING, Any

from .errors import InputError
from .version import __version__

if TYPE_CHECKING:
    from .analysis.boundaries import boundaries, edge_state
    from .analysis.claims import Trial
    from .analysis.continuation.branches import branches
    from .analysis.dulac import check_dulac
    from .analysis.equilibria import equilibria
    from .analysis.global_behaviour import invariance, late_total
    from .analysis.lyapunov_function import check_lyapunov
    from .analysis.persistence import persistence
    from .analysis.resilience import resilience, tipping
    from .analysis.sensitivity import sensitivity
    from .ensembles.basins import basins
    from .ensembles.classify import classify
    from .ensembles.scan import scan
    from .ensembles.simulate import simulate
    from .figures.plot import plot
    from .models.events import Event
    from .models.loading import load
    from .models.model import Model
    from .reports.page import report
    from .samples.designs import grid, sobol
    from .samples.points import points
    from .store.files import open, save

# Each name is imported on first use, so that `basinax --help` does not wait for JAX.
_HOMES = {
    "Model": "models.model",
    "Event": "models.events",
    "load": "models.loading",
    "grid": "samples.designs",
    "sobol": "samples.designs",
    "points": "samples.points",
    "simulate": "ensembles.simulate",
    "classify": "ensembles.classify",
    "basins": "ensembles.basins",
    "scan": "ensembles.scan",
    "equilibria": "analysis.equilibria",
    "branches": "analysis.continuation.branches",
    "persistence": "analysis.persistence",
    "sensitivity": "analysis.sensitivity",
    "invariance": "analysis.global_behaviour",
    "late_total": "analysis.global_behaviour",
    "check_lyapunov": "analysis.lyapunov_function",
    "check_dulac": "analysis.dulac",
    "Trial": "analysis.claims",
    "boundaries": "analysis.boundaries",
    "edge_state": "analysis.boundaries",
    "resilience": "analysis.resilience",
    "tipping": "analysis.resilience",
    "report": "reports.page",
    "open": "store.files",
    "save": "store.files",
    "plot": "figures.plot",
}
__all__ = [
    "Event",
    "InputError",
    "Model",
    "Trial",
    "__version__",
    "basins",
    "boundaries",
    "branches",
    "check_dulac",
    "check_lyapunov",
    "classify",
    "edge_state",
    "equilibria",
    "grid",
    "invariance",
    "late_total",
    "load",
    "open",
    "persistence",
    "plot",
    "points",
    "report",
    "resilience",
    "save",
    "scan",
    "sensitivity",
    "simulate",
    "sobol",
    "tipping",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'basinax' has no attribute '{name}'")
    return getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return __all__

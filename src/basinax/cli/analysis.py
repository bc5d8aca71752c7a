"""The commands that do a stability analysis."""

import basinax as bx

from ..errors import InputError
from .options import Budget, Grids, Machine, Output, Source, Table, Vary, ranges, samples

_MAP_SIDE, _MAP_STARTS = 32, 8


def equilibria(
    source: Source, machine: Machine, output: Output, grid: Grids = None, table: Table = None
) -> None:
    """Find every feasible equilibrium, with its eigenvalues and type."""
    model, chosen = source.load(), samples(grid, table)
    from ..samples.ensemble import Ensemble
    from .delivery import deliver, folder_for

    with folder_for(
        "equilibria", source, model, output, Ensemble(model, chosen).design.fingerprint()
    ) as folder:
        deliver(bx.equilibria(model, chosen, **vars(machine)), folder, output)


def branches(source: Source, budget: Budget, machine: Machine, output: Output, vary: Vary = None) -> None:
    """Follow equilibria and cycles in one parameter, or their bifurcations in two."""
    model, spans = source.load(), ranges(vary)
    from .delivery import deliver, folder_for

    with folder_for("branches", source, model, output, spans) as folder:
        result = bx.branches(model, spans, backend=machine.backend)

        def over_regimes() -> object:
            from ..figures.branches import scale_of

            axes = {
                name: (*ends, _MAP_SIDE, *["log"] * (scale_of(*ends) == "log"))
                for name, ends in spans.items()
            }
            starts = _MAP_STARTS if model.box else 1
            return bx.plot(
                result, over=bx.scan(model, bx.grid(axes), starts, **vars(budget), **vars(machine))
            )

        deliver(result, folder, output, over_regimes if len(spans) == 2 else None)


def report(source: Source, budget: Budget, machine: Machine, output: Output, vary: Vary = None) -> None:
    """Write the whole stability analysis as one HTML page."""
    model, spans = source.load(), ranges(vary)
    from ..store.records import dumps
    from .delivery import folder_for

    with folder_for("report", source, model, output, spans, budget) as folder:
        if not folder.wanted:
            raise InputError("A report is a file, and --json writes files only with --out DIR.")
        page = bx.report(model, spans, progress=not output.json, **vars(budget), **vars(machine))
        folder.write("report.html", lambda path: path.write_text(page, encoding="utf-8"))
        written = f"{folder.path}/report.html"
        print(dumps({"report": written}) if output.json else f"Wrote {written}")

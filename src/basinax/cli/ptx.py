"""`bench --compile-for`: a model's kernels as PTX files, with what each takes of a GPU."""

import functools
import shutil
import tempfile
from pathlib import Path

from ..ensembles.ptx import capability, figures, kernels
from ..models.model import Model
from ..store.records import dumps
from ..systems.settings import Settings
from .console import note, table
from .delivery import folder_for
from .options import Accuracy, Output, Source


def write_ptx(source: Source, model: Model, accuracy: Accuracy, target: str, output: Output) -> None:
    number, found = capability(target), dict[str, dict[str, int]]()
    with (
        folder_for("ptx", source, model, output, target, vars(accuracy)) as folder,
        tempfile.TemporaryDirectory() as drafts,
    ):
        for name, kernel in kernels(model, Settings(**vars(accuracy))):
            draft = Path(drafts, f"{name}.ptx")
            draft.write_text(kernel.ptx(number))
            found[name] = figures(kernel, draft, target)
            if folder.wanted:
                folder.write(draft.name, functools.partial(shutil.copyfile, draft))
    if output.json:
        print(dumps({"target": target, "kernels": found}))
        return
    headings = [*found["simulate"]]
    rows = [[name, *(f"{row[heading]:,}" for heading in headings)] for name, row in found.items()]
    table(
        ["kernel", *(heading.replace("_", " ") for heading in headings)],
        rows,
        f"One thread on {target}; operations are per step",
    )
    if "registers" not in headings:
        note("With NVIDIA's ptxas on the PATH, this also gives registers and spills.")
    print(f"Wrote {len(found)} PTX files in {folder.path}")
